"""The manual's examples, run as written."""

import re
import shlex
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

from helpers import DATA, REPOSITORY, relative, write_ipasc
from opcorr.config.loading import load_config
from opcorr.config.yaml_files import read_yaml
from opcorr.io.labelled import Labelled
from opcorr.io.outputs import write_output
from plans import Graph, summary_of
from scanners import arc, record, write_patato

PAGES = [REPOSITORY / "README.md", *sorted(REPOSITORY.glob("docs/*.md"))]
NOISE = np.random.default_rng(0).random((64, 64))
QUICKLY = [
    "--config",
    "methods=[conditioned_recursive]",
    "data={sets: {vessels: {train: 16, validation: 2, test: 2}}}",
    "training={horizons: [], initial_steps: 20}",
    "solver={steps: 10}",
]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def shows_absorbers(picture):
    """Whether the plot's own area has a background, and something that stands out from it."""
    colours = np.asarray(Image.open(picture).convert("RGB"), float)
    regions = ndimage.label((colours < 255).any(axis=2))[0]
    plot = regions == np.bincount(regions[regions > 0]).argmax()
    inside = colours[ndimage.binary_erosion(plot, iterations=4)]
    shades, counts = np.unique(inside, axis=0, return_counts=True)
    differences = np.abs(inside - shades[counts.argmax()]).max(axis=1)
    return differences.max() > 128 and (differences < 24).mean() > 0.25


@pytest.mark.parametrize(
    "image", [np.zeros((9, 9)), np.ones((9, 9)), NOISE], ids=["0", "1", "noise"]
)
def test_a_picture_of_nothing_is_noticed(tmp_path, image):
    axes = dict.fromkeys(("depth", "lateral"), np.arange(len(image)) * 1e-4)
    write_output(tmp_path / "x.png", Labelled("image", [image], None, axes))
    assert not shows_absorbers(tmp_path / "x.png")


@pytest.mark.slow
def test_the_walk_through(opcorr, tmp_path):
    data = np.load(DATA / "homogeneous.npz")["data"]
    write_ipasc("scan.hdf5", data.T[20:44, :120, None, None], rate=60e6, speed="None")
    ring = arc(64, 0, 360)
    write_patato("mouse.hdf5", record(ring)[None, None], ring)
    np.save("ring.npy", record(ring).T)
    for line in "".join(blocks(REPOSITORY / "docs/your-data.md", "console")).splitlines():
        arguments = shlex.split(line)[1:]
        if arguments[0] == "run":
            subprocess.run([sys.executable, "-m", "opcorr", *arguments, *QUICKLY], check=True)
        else:
            opcorr(*arguments)
    for name in ("mouse", "baseline", "ring", "accurate", "uncorrected", "corrected"):
        assert shows_absorbers(tmp_path / f"{name}.png")


def test_the_readme_needs_no_file_of_yours(opcorr, tmp_path):
    lines = "".join(blocks(REPOSITORY / "README.md", "sh")).splitlines()
    commands = [shlex.split(line, comments=True) for line in lines]
    printed = [opcorr(*words[1:]) for words in commands if words[0] == "opcorr"]
    assert len(printed) == 2 and "warning" not in "".join(printed)
    assert shows_absorbers(tmp_path / "image.png")


def test_the_volumes_page_needs_no_file_of_yours(opcorr, monkeypatch, tmp_path):
    monkeypatch.setattr("opcorr.api.simulation.PHANTOM_SIDE", 24)
    lines = "".join(blocks(REPOSITORY / "docs/volumes.md", "sh")).splitlines()
    assert "warning" not in "".join(opcorr(*shlex.split(line)[1:]) for line in lines)
    assert shows_absorbers(tmp_path / "volume.png")


def test_the_python_examples(tmp_path, monkeypatch):
    monkeypatch.setattr("opcorr.training.fitting.STEPS", 120)
    monkeypatch.setattr("opcorr.training.fitting.LATER_STEPS", 30)
    monkeypatch.setattr("opcorr.training.validating.STEPS", 100)
    monkeypatch.setattr("opcorr.training.finishing.NOISE_LEVELS", ())
    monkeypatch.chdir(tmp_path)
    data = np.load(DATA / "homogeneous.npz")["data"][::4]
    np.save("data.npy", data)
    names = {}
    exec("".join(blocks(REPOSITORY / "docs/python.md", "python")), names)
    assert names["result"].image.shape == (64, 64)
    assert np.linalg.norm(names["residual"]) < 0.15 * np.linalg.norm(data)
    truth = names["images"][0]
    others = 4 * names["gaussian_filter"](names["rng"].random((16, 16, 16)) // 0.95, (0, 1, 1))
    restored = names["nonlinear"].reconstruct(np.array(list(map(names["saturating"], others))))
    assert np.mean(list(map(relative, restored, others))) < 0.12
    # This image's peak saturates, so `restored` alone varies from 0.09 to 0.17 with the seed.
    for name, limit in (("sharp", 0.12), ("by_scipy", 0.12), ("restored", 0.2), ("patched", 0.35)):
        assert relative(names[name].reshape(truth.shape), truth) < limit
    (tmp_path / "c.yaml").write_text(blocks(REPOSITORY / "docs/python.md", "yaml")[0])
    error = summary_of(Graph(read_yaml(tmp_path / "c.yaml")), tmp_path)["rel_l2"]
    assert error["surrogate"] < 0.5 * error["uncorrected"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_settings_are_valid(page, tmp_path):
    for target, anchor in re.findall(r"\]\(([^):#]*)#?([^):]*)\)", page.read_text()):
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall(
                r"^#+ (.*)", (page.parent / (target or page.name)).read_text(), re.M
            )
            assert anchor in [re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings]
    for text in blocks(page, "yaml"):
        (tmp_path / "c.yaml").write_text(text)
        load_config(read_yaml(tmp_path / "c.yaml"))


@pytest.mark.slow
def test_the_example_of_a_prior():
    names = {}
    exec(blocks(REPOSITORY / "docs/priors.md", "python")[0], names)
    errors = names["model"].validation_errors
    assert errors["prior"] < 0.7 * errors["total variation"]
    assert relative(names["image"], names["images"][0]) < 0.3
