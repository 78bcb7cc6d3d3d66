"""A stage that is killed goes on where it stopped."""

import subprocess
import sys
import time

import pytest
import torch

from helpers import REPOSITORY
from opcorr.io import atomic
from opcorr.io.tensor_files import load_tensors
from plans import run_job, small_graph, spec_of


@pytest.mark.parametrize("family", ["forward", pytest.param("conditioned", marks=pytest.mark.slow)])
def test_training_resumes_after_kill_9_with_the_same_numbers(tmp_path, caplog, family):
    job = small_graph(training={"steps": 170, "batch_size": 2}).train(0, "balls", family, 1)
    output = run_job(job, tmp_path)
    undisturbed, _ = load_tensors(output)
    output.unlink()

    runner, threads = REPOSITORY / "pipeline/opcorr/stages/__main__.py", torch.get_num_threads()
    command = [sys.executable, "-P", runner, str(threads), "", "train", tmp_path / "logs/a.log"]
    spec = tmp_path / "spec.json"
    spec.write_text(spec_of(job, tmp_path).model_dump_json(exclude_unset=True))
    with subprocess.Popen(command, stdin=spec.open()) as process:
        while not list(output.parent.glob(".checkpoint-*")) and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    assert not output.exists()
    atomic._sweep.cache_clear()  # as in a new process
    with caplog.at_level("INFO", "opcorr"):
        resumed, _ = load_tensors(run_job(job, tmp_path))
    assert "resuming at step" in caplog.text
    assert resumed.keys() == undisturbed.keys()
    assert all(torch.equal(resumed[name], undisturbed[name]) for name in resumed)
    assert all(file.suffix == ".opcorr" for file in output.parent.glob(".*"))
