"""One round of training, which resumes from its last checkpoint."""

import logging
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import torch

from opcorr.config.findings import Aided, NetworkSettings, Training
from opcorr.config.settings import Training as TrainingSettings
from opcorr.corrections.assembly import networks
from opcorr.errors import InputError
from opcorr.io.tensor_files import Tensors, load_tensors, save_tensors
from opcorr.progress import progress
from opcorr.stages.problem import Problem
from opcorr.stages.task import Lineage, Task
from opcorr.training.stream import draw_window, window_steps
from opcorr.training.trainer import Schedule, Trainer

log = logging.getLogger(__name__)


def _schedule(settings: TrainingSettings, round: int) -> Schedule:
    steps = settings.steps if round else settings.initial_steps
    rate = settings.learning_rate * (settings.decay**round if round else 1)
    return Schedule(steps, rate, settings.anneal, settings.relative_loss, settings.optimiser)


def _latest(problem: Problem, checkpoint: Path) -> tuple[Tensors, int]:
    """This very job's checkpoint and its step, else the last round's model, else nothing."""
    task = problem.task
    with suppress(InputError):
        tensors, record = load_tensors(checkpoint)
        if record["fingerprint"] == task.orders.fingerprint:
            done, cost = Training(**record).done, Lineage(**record).costs[task.orders.name]
            log.info("resuming at step %d", done)
            problem.accurate.calls = cost.accurate_calls
            task.began -= cost.seconds
            return tensors, done
    return (load_tensors(task.path("model"))[0] if "model" in task.inputs else {}), 0


def run(task: Task) -> None:
    settings, job, problem = task.config.training, task.wildcards, Problem(task)
    network = NetworkSettings(network=task.config.network, precision=settings.precision)
    torch.manual_seed(int(task.rng("weights").integers(2**32)))
    method = networks(job.family, problem.approximate, replace(problem.parts, **dict(network)))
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
    names = ["iterate", "iterate_data", *["iterate_gradient"] * method.learns_full_gradient]
    size, stride = settings.batch_size, window_steps(rounds[0], settings.batch_size)
    for first in progress(range(done, schedule.steps, stride), "training"):
        steps = range(first, min(first + stride, schedule.steps))
        rng = task.rng("batches", job.round, first)
        window = draw_window(rounds, names, len(steps) * size, problem.facts.mirror_symmetric, rng)
        for at, step in enumerate(steps):
            batch = {
                name: problem.tensor(v[at * size : (at + 1) * size]) for name, v in window.items()
            }
            history.append(torch.tensor([[job.round, *trainer.step(batch, step).tolist()]]))
        del window, batch
        state = trainer.state() | {"history": torch.cat(history)}
        record = task.record(Training(settings=network, done=steps.stop, aids=aids))
        save_tensors(task.output if steps.stop == schedule.steps else checkpoint, state, record)
    checkpoint.unlink(missing_ok=True)
