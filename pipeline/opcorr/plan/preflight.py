"""Checks before any job starts that need to look into a file, at an operator or at the host."""

import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from opcorr.config.loading import section_for
from opcorr.config.options import ReconstructOptions, named_files
from opcorr.config.pairs import (
    PairSettings,
    estimated_matrix_mb,
    image_shape,
    methods_used,
    pair_kind,
)
from opcorr.config.references import files_of_scan, set_files
from opcorr.config.registry import FITTED, GENERATORS, METHODS, resolve
from opcorr.config.settings import Config, usual_lambdas
from opcorr.errors import InputError, naming
from opcorr.io.ownership import check_not_an_input
from opcorr.plan.files import (
    has_complex_images,
    media_hashes,
    model_hashes,
    named_scans,
    pair_hashes,
    prior_hashes,
    sample_of,
    set_hashes,
)
from opcorr.runtime import device_setting
from opcorr.stages.slices import Wildcards, seen_by

if TYPE_CHECKING:
    from opcorr.operators.pairs import Pair


def _built(config: Config) -> "Pair":
    from opcorr.operators.pairs import build_pair

    return build_pair(PairSettings.of(config, has_complex_images(config)))


def _accurate_norm(config: Config) -> float:
    from opcorr.operators.measures import operator_norm

    pair = _built(config)
    return operator_norm(pair.stand_in() if pair.stand_in else pair.accurate)


def _unstable_steps(config: Config) -> Iterator[str]:
    norm = None
    for job in (Wildcards(dataset=d, method=m) for d in config.datasets for m in config.methods):
        seen = seen_by(config, job)
        if (solver := seen.solver).step_size is None:
            continue
        norm = norm or _accurate_norm(config)
        sampled = (seen.training.lambda_range or usual_lambdas(norm)) if job.networks else ()
        weight = max([0.0, *(solver.lambdas or ()), *sampled])
        huber = 4 * len(image_shape(config)) / solver.delta
        curvature = weight * {"huber": huber, "tikhonov": 2, "l1": 0}[solver.regulariser]
        limit = (4 / 3 if solver.kind == "accelerated" else 2) / max(norm**2, curvature)
        if solver.step_size >= limit:
            cause = f"|A| = {norm:.3g}" if norm**2 > curvature else f"lambda up to {weight:g}"
            yield (
                f"solver.step_size: {solver.step_size:g} is unstable; with {cause} it must be "
                f"below {limit:.3g}. Set it to null for a stable one."
            )


def _unusable_methods(config: Config) -> Iterator[str]:
    megabytes = estimated_matrix_mb(config)
    if "accurate_matrix" in config.methods and megabytes > config.operators.matrix_limit_mb:
        yield f"methods: accurate_matrix needs {megabytes:.0f} MB, past operators.matrix_limit_mb"
    if fitted := [name for name in methods_used(config) if METHODS[name].base in FITTED]:
        from opcorr.operators.blocks import shares_columns

        if not shares_columns(operator := _built(config).approximate):
            yield (
                f"methods: {', '.join(fitted)} needs real 2D images and data, with one data column "
                f"for each image column; the images are {operator.image_space} and the data "
                f"{operator.data_space}"
            )


def _check_values(config: Config, name: str) -> None:
    """Whether the pair and the solver can give images like a set's."""
    dataset, shape = config.data.sets[name], image_shape(config)
    if dataset.kind in GENERATORS and len(shape) != 2:
        with naming(f"data.sets.{name}.kind"):
            resolve(GENERATORS[dataset.kind])(shape, np.random.default_rng(0))
    if dataset.kind not in ("arrays", "pairs"):
        return
    sample = sample_of(config, name)
    is_complex = any(items.dtype.kind == "c" for items in sample)
    if is_complex and "image_shape" not in pair_kind(config.operators.pair).takes:
        raise InputError(
            f"data.sets.{name} is complex, but the {config.operators.pair} pair's images are real"
        )
    solvers = [section_for(config, "solver", name, method) for method in config.methods]
    if all(solver["constraint"] == "none" for solver in solvers):
        return
    remedy = "which solver.constraint: nonnegative cannot give; set it to none"
    if is_complex:
        raise InputError(f"data.sets.{name} has complex values, {remedy}")
    if (least := min(items.min() for items in sample)) < 0:
        warning = f"warning: data.sets.{name} has values down to {least:.3g}, {remedy}"
        print(warning, file=sys.stderr)


