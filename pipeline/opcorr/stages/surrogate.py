"""Fit the surrogate to all the calls so far."""

import math

import torch

from opcorr.io.schemas import NetworkSettings, SurrogateTraining
from opcorr.io.tensor_files import load_tensors, nest, save_tensors, under
from opcorr.operators.bounds import Bounds
from opcorr.stages.calls import read_calls, rounds_of
from opcorr.stages.problem import Problem
from opcorr.stages.task import Task
from opcorr.training.rounds import Fitted


def run(task: Task) -> None:
    problem, number = Problem(task), task.wildcards.round
    rounds = rounds_of(problem, Bounds())
    calls = [read_calls(problem, store) for store in task.stores("calls") if store.arrays]
    earlier = load_tensors(task.path("model"))[0] if "model" in task.inputs else {}
    fitted = rounds.fit(number, Fitted(under("surrogate", earlier)), calls)
    steps = torch.tensor([[number, loss, math.nan] for loss in fitted.losses], dtype=torch.float32)
    history = torch.cat([earlier.get("history", torch.zeros(0, 3)), steps.reshape(-1, 3)])
    held_out = len(rounds.validator.held_out.images)
    findings = SurrogateTraining(
        settings=NetworkSettings(),
        done=len(steps),
        errors=fitted.errors,
        held_out=held_out,
        calls=sum(len(own.images) for own in calls) + held_out + rounds.behaviour.calls,
    )
    state = nest("surrogate", fitted.tensors) | {"history": history}
    save_tensors(task.output, state, task.record(findings))
