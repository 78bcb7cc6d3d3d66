"""One round of training, which resumes from its last checkpoint."""

import logging
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import torch
from torch import Tensor

from opcorr.config.references import model_file
from opcorr.config.registry import FAMILIES
from opcorr.config.settings import Training as TrainingSettings
from opcorr.corrections.assembly import networks
from opcorr.corrections.learned import Learned
from opcorr.errors import InputError
from opcorr.io.schemas import Aided, NetworkSettings, Training
from opcorr.io.tensor_files import Tensors, load_tensors, save_tensors, under
from opcorr.operators.pairs import Pair
from opcorr.runtime import progress
from opcorr.stages.problem import Problem
from opcorr.stages.task import Lineage, Task
from opcorr.training.stream import draw_window, window_steps
from opcorr.training.trainer import Schedule, Trainer

log = logging.getLogger(__name__)

KEPT_PAIRS = 2**26  # of pixel and detector, over the media whose travel times stay in memory
Batch = Mapping[str, Tensor]


def _schedule(settings: TrainingSettings, round: int) -> Schedule:
    steps = settings.steps if round else settings.initial_steps
    rate = settings.learning_rate * (settings.decay**round if round else 1)
    return Schedule(steps, rate, settings.anneal, settings.relative_loss, settings.optimiser)


def _latest(problem: Problem, checkpoint: Path) -> tuple[Tensors, int]:
    """This very job's checkpoint and its step, else the last round's model, else nothing."""
    task = problem.task
    with suppress(InputError):
        tensors, record = load_tensors(checkpoint)
        if record["fingerprint"] == task.spec.fingerprint:
            done, cost = Training(**record).done, Lineage(**record).costs[task.spec.name]
            log.info("resuming at step %d", done)
            problem.accurate.calls = cost.accurate_calls
            task.began -= cost.seconds
            return tensors, done
    return (load_tensors(task.path("model"))[0] if "model" in task.inputs else {}), 0


def _start_from(method: Learned, source: str) -> None:
    try:
        method.load_state_dict(under("weights", load_tensors(model_file(source))[0]))
    except RuntimeError as error:
        raise InputError(
            f"training.start_from: {source} has other networks than this method and `network` give"
        ) from error


def _stepping(problem: Problem, trainer: Trainer) -> Callable[[Batch, int], Tensor]:
    """What takes one optimiser step, with each sample in its own medium."""
    if problem.media is None:
        return trainer.step
    base, operator = FAMILIES[problem.task.wildcards.family].base, problem.approximate

    @lru_cache(maxsize=KEPT_PAIRS // (operator.image_space.size * operator.data_shape[-1]))
    def pair(medium: int) -> Pair:
        here = problem.in_medium(medium, all_at_once=True)
        return Pair(here.accurate, here.cheap(base))

    def step(batch: Batch, index: int) -> Tensor:
        media = batch["medium"]
        parts = [
            (pair(medium), {name: values[media == medium] for name, values in batch.items()})
            for medium in media.unique().tolist()
        ]
        return trainer.step_over(parts, index)

    return step


def run(task: Task) -> None:
    settings, job, problem = task.config.training, task.wildcards, Problem(task)
    problem.need_adjoint()
    problem.need_linear()
    network = NetworkSettings(network=task.config.network, precision=settings.precision)
    torch.manual_seed(int(task.rng("weights").integers(2**32)))
    cheap = problem.cheap(FAMILIES[job.family].base)
    method = networks(job.family, cheap, replace(problem.parts, **dict(network)))
    if not job.round and settings.start_from:
        _start_from(method, settings.start_from)
    schedule = _schedule(settings, job.round)
    trainer = Trainer(method, problem.accurate, schedule)
    # Snakemake deletes a job's outputs before it reruns, so the checkpoint is not one of them.
    checkpoint = task.output.with_name(f".checkpoint-{task.output.name}")
    tensors, done = _latest(problem, checkpoint)
    if tensors:
        trainer.restore(tensors)
    history = [tensors.get("history", torch.zeros(0, 3))]  # round, forward loss, adjoint loss

    rounds = [task.store("data"), *task.stores("iterates")]
    aids = (*(task.found("iterates", Aided).aids if job.round else ()), *method.aids)
    names = ["iterate", "iterate_data"]
    if method.learns_full_gradient:
        names.append("iterate_gradient")
    size, stride = settings.batch_size, window_steps(rounds[0], settings.batch_size)
    flips = problem.facts.mirror_symmetric and problem.media is None
    take_step = _stepping(problem, trainer)

    def save(done: int) -> None:
        state = trainer.state() | {"history": torch.cat(history)}
        record = task.record(Training(settings=network, done=done, aids=aids))
        save_tensors(task.output if done == schedule.steps else checkpoint, state, record)

    for first in progress(range(done, schedule.steps, stride), "training"):
        steps = range(first, min(first + stride, schedule.steps))
        rng = task.rng("batches", job.round, first)
        window = draw_window(rounds, names, len(steps) * size, flips, rng)
        for at, step in enumerate(steps):
            own = slice(at * size, (at + 1) * size)
            batch = {name: problem.tensor(values[own]) for name, values in window.items()}
            history.append(torch.tensor([[job.round, *take_step(batch, step).tolist()]]))
        del window, batch
        save(steps.stop)
    if not schedule.steps:
        save(0)
    checkpoint.unlink(missing_ok=True)
