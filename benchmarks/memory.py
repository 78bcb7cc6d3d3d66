"""Peak memory and processor time, for ten times the frames and ten times the training set."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

OPCORR = [sys.executable, "-m", "opcorr"]
FLAGS = "--axes frame,time,sensor --dx 1e-4 --sound-speed 1500 --operator accurate --steps 20"
STAGES = ("phantoms", "simulate", "aem", "train")


def _frames(folder: Path, count: int) -> None:
    simulate = [*OPCORR, "simulate", "vessels", "--noise", "0.01", "-o", "one.npy"]
    subprocess.run(simulate, cwd=folder, check=True, capture_output=True)
    # A child's peak memory starts at its parent's, so the frames are never held here.
    np.save(folder / "y.npy", np.broadcast_to(np.load(folder / "one.npy"), (count, 64, 64)))
    command = [*OPCORR, "reconstruct", "y.npy", *FLAGS.split(), "-o", "x.h5"]
    process = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit("opcorr reconstruct failed")
    megabytes, seconds = usage.ru_maxrss / 1024, usage.ru_utime + usage.ru_stime
    print(f"{count:6} frames {'reconstruct':12}{megabytes:6.0f} MB{seconds:7.1f} s")


def _training_set(folder: Path, count: int) -> None:
    made = f"results/{count}/seed-0/balls"
    targets = [f"{made}/aem/aem.zarr", f"{made}/train/conditioned/round-0.safetensors"]
    settings = [f"name={count}", f"data={{sets: {{balls: {{train: {count}}}}}}}", "aem={rank: 256}"]
    command = [*OPCORR, "run", *targets, "--config", *settings, "training={initial_steps: 100}"]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    for stage in STAGES:
        (path,) = folder.glob(f"results/{count}/benchmarks/{stage}~*")
        job = pd.read_csv(path, sep="\t").iloc[0]
        print(f"{count:6} balls  {stage:12}{job.max_rss:6.0f} MB{job.cpu_time:7.1f} s")


def main() -> None:
    for measure, count in ((_frames, 200), (_training_set, 4096)):
        for size in (count, 10 * count):
            with tempfile.TemporaryDirectory() as folder:
                measure(Path(folder), size)


if __name__ == "__main__":
    main()
