"""One round of training, which resumes from its last checkpoint."""

import logging
from contextlib import suppress
from dataclasses import fields
from pathlib import Path

import torch

from opcorr.corrections.assembly import networks
from opcorr.errors import InputError
from opcorr.io.records import Record
from opcorr.io.tensor_files import Tensors, load_tensors, save_tensors
from opcorr.progress import progress
from opcorr.stages.problem import Problem
from opcorr.stages.task import Task
from opcorr.training.stream import draw_window, window_steps
from opcorr.training.trainer import Schedule, Trainer

log = logging.getLogger(__name__)


def _latest(task: Task, checkpoint: Path) -> tuple[Tensors, Record]:
    """This very job's checkpoint, else the last round's model, else nothing."""
    with suppress(InputError):
        tensors, record = load_tensors(checkpoint)
        if record["fingerprint"] == task.spec["fingerprint"]:
            log.info("resuming at step %d", record["done"])
            return tensors, record
    return (load_tensors(task.inputs["model"])[0] if "model" in task.inputs else {}), {}


def run(task: Task) -> None:
    settings, problem = task.settings, Problem(task)
    torch.manual_seed(int(task.rng("weights").integers(2**32)))
    method = networks(settings["family"], problem.approximate, problem.parts)
    schedule = Schedule(**{field.name: settings[field.name] for field in fields(Schedule)})
    trainer = Trainer(method, problem.accurate, schedule)
    # Snakemake deletes a job's outputs before it reruns, so the checkpoint is not one of them.
    checkpoint = task.output.with_name(f".checkpoint-{task.output.name}")
    tensors, resumed = _latest(task, checkpoint)
    if tensors:
        trainer.restore(tensors)
    if resumed:
        seconds, problem.accurate.calls = resumed["costs"][task.spec["name"]]
        task.began -= seconds
    history = [tensors.get("history", torch.zeros(0, 3))]  # round, forward loss, adjoint loss

    rounds = [
        task.store("data"),
        *(task.store(f"iterates-{k + 1}") for k in range(settings["round"])),
    ]
    names = ["iterate", "iterate_data", *["iterate_gradient"] * method.learns_full_gradient]
    size, stride = settings["batch_size"], window_steps(rounds[0], settings["batch_size"])
    for first in progress(range(resumed.get("done", 0), schedule.steps, stride), "training"):
        steps = range(first, min(first + stride, schedule.steps))
        rng = task.rng("batches", settings["round"], first)
        window = draw_window(
            rounds, names, len(steps) * size, problem.facts["mirror_symmetric"], rng
        )
        for at, step in enumerate(steps):
            batch = {
                name: problem.tensor(v[at * size : (at + 1) * size]) for name, v in window.items()
            }
            history.append(torch.tensor([[settings["round"], *trainer.step(batch, step).tolist()]]))
        del window, batch
        state = trainer.state() | {"history": torch.cat(history)}
        finished = steps.stop == schedule.steps
        save_tensors(task.output if finished else checkpoint, state, task.record(done=steps.stop))
    checkpoint.unlink(missing_ok=True)
