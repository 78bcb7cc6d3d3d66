"""Checks before any job starts that need to look into a file, at an operator or at the host."""

from collections.abc import Callable, Iterator
from pathlib import Path

from opcorr.config.pair import PairSettings, matrix_megabytes
from opcorr.config.references import set_files
from opcorr.config.registry import FITTED, METHODS
from opcorr.config.rules import has_line
from opcorr.config.settings import Config, ScanFiles
from opcorr.config.slices import Wildcards, seen_by
from opcorr.errors import InputError
from opcorr.plan.files import (
    at_key,
    media_hashes,
    model_hashes,
    named_scans,
    pair_hashes,
    set_hashes,
)
from opcorr.runtime import device_setting


def _accurate_norm(pair: PairSettings) -> float:
    from opcorr.acoustics.pair import configured_acoustics, read_maps
    from opcorr.api.pairs import build_pair
    from opcorr.operators.base import operator_norm

    if pair.pair != "photoacoustic":
        return operator_norm(build_pair(pair, {}).accurate)
    return operator_norm(configured_acoustics(pair, read_maps(pair)).without_stepping())


def _unstable_steps(config: Config) -> Iterator[str]:
    norm = None
    for job in (Wildcards(dataset=d, method=m) for d in config.datasets for m in config.methods):
        seen = seen_by(config, job)
        if (solver := seen.solver).step_size is None:
            continue
        norm = norm or _accurate_norm(PairSettings.of(config))
        weight = max(solver.lambdas + list(seen.training.lambda_range) * bool(job.networks))
        curvature = weight * {"huber": 8 / solver.delta, "tikhonov": 2, "l1": 0}[solver.regulariser]
        limit = (4 / 3 if solver.kind == "accelerated" else 2) / max(norm**2, curvature)
        if solver.step_size >= limit:
            cause = f"|A| = {norm:.3g}" if norm**2 > curvature else f"lambda up to {weight:g}"
            yield (
                f"solver.step_size: {solver.step_size:g} is unstable; with {cause} it must be "
                f"below {limit:.3g}. Set it to null for a stable one."
            )


def _unusable_methods(config: Config) -> Iterator[str]:
    has_columns = config.operators.pair != "downsampling" and has_line(config.geometry)
    for method in config.methods:
        base, megabytes = METHODS[method].base, matrix_megabytes(config)
        if base in FITTED and not has_columns:
            yield f"methods: {method} needs one data column for each image column"
        if base == "matrix" and megabytes > config.operators.matrix_limit_mb:
            yield f"methods: {method} needs {megabytes:.0f} MB, past operators.matrix_limit_mb"


def _check_media(config: Config, name: str) -> None:
    media, contents = config.data.sets[name].media, media_hashes(config, name)
    if not (media and media.path and contents):
        return
    from opcorr.acoustics.files.media import read_medium, read_parameter

    with at_key(f"data.sets.{name}.media.path"):
        files = set_files(media.path, False)
        if (count := len(files) - len(contents.copies)) < 3:
            raise InputError(f"{count} distinct file(s) cannot feed three separate splits")
        pair = PairSettings.of(config)
        read_parameter(files[0]) if pair.pair == "custom" else read_medium(files[0], pair.shape)


def _check_scan(scan: ScanFiles) -> None:
    from opcorr.acoustics.files.measurements import read_recording
    from opcorr.acoustics.forward import Acoustics
    from opcorr.acoustics.scan import understand

    with at_key(f"scans ({scan.path})"):
        recording = read_recording(Path(scan.path), scan, scan.config is None)
        recording.frames.select(scan.frame, scan.wavelength)
        if not scan.model:
            understand(recording, scan, Acoustics())


def check(config: Config, is_done: Callable[[str], bool] = lambda scan: False) -> None:
    device_setting(config.device)
    pair_hashes(config)
    for name in config.datasets:
        set_hashes(config, name)
        _check_media(config, name)
        for family in filter(None, (METHODS[method].family for method in config.methods)):
            model_hashes(config, {"dataset": name, "family": family})
    for name, scan in named_scans(config).items():
        if not is_done(name):
            _check_scan(scan)
    if (pair := PairSettings.of(config)).files:
        from opcorr.acoustics.pair import configured_acoustics, read_maps

        with at_key("geometry"):
            configured_acoustics(pair, read_maps(pair))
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
