"""opcorr harms nothing of its user's: files, processes or settings."""

import os
import pty
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
import zarr
from snakemake.profiles import ProfileConfigFileParser

import opcorr as api
from helpers import REPOSITORY, TROUBLES
from opcorr.io.atomic import replacing
from plans import small_graph

SHARED_USE = """
import multiprocessing, threading, torch, opcorr
torch.set_num_threads(2)
operator, x = opcorr.Acoustics((64, 64), 64).travel_time(), torch.rand(1, 64, 64)
def total(_):
    return float(operator.forward(x).sum() + torch.ones(2**20).sum())
expected, results = total(0), []
threads = [threading.Thread(target=lambda: results.extend(map(total, range(50)))) for _ in "ab"]
[thread.start() for thread in threads], [thread.join() for thread in threads]
with multiprocessing.get_context("fork").Pool(1) as pool:
    results += pool.map_async(total, range(4)).get(120)
assert len(results) == 104 and max(abs(result - expected) for result in results) < 1
"""


@pytest.mark.parametrize("layer", ["default", pytest.param("workqueue", marks=pytest.mark.slow)])
def test_operators_work_in_forks_and_threads(layer):
    environment = os.environ | {"NUMBA_THREADING_LAYER": layer, "OMP_NUM_THREADS": "2"}
    subprocess.run([sys.executable, "-c", SHARED_USE], env=environment, check=True)


def test_a_call_leaves_the_floats_as_they_were():
    cudnn = torch.backends.cudnn
    before = cudnn.deterministic, cudnn.allow_tf32
    api.reconstruct(api.simulate("balls", noise=0.01))
    assert (torch.full((2**18,), 1e-37) * 1e-3).all() and sys.float_info.min / 2
    assert before == (cudnn.deterministic, cudnn.allow_tf32)


def test_an_edit_to_any_kernel_file_renames_the_cached_kernels(tmp_path):
    waves = REPOSITORY / "pipeline/opcorr/acoustics/waves"
    for file in waves.glob("*.py"):
        shutil.copy(file, tmp_path)

    def cached_name():
        names = {"__file__": str(tmp_path / "compiling.py")}
        exec((tmp_path / "compiling.py").read_text(), names)
        return names["entry"]()(test_a_call_leaves_the_floats_as_they_were).py_func.__qualname__

    before = cached_name()
    (tmp_path / "lanes.py").write_text("WIDTH = 4")
    assert cached_name() != before


def test_only_our_own_store_is_overwritten(opcorr):
    for _ in range(2):
        opcorr("simulate", "balls", "-o", "ours.zarr")
    for name in ("ours.zarr", "mine.zarr"):
        zarr.open_group(name, mode="a").create_array("precious", data=np.ones(3))
        assert "did not write" in opcorr("simulate", "balls", "-o", name, status=1)
        assert zarr.open_array(f"{name}/precious")[:].sum() == 3


def test_a_raw_scan_is_not_replaced_by_an_image(opcorr):
    shutil.copy(TROUBLES / "ipasc_cubic_view.hdf5", "other.hdf5")
    printed = opcorr("reconstruct", TROUBLES / "clean.npz", "-o", "other.hdf5", status=1)
    assert "holds a scan's raw data" in printed


def test_a_full_disk_names_the_file(tmp_path):
    with pytest.raises(OSError, match=r"No space.*image\.npy"), replacing(tmp_path / "image.npy"):
        Path("/dev/full").write_text("values")


def test_a_file_name_that_is_not_utf8(tmp_path):
    shutil.copy(TROUBLES / "clean.npz", path := tmp_path / os.fsdecode(b"caf\xe9.npz"))
    api.reconstruct(path, tmp_path / "x.h5", backproject=True, save_instrument=tmp_path / "i.yaml")
    with pytest.raises(api.InputError, match=r"caf\\xe9.npz is not UTF-8"):
        small_graph(datasets=[], scans=[f"{tmp_path}/*.npz"]).report()


@pytest.mark.parametrize("status", [0, 1])
def test_slurm_asks_squeue_only_without_accounting(tmp_path, monkeypatch, status):
    (tmp_path / "sacct").write_text(f"#!/bin/sh\nexit {status}\n")
    (tmp_path / "sacct").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    with (REPOSITORY / "workflow/profiles/slurm/config.yaml").open() as profile:
        settings = ProfileConfigFileParser().parse(profile)
    assert settings.get("slurm-status-command") == [None, "squeue"][status]
    assert settings["executor"] == "slurm"


@pytest.mark.slow
def test_a_closed_terminal_leaves_no_lock_and_no_folder(tmp_path, tmp_path_factory):
    temporary, (terminal, own) = tmp_path_factory.mktemp("t"), pty.openpty()
    process = subprocess.Popen(
        [sys.executable, "-m", "opcorr", "run", "--preset", "smoke"],
        cwd=tmp_path,
        env=os.environ | {"TMPDIR": str(temporary)},
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL),
        **dict.fromkeys(("stdin", "stdout", "stderr"), own),
    )
    assert b"jobs" in os.read(terminal, 1000) and list(tmp_path.glob(".snakemake/locks/*"))
    os.close(terminal)
    os.killpg(process.pid, signal.SIGHUP)
    process.wait(120)
    for _ in range(600):
        if not (left := [*temporary.glob("opcorr-*"), *tmp_path.glob(".snakemake/locks/*")]):
            break
        time.sleep(0.1)
    assert not left
