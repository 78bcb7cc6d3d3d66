"""Paths, files and running Snakemake."""

import re
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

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
