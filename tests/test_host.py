"""opcorr harms nothing of its user's: files, processes or settings."""

import os
import pty
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from snakemake.profiles import ProfileConfigFileParser
from threadpoolctl import threadpool_info, threadpool_limits

import opcorr as api
from helpers import REPOSITORY, TROUBLES, relative
from opcorr import numerics
from opcorr.acoustics.geometry.media import tissue_maps
from opcorr.acoustics.waves.lattice import Lattice
from opcorr.io.atomic import replacing
from opcorr.operators.external import as_operator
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

# In a process of its own, as torch's first settings cannot be set again.
PRECISIONS = """
import numpy as np, torch, opcorr
from unittest.mock import patch
from opcorr.numerics import own_numerics
b = torch.backends
used = [b.mkldnn.conv, b.mkldnn.matmul, b.cudnn.conv, b.cuda.matmul]
def shown():
    return [level.fp32_precision for level in (b, b.cudnn, b.cudnn.rnn, *used)]
def state():
    "With what each level shows under another parent, which tells whether it is unset."
    own, b.fp32_precision = (shown(), b.fp32_precision), "ieee"
    other, b.fp32_precision = shown(), own[1]
    return own, other
expected = opcorr.simulate("balls")
for level, value in [
    (b, "none"), (b, "tf32"), (b, "bf16"), (b, "ieee"), (b, "none"), (b.cudnn, "ieee"),
    (b.cudnn, "tf32"), (b.mkldnn, "bf16"), (b.cudnn.conv, "ieee"), (b.cuda.matmul, "tf32"),
    (b.mkldnn.conv, "bf16"), (None, "medium"),
]:
    setattr(level, "fp32_precision", value) if level else torch.set_float32_matmul_precision(value)
    before = state()
    assert np.array_equal(opcorr.simulate("balls"), expected)
    assert opcorr.dot_test(opcorr.Acoustics((32, 32)).accurate()) < 1e-5
    with patch("torch.cuda.is_available", lambda: True), own_numerics():
        assert {level.fp32_precision for level in used} <= {"ieee", "none"}
    assert state() == before, (before, state())
assert torch.get_float32_matmul_precision() == "medium"
"""
# Other libraries tell Windows by its name, so they are loaded while they still find their Unix.
WITHOUT_UNIX = """
import importlib, os, pkgutil, signal, socket, sys
import filelock, h5py, numba, numpy, psutil, scipy.signal, snakemake.api, torch, zarr
import concurrent.futures.thread
for name in "fcntl resource pwd grp termios pty".split():
    sys.modules[name] = None
for module, names in {
    os: "register_at_fork uname fork getuid chown killpg setsid sched_getaffinity getloadavg",
    signal: "SIGHUP SIGCHLD SIGKILL SIGPIPE SIGQUIT SIGALRM SIGUSR1",
    socket: "AF_UNIX send_fds recv_fds",
}.items():
    for name in names.split():
        delattr(module, name)
import opcorr, opcorr.cli
for found in pkgutil.walk_packages(opcorr.__path__, "opcorr."):
    if not any(word in found.name for word in ("opcorr.__main__", "deepinv", "triton")):
        importlib.import_module(found.name)
steps = ["simulate balls --noise 0.01 -o y.npz", "reconstruct y.npz --model balls -o command.npy"]
for command in ("init", *steps):
    sys.argv[1:] = command.split()
    try:
        opcorr.cli.program()
    except SystemExit as end:
        assert end.code == 0
for _ in ("written", "replaced"):
    opcorr.reconstruct("y.npz", "call.npy", model="balls")
"""


@pytest.mark.parametrize("layer", ["default", pytest.param("workqueue", marks=pytest.mark.slow)])
def test_operators_work_in_forks_and_threads(layer):
    environment = os.environ | {"NUMBA_THREADING_LAYER": layer, "OMP_NUM_THREADS": "2"}
    subprocess.run([sys.executable, "-c", SHARED_USE], env=environment, check=True)


def test_a_call_leaves_the_floats_as_they_were():
    seen = []

    def noting(x):
        seen.append(sys.float_info.min / 2)
        return x

    api.dot_test(as_operator((noting, noting), (2, 2)))
    assert seen and all(seen) and not torch.backends.cudnn.deterministic


