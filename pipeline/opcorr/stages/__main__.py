"""Runs one job: `__main__.py DEVICE THREADS TASK_JSON`."""

import json
import logging
import os
import sys
from importlib import import_module
from pathlib import Path


def main(device: str, threads: str, description: str) -> int:
    os.environ["OMP_NUM_THREADS"] = os.environ["MKL_NUM_THREADS"] = threads
    # The package that planned the job runs it, even where another opcorr is installed.
    sys.path.insert(0, str(Path(__file__).parents[2]))
    from opcorr.errors import InputError
    from opcorr.runtime import keep_freed_memory
    from opcorr.stages.task import Task

    keep_freed_memory()
    spec = json.loads(description)
    logging.basicConfig(format=f"{spec['name']}: %(message)s")
    logging.getLogger("opcorr").setLevel(logging.INFO)
    try:
        import_module(f"opcorr.stages.{spec['stage']}").run(Task(spec, device))
    except (InputError, OSError) as error:
        print(f"opcorr: {spec['name']}: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
