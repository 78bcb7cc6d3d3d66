"""Fit the surrogate to all the calls so far."""

import logging
import math

import torch

from opcorr.config.registry import FAMILIES
from opcorr.io.schemas import Behaviour, NetworkSettings, SurrogateTraining
from opcorr.io.tensor_files import load_tensors, nest, save_tensors, under
from opcorr.stages.calls import read_calls
from opcorr.stages.problem import Problem
from opcorr.stages.task import Task
from opcorr.training.calls import held_out_count, joined
from opcorr.training.fitting import Fitting, fit_surrogate

log = logging.getLogger(__name__)


def run(task: Task) -> None:
    problem, validation = Problem(task), task.store("validation")
    count = held_out_count(task.config.training.accurate_calls, len(validation))
    behaviour = task.found("linearity", Behaviour)
    rounds = (read_calls(problem, store) for store in task.stores("calls") if store.arrays)
    cheap = problem.cheap(FAMILIES[task.wildcards.family].base)
    fitting = Fitting(cheap, joined(rounds), read_calls(problem, validation, count), behaviour)
    earlier = load_tensors(task.path("model"))[0] if "model" in task.inputs else {}
    seed = int(task.rng("surrogate", task.wildcards.round).integers(2**32))
    tensors, errors = fit_surrogate(fitting, under("surrogate", earlier), seed)
    log.info(
        f"forward error on held-out calls: {errors.corrected:.4f}, where Ã has "
        f"{errors.uncorrected:.4f}"
    )
    steps = torch.tensor([[task.wildcards.round, loss, math.nan] for loss in fitting.history])
    history = torch.cat([earlier.get("history", torch.zeros(0, 3)), steps.reshape(-1, 3)])
    calls = len(fitting.calls.images) + count + behaviour.calls
    findings = SurrogateTraining(
        settings=NetworkSettings(), done=len(steps), errors=errors, held_out=count, calls=calls
    )
    state = nest("surrogate", tensors) | {"history": history}
    save_tensors(task.output, state, task.record(findings))
