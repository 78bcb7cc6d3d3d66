"""`opcorr learn-prior`, and `reconstruct --prior`."""

import json

import numpy as np
import pytest
import torch

import opcorr as package
from helpers import TROUBLES, relative
from opcorr import InputError
from opcorr.corrections.prior_stages import Stages
from opcorr.plan import preflight
from plans import run_job, small_graph
from scanners import RATE, SPEED, VIEW, arc, discs_on, sheet

pytestmark = pytest.mark.xdist_group("scanner_priors")  # they share one prior

RING, PIXEL = arc(24, 0, 360), 2e-4
DISCS = [(-2e-3, 1e-3, 5e-4, 1.0), (1.5e-3, -1e-3, 9e-4, 0.6), (1e-3, 2.2e-3, 4e-4, 0.8)]
STATED = {"detectors": RING, "dt": 1 / RATE, "sound_speed": SPEED}


@pytest.fixture(scope="module")
def learned(tmp_path_factory):
    """The scan's file, the prior's, and the model."""
    folder = tmp_path_factory.mktemp("prior")
    np.savez(scan := folder / "scan.npz", data=sheet(RING, DISCS), **STATED)
    file = folder / "ring.safetensors"
    with pytest.MonkeyPatch.context() as patch:  # so briefly trained, it would never be used
        patch.setattr("opcorr.training.priors.Lesson.usual_errors", torch.ones(1))
        model = package.learn_prior(
            scan, "balls", view=VIEW, pixel=PIXEL, effort=0.015, output=file
        )
    return scan, file, model


def test_a_prior_brings_its_pixels(opcorr, learned):
    scan, file, model = learned
    printed = opcorr("reconstruct", scan, "--prior", file, "--view", VIEW, "-o", "x.npz")
    assert "from the saved instrument" not in printed and "left-out samples" in printed
    result = np.load("x.npz")
    assert np.diff(result["depth"]) == pytest.approx(PIXEL)
    truth, image = discs_on(result["depth"], result["lateral"], DISCS), result["image"]
    assert np.corrcoef(image.ravel(), truth.ravel())[0, 1] > 0.85
    assert relative(model.reconstruct(2 * np.load(scan)["data"]), 2 * image) < 1e-3


@pytest.mark.parametrize("allowed", [0.0, 1e9])
def test_the_check_decides_between_the_prior_and_total_variation(learned, caplog, allowed):
    scan, file, model = learned
    record = model.saved.record
    record = record.model_copy(
        update={"prior": record.prior.model_copy(update={"allowed": allowed})}
    )
    model.saved._replace(record=record).save(edited := file.with_stem(f"at{allowed:g}"), False)
    ours = package.reconstruct(scan, prior=edited, view=VIEW)
    usual = package.reconstruct(scan, pixel=PIXEL, view=VIEW)
    has_failed = allowed == 0
    assert (relative(ours.image, usual.image) < 1e-4) == has_failed
    assert ours.without_prior == [0] * has_failed
    assert ("warning: total variation is used" in caplog.text) == has_failed


@pytest.mark.parametrize(
    ("ratios", "expected"),
    [([0.98, 1.01, 0.99, 1.2], [3]), ([1.02, 0.99, 1.01, 1.01], [0, 1, 2, 3])],
)
def test_a_close_check_does_not_split_a_series(learned, monkeypatch, ratios, expected):
    scan, file, model = learned
    found = model.stages.facts.allowed * torch.tensor(ratios)
    monkeypatch.setattr(Stages, "left_out_ratios", lambda *_: found.to(model.approximate.device))
    frames = np.array([np.load(scan)["data"]] * 4)
    assert package.reconstruct(frames, prior=file, view=VIEW, **STATED).without_prior == expected


