"""The figures of one data set."""

import warnings

import numpy as np

from opcorr.config.pairs import pair_kind
from opcorr.config.registry import METHODS
from opcorr.errors import InputError
from opcorr.evaluation import figures, unknown_figures
from opcorr.evaluation.results import Result
from opcorr.io.schemas import FoundUnknowns, Simulation
from opcorr.io.tensor_files import load_arrays
from opcorr.stages.task import Task

MAX_CANDIDATES = 256


def run(task: Task) -> None:
    warnings.simplefilter("ignore")  # a diverged method leaves curves with nothing to draw
    data, source = task.store("data"), task.found("data", Simulation)
    truth = source.truth if source.has_images else None
    in_order = map(Result, task.finished("results"), task.finished("timings"))
    results = {result.found.settings.method: result for result in in_order}
    if not results:
        raise InputError("every method is left out; try surrogate")
    shown = pair_kind(task.config.operators.pair).examples(data.read("image", 0, MAX_CANDIDATES))
    drawn = {
        "overview": figures.reconstructions(data, truth, figures.contenders(results), shown[:1]),
        "reconstructions": figures.reconstructions(data, truth, results, shown),
        "convergence": figures.convergence(results),
        "time": figures.error_against_time(results),
    }
    if truth:
        drawn["data"] = figures.operator_data(data, shown[0])
        drawn["start"] = figures.at_the_start(results, shown[0])
    if "unknowns" in task.inputs:
        arrays, found = load_arrays(task.path("unknowns"))[0], task.found("unknowns", FoundUnknowns)
        drawn["unknowns"] = unknown_figures.found_values(arrays)
        drawn["calibration"] = unknown_figures.before_and_after(arrays, found.left_out_errors)
    if any(np.isfinite(result.curve("alignment_bound")[1]).any() for result in results.values()):
        drawn["bound"] = figures.alignment_bound(results)
    methods = (METHODS[store.record["settings"]["method"]] for store in task.stores("results"))
    trained = [recipe for recipe in methods if recipe.family]
    models = zip(trained, task.inputs.get("models", []), strict=True)
    histories = {
        str(recipe.family): load_arrays(path)[0].get("history", np.empty(0))
        for recipe, path in sorted(models, key=lambda pair: pair[0].recursive)
    }
    if histories := {family: steps for family, steps in histories.items() if len(steps)}:
        drawn["training"] = figures.training_curves(histories)
    with task.writing_file() as folder:
        folder.mkdir()
        for name, figure in drawn.items():
            figures.save(figure, folder / f"{name}.png")
