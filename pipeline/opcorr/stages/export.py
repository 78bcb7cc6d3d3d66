"""One file with all that `opcorr reconstruct --model` needs."""

import torch

from opcorr.io.tensor_files import nest, save_tensors
from opcorr.stages.problem import Problem
from opcorr.stages.task import Task


def run(task: Task) -> None:
    problem, tuning = Problem(task), task.records["tuning"]
    parts = problem.parts
    tensors = {
        # Half precision is finer than the bfloat16 that the networks compute in.
        name: value.half() if name.startswith("weights/") else value
        for name, value in parts.tensors.items()
    }
    tensors |= nest("maps", {name: torch.from_numpy(value) for name, value in problem.maps.items()})
    record = task.record(
        settings=tuning["settings"],
        chosen=tuning["chosen"],
        familiar=tuning["familiar"],
        operators=problem.facts["settings"],
        data_shape=problem.facts["data_shape"],
        data_unit=problem.pair.data_unit,
        precision=parts.precision,
        accurate_norm=parts.accurate_norm,
        network=parts.network.model_dump(),
    )
    save_tensors(task.output, tensors, record)
