"""How the CPU time of planning grows with the number of scans: python benchmarks/growth.py [N].

Each scan is a file `scan.npy` in a folder of its own. The whole plan is a dry run, with its
start-up.
"""

import resource
import subprocess
import sys
import time
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from opcorr.config.settings import Config
from opcorr.plan.files import named_scans, scan_hashes

PATTERN, REPEATS = "data/*/scan.npy", 3


def _seconds(work, *arguments):
    def used():
        children = resource.getrusage(resource.RUSAGE_CHILDREN)
        return time.process_time() + children.ru_utime + children.ru_stime

    began = used()
    work(*arguments)
    return used() - began


def _dry_run():
    command = [sys.executable, "-m", "opcorr", "run", "--dry-run", "--quiet", "rules"]
    subprocess.run(command, check=True, capture_output=True)


def measure(count):
    with TemporaryDirectory() as folder, chdir(folder):
        rng = np.random.default_rng(0)
        for index in range(count):
            Path(f"data/{index}").mkdir(parents=True)
            np.save(f"data/{index}/scan.npy", rng.random((16, 16)))
        Path("config.yaml").write_text(f"datasets: []\nscans: ['{PATTERN}']\n")
        Path(".snakemake/opcorr").mkdir(parents=True)
        time.sleep(0.1)  # the hash of a file that is still fresh is not remembered
        config = Config(scans=[PATTERN])
        scans = named_scans(config).values()
        return {
            "naming": min(_seconds(named_scans, config) for _ in range(REPEATS)),
            "hashing": _seconds(lambda: list(map(scan_hashes, scans))),
            "the whole plan": _seconds(_dry_run),
        }


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 1000
    few, many = measure(count), measure(10 * count)
    for name in few:
        print(
            f"{name}: {few[name]:.3f} s for {count} scans, {many[name]:.3f} s for {10 * count}; "
            f"{many[name] / few[name]:.1f} times"
        )
