"""Curved arrays and measured files in the workflow."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from helpers import TROUBLES, relative
from opcorr import InputError
from opcorr.io.clearing import set_aside
from opcorr.io.stores import Store
from opcorr.plan import preflight
from opcorr.stages.task import Task
from plans import Graph, run_job, small_graph, spec_of, summary_of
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
    assert table.loc["accurate", "rel_l2"] < table.loc["uncorrected", "rel_l2"]
    model = run_job(graph.export("balls", "forward_recursive"), tmp_path)
    Path("at.csv").unlink()  # the model holds its positions
    test = Store(tmp_path / graph.simulate(0, "balls", "test").output)
    np.savez("y.npz", p=test.read("data")[..., ::-1], detectors=positions[::-1], sound_speed=1500)
    opcorr("reconstruct", "y.npz", "--model", model, "-o", "x.npz")
    error = relative(np.load("x.npz")["image"], test.read("image"))
    assert error < 0.1 and error == pytest.approx(table.loc["forward_recursive", "rel_l2"], rel=0.2)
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


def test_a_scan_in_its_own_results_folder_outlives_a_failed_job(tmp_path):
    folder = tmp_path / "results/default/scans/a"
    folder.mkdir(parents=True)
    np.save(folder / "a.npy", scan := np.zeros((16, 16)))
    (tmp_path / "config.yaml").write_text(f"datasets: []\nscans: [{folder}/a.npy]")
    command = [sys.executable, "-m", "opcorr", "run", "--cores", "1", "results/default/scans/a"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 1 and "Error in rule reconstruct" in result.stderr
    assert "every value is zero" in result.stderr and "fingerprint" not in result.stderr
    np.testing.assert_array_equal(np.load(folder / "a.npy"), scan)


def test_a_job_writes_beside_a_users_files_and_keeps_those_in_its_way(tmp_path):
    folder = tmp_path / "results/smoke/scans/clean"
    folder.mkdir(parents=True)
    scan = shutil.copy(TROUBLES / "clean.npz", folder)
    job = small_graph(datasets=[], scans=[{"path": scan, "backproject": True}]).reconstruct("clean")
    (folder / "findings.json").write_text("mine")
    for _ in range(2):
        Task(job.stage, spec_of(job, tmp_path)).run()
    assert Path(scan).read_bytes() == (TROUBLES / "clean.npz").read_bytes()
    assert json.loads((folder / "findings.json").read_text())["file"] == scan
    kept = (tmp_path / "results/smoke/kept/scans/clean").iterdir()
    assert [file.read_text() for file in kept] == ["mine"]


def test_a_job_may_not_write_its_image_over_what_it_reads(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (folder := Path("results/smoke/scans/image")).mkdir(parents=True)
    shutil.copy(TROUBLES / "clean.npz", folder / "image.npz")
    config = small_graph(datasets=[], scans=[str(folder / "image.npz")]).config
    with pytest.raises(InputError, match="would overwrite the input"):
        preflight.check(config, Path("results/smoke"))


@pytest.mark.parametrize("edit", ["", "my notes"])
def test_an_outdated_page_is_deleted_only_if_nobody_edited_it(tmp_path, edit):
    job, root = small_graph(datasets=[], scans=[str(TROUBLES / "clean.npz")]).settings(), tmp_path
    page, spec = run_job(job, root), spec_of(job, root)
    page.write_text(text := page.read_text() + edit)
    set_aside({page: "newer"}, spec.root)
    assert (spec.root / "outdated-settings.yaml").read_text() == text
    spec.headlines = {page: job.fingerprint}
    Task(job.stage, spec).run()
    assert not (spec.root / "outdated-settings.yaml").exists()
    assert [file.read_text() for file in spec.root.glob("kept/*")] == [text] * bool(edit)
