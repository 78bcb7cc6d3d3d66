"""The smoke preset through the SLURM profile, on a private one-node cluster."""

import os
import re
import shutil
import subprocess
import sys

import pytest

from helpers import REPOSITORY
from opcorr.evaluation.summary import read_table

pytestmark = pytest.mark.slurm
HEAVY = {
    "calibrate",
    "fit",
    "aem",
    "train",
    "tune",
    "timing",
    "linearity",
    "surrogate",
    "calls_shard",
    "simulate_shard",
    "iterates_shard",
    "evaluate_shard",
}


def daemons():
    return subprocess.run(["pgrep", "-x", "slurmctld|slurmd|munged"], capture_output=True).stdout


def test_smoke_on_a_cluster(tmp_path):
    assert shutil.which("slurmctld"), "first: apt-get install slurm-wlm munge iproute2"
    before = daemons()
    private = ["unshare", "--net", "--mount", "--pid", "--fork", "--mount-proc", "--kill-child"]
    cluster = ["bash", REPOSITORY / "tests/slurm_cluster.sh", tmp_path]
    run = [sys.executable, "-m", "opcorr", "run", "--preset", "smoke", "--profile", "slurm"]
    run += [
        "--slurm-init-seconds-before-status-checks",
        "2",
        "--seconds-between-status-checks",
        "2",
    ]
    run += ["--retries", "0", "--config", "device=cuda", "compute={gpu_model: fake}"]
    # The GPU is fake: jobs ask for it, and compute on the CPU.
    environment = {**os.environ, "OPCORR_DEVICE": "cpu"}
    subprocess.run(
        [*private, *cluster, *run], cwd=tmp_path, env=environment, check=True, timeout=1500
    )

    assert daemons() == before
    assert (read_table(tmp_path / "results/smoke/summary.csv")["status"] == "ok").all()
    submissions = (tmp_path / "cluster/sbatch.log").read_text().splitlines()
    asked = {
        (re.search(r"rule_(\w+)/", line)[1], "--gpus=fake:1" in line)
        for line in submissions
        if "rule_" in line
    }
    assert {rule for rule, gpu in asked if gpu} == HEAVY
    assert {rule for rule, gpu in asked if not gpu} >= {"phantoms", "figures", "report_page"}
    assert sum("--gpus" in line for line in submissions) == sum(
        "--gpus=fake:1" in line for line in submissions
    )
