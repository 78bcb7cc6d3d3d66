"""What a task's inputs have learned, read without torch."""

import numpy as np

from opcorr.io.schemas import Calibration, NetworkSettings, Training, Tuning
from opcorr.io.stores import Store
from opcorr.io.tensor_files import load_arrays
from opcorr.stages.task import Task


def maps_of(operators: Store) -> dict[str, np.ndarray]:
    return {name: operators.read(name) for name in operators.arrays if name != "matrix"}


def cheap_norm(facts: Calibration, tuning: Tuning | None) -> float:
    """The norm that a cheap method goes by. For a nonlinear one, tuning may have measured it."""
    return (tuning.slope if tuning and not facts.is_linear else None) or facts.accurate_norm


def network_settings(task: Task) -> NetworkSettings:
    return task.found("model", Training).settings if "model" in task.inputs else NetworkSettings()


def learned_arrays(task: Task) -> dict[str, np.ndarray]:
    """Under `weights/`, `surrogate/`, `values/`, `uncertainty/`, `prior/` and the like."""
    learned = ("weights/", "surrogate/", "values/", "uncertainty/", "prior/")
    arrays: dict[str, np.ndarray] = {}
    for path in (
        path for key in ("model", "unknowns", "prior") for path in task.inputs.get(key, [])
    ):
        arrays |= {name: v for name, v in load_arrays(path)[0].items() if name.startswith(learned)}
    for name in ("fitted", "aem"):
        for store in task.stores(name):
            arrays |= {f"{name}/{key}": store.read(key) for key in store.arrays}
    return arrays
