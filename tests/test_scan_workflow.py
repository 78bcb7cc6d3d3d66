"""Curved arrays and measured files in the workflow."""

import json
from pathlib import Path

import numpy as np
import pytest

from helpers import relative
from opcorr import InputError
from opcorr.io.stores import Store
from opcorr.plan import preflight
from plans import Graph, run_job, small_graph, summary_of
from scanners import RATE, SPEED, VIEW, arc, on_spheres, record, write_patato


def test_a_ring_trains_a_model_that_reconstructs_its_data(opcorr, tmp_path):
    positions = arc(20, 0, 360, radius=1.3e-3)
    np.savetxt("at.csv", positions, delimiter=",")
    graph = small_graph(
        methods=["accurate", "uncorrected", "forward_recursive"],
        geometry={"depth": 16, "lateral": 16, "samples": 28, "detectors": "at.csv"},
    )
    preflight.check(graph.config)
    table = summary_of(graph, tmp_path)
    assert table.loc["accurate", "rel_l2"] < table.loc["uncorrected", "rel_l2"] < 0.3
    model = run_job(graph.export("balls", "forward_recursive"), tmp_path)
    Path("at.csv").unlink()  # the model holds its positions
    test = Store(tmp_path / graph.simulate(0, "balls", "test").output)
    np.savez("y.npz", p=test.read("data")[..., ::-1], detectors=positions[::-1], sound_speed=1500)
    opcorr("reconstruct", "y.npz", "--model", model, "-o", "x.npz")
    assert relative(np.load("x.npz")["image"], test.read("image")) < 0.3
    assert np.load("x.npz")["depth"] == pytest.approx(1e-4 * (np.arange(16) - 7.5))
    elsewhere = ("--arc", "0.0014,0,360")
    refusal = opcorr("reconstruct", "y.npz", "--model", model, "-o", "x.npz", *elsewhere, status=1)
    assert "other detector positions" in refusal


def test_each_listed_file_is_a_job_with_a_picture_in_the_report(tmp_path):
    positions = arc(48, 0, 360)
    for folder in ("a", "b"):
        (tmp_path / folder).mkdir()
        write_patato(
            tmp_path / folder / "<b>$x$.hdf5", np.array([[record(positions)]] * 2), positions
        )
    graph = small_graph(datasets=[], scans=[{"path": f"{tmp_path}/*/*.hdf5", "view": VIEW}])
    assert [job.output.name for job in graph.report().inputs["scans"]] == ["_b_x_", "_b_x_-2"]
    page = run_job(graph.report(), tmp_path / "run").read_text()
    assert page.count('src="data:image/png') == 2 and "<b>" not in page
    result = np.load(tmp_path / "run/results/smoke/scans/_b_x_/image.npz")
    assert on_spheres(result["image"][1], result["depth"], result["lateral"])[1] > 0.95
    findings = json.loads((tmp_path / "run/results/smoke/scans/_b_x_/findings.json").read_text())
    assert findings["left_out_error"] < findings["backprojection_error"]


def test_a_listed_file_is_checked_before_any_job(tmp_path):
    write_patato(tmp_path / "a.hdf5", np.zeros((1, 2, 40, 8)), arc(8, 0, 360))
    with pytest.raises(InputError, match=r"scans \(.*a.hdf5\): the file has 2 wavelength"):
        preflight.check(small_graph(scans=[str(tmp_path / "a.hdf5")]).config)


@pytest.mark.parametrize("by_flags", [False, True])
def test_init_like_describes_a_curved_array(opcorr, tmp_path, by_flags):
    positions = arc(48, -45, 225)
    write_patato("a.hdf5", np.array([[record(positions)] * 2]), positions)
    np.save("a.npy", record(positions))
    flags = ("a.npy", "--arc", "0.015,-45,225", "--dt", 1 / RATE, "--sound-speed", SPEED)
    opcorr("init", "--view", VIEW, "--like", *(flags if by_flags else ["a.hdf5"]))
    graph = Graph({})  # it reads config.yaml
    preflight.check(graph.config)
    geometry = graph.config.geometry
    assert geometry.depth * geometry.dx == pytest.approx(0.008, rel=0.02) and geometry.sensors == 48
    assert on_spheres(**np.load(run_job(graph.reconstruct("a"), tmp_path) / "image.npz"))[1] > 0.95
