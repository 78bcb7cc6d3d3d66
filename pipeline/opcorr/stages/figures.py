"""The figures of one data set."""

import warnings

from safetensors.numpy import load_file

from opcorr.config.registry import METHODS
from opcorr.evaluation import figures
from opcorr.stages.task import Task

MAX_CANDIDATES = 256


def run(task: Task) -> None:
    warnings.simplefilter("ignore")  # a diverged method leaves curves with nothing to draw
    data = task.store("data")
    results = {method: task.store(f"result-{method}") for method in task.settings["methods"]}
    shallow, deep = figures.shallow_and_deep(data.read("image", 0, MAX_CANDIDATES))
    drawn = {
        "reconstructions": figures.reconstructions(data, results, (shallow, deep)),
        "convergence": figures.convergence(results),
        "time": figures.error_against_time(results),
        "bound": figures.alignment_bound(results),
        "data": figures.operator_data(data, shallow),
        "start": figures.at_the_start(results, shallow),
    }
    histories = {
        str(METHODS[method].family): load_file(task.inputs[f"model-{method}"])["history"]
        for method in sorted(results, key=lambda name: METHODS[name].recursive)
        if METHODS[method].family
    }
    if histories:
        drawn["training"] = figures.training_curves(histories)
    with task.writing_file() as folder:
        folder.mkdir()
        for name, figure in drawn.items():
            figures.save(figure, folder / f"{name}.png")
