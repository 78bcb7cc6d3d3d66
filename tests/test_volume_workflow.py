"""Volumes in the workflow."""

from unittest.mock import patch

import numpy as np
import pytest

from helpers import REPOSITORY, relative
from opcorr import InputError, load_model
from opcorr.config.loading import load_config, merge
from opcorr.config.yaml_files import read_yaml
from opcorr.evaluation import figures
from opcorr.io.stores import Store
from opcorr.phantoms.vessels import vessel_image
from plans import Graph, run_job, small_graph, summary_of
from scanners import bowl

CUBE = {"depth": 6, "elevation": 7, "lateral": 8, "samples": 8}
SETS = {"sets": {"vessels": {"train": 24, "validation": 2, "test": 2, "turn": False}}}


@pytest.fixture(autouse=True)
def short_fits(monkeypatch):
    monkeypatch.setattr("opcorr.training.fitting.STEPS", 10)
    monkeypatch.setattr("opcorr.training.fitting.LATER_STEPS", 5)


def test_corrections_are_learned_under_a_plane_and_serve_a_file(opcorr, tmp_path):
    methods = ["accurate", "uncorrected", "conditioned_recursive", "surrogate"]
    graph = small_graph(datasets=["vessels"], methods=methods, geometry=CUBE, data=SETS)
    errors = summary_of(graph, tmp_path)["rel_l2"]
    assert errors["surrogate"] == pytest.approx(errors["accurate"], rel=0.05)
    assert errors["conditioned_recursive"] < errors["uncorrected"]
    model = run_job(graph.export("vessels", "surrogate"), tmp_path)
    data = Store(tmp_path / graph.simulate(0, "vessels", "test").output).read("data")
    np.save("flat.npy", data)
    np.save("planes.npy", data.reshape(2, 8, 7, 8))
    for file, *flags in (["flat.npy"], ["planes.npy", "--axes", "frame,time,elevation,lateral"]):
        opcorr("reconstruct", file, "--model", model, "-o", "x.npy", *flags)
        # The command gives later frames the first one's lambda.
        images, alone = np.load("x.npy"), load_model(model).reconstruct(data)
        assert relative(images[0], alone[0]) < 1e-4 and relative(images, alone) < 5e-3


def test_a_surrogate_on_travel_times_learns_from_a_users_volumes(tmp_path):
    for seed in range(4):
        np.save(tmp_path / f"{seed}.npy", vessel_image((12, 14, 16), np.random.default_rng(seed)))
    np.savez(
        tmp_path / "medium.npz",
        sound_speed=np.linspace(1450, 1600, 6)[:, None, None] + np.zeros((7, 8)),
    )
    graph = small_graph(
        datasets=["mine"],
        methods=["travel_time_surrogate"],
        geometry=CUBE | {"samples": 3, "sound_speed": str(tmp_path / "medium.npz")},
        data={"sets": {"mine": {"path": f"{tmp_path}/*.npy", "min_mean": 0, "validation": 2}}},
        operators={"matrix_limit_mb": 0},
        training={"accurate_calls": 16},
    )
    model = load_model(run_job(graph.export("mine", "travel_time_surrogate"), tmp_path / "run"))
    volume = vessel_image((6, 7, 8), np.random.default_rng(9))
    truth = (model.accurate.as_scipy() @ volume.ravel()).reshape(3, -1)
    cheap = (model.approximate.as_scipy() @ volume.ravel()).reshape(3, -1)
    assert relative(model.predict(volume), truth) < 0.01 < 0.3 < relative(cheap, truth)


def test_a_listed_bowl_gets_two_rows_of_projections(opcorr, tmp_path):
    np.save("at.npy", bowl(32, 3e-3))
    np.save("x.npy", vessel_image((12, 12, 12), np.random.default_rng(0)))
    flags = ("--dimensions", 3, "--detectors", "at.npy", "--operator", "travel_time", "--dt", 25e-9)
    opcorr("simulate", "x.npy", "-o", "y.npz", "--noise", 0.01, *flags)
    graph = small_graph(datasets=[], scans=[str(tmp_path / "y.npz")])
    with patch.object(figures, "save", wraps=figures.save) as save:
        folder = run_job(graph.report().inputs["scans"][0], tmp_path / "run")
    truth = np.load("x.npy")
    assert relative(np.load(folder / "image.npz")["image"], truth) < 0.2
    drawn = [panel.collections[0].get_array() for panel in save.call_args.args[0].axes[:6]]
    for axis, ours, plain in zip(range(3), drawn[:3], drawn[3:], strict=True):
        assert relative(ours, truth.max(axis)) < 0.2
        assert 0.8 < np.corrcoef(plain.ravel(), truth.max(axis).ravel())[0, 1] < 0.97


@pytest.mark.parametrize("name", ["volume", "volume_tissue"])
def test_the_presets_plan_a_study_of_volumes(name):
    graph = Graph(read_yaml(REPOSITORY / "workflow" / "presets" / f"{name}.yaml"))
    assert {"calls", "surrogate", "evaluate"} <= {job.stage for job in graph.jobs}
    assert graph.config.geometry.elevation >= 32


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"methods": ["medium_recursive"]}, "of a 2D image"),
        ({"data": {"sets": {"balls": {"media": {}}}}}, "drawn in 2D only"),
        ({"geometry": {"arc": [0.01, 0, 360], "centre": [0, 1e-3]}}, "needs 3 values"),
        ({"geometry": dict.fromkeys(("depth", "elevation", "lateral"), 300)}, "past the limit"),
    ],
)
def test_settings_that_do_not_suit_a_volume_are_refused(settings, words):
    with pytest.raises(InputError, match=words):
        load_config(merge({"geometry": CUBE, "methods": ["accurate"]}, settings))
