"""Estimates of a job's memory and time on one CPU core, with headroom for a scheduler."""

import math

from opcorr.config.pairs import estimated_matrix_mb, image_shape, pair_kind, sizes
from opcorr.config.registry import FAMILIES, FITTED, METHODS
from opcorr.config.settings import Config
from opcorr.stages.slices import Wildcards

HEADROOM, GPU_HEADROOM = 4, 2
CUDA_HOST_MB = 4000  # for CUDA's libraries and context; an allowance, not a measurement
MEDIA_MB = 2000  # for the travel times of the media that a job keeps open
PRIOR_MB = 1000  # for the images that a prior learns from, whose number falls with their size
# A scan's sizes are known only once it is read, so these suit the largest image of one frame.
SCAN_MB, SCAN_MINUTES = 3000, 60
# Seconds an image at 64 x 64, rounded up from `make bench`.
SECONDS = {"fast": 1e-3, "unrolled": 3e-3, "paper": 2e-2, "stepper": 5e-2, "operator": 1e-3}


def _stored_matrix_mb(config: Config) -> float:
    megabytes = estimated_matrix_mb(config)
    is_slow = pair_kind(config.operators.pair).is_slow(config)
    return megabytes if is_slow and megabytes <= config.operators.matrix_limit_mb else 0


def memory_mb(stage: str, config: Config, job: Wildcards) -> int:
    if job.scan or job.instrument or job.prior:
        return SCAN_MB
    recipe, values, scale = METHODS.get(job.method), sizes(config)[1], max(sizes(config)) / 4096
    need = 1000 + 80 * scale + 3 * _stored_matrix_mb(config)
    if recipe and recipe.aem:
        rank = min(config.aem.rank, values)
        need += (5 * values * 4 + 4 * rank * 8) * rank / 2**20
    if (base := getattr(recipe or FAMILIES.get(job.family), "base", job.base)) in FITTED:
        windows = config.fitted.windows if base == "local" else 1
        need += 8 * windows * 2 * image_shape(config)[0] * values * 4 / 2**20
    if getattr(config.data.sets.get(job.dataset), "media", None):
        need += MEDIA_MB
    if stage in ("calls", "surrogate"):
        need += 4 * config.training.accurate_calls * sum(sizes(config)) * 8 / 2**20
    if stage == "prior":
        need += PRIOR_MB
    if job.networks:
        batch = config.training.batch_size if stage == "train" else 32
        need += 400 + batch * scale * (20 if config.network.architecture == "paper" else 4)
    return math.ceil(need)


def gpu_memory_mb(stage: str, config: Config, job: Wildcards) -> int:
    """A GPU takes larger batches than a CPU, and torch keeps what it has freed."""
    return GPU_HEADROOM * memory_mb(stage, config, job)


def minutes(stage: str, config: Config, job: Wildcards) -> int:
    if job.scan or job.instrument or job.prior:
        return math.ceil(SCAN_MINUTES * max(config.priors[job.prior].effort if job.prior else 1, 1))
    training, solver, scale = config.training, config.solver, max(sizes(config)) / 4096
    is_slow = pair_kind(config.operators.pair).is_slow(config)
    slow = SECONDS["stepper"] * scale**0.5 if is_slow else SECONDS["operator"]
    call = SECONDS["operator"] if _stored_matrix_mb(config) else slow
    dataset = config.data.sets.get(job.dataset)
    call = slow if dataset and dataset.media else call  # no one matrix serves all media
    finer = slow * config.data.finer**3 * (config.data.finer > 1)
    step = 2 * (SECONDS[config.network.architecture] if job.networks else call)
    split = job.split or {"tune": "validation", "evaluate": "test"}.get(stage, "train")
    images, measured = getattr(dataset, split, 0), dataset and dataset.kind == "measurements"
    optimiser_steps = training.steps if job.round else training.initial_steps
    runs = training.trajectories + training.accurate_trajectories
    recipe = METHODS.get(job.method)
    last_calls = solver.accurate_calls if recipe and recipe.refined else 2 * solver.finish_steps
    solve = solver.steps * step + last_calls * call
    trials = len(solver.lambdas or range(9)) * len(config.aem.noise_factors or range(4)) ** 0.5
    seconds = {
        "calibrate": 200 * slow,
        "calls": training.accurate_calls * (call + 1),  # a second for a simulator
        "surrogate": 300,
        "prior": 100 * training.prior_effort / scale + 1024 * solve / min(scale, 32),
        "unknowns": (30_000 + 400 * training.calibration_scans) * 5 * call,
        "fit": config.fitted.columns * image_shape(config)[0] * call,
        "phantoms": images * 0.01,
        "simulate": images * (call * (600 if measured and split != "train" else 6) + finer),
        "aem": images * (step + 0.005),
        "train": optimiser_steps * training.batch_size * (4 * step + call),
        "iterates": runs * (sum(training.horizons[-1:]) * step + 2 * training.iterates * call),
        "tune": images * solve * trials,
        "evaluate": images * (solve + 300 * call),
        "timing": config.evaluation.timed_images * (24 + last_calls) * (step / 2 + slow),
    }.get(stage, 30)
    return 5 + math.ceil(HEADROOM * seconds * scale / job.shards / 60)
