"""Side-by-side speed ratios and peak memory. Run it on an idle machine: `make bench`."""

import argparse
import json
import multiprocessing
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import torch

from opcorr.acoustics.geometry.media import tissue_maps
from opcorr.acoustics.waves.forward import Acoustics
from opcorr.config.settings import Network
from opcorr.corrections.conditioned import Conditioned
from opcorr.corrections.forward_adjoint import ForwardAdjoint
from opcorr.operators.matrix import MatrixOperator
from opcorr.operators.spaces import probe
from opcorr.runtime import keep_freed_memory
from opcorr.solvers.method import Linear
from opcorr.training.trainer import Schedule, Trainer

HERE = Path(__file__).parent
CASE = HERE.parent / "tests" / "data" / "heterogeneous.npz"
CPU = torch.device("cpu")
MAX_DENSE_SIDE = 128  # the matrix at 256 x 256 would take 17 GB
SIMULATED_IMAGES = 528

Work = tuple[Callable[[], object], int]  # a call, and the images it handles


def _uniform(side: int) -> Acoustics:
    return Acoustics((side, side), side)


def _applying(operator: Callable[[torch.Tensor], object], side: int, batch: int) -> Work:
    x = probe((side, side), CPU, batch)
    return lambda: operator(x), batch


def _dense(side: int) -> Work:
    shape = (side, side)
    return _applying(MatrixOperator(torch.rand(side**2, side**2), shape, shape), side, 32)


def _stepped_gradient(side: int) -> Work:
    tissue = Acoustics((side, side), side, **tissue_maps((side, side), wavy=True))
    method = Linear(tissue.stepper(), 2.0)
    return _applying(lambda x: method.gradient(x, x), side, {64: 16, 128: 4}.get(side, 2))


def _corrected_gradient(side: int) -> Work:
    method = Conditioned(_uniform(side).approximate(), Network(), 2.0).with_precision("auto")
    method.requires_grad_(False)
    return _applying(lambda x: method.gradient(x, x), side, 16)


def _training_step(side: int, architecture: str, precision: str, optimiser: str) -> Work:
    grid = _uniform(side)
    method = ForwardAdjoint(grid.approximate(), Network(architecture=architecture), 2.0)
    schedule = Schedule(100, 1e-4, optimiser=optimiser)
    trainer = Trainer(method.with_precision(precision), grid.accurate(), schedule)
    names = ("iterate", "iterate_data", "data")
    batch = {name: probe(grid.shape, CPU, 16, seed) for seed, name in enumerate(names)}
    return lambda: trainer.step(batch, 50), 16


WORK: dict[str, Callable[[int], Work]] = {
    "approximate": lambda side: _applying(_uniform(side).approximate(), side, 32),
    "uniform A": lambda side: _applying(_uniform(side).accurate(), side, 32),
    "dense matrix": _dense,
    "corrected gradient": _corrected_gradient,
    "stepped gradient": _stepped_gradient,
    "training step": lambda side: _training_step(side, "fast", "auto", "muon"),
    "paper's training step": lambda side: _training_step(side, "paper", "float32", "adam"),
}
RATIOS = (
    ("approximate", "dense matrix"),
    ("uniform A", "dense matrix"),
    ("corrected gradient", "stepped gradient"),
    ("training step", "paper's training step"),
)


def best_seconds(work: Work) -> float:
    """An image's share of the quickest call in two seconds, or of two calls if they are slower."""
    call, images = work
    timings: list[float] = []
    while len(timings) < 2 or sum(timings[1:]) < 2:
        began = time.perf_counter()
        call()
        timings.append(time.perf_counter() - began)
    return min(timings) / images


def _measure(name: str, side: int) -> tuple[float, float]:
    keep_freed_memory()
    seconds = best_seconds(WORK[name](side))
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def _simulate_seconds() -> float:
    """An image's share of a whole `opcorr simulate` on a stack, start-up and files included."""
    case = np.load(CASE)
    command = [str(Path(sys.executable).with_name("opcorr")), "simulate", "p0.npy", "-o", "y.npy"]
    command += ["--sound-speed", "sound_speed.npy", "--density", "density.npy"]
    command += [f"--dx={case['dx']}", f"--dt={case['dt']}", f"--samples={len(case['data'])}"]
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "p0.npy"), np.stack([case["p0"]] * SIMULATED_IMAGES))
        for name in ("sound_speed", "density"):
            np.save(Path(folder, f"{name}.npy"), case[name])
        began = time.perf_counter()
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        return (time.perf_counter() - began) / SIMULATED_IMAGES


def _against_jwave(peer_python: str) -> None:
    case = np.load(CASE)
    medium = (case["sound_speed"], case["density"])
    stepper = Acoustics((64, 64), 256, float(case["dx"]), float(case["dt"]), *medium).stepper()
    x = torch.from_numpy(case["p0"]).expand(16, -1, -1)
    error = np.linalg.norm(stepper(x)[0].numpy() - case["data"]) / np.linalg.norm(case["data"])
    ours = best_seconds((lambda: stepper(x), len(x)))
    command = [peer_python, str(HERE / "jwave_peer.py"), str(CASE)]
    peer = json.loads(subprocess.run(command, check=True, capture_output=True).stdout)
    print(f"time stepper {ours * 1e3:.1f} ms an image, {error:.1e} from k-Wave")
    print(f"j-Wave       {peer['seconds'] * 1e3:.1f} ms an image, {peer['error']:.1e} from k-Wave")
    print(f"  the time stepper is {peer['seconds'] / ours:.1f}x as fast as j-Wave")
    print(f"  opcorr simulate is {peer['seconds'] / _simulate_seconds():.1f}x as fast as j-Wave")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer-python", help="a Python that has jwave")
    parser.add_argument("--sides", type=int, nargs="*", default=[64, 128, 256])
    arguments = parser.parse_args()
    keep_freed_memory()
    print(f"{torch.get_num_threads()} threads, {torch.backends.cpu.get_cpu_capability()}")
    if arguments.peer_python:
        _against_jwave(arguments.peer_python)
    # A process for each measurement, so that its peak memory is its own.
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        for side in arguments.sides:
            print(f"\n{side} x {side}{'ms an image':>27}{'peak MB':>9}")
            seconds = {}
            for name in WORK:
                if name != "dense matrix" or side <= MAX_DENSE_SIDE:
                    seconds[name], megabytes = pool.submit(_measure, name, side).result()
                    print(f"{name:24}{seconds[name] * 1e3:10.3f}{megabytes:9.0f}", flush=True)
            for quick, slow in RATIOS:
                if slow in seconds:
                    print(f"  {quick} is {seconds[slow] / seconds[quick]:.1f}x as fast as {slow}")


if __name__ == "__main__":
    main()
