"""From an image to its data."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from opcorr.acoustics.files.interpretation import (
    check_absorption,
    check_spacings,
    given_detectors,
    given_medium,
)
from opcorr.acoustics.files.measurements import stated_grid
from opcorr.acoustics.files.scan import usual_view
from opcorr.acoustics.files.vocabulary import ABSORPTION, image_rank
from opcorr.acoustics.geometry.grid import Grid, View
from opcorr.acoustics.geometry.limits import volume_problem
from opcorr.acoustics.geometry.medium import MEDIUM_KEYS, check_quantity
from opcorr.acoustics.waves.forward import Acoustics
from opcorr.acoustics.waves.response import Band
from opcorr.config.fields import IMAGE_AXES, MAX_SAMPLES, MAX_SCAN_SIDE, MAX_SIDE, Shape, sides
from opcorr.config.loading import checked_options
from opcorr.config.options import SimulateOptions, named_files
from opcorr.config.references import ARRAY_SUFFIXES
from opcorr.config.registry import GENERATORS, resolve
from opcorr.errors import InputError
from opcorr.io.containers import IN_MEMORY, as_source
from opcorr.io.entries import check_size
from opcorr.io.labelled import Labelled
from opcorr.io.outputs import check_output, write_output
from opcorr.io.ownership import expanded
from opcorr.io.pictures import Invert, read_images
from opcorr.io.spacing import resized, shape_at, stated_spacing
from opcorr.numerics import own_numerics
from opcorr.operators.base import Operator
from opcorr.operators.spaces import with_noise
from opcorr.runtime import choose_device, describe_device

log = logging.getLogger(__name__)

BATCH, PHANTOM_SIDE = 32, 64
MUCH_NEGATIVE = 0.05  # of an image's peak
INVERT: dict[str, Invert] = {"auto": "auto", "yes": True, "no": False}


def _images(
    source: Path | np.ndarray, path: Path, options: SimulateOptions
) -> tuple[np.ndarray, dict[str, Any]]:
    """With what the file states of their grid, as far as the options leave that open."""
    axes = options.dimensions
    if str(path) in GENERATORS and not path.exists():
        log.info("drawing %s with seed %d", path, options.seed)
        rng = np.random.default_rng([options.seed, 1])  # apart from the noise's stream
        return np.asarray(resolve(GENERATORS[str(path)])((PHANTOM_SIDE,) * axes, rng)), {}

    def check_sides(shape: tuple[int, ...]) -> None:
        limit = MAX_SCAN_SIDE if options.operator in ("travel_time", "scanner") else MAX_SIDE
        if not all(2 <= side <= limit for side in shape):
            raise InputError(f"{path}: the image is {shape}; each side must be from 2 to {limit}")
        if problem := volume_problem(shape):
            raise InputError(f"{path}: {problem}")

    how = (options.variable, INVERT[options.invert], options.volume, image_rank)
    images = read_images(source, *how, check_sides=check_sides, axes=axes)
    if -images.min() > MUCH_NEGATIVE * images.max():
        log.warning(
            "warning: %s has values down to %g, which radiate as a negative pressure.",
            path,
            images.min(),
        )
    if path.suffix.lower() in ARRAY_SUFFIXES:
        return images, stated_grid(path, options, axes)
    is_sized = options.dx or options.pixel or options.view or not isinstance(source, Path)
    if is_sized or (spacing := stated_spacing(path, axes)) is None:
        return images, {}
    check_quantity("dx", pixel := float(spacing.min()), f"{path}: its spacing, which --dx replaces")
    shape = shape_at(images.shape, spacing, pixel)
    log.info("the file gives pixels of %s mm", " x ".join(f"{1e3 * side:g}" for side in spacing))
    check_sides(shape[-axes:])
    check_size(path, shape)
    return resized(images, shape), {"dx": pixel}


def _pixel(options: SimulateOptions, shape: Shape) -> float | None:
    sizes = [size for size in (options.dx, options.pixel) if size is not None]
    if options.view:
        sizes += list(View(options.view).size / shape[::-1])
    if sizes and max(sizes) > min(sizes) * (1 + 1 / min(shape)):
        raise InputError(
            f"--dx, --pixel and --view must give square pixels of one size, on {sides(shape)} "
            f"of them; they give {min(sizes):g} to {max(sizes):g} m"
        )
    return float(sizes[0]) if sizes else None


def _placed(acoustics: Acoustics, options: SimulateOptions) -> Acoustics:
    """With any detectors of the user's, and the image where they look."""
    detectors = given_detectors(options, options.sensors or acoustics.shape[-1])
    if options.sensors and not options.arc:
        raise InputError("--sensors goes with --arc")
    if detectors is None:
        if options.view:
            raise InputError("--view places the image among --arc or --detectors")
        return acoustics
    detectors = detectors.in_an_image() if options.dimensions == 2 else detectors
    if detectors.rank > options.dimensions:
        raise InputError(f"{detectors} look at a volume; give one, and --dimensions 3")
    detectors = detectors.around_a_volume() if options.dimensions == 3 else detectors
    view = View(options.view or usual_view(detectors, acoustics.grid.view.size[-1]))
    origin = Grid.centred(acoustics.shape, acoustics.dx, view.centre).origin
    return replace(acoustics, detectors=detectors.positions, origin=origin)


