"""Runs one job: `__main__.py THREADS SERVER STAGE LOG`, with its spec as JSON on stdin."""

import logging
import os
import sys
import time
from datetime import timedelta
from importlib.util import find_spec
from pathlib import Path


def _write_benchmark(log: Path, seconds: float) -> None:
    """In the columns of Snakemake's benchmarks, which cannot see a forked job."""
    import resource

    usage = resource.getrusage(resource.RUSAGE_SELF)
    row = {
        "s": f"{seconds:.2f}",
        "h:m:s": str(timedelta(seconds=int(seconds))),
        "max_rss": f"{usage.ru_maxrss / 1024 ** (1 + (sys.platform == 'darwin')):.2f}",
        "cpu_time": f"{usage.ru_utime + usage.ru_stime:.2f}",
    }
    path = log.parents[1] / "benchmarks" / log.with_suffix(".tsv").name
    path.parent.mkdir(exist_ok=True)
    path.write_text("".join("\t".join(line) + "\n" for line in (row, row.values())))


def _run(stage: str, log: str) -> int:
    began = time.perf_counter()
    from opcorr.errors import InputError
    from opcorr.runtime import keep_freed_memory
    from opcorr.stages.task import JobSpec, Task

    keep_freed_memory()
    spec = JobSpec.model_validate_json(sys.stdin.read())
    logging.basicConfig(format=f"{spec.name}: %(message)s")
    logging.getLogger("opcorr").setLevel(logging.INFO)
    try:
        Task(stage, spec).run()
        if find_spec("resource"):  # Windows lacks it
            _write_benchmark(Path(log), time.perf_counter() - began)
    except (InputError, OSError) as error:
        print(f"opcorr: {spec.name}: {error}", file=sys.stderr)
        return 1
    return 0


def main(threads: str, server: str, *job: str) -> int:
    """`--serve DESCRIPTOR` runs the process that one-thread jobs are forked from."""
    os.environ["OMP_NUM_THREADS"] = os.environ["MKL_NUM_THREADS"] = threads if job else "1"
    from opcorr.stages import warm

    if threads == "--serve":
        warm.serve(int(server), _run)
        return 0
    status = warm.hand_over(server, list(job)) if server and threads == "1" else None
    return _run(*job) if status is None else status


if __name__ == "__main__":
    # The package that planned the job runs it, even where another opcorr is installed.
    sys.path.insert(0, str(Path(__file__).parents[2]))
    from opcorr.runtime import exit_with

    exit_with(lambda: main(*sys.argv[1:]))
