"""A GPU's speed. Run it on an idle card: `make bench`."""

import argparse
import logging
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch

import opcorr
import volumes
from opcorr.acoustics.geometry.media import tissue_maps
from opcorr.numerics import full_precision
from opcorr.runtime import keep_freed_memory
from scanner import MOUSE, whole_command, write_series
from speed import HERE

SIDE = 256  # of the stepper's grid, with its absorbing layers


def seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """The median, after a run that compiles and warms up."""
    taken = []
    for _ in range(1 + repeats):
        began = time.perf_counter()
        work()
        torch.cuda.synchronize()
        taken.append(time.perf_counter() - began)
    return statistics.median(taken[1:])


def delays(_: Path) -> None:
    shape, detectors = (128,) * 3, volumes.bowl(512)
    place = {"detectors": detectors, "origin": (-63.5 * volumes.PIXEL,) * 3}
    for name, medium in (("uniform", {}), ("a map", tissue_maps(shape, wavy=True))):
        operator = opcorr.Acoustics(shape, 8, **place, **medium).travel_time().delays.cuda()
        x, y = (torch.rand(1, *s, device="cuda") for s in (shape, operator.data_shape))
        calls = partial(operator.forward, x), partial(operator.adjoint, y)
        there, back = (x.numel() * len(detectors) / seconds(call, 21) for call in calls)
        print(f"delays, 128³ x 512, {name}: {there:.2g} pairs/s forward, {back:.2g} adjoint")


def stepper(_: Path, jax_python: str = sys.executable) -> None:
    shape = (SIDE - 22,) * 3
    operator = opcorr.Acoustics(shape, 11, **tissue_maps(shape, wavy=True)).stepper().cuda()
    assert operator.grid == (SIDE,) * 3
    x, y = (torch.rand(1, *s, device="cuda") for s in (shape, operator.data_shape))
    calls = partial(operator.forward, x), partial(operator.adjoint, y)
    there, back = (SIDE**3 * 10 * operator.substeps / seconds(call, 3) for call in calls)
    print(f"stepper, {SIDE}³: {there:.2g} voxel-steps/s forward, {back:.2g} adjoint")
    command = [jax_python, HERE / "jax_stepper.py", str(SIDE)]
    peer = subprocess.run(command, capture_output=True, text=True)
    if peer.returncode:
        print(f"  JAX is not timed: {peer.stderr.strip().splitlines()[-1]}")
    else:
        print(f"  the same scheme in jitted JAX: {SIDE**3 / float(peer.stdout):.2g} forward")


def mouse(folder: Path) -> None:
    if not MOUSE.exists():
        return print(f"the mouse is not timed: {MOUSE} is absent")
    series, taken = folder / "series.hdf5", {}
    for repeats in (8, 40):
        count = write_series(MOUSE, series, repeats)
        run = partial(opcorr.reconstruct, series, folder / "x.npz", wavelength="all")
        taken[count] = seconds(run, 3)
    (few, less), (many, more) = taken.items()
    first = seconds(partial(opcorr.reconstruct, MOUSE, wavelength=700), 3)
    whole = whole_command(MOUSE, folder / "x.npz", "--wavelength", 700)[0]
    print(
        f"the mouse: {1e3 * (more - less) / (many - few):.0f} ms a further frame; one frame "
        f"{first:.1f} s in a running Python, {whole:.1f} s as a command"
    )


def bowl(folder: Path) -> None:
    truth, stored = volumes.bowl_scan()
    np.savez(scan := folder / "bowl.npz", sound_speed=volumes.SPEED, **stored)
    call = seconds(partial(opcorr.reconstruct, scan, folder / "x.npy", pixel=volumes.PIXEL), 3)
    whole = whole_command(scan, folder / "x.npy", "--pixel", volumes.PIXEL)[0]
    error = volumes.error(np.load(folder / "x.npy"), truth)
    print(
        f"the bowl: {call:.1f} s in a running Python, {whole:.1f} s as a command; error {error:.2f}"
    )


def small(_: Path) -> None:
    """Where a GPU has least to gain."""
    from scipy.ndimage import gaussian_filter

    tissue = tissue_maps((64, 64), wavy=True)
    cases = {
        "16², accurate": ((16, 16), {"operator": "accurate"}),
        "64², accurate": ((64, 64), {"operator": "accurate"}),
        "64², travel_time": ((64, 64), {"operator": "travel_time"}),
        "64², the model balls": ((64, 64), {"model": "balls"}),
        "64², the model tissue": ((64, 64), {"model": "tissue", **tissue}),
        "64², the stepper": ((64, 64), {"operator": "accurate", "steps": 10, **tissue}),
        "64², scanner": ((64, 64), {"operator": "scanner"}),
    }
    for name, (shape, flags) in cases.items():
        image = gaussian_filter(1.0 * (np.random.default_rng(0).random(shape) < 0.02), 1.5)
        medium = tissue if "density" in flags else {}
        data = opcorr.Acoustics(shape, shape[0], **medium).accurate().as_scipy() @ image.ravel()
        run = partial(opcorr.reconstruct, volumes.noisy(data.reshape(shape)), **flags)
        gpu, cpu = (seconds(partial(run, device=device), 3) for device in ("cuda", "cpu"))
        print(f"{name}: {gpu:.2f} s; {cpu:.2f} s on {torch.get_num_threads()} CPU threads")


PARTS = {part.__name__: part for part in (delays, stepper, mouse, bowl, small)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--jax-python", default=sys.executable, help="one with JAX for CUDA")
    arguments = parser.parse_args()
    if not torch.cuda.is_available():
        return print("\ntorch finds no GPU here, so none is timed")
    print(f"\n{torch.cuda.get_device_name()}, torch {torch.__version__}")
    keep_freed_memory()
    logging.disable(logging.WARNING)
    parts = PARTS | {"stepper": partial(stepper, jax_python=arguments.jax_python)}
    with tempfile.TemporaryDirectory() as folder, full_precision():
        for name in arguments.only:
            parts[name](Path(folder))
            torch.cuda.empty_cache()


if __name__ == "__main__":
    main()
