"""The method `calibrated`, with a simulator and with measurements alone."""

import re

import numpy as np
import pytest
import yaml

from helpers import REPOSITORY, relative
from misaligned import SHAPE, frames, objects, scans
from opcorr import InputError, load_model
from opcorr.config.loading import load_config, merge
from opcorr.io.stores import Store
from plans import Graph, run_job, small_graph, summary_of

SOURCE, TRUE = REPOSITORY / "tests" / "misaligned.py", [1.4, -0.8]
SETTINGS = {
    "datasets": ["mine"],
    "methods": ["uncorrected", "calibrated"],
    "operators": {
        "pair": "custom",
        "approximate": f"{SOURCE}:frames",
        "image_shape": list(SHAPE),
        "unknowns": {"shifts": {"value": [0, 0], "spread": 1}},
    },
    "data": {"sets": {"mine": {"kind": "measurements", "path": "scans.npy"}}},
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("images.npy", images := objects(5))
    np.save("scans.npy", scans(frames(TRUE), images))


def test_measurements_alone_are_scored_on_left_out_samples(tmp_path, opcorr):
    (tmp_path / "shifts.csv").write_text("0\n0\n")
    from_file = {"operators": {"unknowns": {"shifts": {"value": "shifts.csv"}}}}
    graph = small_graph(SETTINGS, from_file, methods=["accurate", "uncorrected", "calibrated"])
    table = summary_of(graph, tmp_path)
    assert table.loc["accurate", "status"] == "left out"
    assert table.loc["calibrated", "truth"] == "left-out samples"
    assert table.loc["calibrated", "rel_l2"] < 0.03 < 0.2 < table.loc["uncorrected", "rel_l2"]
    page = run_job(graph.report(), tmp_path).read_text()
    assert "twice their uncertainty" in page and "with the stated values and" in page

    path = run_job(graph.export("mine", "calibrated"), tmp_path)
    assert load_model(path, approximate=frames).parameters["shifts"] == pytest.approx(
        TRUE, abs=0.02
    )
    (tmp_path / "c.yaml").write_text(yaml.safe_dump(SETTINGS))
    printed = opcorr(
        "reconstruct", "scans.npy", "--model", path, "--config", "c.yaml", "-o", "x.npy"
    )
    assert relative(np.load("x.npy"), np.load("images.npy")) < 0.02 and "warning" not in printed


def test_with_a_simulator_it_is_a_row_and_a_base_for_the_surrogate(tmp_path, monkeypatch):
    monkeypatch.setattr("opcorr.training.fitting.STEPS", 20)
    graph = small_graph(
        SETTINGS,
        operators={"accurate": f"{SOURCE}:truth"},
        data={"sets": {"mine": {"kind": "arrays", "path": "images.npy"}}},
        methods=["accurate", "uncorrected", "calibrated", "calibrated_surrogate"],
        training={"accurate_calls": 16, "horizons": []},
    )
    table = summary_of(graph, tmp_path)
    assert (table.loc[["calibrated", "calibrated_surrogate"], "gap_closed"] > 0.95).all()
    test = Store(tmp_path / graph.simulate(0, "mine", "test").output)
    path = run_job(graph.export("mine", "calibrated_surrogate"), tmp_path)
    image = load_model(path, approximate=frames).reconstruct(test.read("data"))
    assert relative(image, test.read("image")) < 0.03


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"pair": "photoacoustic"}, "operators.unknowns: this needs operators.pair: custom"),
        ({"approximate": "a.npy"}, "not a matrix"),
        ({"options": {"shifts": 1}}, "options sets it too"),
        ({"unknowns": {"shifts": {"value": [[1], [1, 2]]}}}, "lists of equal length"),
        ({"unknowns": {"gain": {"value": 1}}}, "unknowns.gain.spread"),
    ],
)
def test_settings_that_cannot_work_are_refused(change, words):
    with pytest.raises(InputError, match=words):
        load_config(merge(SETTINGS, {"operators": change}))


@pytest.mark.parametrize(
    ("unknowns", "words"),
    [
        ({"shifts": {"spread": 0}}, "spread must be above 0"),
        ({"shift": {"value": 0, "spread": 1}}, "no parameter 'shift'"),
    ],
)
def test_bad_unknowns_stop_the_first_job(tmp_path, unknowns, words):
    with pytest.raises(InputError, match=words):
        run_job(small_graph(SETTINGS, operators={"unknowns": unknowns}).calibrate(), tmp_path)


@pytest.mark.slow
def test_the_manuals_example(tmp_path):
    page = (REPOSITORY / "docs" / "calibration.md").read_text()
    code, settings = (
        re.findall(rf"```{kind}\n(.*?)```", page, re.S)[0] for kind in ("python", "yaml")
    )
    exec(code, names := {})
    assert names["later"].parameters["shift"] == pytest.approx(1.7, abs=0.03)
    assert relative(names["restored"], names["images"]) < 0.03
    (tmp_path / "camera.py").write_text(code.split("rng =")[0])
    np.save("scans.npy", names["data"])
    path = run_job(Graph(yaml.safe_load(settings)).export("mine", "calibrated"), tmp_path)
    model = load_model(path, approximate=names["camera"])
    assert model.parameters["shift"] == pytest.approx(1.7, abs=0.03)