def test_frames_of_noise_have_no_say_and_steps_count(learned, monkeypatch):
    scan, file, _ = learned
    monkeypatch.setattr(Stages, "left_out_ratios", lambda *_: torch.tensor([1.02, 1.02, 0.9]))
    data = np.load(scan)["data"]
    noise = 0.01 * data.max() * np.random.default_rng(0).normal(size=(2, *data.shape))
    usual, longer = (
        package.reconstruct(np.array([*noise, data]), prior=file, view=VIEW, steps=n, **STATED)
        for n in (None, 1)
    )
    assert not usual.without_prior and relative(longer.image[2], usual.image[2]) > 0.01


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--pixel", 1e-4), "pixels of 0.2 mm, and not of 0.1 mm"),
        (("--arc", "0.018,0,360"), "another geometry"),
        (("--operator", "travel_time"), "learned for --operator scanner"),
        (("--backproject",), "--prior goes with none of"),
    ],
)
def test_a_prior_for_something_else_is_refused(opcorr, learned, flags, words):
    scan, file, _ = learned
    assert words in opcorr("reconstruct", scan, "--prior", file, "-o", "x.npz", *flags, status=1)


def test_the_check_leaves_out_whole_detectors(learned):
    kept = learned[2].stages.kept(torch.ones(1, 50, 40))
    assert (kept == kept[0]).all() and kept[0].sum() == 36


def test_other_files_are_no_priors(opcorr, learned, tmp_path):
    scan, file, _ = learned
    (tmp_path / "cut.safetensors").write_bytes(file.read_bytes()[:-100])
    for other in ("cut.safetensors", "absent.safetensors", scan):
        assert str(other) in opcorr("reconstruct", scan, "--prior", other, "-o", "x.npz", status=1)
    assert "--prior" in opcorr("reconstruct", scan, "--model", file, "-o", "x.npz", status=1)
    command = "reconstruct", TROUBLES / "clean.npz", "--prior", file, "-o", "x.npz"
    assert "it is for 24 detectors" in opcorr(*command, status=1)


def test_learning_refuses_at_once_and_replaces_nothing(opcorr, learned, tmp_path):
    scan, mine = learned[0], tmp_path / "mine.safetensors"
    mine.write_text("mine")
    assert "--force" in opcorr("learn-prior", scan, "-o", mine, status=1)
    assert mine.read_text() == "mine"
    assert "must end in .safetensors" in opcorr("learn-prior", scan, "-o", "p.npy", status=1)
    refusal = opcorr("learn-prior", scan, "--images", "vesels", "-o", "p.safetensors", status=1)
    assert "opcorr draws balls, vessels" in refusal


def test_ideal_detectors_and_images_of_ones_own(opcorr):
    rng = np.random.default_rng(0)
    np.save("mine.npy", (rng.random((6, 20, 20)) > 0.9) * 1.0)
    np.save("x.npy", np.pad(np.ones((3, 6)), ((4, 9), (5, 5))))
    opcorr("simulate", "x.npy", "-o", "y.npz", "--noise", 0.01)
    opcorr("learn-prior", "y.npz", "--images", "mine.npy", "--effort", 0.002, "-o", "p.safetensors")
    opcorr("reconstruct", "y.npz", "--prior", "p.safetensors", "-o", "found.npy")
    assert relative(np.load("found.npy")[:16], np.load("x.npy")) < 0.3


@pytest.mark.slow
def test_the_workflow_learns_a_prior_once_for_its_scans(learned, tmp_path):
    flags = {"path": str(learned[0]), "view": VIEW}
    priors = {"ring": flags | {"pixel": PIXEL, "effort": 0.002, "instrument": "ring"}}
    graph = small_graph(
        datasets=[], instruments={"ring": flags}, priors=priors, scans=[flags | {"prior": "ring"}]
    )
    preflight.check(graph.config)
    folder = run_job(graph.reconstruct("scan"), tmp_path)
    notes = json.loads((folder / "findings.json").read_text())["notes"]
    assert "left-out samples" in notes and "from the saved instrument" in notes
    direct = package.reconstruct(
        learned[0], prior=run_job(graph.scanner_prior("ring"), tmp_path), view=VIEW
    )
    assert relative(np.load(folder / "image.npz")["image"], direct.image) < 1e-5


def test_a_scan_must_name_a_prior_that_exists(learned):
    config = small_graph(datasets=[], scans=[{"path": str(learned[0]), "prior": "rnig"}]).config
    with pytest.raises(InputError, match="prior 'rnig' is no file, and not in priors"):
        preflight.check(config)
