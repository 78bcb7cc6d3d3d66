"""The measured mouse, by default and on one thread, while other jobs keep the cores busy."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

MOUSE = Path(__file__).parents[2] / "shared" / "data" / "measured" / "mouse_arc.hdf5"
COUNTS = [f"{library}_NUM_THREADS" for library in ("OMP", "MKL", "OPENBLAS", "NUMBA")]
# As a host program would, it loads torch before opcorr can have a say.
PROGRAM = "import sys, torch, opcorr; opcorr.reconstruct(*sys.argv[1:], wavelength=700)"


def _seconds(arguments: list[str], one_thread: bool) -> float:
    environment = {name: value for name, value in os.environ.items() if name not in COUNTS}
    environment |= dict.fromkeys(COUNTS if one_thread else (), "1")
    began = time.perf_counter()
    subprocess.run([sys.executable, *arguments], env=environment, check=True, capture_output=True)
    return time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scan", default=str(MOUSE), help="PATATO's sample of a mouse")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="0 for an idle machine")
    parser.add_argument("--repeats", type=int, default=2, help="the quickest counts")
    arguments = parser.parse_args()
    with ExitStack() as stack:
        output = str(Path(stack.enter_context(tempfile.TemporaryDirectory()), "mouse.npz"))
        flags = ["--wavelength", "700", "-o", output]
        ways = {
            "command": ["-m", "opcorr", "reconstruct", arguments.scan, *flags],
            "Python": ["-c", PROGRAM, arguments.scan, output],
        }
        _seconds(ways["command"], one_thread=True)  # compiles the kernels
        for _ in range(arguments.jobs):
            job = stack.enter_context(subprocess.Popen([sys.executable, "-c", "while True: pass"]))
            stack.callback(job.kill)
        print(f"{arguments.jobs} other jobs on {os.cpu_count()} cores")
        for name, way in ways.items():
            runs = [(_seconds(way, True), _seconds(way, False)) for _ in range(arguments.repeats)]
            one, default = map(min, zip(*runs, strict=True))
            print(f"{name:8} one thread {one:.1f} s, default {default:.1f} s: {default / one:.2f}")


if __name__ == "__main__":
    main()
