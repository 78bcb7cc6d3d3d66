"""The travel-time operator's speed, beside PATATO's. Run it on an idle machine: `make bench`."""

import argparse
import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import torch

from opcorr.acoustics.geometry.detectors import Detectors
from opcorr.acoustics.geometry.grid import Grid, View
from opcorr.acoustics.geometry.medium import Medium
from opcorr.acoustics.geometry.timing import Timing
from opcorr.acoustics.waves.response import Band, Instrument
from opcorr.acoustics.waves.scanner import Scanner
from opcorr.runtime import keep_freed_memory
from speed import CPU, HERE, best_seconds

MOUSE = HERE.parents[1] / "shared" / "data" / "measured" / "mouse_arc.hdf5"
WIDTH, SPEED, DETECTORS = 0.024975, 1468.0, 256
REPEATS = 16  # of the scan's frames, to make a series


def _forward_and_adjoint(side: int) -> float:
    """Seconds, in the mouse scanner's geometry, with the widest band that the pixels carry."""
    grid = Grid.covering(View((-WIDTH / 2, WIDTH / 2) * 2), WIDTH / side)
    instrument = Instrument(Band(2e4, SPEED / (2 * grid.pixel)))
    arc = Detectors.arc(DETECTORS, 0.0405, -45, 225)
    operator = Scanner(grid, arc, Medium(SPEED), Timing(2030, 25e-9), instrument, CPU).operator
    x = torch.rand(1, side, side)
    return best_seconds((lambda: operator.adjoint(operator.forward(x)), 1))


def whole_command(scan: Path, output: Path, *flags: object) -> tuple[float, float]:
    """Seconds and peak MB."""
    command = [sys.executable, "-m", "opcorr", "reconstruct", scan, *map(str, flags)]
    began = time.perf_counter()
    process = subprocess.Popen([*command, "-o", output], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit("opcorr reconstruct failed")
    return time.perf_counter() - began, usage.ru_maxrss / 1024


def write_series(scan: Path, path: Path, repeats: int = REPEATS) -> int:
    """The scan, repeated. Returns the number of its images."""
    with h5py.File(scan) as source, h5py.File(path, "w") as series:
        series.attrs.update(source.attrs)
        for name in ("GEOMETRY", "wavelengths", "irf", "recons"):
            source.copy(name, series)
        series["raw_data"] = np.repeat(source["raw_data"], repeats, axis=0)
        return math.prod(series["raw_data"].shape[:2])


def _mouse(peer_python: str | None, scan: Path, pair: float, folder: Path) -> None:
    runs = [whole_command(scan, folder / "x.npz", "--wavelength", 700) for _ in range(5)]
    seconds, megabytes = statistics.median(run[0] for run in runs), max(run[1] for run in runs)
    count = write_series(scan, folder / "series.hdf5")
    series = whole_command(folder / "series.hdf5", folder / "x.npz", "--wavelength", "all")[0]
    further = (series - seconds) / (count - 1)
    if not peer_python:
        print(f"the mouse: {seconds:.1f} s, {megabytes:.0f} MB; {further:.2f} s a further image")
        return
    whole_command(scan, folder / "both.hdf5", "--wavelength", "all")
    command = [peer_python, HERE / "patato_peer.py", scan, folder / "both.hdf5"]
    printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    peer = json.loads(printed.splitlines()[-1])
    print(f"\n{'the mouse at 333 x 333':40}{'opcorr':>9}{'PATATO':>9}{'ratio':>7}")
    for name, ours, theirs in (
        ("s, whole: median of 5; set-up, 20 steps", seconds, peer["seconds"]),
        (f"s, each further image of {count}", further, peer["further"]),
        ("ms, one forward and adjoint", 1e3 * pair, 1e3 * peer["pair"]),
        ("peak MB", megabytes, peer["megabytes"]),
    ):
        print(f"{name:40}{ours:9.4g}{theirs:9.4g}{theirs / ours:7.1f}")
    print("median saturation, unmixed by PATATO: ours {:.1%}, its own {:.1%}".format(*peer["so2"]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer-python", help="a Python that has patato")
    parser.add_argument("--scan", type=Path, default=MOUSE, help="PATATO's sample of a mouse")
    arguments = parser.parse_args()
    keep_freed_memory()
    print(f"\nscanner operator, {DETECTORS} detectors: one forward and adjoint")
    seconds = {side: _forward_and_adjoint(side) for side in (128, 256, 333, 512)}
    for side, taken in seconds.items():
        each = taken / (2 * side**2 * DETECTORS)
        print(f"{side:4} x {side:<4}{taken * 1e3:8.1f} ms{each * 1e9:7.2f} ns a pair and direction")
    print(f"  16 times the pixels take {seconds[512] / seconds[128]:.1f} times as long")
    if arguments.scan.exists():
        with tempfile.TemporaryDirectory() as folder:
            _mouse(arguments.peer_python, arguments.scan, seconds[333], Path(folder))
    else:
        print(f"the mouse is not timed: {arguments.scan} is absent")


if __name__ == "__main__":
    main()
