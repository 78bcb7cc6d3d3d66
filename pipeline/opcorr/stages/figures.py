"""The figures of one data set."""

import warnings

from opcorr.config.findings import Simulation
from opcorr.config.registry import METHODS
from opcorr.evaluation import figures
from opcorr.evaluation.results import Result
from opcorr.io.tensor_files import load_arrays
from opcorr.stages.task import Task

MAX_CANDIDATES = 256


def run(task: Task) -> None:
    warnings.simplefilter("ignore")  # a diverged method leaves curves with nothing to draw
    data, truth = task.store("data"), task.found("data", Simulation).truth
    in_order = map(Result, task.stores("results"), task.stores("timings"))
    results = {result.found.settings.method: result for result in in_order}
    shallow, deep = figures.shallow_and_deep(data.read("image", 0, MAX_CANDIDATES))
    drawn = {
        "overview": figures.reconstructions(data, truth, figures.contenders(results), [shallow]),
        "reconstructions": figures.reconstructions(data, truth, results, (shallow, deep)),
        "convergence": figures.convergence(results),
        "time": figures.error_against_time(results),
        "bound": figures.alignment_bound(results),
        "data": figures.operator_data(data, shallow),
        "start": figures.at_the_start(results, shallow),
    }
    trained = [METHODS[method] for method in results if METHODS[method].family]
    models = zip(trained, task.inputs.get("models", []), strict=True)
    histories = {
        str(recipe.family): load_arrays(path)[0]["history"]
        for recipe, path in sorted(models, key=lambda pair: pair[0].recursive)
    }
    if histories := {family: steps for family, steps in histories.items() if len(steps)}:
        drawn["training"] = figures.training_curves(histories)
    with task.writing_file() as folder:
        folder.mkdir()
        for name, figure in drawn.items():
            figures.save(figure, folder / f"{name}.png")
