"""`opcorr simulate`."""

import math
from argparse import Namespace
from dataclasses import replace

import numpy as np
import torch

from opcorr.commands.flags import map_files, overrides
from opcorr.config.references import ARRAY_SUFFIXES
from opcorr.config.settings import MAX_SAMPLES, MAX_SIDE
from opcorr.errors import InputError
from opcorr.io.containers import check_size, list_arrays
from opcorr.io.measurements import stated_geometry
from opcorr.io.outputs import Labelled, check_output, write_output
from opcorr.io.pictures import Invert, read_images
from opcorr.operators.base import with_noise
from opcorr.operators.photoacoustic import Acoustics
from opcorr.runtime import choose_device

BATCH = 32
INVERT: dict[str, Invert] = {"auto": "auto", "yes": True, "no": False}


def _acoustics(arguments: Namespace, shape: tuple[int, int]) -> Acoustics:
    if not all(2 <= side <= MAX_SIDE for side in shape):
        raise InputError(
            f"{arguments.image}: the image is {shape}; each side must be from 2 to {MAX_SIDE}"
        )
    is_container = arguments.image.suffix.lower() in ARRAY_SUFFIXES
    stated = stated_geometry(list_arrays(arguments.image) if is_container else {})
    given = overrides(arguments)
    flags = {name: getattr(given, name) for name in stated}
    values = {name: v for source in (stated, flags) for name, v in source.items() if v is not None}
    acoustics = Acoustics(shape, samples=2, **values)
    samples = arguments.samples or max(2, math.ceil(shape[0] / acoustics.courant - 1e-3))
    if samples > MAX_SAMPLES:
        raise InputError(
            f"{samples} samples are past the limit of {MAX_SAMPLES}; raise --dt or set --samples"
        )
    return replace(acoustics, samples=samples)


def run(arguments: Namespace) -> None:
    images = read_images(
        arguments.image, arguments.variable, INVERT[arguments.invert], arguments.volume
    )
    stack = torch.from_numpy(images).reshape(-1, *images.shape[-2:])
    check_output(arguments.output, [arguments.image, *map_files(arguments).values()], len(stack))
    grid = _acoustics(arguments, (stack.shape[1], stack.shape[2]))
    check_size(arguments.output, (len(stack), grid.samples, grid.shape[1]))
    print(
        f"{len(stack)} image(s) of {grid.shape[0]} x {grid.shape[1]} pixels "
        f"of {grid.dx * 1e3:g} mm; "
        f"{grid.samples} samples at {1e-6 / grid.interval:g} MHz; sound speed {grid.speed:g} m/s"
    )
    device, rng = choose_device(arguments.device), np.random.default_rng(arguments.seed)
    operator = (grid.accurate() if arguments.operator == "accurate" else grid.approximate()).to(
        device
    )
    data = torch.cat(
        [
            with_noise(operator.forward(x.to(device)), arguments.noise, rng).cpu()
            for x in stack.split(BATCH)
        ]
    )
    result = Labelled(
        "data",
        data.numpy().reshape(*images.shape[:-2], *operator.data_shape),
        {
            "time": grid.interval * np.arange(grid.samples),
            "sensor": grid.dx * np.arange(grid.shape[1]),
        },
        {
            "dx": grid.dx,
            "dt": grid.interval,
            "sound_speed": grid.sound_speed,
            "density": grid.density,
        },
    )
    write_output(arguments.output, result)
    print(f"wrote {arguments.output}")
