"""One round of a method's learned prior. Its file also holds the iterates for the next round."""

import torch
from torch import Tensor

from opcorr.config.registry import PRIOR_STAGES
from opcorr.corrections.model import Model
from opcorr.corrections.prior_stages import Iterate
from opcorr.errors import InputError, Unavailable
from opcorr.io.schemas import PriorRound, Simulation
from opcorr.io.tensor_files import load_tensors, nest, save_tensors, under
from opcorr.stages.calls import images_to_call, read_calls
from opcorr.stages.task import Task
from opcorr.stages.tuned import Tuned
from opcorr.training.calls import Calls, held_out_count
from opcorr.training.prior_lessons import (
    lessons_of,
    simulated,
    untrained_for,
    usual_count,
    varied,
    with_familiar,
)
from opcorr.training.priors import next_round


def _examples(task: Task, tuned: Tuned, model: Model, pairs: int) -> tuple[Tensor, Tensor]:
    """Training images and their clean data: at most so many stored pairs, or the method's own."""
    count = usual_count(model.approximate.image_space.size, task.config.training.prior_effort)
    if "pairs" in task.inputs:
        images, clean, _ = read_calls(tuned.problem, task.store("pairs"), min(pairs, count))
        if not (is_filled := images.flatten(1).any(1)).any():
            raise InputError(f"the first {len(images)} training images are all zero")
        return images[is_filled], clean[is_filled]
    images = varied(model, images_to_call(tuned.problem, count), count, rng := task.rng("prior"))
    return images, simulated(model, images, rng)


@torch.no_grad()
def run(task: Task) -> None:
    if not task.found("validation", Simulation).has_images:
        raise Unavailable("there are no images for a prior to learn from")
    tuned, validation, training = Tuned(task), task.store("validation"), task.config.training
    model, rng = tuned.model(tuned.method(tuned.problem)), task.rng("prior's noise")
    held = held_out_count(training.accurate_calls, len(validation))
    unseen = read_calls(tuned.problem, validation, held)
    images, clean = _examples(task, tuned, model, training.accurate_calls - held)
    lessons = lessons_of(model, unseen, Calls.of(images, clean), task.config.data.noise, rng)
    number, stages = task.wildcards.round, tuned.prior or untrained_for(model, clean)
    earlier = load_tensors(task.path("prior"))[0] if number else {}
    for index, lesson in enumerate(lessons if number else ()):
        kept = {k: v.to(lesson.y.device) for k, v in under(f"iterates/{index}", earlier).items()}
        lesson.now, lesson.passed = Iterate(lesson.y, lesson.weight, **kept), number
    has_pairs = "pairs" in task.inputs
    stages = next_round(stages, lessons, task.wildcards.seed, training.prior_effort, has_pairs)
    if number + 1 == PRIOR_STAGES:
        stages = with_familiar(stages, model, unseen, task.config.data.noise, rng)
    tensors = stages.tensors()
    for index, lesson in enumerate(lessons if number + 1 < PRIOR_STAGES else ()):
        now = lesson.at(stages, number + 1)
        tensors |= nest(f"iterates/{index}", {"first": now.first, "sigma": now.sigma, "x": now.x})
    findings = PriorRound(prior=stages.facts, pairs=held + len(images) * has_pairs)
    save_tensors(task.output, tensors, task.record(findings))
