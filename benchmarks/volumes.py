"""Volumes: speed and memory beside j-Wave and PATATO, and errors. Run it on an idle machine."""

import argparse
import json
import logging
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.ndimage import gaussian_filter, zoom
from scipy.signal import fftconvolve

import opcorr
from opcorr.phantoms.vessels import vessel_image
from opcorr.runtime import keep_freed_memory
from scanner import whole_command
from speed import HERE, best_seconds

TREE = HERE.parents[1] / "shared" / "data" / "volumes" / "vessel_tree.npz"
PIXEL, SPEED, DT, NOISE = 1e-4, 1500.0, 25e-9, 0.01
RADIUS = 0.02  # of the bowl
FINER, BINS = 2, 8  # points along a voxel's side; times within a sample


def bowl(count: int) -> np.ndarray:
    """A hemisphere around the origin, evenly covered by a spiral."""
    heights, turns = (np.arange(count) + 0.5) / count, np.pi * (1 + 5**0.5) * np.arange(count)
    rings = np.sqrt(1 - heights**2)
    return RADIUS * np.column_stack([rings * np.cos(turns), rings * np.sin(turns), -heights])


def closed_form(volume: np.ndarray, detectors: np.ndarray) -> np.ndarray:
    """Data [time, sensor] with no operator of opcorr's: a Gaussian ball on each finer point."""
    fine, step = zoom(volume, FINER, order=1, grid_mode=True, mode="grid-constant"), PIXEL / FINER
    places = (np.argwhere(fine) - (np.array(fine.shape) - 1) / 2)[:, ::-1] * step
    values, width, sigma = fine[fine != 0], SPEED * DT / BINS, step / 2
    reach = np.linalg.norm(detectors, axis=1).max() + np.linalg.norm(volume.shape) * PIXEL / 2
    count, lags = int(reach / width), width * np.arange(-8 * BINS, 8 * BINS + 1)
    pulse = (
        -lags / 2 * np.exp(-0.5 * (lags / sigma) ** 2) * (step / sigma / np.sqrt(2 * np.pi)) ** 3
    )
    data = []
    for detector in detectors:
        distances = np.linalg.norm(places - detector, axis=1)
        bins, later = np.divmod(distances / width, 1)
        shells = sum(
            np.bincount(bins.astype(int) + shift, share * values / distances, count + 1)[:count]
            for shift, share in ((0, 1 - later), (1, later))
        )
        data.append(fftconvolve(shells, pulse, "same")[::BINS])
    return np.transpose(data)


def noisy(data: np.ndarray) -> np.ndarray:
    noise = np.random.default_rng(0).normal(size=data.shape)
    return (data + NOISE * np.abs(data).max() * noise).astype(np.float32)


def error(image: np.ndarray, truth: np.ndarray) -> float:
    """Without negative values and at the best scale, which both favour delay-and-sum."""
    image = image.clip(min=0).astype(float)
    return float(np.sqrt(1 - np.vdot(image, truth) ** 2 / np.vdot(image, image) / (truth**2).sum()))


def view_of(shape: tuple[int, ...]) -> list[float]:
    return np.outer(shape[::-1], [-PIXEL / 2, PIXEL / 2]).ravel().tolist()


def _vessels(shape: tuple[int, ...]) -> np.ndarray:
    return gaussian_filter(vessel_image(shape, np.random.default_rng(1000)), 0.5)


def _peer(python: str, *arguments: object) -> float:
    command = [python, HERE / "volume_peers.py", *map(str, arguments)]
    printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    return json.loads(printed.splitlines()[-1])


def _applications(operator: opcorr.Operator) -> str:
    x = torch.rand(1, *operator.image_shape)
    y = operator.forward(x)
    calls = (lambda: operator.forward(x), lambda: operator.adjoint(y))
    return "forward {:.3f} s, adjoint {:.3f} s".format(*(best_seconds((n, 1)) for n in calls))


def _solved(truth: np.ndarray, folder: Path, *flags: object, **stored: object) -> float:
    """Prints what a whole `opcorr reconstruct` takes, and returns its seconds."""
    np.savez(folder / "scan.npz", sound_speed=SPEED, **stored)
    seconds, megabytes = whole_command(folder / "scan.npz", folder / "x.npy", *flags)
    found = error(np.load(folder / "x.npy"), truth)
    print(f"  opcorr reconstruct: {seconds:.0f} s, {megabytes:.0f} MB, error {found:.2f}")
    return seconds


def _plane(shape: tuple[int, ...], samples: int, folder: Path, peer: str | None) -> None:
    truth, operator = _vessels(shape), opcorr.Acoustics(shape, samples).accurate()
    print(f"{shape} under a plane, {samples} samples, 50 steps\n  {_applications(operator)}")
    data = operator.forward(torch.from_numpy(truth)[None]).view(samples, *shape[1:]).numpy()
    flags = ["--axes", "time,elevation,lateral", "--depth", (shape[0] - 1) * PIXEL, "--steps", 50]
    seconds = _solved(truth, folder, *flags, data=noisy(data), dx=PIXEL, dt=PIXEL / SPEED)
    if peer:
        theirs = _peer(peer, "jwave", *shape, samples)
        print(f"  one j-Wave simulation: {theirs:.0f} s, {theirs / seconds:.1f} times as long")


def bowl_scan() -> tuple[np.ndarray, dict[str, Any]]:
    """A volume, and what its scan's file holds."""
    truth, detectors = _vessels((128,) * 3), bowl(512)
    data = noisy(closed_form(truth, detectors))
    return truth, {"data": data, "detectors": detectors, "view": view_of(truth.shape), "dt": DT}


def _bowl(folder: Path, peer: str | None) -> None:
    truth, stored = bowl_scan()
    data, detectors, corner = stored["data"], stored["detectors"], (-63.5 * PIXEL,) * 3
    grid = opcorr.Acoustics(truth.shape, len(data), PIXEL, DT, detectors=detectors, origin=corner)
    operator, y = grid.travel_time(), torch.from_numpy(data)[None]
    print(f"{truth.shape} in a bowl of 512 detectors\n  {_applications(operator)}")
    _solved(truth, folder, "--pixel", PIXEL, **stored)
    if peer:
        ours = best_seconds((lambda: operator.adjoint(y), 1))
        theirs = _peer(peer, "patato", folder / "scan.npz")
        print(f"  PATATO's back-projection: {theirs:.1f} s, {theirs / ours:.1f} times as long")


def _tree() -> None:
    truth, detectors = np.load(TREE)["image"], bowl(128)
    data, flags = noisy(closed_form(truth, detectors)), {"view": view_of(truth.shape)}
    flags |= {"detectors": detectors, "dt": DT, "sound_speed": SPEED, "pixel": PIXEL}
    ours, plain = (
        error(opcorr.reconstruct(data, backproject=n, **flags).image, truth) for n in (False, True)
    )
    print(f"the vessel tree, 128 detectors: error {ours:.2f}; delay-and-sum {plain:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jwave-python", help="a Python that has jwave")
    parser.add_argument("--patato-python", help="a Python that has patato")
    arguments = parser.parse_args()
    keep_freed_memory()
    logging.disable(logging.INFO)
    with tempfile.TemporaryDirectory() as folder:
        _plane((64, 128, 128), 96, Path(folder), arguments.jwave_python)
        _plane((80, 240, 240), 128, Path(folder), None)
        _bowl(Path(folder), arguments.patato_python)
    if TREE.exists():
        _tree()


if __name__ == "__main__":
    main()
