"""The real thing: Snakemake on the smoke preset."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import scipy.stats

from helpers import REPOSITORY, SMOKE, planned_rules, relative, snakemake, snakemake_command
from opcorr import InputError
from opcorr.config.loading import load_config
from opcorr.config.yaml_files import read_yaml
from opcorr.evaluation.summary import read_table
from opcorr.io.records import read_record
from opcorr.io.stores import Store
from opcorr.plan import preflight
from plans import small_graph
from scanners import arc, record, write_patato

pytestmark = pytest.mark.xdist_group("workflow")  # they share one run

RESULTS = Path("results", "smoke")
AFTER_TUNING = {"tune", "evaluate_shard", "evaluate", "timing", "export"}
AFTER_TUNING |= {"figures", "summary", "seeds", "claims"}
PAGES = {"settings", "report_page"}
FOR_PRIORS = {"prior", "scanner_prior"}


@pytest.fixture(scope="module")
def smoke(tmp_path_factory):
    folder = tmp_path_factory.mktemp("smoke") / "a 'quoted' $folder"
    folder.mkdir()
    write_patato(folder / "my 'scan'.hdf5", record(arc(32, 0, 360))[None, None], arc(32, 0, 360))
    (folder / "config.yaml").write_text(
        "instruments: {ring: my 'scan'.hdf5}\nscans: [{path: '*.hdf5', instrument: ring}]\n"
        "data: {sets: {vessels: {media: {}}}}"
    )
    return folder, planned_rules(
        snakemake(folder, "all", RESULTS / "seed-0/vessels/media/test.zarr")
    )


@pytest.fixture
def copy(smoke, tmp_path):
    return shutil.copytree(smoke[0], tmp_path / "copy")


@pytest.mark.slow
def test_the_rules_for_priors_run(tmp_path):
    write_patato(tmp_path / "a.hdf5", record(arc(32, 0, 360))[None, None], arc(32, 0, 360))
    (tmp_path / "config.yaml").write_text(
        "priors: {ring: {path: a.hdf5, images: balls, effort: 0.002, pixel: 4.0e-4}}\n"
        "scans: [{path: a.hdf5, prior: ring}]"
    )
    ran = planned_rules(snakemake(tmp_path, "--config", "methods=[uncorrected_prior]"))
    assert set(ran) >= FOR_PRIORS and (tmp_path / RESULTS / "priors/ring.safetensors").exists()
    assert read_table(tmp_path / RESULTS / "summary.csv")["rel_l2"].lt(1).all()


def test_smoke_runs_every_rule_and_reports_every_method(smoke):
    folder, ran = smoke
    sources = "".join(file.read_text() for file in REPOSITORY.glob("workflow/rules/*.smk"))
    rules = set(re.findall(r"^(?:rule|use rule \w+ as) (\w+)", sources, re.MULTILINE))
    assert set(ran) == rules - {"unknowns"} - FOR_PRIORS  # the first needs a custom pair
    table = read_table(folder / RESULTS / "summary.csv")
    assert table["method"].tolist() == small_graph().config.methods
    assert table[["steps", "lambda", "psnr", "ssim", "seconds_per_image"]].gt(0).all(axis=None)
    truth = Store(folder / RESULTS / "seed-0/balls/data/test.zarr").read("image")
    for row in table.itertuples():
        scored = Store(folder / RESULTS / f"seed-0/balls/evaluate/{row.method}/balls/balls.zarr")
        errors = list(map(relative, scored.read("reconstruction"), truth))
        assert row.rel_l2 == pytest.approx(np.mean(errors), rel=1e-3)
        assert row.rel_l2_sem == pytest.approx(scipy.stats.sem(errors), rel=1e-2)
    page = (folder / RESULTS / "report.html").read_text()
    assert page.count('src="data:image/png') == page.count("src=") == 10
    cheap = table[table["accurate_calls_per_image"] == 0]
    best = cheap.loc[cheap["rel_l2"].idxmin()]
    opening = page[: page.index("<img")]
    assert f"On balls, {best['method']} lowers the error" in opening
    assert f"{best['gap_closed']:.0%}" in opening
    assert re.findall('href="#(.*?)"', page) == re.findall('<h2 id="(.*?)"', page)
    assert page.count("<table>") == 1 and "<th>solver</th>" not in page
    assert "Aided by accurate iterates, a drift filter: forward_recursive" in page
    assert re.findall(r'colspan="3">(\d)\.', page) == list("123456")  # the others need vessels


@pytest.mark.parametrize("keeps_records", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_snakemake_reruns_what_is_stale_and_nothing_else(copy, keeps_records):
    def planned(*config):
        if not keeps_records:
            shutil.rmtree(copy / ".snakemake")
        return planned_rules(snakemake(copy, "--dry-run", "--config", *config))

    assert set(planned("solver={lambdas: [1e-4]}")) == AFTER_TUNING | PAGES
    longer = planned("training={horizons: [4, 6]}")
    assert (longer["train"], longer["iterates"], "simulate" in longer) == (2, 2, False)
    noisier = planned("data={noise: 0.02}")
    assert (noisier["simulate"], "phantoms" in noisier) == (3, False)
    assert planned("compute={shards: 3, threads: 2}", "device=cpu") == {}


@pytest.mark.slow
def test_a_failed_run_leaves_no_old_report_and_names_the_damaged_store(copy):
    (copy / RESULTS / "seed-0/balls/data/validation.zarr/data/c/0/0/0").unlink()
    result = snakemake(copy, "--config", "solver={lambdas: [1e-4]}")
    assert "validation.zarr is damaged: chunk data/c/0/0/0 is missing" in result.stderr
    assert "Traceback" not in result.stderr
    assert not (copy / RESULTS / "report.html").exists()
    assert (copy / RESULTS / "outdated-report.html").exists()


@pytest.mark.slow
def test_touch_keeps_the_results_and_accepts_the_edit(copy):
    summary, edit = (copy / RESULTS / "summary.csv").read_text(), ("--config", "data={noise: 0.02}")
    assert snakemake(copy, "--touch", *edit).returncode == 0
    assert (copy / RESULTS / "summary.csv").read_text() == summary
    assert planned_rules(snakemake(copy, "--dry-run", *edit)) == {}
    assert read_record(copy / RESULTS / "seed-0/balls/data/test.zarr")["settings"]["noise"] == 0.01


@pytest.mark.slow
def test_a_module_sets_a_stale_summary_aside(copy):
    settings = read_yaml(SMOKE) | {"solver": {"lambdas": [1e-4], "steps": 2}}
    (copy / "outer.smk").write_text(
        f"module opcorr:\n    snakefile: {str(REPOSITORY / 'Snakefile')!r}\n"
        f"    config: {settings!r}\n\nuse rule * from opcorr as opcorr_*\n"
    )
    target = RESULTS / "seed-0/balls/tune/uncorrected/balls.zarr"
    result = snakemake(copy, target, snakefile=copy / "outer.smk", preset=None)
    assert planned_rules(result) == {"opcorr_tune": 1}
    assert not (copy / RESULTS / "summary.csv").exists()
    assert (copy / RESULTS / "outdated-summary.csv").exists()


@pytest.mark.slow
def test_the_manual_adds_a_stage(copy):
    clone, page = copy / "clone", (REPOSITORY / "docs/development.md").read_text()
    for name in ("pipeline", "workflow"):
        shutil.copytree(REPOSITORY / name, clone / name)
    for name in ("Snakefile", "environment.yml"):
        shutil.copy(REPOSITORY / name, clone)
    examples = re.findall(r"```python\n# (\S+)\n(.*?)```", page, re.DOTALL)
    assert sum(code.count("\n") for _, code in examples) < 25
    for name, code in examples:
        with (clone / name).open("a") as file:
            file.write(f"\n\n{code}")
    target = RESULTS / "seed-0/balls/sigma.txt"
    assert planned_rules(snakemake(copy, target, snakefile=clone / "Snakefile")) == {"sigma": 1}
    data = Store(copy / RESULTS / "seed-0/balls/data/test.zarr")
    noise = data.read("data") - data.read("clean")
    assert float((copy / target).read_text()) == pytest.approx(noise.std(), rel=0.1)


@pytest.mark.slow
def test_opcorr_run_ends_with_the_table_even_without_a_home(copy):
    (copy / RESULTS / "report.html").unlink()
    homeless = {k: v for k, v in os.environ.items() if not k.startswith(("XDG_", "MPL"))}
    result = subprocess.run(
        [sys.executable, "-m", "opcorr", "run", "--preset", "smoke"],
        cwd=copy,
        env=homeless | {"HOME": str(copy / "config.yaml")},  # root can write to any folder
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    assert "2 of 2 steps" in result.stderr and result.stderr.count("\n") < 6
    assert "rule report_page" in max(copy.glob(".snakemake/log/*")).read_text()
    error = read_table(copy / RESULTS / "summary.csv").set_index("method")["rel_l2"]
    assert re.search(rf"^uncorrected +{error['uncorrected']:.3f}$", result.stdout, re.M)
    assert result.stdout.endswith(f"The report is {RESULTS}/report.html\n")


def test_snakemake_deletes_only_what_opcorr_wrote(copy):
    """A rerun, a failure and --delete-all-output all delete through the same call."""
    root = copy / RESULTS
    beside = ["figures/balls/mine.png", "scans/my_scan_/old/image.npz", "models/balls/notes.txt"]
    in_the_way = ["summary.csv", "instruments/ring.yaml", "seed-0/balls/data/test.zarr/notes.txt"]
    for name in [*beside, *in_the_way, "scans/my_scan_/picture.png"]:
        (root / name).parent.mkdir(exist_ok=True)
        (root / name).write_text(f"my {name}")
    assert snakemake(copy, "--delete-all-output").returncode == 0
    records = {"logs", "benchmarks", "calls", "media"}
    left = {
        file.relative_to(root): file.read_bytes()
        for file in root.rglob("[!.]*")
        if file.is_file() and not records & set(file.relative_to(root).parts)
    }
    in_place = {str(name): text.decode() for name, text in left.items() if name.parts[0] != "kept"}
    assert in_place == {name: f"my {name}" for name in [*beside, "scans/my_scan_/picture.png"]}
    assert {f"my {name}".encode() for name in in_the_way} <= set(left.values())


def test_a_store_from_a_newer_release_is_not_overwritten(copy):
    metadata = copy / RESULTS / "operators.zarr" / "zarr.json"
    content = json.loads(metadata.read_text())
    content["attributes"]["format_version"] = 2
    metadata.write_text(json.dumps(content))
    result = snakemake(copy)
    assert result.returncode and "operators.zarr has format version 2" in result.stderr


def test_a_bad_config_stops_at_once_without_a_traceback(tmp_path):
    (tmp_path / "config.yaml").write_text("data:\n  nosie: 1\n", encoding="utf-16")
    result = snakemake(tmp_path)
    assert result.returncode and "data.nosie: unknown key; did you mean 'noise'?" in result.stderr
    assert "Traceback" not in result.stderr
    assert not (tmp_path / "results").exists()


def test_opcorr_run_layers_a_utf16_file_over_a_preset(tmp_path):
    (tmp_path / "mine.yaml").write_text("methods: [accurate]", encoding="utf-16")
    command = [
        sys.executable,
        "-m",
        "opcorr",
        "run",
        "--preset",
        "smoke",
        "--configfile",
        "mine.yaml",
        "-n",
    ]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert planned_rules(result)["tune"] == 1


def test_only_heavy_rules_ask_for_a_gpu(tmp_path):
    profile = REPOSITORY / "workflow/profiles/multi-gpu"
    printed = snakemake(tmp_path, "--dry-run", "--profile", profile).stdout
    asks = re.findall(r"^(?:local)?rule (\w+):.*?resources: (.*?)$", printed, re.M | re.S)
    assert {rule for rule, resources in asks if "gpu=1" in resources} == {
        *("calibrate", "fit", "aem", "train", "tune", "timing"),
        *("simulate_shard", "iterates_shard", "evaluate_shard"),
        *("linearity", "calls_shard", "surrogate"),
    }
    for _, resources in asks:
        if megabytes := re.search(r"mem_mb=(\d+)", resources):
            assert (int(megabytes[1]) > 5000) == ("gpu=1" in resources)


@pytest.mark.parametrize(
    ("traits", "cause"), [({"storage"}, "storage provider"), ({"slurm"}, "gpu_model.*no hyphen")]
)
def test_what_the_host_cannot_run_is_refused(traits, cause):
    config = load_config({"device": "cuda", "compute": {"gpu_model": "a100-80gb"}})
    preflight.check_host(config, {"main", "local"})
    with pytest.raises(InputError, match=cause):
        preflight.check_host(config, traits)


@pytest.mark.slow
def test_lint_report_and_the_paper_dry_run(smoke, tmp_path):
    assert "Congratulations" in snakemake(tmp_path, "--lint").stderr
    assert snakemake(smoke[0], "--report", tmp_path / "report.html").returncode == 0
    assert "reconstructions.png" in (tmp_path / "report.html").read_text()
    paper = snakemake(tmp_path, "--dry-run", preset=SMOKE.with_name("paper.yaml"))
    assert planned_rules(paper)["train"] == 2 * (61 + 19)


def test_another_workflow_uses_this_one_as_a_module(tmp_path):
    (tmp_path / "Snakefile").write_text(
        f"""
