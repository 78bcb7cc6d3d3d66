"""Run the solver with the last round's model, and keep some iterates with their accurate data."""

import math

import numpy as np

from opcorr.corrections.assembly import networks
from opcorr.io.stores import Arrays
from opcorr.stages.problem import Problem, descent_of
from opcorr.stages.task import Task
from opcorr.training import samples

RUNS = 16  # solved together, and stored as one chunk


def run(task: Task) -> None:
    settings, problem, data = task.settings, Problem(task), task.store("data")
    method = networks(settings["family"], problem.approximate, problem.parts).requires_grad_(False)
    descent, horizon = descent_of(settings), settings["horizon"]
    starts = task.rng("iterates", settings["round"]).permutation(np.arange(0, len(data), RUNS))

    def block(index: int) -> Arrays:
        rng = task.rng("iterates", settings["round"], index + 1)
        count = min(RUNS, settings["trajectories"] - index * RUNS)
        first = int(starts[index % len(starts)])
        chunk = data.read("data", first, first + RUNS)
        y = problem.tensor(chunk[np.arange(count) % len(chunk)])
        low, high = sorted(map(math.log, settings["lambda_range"]))
        weights = np.exp(rng.uniform(low, high, count))
        kept = min(settings["iterates"], horizon)
        steps = np.array([1 + rng.choice(horizon, kept, replace=False) for _ in range(count)])
        iterates, usable = samples.sample_iterates(
            descent, method, y, problem.start(y), problem.tensor(weights), steps
        )
        return samples.labelled(problem.accurate, y, iterates, usable, method.learns_full_gradient)

    task.write_blocks(math.ceil(settings["trajectories"] / RUNS), block, samples.DIMENSIONS, {})