def _check_media(config: Config, name: str) -> None:
    media, contents = config.data.sets[name].media, media_hashes(config, name)
    if not (media and media.path and contents):
        return
    with naming(f"data.sets.{name}.media.path"):
        files = set_files(media.path)
        if (count := len(files) - len(contents.copies)) < 3:
            raise InputError(f"{count} distinct file(s) cannot feed three separate splits")
        resolve(str(pair_kind(config.operators.pair).media)).read(files[0], image_shape(config))


def _check_scan(key: str, path: str, scan: ReconstructOptions, config: Config) -> None:
    """With the instrument and the prior that it names."""
    from opcorr.acoustics.files.interpretation import scan_from
    from opcorr.acoustics.instrument.saved import read_instrument
    from opcorr.acoustics.waves.forward import Acoustics
    from opcorr.reconstruction.choice import open_recording
    from opcorr.scanner_priors.saved import SavedPrior

    with naming(f"{key} ({path})"):
        for kind, read in (("instrument", read_instrument), ("prior", SavedPrior.read)):
            name, listed = getattr(scan, kind), getattr(config, f"{kind}s")
            if name and (name not in listed or key.startswith(kind)):
                if not (saved := Path(name).expanduser()).exists():
                    raise InputError(f"{kind} {name!r} is no file, and not in {kind}s")
                read(saved)
        recording = open_recording(Path(path).expanduser(), scan)
        recording.frames.entry.load((slice(1),) * len(recording.frames.axes))
        if not scan.model:
            scan_from(recording, scan, Acoustics())


def check(
    config: Config, root: Path = Path(), is_done: Callable[[Path], bool] = lambda folder: False
) -> None:
    """`root` is the run's folder. A scan that `is_done` is not opened again."""
    device_setting(config.device)
    pair_hashes(config)
    for name in config.datasets:
        set_hashes(config, name)
        _check_values(config, name)
        _check_media(config, name)
        for family in filter(None, (METHODS[method].family for method in config.methods)):
            model_hashes(config, {"dataset": name, "family": family})
    waiting: list[ReconstructOptions] = []
    for name, scan in named_scans(config).items():
        folder, inputs = root / "scans" / name, files_of_scan(Path(scan.path)) + named_files(scan)
        check_not_an_input(folder / "image.npz", inputs)
        if not is_done(folder):
            _check_scan("scans", scan.path, scan, config)
            waiting.append(scan)
    for name, prior in config.priors.items():
        prior_hashes(config, name)
        if not is_done(root / "priors" / f"{name}.safetensors"):
            _check_scan(f"priors.{name}", prior.path, prior.for_the_scan, config)
            waiting.append(prior.for_the_scan)
    for name, scan in config.instruments.items():
        if any(own.instrument == name for own in waiting):
            _check_scan(f"instruments.{name}", scan.path, scan, config)
    if pair_kind(config.operators.pair).files(PairSettings.of(config)):
        with naming("geometry"):
            _built(config)
    if problems := [*_unusable_methods(config), *_unstable_steps(config)]:
        raise InputError("\n".join(dict.fromkeys(problems)))


def check_host(config: Config, traits: set[str]) -> None:
    if "storage" in traits:
        raise InputError(
            "a default storage provider is not supported: opcorr reads its stores in place. Run "
            "it on a shared file system, and copy results/ afterwards"
        )
    if "slurm" in traits and config.device == "cuda" and "-" in (config.compute.gpu_model or ""):
        raise InputError(
            "compute.gpu_model: Snakemake's SLURM plugin takes no hyphen in it. Set it to null, "
            "and choose the GPU by the resource slurm_partition or constraint in your profile"
        )
