"""Run the solver with the last round's model, and keep some iterates with their accurate data."""

import math

import numpy as np
import torch

from opcorr.config.registry import FAMILIES
from opcorr.config.settings import usual_lambdas
from opcorr.corrections.assembly import networks
from opcorr.io.schemas import Aided
from opcorr.io.stores import Arrays
from opcorr.stages.problem import Problem
from opcorr.stages.task import Task
from opcorr.training import samples

RUNS = 32  # solved together, and stored as one chunk


def run(task: Task) -> None:
    settings, job = task.config.training, task.wildcards
    problem, data = Problem(task), task.store("data")
    base = FAMILIES[job.family].base
    descent, horizon = problem.descent(task.config.solver), settings.horizons[-1]
    starts = task.rng("iterates", job.round).permutation(np.arange(0, len(data), RUNS))

    own = settings.trajectories
    total = own + settings.accurate_trajectories

    def block(index: int) -> Arrays:
        rng = task.rng("iterates", job.round, index + 1)
        count = min(RUNS, total - index * RUNS)
        first = int(starts[index % len(starts)])
        chunk = data.read("data", first, first + RUNS)
        picks = np.arange(count) % len(chunk)
        low, high = sorted(
            map(math.log, settings.lambda_range or usual_lambdas(problem.facts.accurate_norm))
        )
        weights = np.exp(rng.uniform(low, high, count))
        kept = min(settings.iterates, horizon)
        steps = np.sort([1 + rng.choice(horizon, kept, replace=False) for _ in range(count)])
        corrected = index * RUNS + np.arange(count) < own

        def sampled(here: Problem, items: slice) -> Arrays:
            method = networks(job.family, here.cheap(base), here.parts).ready()
            y, is_own = here.tensor(chunk[picks[items]]), corrected[items]
            parts = [
                samples.sample_iterates(
                    descent,
                    method if by_method else here.accurate_method,
                    mine := y[here.tensor(runs)],
                    here.start(mine, descent),
                    here.tensor(weights[items][runs]),
                    steps[items][runs],
                )
                for by_method, runs in ((True, is_own), (False, ~is_own))
                if runs.any()
            ]
            x, usable = (torch.cat(tensors) for tensors in zip(*parts, strict=True))
            arrays = samples.labelled(here.accurate, y, x, usable, method.learns_full_gradient)
            if settings.max_drift:
                arrays["usable"] &= samples.on_course(arrays, settings.max_drift) | ~is_own[:, None]
            return arrays

        return problem.by_medium(problem.media_in(data, first, first + RUNS)[picks], sampled)

    aids = {"accurate iterates": total > own, "a drift filter": settings.max_drift}
    findings = Aided(aids=tuple(name for name, used in aids.items() if used))
    axes = samples.dimensions(problem.approximate)
    task.write_blocks(math.ceil(total / RUNS), block, axes, findings)
