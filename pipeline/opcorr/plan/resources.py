"""Estimates of a job's memory and time on one CPU core, with headroom for a scheduler."""

import math

from opcorr.config.rules import has_line
from opcorr.config.settings import Config
from opcorr.plan.job import Job

HEAVY = (
    "calibrate",
    "fit",
    "simulate",
    "aem",
    "train",
    "iterates",
    "tune",
    "evaluate",
    "reconstruct",
)
HEADROOM = 4
CUDA_HOST_MB = 4000  # for CUDA's libraries and context; an allowance, not a measurement
# A scan's sizes are known only once it is read, so these suit the largest image of one frame.
SCAN_MB, SCAN_MINUTES = 3000, 60

# Seconds an image at 64 x 64, rounded up from `make bench`.
NETWORK_SECONDS = {"fast": 1e-3, "paper": 2e-2}
STEPPER_SECONDS = 5e-2
OPERATOR_SECONDS = 1e-3


def _stage(job: Job) -> str:
    return job.rule.removesuffix("_shard")


def is_heavy(job: Job) -> bool:
    return _stage(job) in HEAVY


def _architecture(job: Job) -> str | None:
    network = job.inputs.get("model", job).settings.get("network")
    return str(network["architecture"]) if network else None


def sizes(config: Config) -> tuple[int, int]:
    """The pixels of an image, and the values of its data."""
    geometry = config.geometry
    sensors = geometry.lateral if has_line(geometry) else geometry.sensors
    data = config.operators.data_shape or (geometry.samples, sensors)
    return geometry.depth * geometry.lateral, math.prod(data)


def _matrix_mb(job: Job, config: Config) -> float:
    """The size of the time stepper's matrix, or 0 where none is built."""
    megabytes = math.prod(sizes(config)) * 4 / 2**20
    limit = job.inputs.get("operators", job).settings.get("matrix_limit_mb", 0)
    return megabytes if megabytes <= limit else 0


def memory_mb(job: Job, config: Config) -> int:
    if job.rule == "reconstruct":
        return SCAN_MB
    pixels, values = sizes(config)
    scale = max(pixels, values) / 4096
    need = 1000 + 80 * scale + 3 * _matrix_mb(job, config)
    if _stage(job) == "aem" or "aem" in job.inputs:
        rank = min(config.aem.rank, values)
        need += (5 * values * 4 + 4 * rank * 8) * rank / 2**20
    if fit := job if job.rule == "fit" else job.inputs.get("fitted"):
        need += 8 * fit.settings["windows"] * 2 * config.geometry.depth * values * 4 / 2**20
    if architecture := _architecture(job):
        batch = job.settings.get("batch_size", 16)
        need += 400 + batch * scale * (20 if architecture == "paper" else 4)
    return math.ceil(need)


def runtime_minutes(job: Job, config: Config) -> int:
    if job.rule == "reconstruct":
        return SCAN_MINUTES
    settings, scale = job.settings, max(sizes(config)) / 4096
    stepped = job.inputs.get("operators", job).settings.get("accurate") == "stepper"
    slow = STEPPER_SECONDS * scale**0.5 if stepped else OPERATOR_SECONDS
    call = OPERATOR_SECONDS if _matrix_mb(job, config) else slow
    step = 2 * NETWORK_SECONDS.get(_architecture(job) or "", call)
    images = (
        job.inputs["data"].settings["count"] if "data" in job.inputs else settings.get("count", 0)
    )
    solver_steps = job.inputs.get("tuning", job).settings.get("steps", 0)
    seconds = {
        "calibrate": lambda: 200 * slow,
        "fit": lambda: settings["columns"] * config.geometry.depth * call,
        "phantoms": lambda: images * 0.01,
        "simulate": lambda: images * call * (600 if "reference_lambda" in settings else 6),
        "aem": lambda: images * (step + 0.005),
        "train": lambda: settings["steps"] * settings["batch_size"] * (4 * step + call),
        "iterates": lambda: (
            (settings["trajectories"] + settings["accurate_trajectories"])
            * (settings["horizon"] * step + 2 * settings["iterates"] * call)
        ),
        "tune": lambda: (
            images
            * solver_steps
            * step
            * len(settings["lambdas"])
            * len(settings["noise_factors"]) ** 0.5
        ),
        "evaluate": lambda: (
            solver_steps * (images * step + 2 * settings["timed_images"] * slow)
            + images * 300 * call
        ),
    }.get(_stage(job), lambda: 30)()
    shards = settings.get("shard", (0, 1))[1]
    return 5 + math.ceil(HEADROOM * seconds * scale / shards / 60)