def _acoustics(stated: dict[str, Any], shape: Shape, options: SimulateOptions) -> Acoustics:
    if how := options.learned_speed:
        raise InputError(f"--sound-speed {how} needs data to learn from; give a value or a file")
    check_spacings(options)
    sizes = {"dx": _pixel(options, shape), "dt": options.dt}
    flags: dict[str, Any] = {name: v for name, v in sizes.items() if v} | given_medium(options)
    check_absorption(options, stated.get("absorption"))
    acoustics = _placed(Acoustics(shape, samples=2, **stated | flags), options)
    reach = float(shape[0])
    if acoustics.detectors is not None:
        reach = acoustics.grid.last_arrival(acoustics.detectors, acoustics.medium)
        reach *= acoustics.speed / acoustics.dx
    samples = options.samples or max(2, math.ceil(reach / acoustics.courant - 1e-3))
    if samples > MAX_SAMPLES:
        raise InputError(
            f"{samples} samples are past the limit of {MAX_SAMPLES}; raise --dt or set --samples"
        )
    return replace(acoustics, samples=samples)


def _operator(acoustics: Acoustics, options: SimulateOptions) -> Operator:
    if (options.operator == "scanner") != bool(options.band):
        raise InputError("--operator scanner and --band go together")
    if options.band:
        return acoustics.band_limited(Band(*options.band))
    operator: Operator = getattr(acoustics, options.operator)()
    return operator


def _labelled(acoustics: Acoustics, frames: Iterator[np.ndarray], count: int | None) -> Labelled:
    on_line = acoustics.detectors is None and len(acoustics.shape) == 2
    axis, step = ("sensor", acoustics.dx) if on_line else ("detector", 1.0)
    times = acoustics.interval * np.arange(acoustics.samples)
    coordinates = {"time": times, axis: step * np.arange(len(acoustics.array))}
    extras: dict[str, Any] = {"dx": acoustics.dx, "dt": acoustics.interval}
    extras |= {name: getattr(acoustics, name) for name in MEDIUM_KEYS}
    if acoustics.absorption:
        extras |= {stored: getattr(acoustics, name) for name, stored in ABSORPTION.items()}
    if not on_line:
        extras |= {"detectors": acoustics.array.positions, "view": np.array(acoustics.grid.view)}
    if len(acoustics.shape) == 3:
        extras["dimensions"] = 3
    axes: dict[str, tuple[str, ...]] = dict.fromkeys(MEDIUM_KEYS, IMAGE_AXES[len(acoustics.shape)])
    axes |= {"detectors": ("detector", "axis"), "view": ("edge",)}
    stack = None if count is None else {"frame": np.arange(count)}
    return Labelled("data", frames, stack, coordinates, extras, axes)


@own_numerics()
def simulate(
    image: str | Path | np.ndarray | torch.Tensor,
    output: str | Path | None = None,
    *,
    device: str = "auto",
    force: bool = False,
    **options: Any,
) -> np.ndarray:
    """What `opcorr simulate` does: data [time, sensor], or a stack. Each flag is a keyword."""
    source, chosen = as_source(image), checked_options(SimulateOptions, options)
    source = expanded(source) if isinstance(source, Path) else source
    path = source if isinstance(source, Path) else IN_MEMORY
    images, stated = _images(source, path, chosen)
    stack = torch.from_numpy(images).reshape(-1, *images.shape[-chosen.dimensions :])
    if output is not None:
        check_output(output := expanded(output), [path, *named_files(chosen)], len(stack), force)
    grid = _acoustics(stated, tuple(stack.shape[1:]), chosen)
    check_size(path, (len(stack), grid.samples, len(grid.array)))
    log.info(
        f"{len(stack)} image(s) of {sides(grid.shape)} pixels of {grid.dx * 1e3:g} mm; "
        f"{grid.array}; {grid.samples} samples at {1e-6 / grid.interval:g} MHz; sound speed "
        f"{grid.speed:g} m/s"
    )
    if grid.absorption:
        log.info("%s", grid.medium.describe_loss())
    where, rng = choose_device(device), np.random.default_rng(chosen.seed)
    log.info("computing on %s", describe_device(where))
    operator = _operator(grid, chosen).to(where)
    batches = stack.split(BATCH if chosen.dimensions == 2 else 1)
    noisy = (with_noise(operator.forward(x.to(where)), chosen.noise, rng).cpu() for x in batches)
    data = torch.cat(list(noisy)).numpy()
    if output is not None:
        count = len(data) if images.ndim > chosen.dimensions else None
        write_output(output, _labelled(grid, iter(data), count), force=force)
    return data.reshape(*images.shape[: -chosen.dimensions], *operator.data_shape)