def test_repeated_positions_reach_scipy_with_their_denormals(tmp_path):
    """Its KDTree crashes on them if denormals are flushed."""
    scan = REPOSITORY / "tests/data/layouts/turned_line.npz"
    flags = ["--backproject", "--pixel", "4e-4", "-o", tmp_path / "x.npz"]
    subprocess.run([sys.executable, "-m", "opcorr", "reconstruct", scan, *flags], check=True)


def test_a_hosts_precision_is_set_aside_and_given_back():
    subprocess.run([sys.executable, "-c", PRECISIONS], check=True)


def test_nothing_that_windows_lacks_is_needed(tmp_path):
    subprocess.run([sys.executable, "-c", WITHOUT_UNIX], cwd=tmp_path, check=True)
    assert relative(np.load(tmp_path / "command.npy"), np.load(tmp_path / "call.npy")) < 1e-6


@pytest.fixture
def machine(monkeypatch):
    """Eight cores. Calling it lets a second pass, in which others keep some of them busy."""
    now = SimpleNamespace(time=0.0, load=0.0)
    monkeypatch.setattr(numerics, "time", SimpleNamespace(monotonic=lambda: now.time))
    monkeypatch.setattr(numerics, "_cores_and_load", lambda: (8, now.load))
    for name, value in {
        "looked": 0,
        "load": 0,
        "cores": 8,
        "free_cores": 8,
        "blas_limit": 8,
    }.items():
        monkeypatch.setattr(numerics._Host, name, value)

    def a_second_passes(busy):
        now.time, now.load = now.time + 1, now.load + busy

    before = torch.get_num_threads()
    torch.set_num_threads(4)
    with threadpool_limits(2, "blas"):
        yield a_second_passes
    torch.set_num_threads(before)


def threads():
    blas = {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}
    return torch.get_num_threads(), *blas


def test_threads_follow_the_free_cores_and_return_afterwards(machine):
    operator, seen = as_operator((np.copy, np.copy), (2, 2)), []
    with pytest.raises(KeyboardInterrupt), numerics.own_numerics():
        for busy in (0, 4.2, 4.5, 7.1, 8, 1, 8):
            machine(busy)
            operator.forward(torch.ones(1, 2, 2))
            seen.append(threads())
        raise KeyboardInterrupt
    assert seen == [(4, 2), (4, 2), (3, 2), (1, 1), (1, 1), (4, 2), (1, 1)]
    operator.forward(torch.ones(1, 2, 2))
    assert threads() == (4, 2)


def test_calls_that_overlap_give_the_threads_back(machine):
    machine(8)
    with ThreadPoolExecutor(1) as other:
        with numerics.own_numerics():
            other.submit((later := numerics.own_numerics()).__enter__).result()
        other.submit(later.__exit__, None, None, None).result()
        assert other.submit(threads).result() == threads() == (4, 2)


def test_the_load_is_of_others_on_our_cores(monkeypatch):
    cores = [SimpleNamespace(user=10.0**index, system=1, idle=1e6) for index in range(4)]
    monkeypatch.setattr(numerics.psutil, "cpu_times", lambda percpu: cores)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {1, 2}, raising=False)
    monkeypatch.setattr(numerics, "time", SimpleNamespace(process_time=lambda: 30))
    assert numerics._cores_and_load() == (2, 82)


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
    assert any(b"steps" in os.read(terminal, 1000) for _ in range(9))
    assert list(tmp_path.glob(".snakemake/locks/*"))
    os.close(terminal)
    os.killpg(process.pid, signal.SIGHUP)
    process.wait(120)
    for _ in range(600):
        if not (left := [*temporary.glob("opcorr-*"), *tmp_path.glob(".snakemake/locks/*")]):
            break
        time.sleep(0.1)
    assert not left


def test_the_lattice_keeps_clear_of_denormals():
    medium = api.Acoustics((96, 16), 96, **tissue_maps((96, 16), True))
    parts = api.load_model("tissue", acoustics=medium).method.linear.operator.modules()
    lattice, x = next(part for part in parts if isinstance(part, Lattice)), torch.zeros(1, 96, 16)
    x[0, 70, 8] = 1
    fields = lattice.march(x, forward=True, remember=True)[1].abs()
    assert 1e-35 < fields[fields > 0].min() < 1e-30
