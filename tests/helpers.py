"""Running the workflow in tests: in this process for speed, or through Snakemake."""

import json
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import h5py
import numpy as np
import pytest

from opcorr.config.loading import load_config
from opcorr.config.yaml_files import read_yaml
from opcorr.evaluation.summary import read_table
from opcorr.plan.graph import Graph
from opcorr.stages.task import Task

REPOSITORY = Path(__file__).parents[1]
DATA = Path(__file__).parent / "data"
TROUBLES = DATA / "troubles"
SHARED = REPOSITORY.parent / "shared" / "data"
SMOKE = REPOSITORY / "workflow" / "presets" / "smoke.yaml"


def needs_shared(name):
    reason = f"other people's files, kept outside the repository: shared/data/{name} is absent"
    return pytest.mark.skipif(not (SHARED / name).exists(), reason=reason)


def relative(estimate, truth):
    return np.linalg.norm(np.asarray(estimate) - np.asarray(truth)) / np.linalg.norm(truth)


def small_graph(*layers, **settings):
    return Graph(load_config(read_yaml(SMOKE), *layers, settings))


def run_job(job, root, parts=None, device="cpu"):
    """Run a job, and first whatever it needs. Returns its output."""
    if not (root / job.output).exists():
        for needed in (parts or job.inputs).values():
            run_job(needed, root, device=device)
        spec = json.loads(job.task(str(root), parts or {}))
        import_module(f"opcorr.stages.{spec['stage']}").run(Task(spec, device))
    return root / job.output


def summary_of(graph, root):
    return read_table(run_job(graph.summary(), root)).set_index("method")


def snakemake_command(folder, *options, snakefile=REPOSITORY / "Snakefile", preset=SMOKE):
    command = [sys.executable, "-m", "snakemake", "--snakefile", snakefile, "--cores", "2"]
    command += ["--configfile", preset] if preset else []
    return [*command, "--directory", folder, *options]


def snakemake(*arguments, **keywords):
    return subprocess.run(snakemake_command(*arguments, **keywords), capture_output=True, text=True)


def planned_rules(result):
    """The job counts that a run or dry run announced."""
    assert result.returncode == 0, result.stderr
    rows = re.findall(r"^(\w+) +(\d+)$", result.stdout + result.stderr, re.MULTILINE)
    return {rule: int(count) for rule, count in rows if rule not in ("all", "total")}


def write_ipasc(path, data, positions=None, rate=15e6, speed=1500.0, view=None):
    """`data` is [detector, sample, wavelength, frame]. The detectors are stored shuffled."""
    if positions is None:
        positions = [(0.002, 0.01 + 1e-4 * index, 0.005) for index in range(len(data))]
    order = np.random.default_rng(0).permutation(len(data))
    with h5py.File(path, "w") as file:
        file["binary_time_series_data"] = data[order]
        file["meta_data/ad_sampling_rate"], file["meta_data/speed_of_sound"] = rate, speed
        file["meta_data/acquisition_wavelengths"] = 1e-9 * (700 + 100 * np.arange(data.shape[2]))
        file["meta_data_device/general/field_of_view"] = view or "None"
        for number, index in enumerate(order):
            detector = f"meta_data_device/detectors/detection_element_{number}"
            file[f"{detector}/detector_position"] = positions[index]