module opcorr:
    snakefile: {str(REPOSITORY / "Snakefile")!r}
    config: {{"data": {{"sets": {{"balls": {{"test": config["count"]}}}}}}}}
    prefix: "inner"

use rule * from opcorr as opcorr_*
"""
    )
    target = "inner/results/default/seed-0/balls/data/test.zarr"

    def ran(*options):
        return planned_rules(
            snakemake(tmp_path, target, *options, snakefile=tmp_path / "Snakefile", preset=None)
        )

    assert set(ran("--config", "count=2")) == {
        "opcorr_calibrate",
        "opcorr_phantoms",
        "opcorr_simulate",
    }
    shutil.rmtree(tmp_path / ".snakemake")
    assert set(ran("--dry-run", "--config", "count=3")) == {"opcorr_phantoms", "opcorr_simulate"}


@pytest.mark.slow
def test_a_killed_workflow_finishes_with_the_same_numbers(smoke, tmp_path):
    options = ("--config", "methods=[forward_adjoint_recursive]", "compute={shards: 1}")
    model = tmp_path / RESULTS / "seed-0/balls/train/forward_adjoint/round-0.safetensors"
    with subprocess.Popen(snakemake_command(tmp_path, *options), start_new_session=True) as process:
        while not model.exists() and process.poll() is None:
            time.sleep(0.01)
        os.killpg(process.pid, signal.SIGKILL)
    assert snakemake(tmp_path, "--unlock", *options).returncode == 0
    assert snakemake(tmp_path, "--rerun-incomplete", *options).returncode == 0
    resumed, undisturbed = (
        read_table(folder / RESULTS / "summary.csv").set_index("method")
        for folder in (tmp_path, smoke[0])
    )
    scores = ("forward_adjoint_recursive", ["steps", "lambda", "rel_l2", "psnr", "ssim"])
    assert resumed.loc[scores].tolist() == undisturbed.loc[scores].tolist()
