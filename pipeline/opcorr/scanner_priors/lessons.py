"""Simulated scans like one of a user's, for a prior to learn from."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count, cycle

import numpy as np
import torch
from torch import Tensor

from opcorr.acoustics.geometry.medium import Medium
from opcorr.acoustics.instrument.spectrum import noise_of
from opcorr.acoustics.waves.scanner import Scanner
from opcorr.acoustics.waves.stack_kernels import STACK
from opcorr.errors import InputError
from opcorr.operators.spaces import in_double, in_single, norms, peaks, per_item
from opcorr.phantoms.scenes import Draw, scene
from opcorr.reconstruction.inversion import inversion
from opcorr.reconstruction.setup import Setup
from opcorr.reconstruction.solving import first_fit
from opcorr.runtime import progress
from opcorr.training.priors import Lesson

# Of all images together, at an effort of 1. The pairs are of a pixel and a detector.
PIXELS, PAIRS = 1e7, 1e9
FEWEST_BATCHES, MOST_BATCHES = 2, 96  # besides those held out
LARGEST_VIEW, LARGEST_IDEAL = 2**17, 2**22  # pixels
NOISE_RANGE = 3.0  # the factor by which a scan's noise may lie from the example's
LEAST_NOISE = 1e-3  # of the data's peak
# By how much an instrument may be off: in degrees, in each element's gain, and in the slope.
PHASE_ERROR, GAIN_ERROR, SLOPE_ERROR = 8.0, 0.04, 0.08
# Nepers that it may lose by the top of its band. The operator is flat there, and leaves that blur.
# Only volumes gain from learning it. In 2D it let a prior pass its check with streaks of its own.
ROLL_OFF = 1.5


def _windows(scanner: Scanner, rng: np.random.Generator) -> Iterator[Scanner]:
    """The scanner itself, or else views of an affordable size all over its grid."""
    grid = scanner.grid
    if math.prod(grid.shape) <= LARGEST_VIEW:
        yield from cycle([scanner])
    side = next(
        n for n in count(max(grid.shape), -1) if np.minimum(grid.shape, n).prod() <= LARGEST_VIEW
    )
    shape, medium = np.minimum(grid.shape, side), scanner.medium
    medium = Medium(
        medium.speed, absorption=medium.absorption, absorption_power=medium.absorption_power
    )
    while True:
        corner = np.floor(rng.random(len(shape)) * (grid.shape - shape + 1))
        origin = grid.origin + grid.sides * corner[::-1]
        view = replace(grid, shape=tuple(map(int, shape)), origin=tuple(origin))
        window = replace(scanner, grid=view, medium=medium)
        try:
            window.pixel_weights  # noqa: B018
        except InputError:  # the record does not reach it
            continue
        yield window


@dataclass
class _Simulator:
    setup: Setup
    noise: float  # the example's sigma, as a share of its peak
    clutter: float  # the same of all that its image leaves unexplained
    rng: np.random.Generator

    def _normal(self, like: Tensor, *shape: int) -> Tensor:
        return torch.from_numpy(self.rng.standard_normal(shape, np.float32)).to(like)

    def _noisy(self, clean: Tensor, noise: Tensor) -> Tensor:
        """Clutter is another image's signal in random channels, as echoes and stray sources are."""
        batch, _, sensors = clean.shape
        stray = clean.roll(1, 0)[..., self.rng.permutation(sensors)] * self._normal(clean, sensors)
        levels = [
            self.noise * NOISE_RANGE ** self.rng.uniform(-1, 1, batch),
            self.clutter * self.rng.uniform(-0.5, 1.2, batch).clip(0),
        ]
        for part, level in zip((noise, stray), levels, strict=True):
            size = torch.from_numpy(level).to(clean) * math.sqrt(clean[0].numel()) / norms(part)
            clean = clean + per_item(size.nan_to_num(0.0, 0.0), clean) * peaks(clean) * part
        return clean

    def ideal(self, images: Tensor) -> Lesson:
        model = replace(self.setup.solver, unit=None)
        clean = model.method.predict(images)
        y = self._noisy(clean, self._normal(clean, *clean.shape)) * self.setup.mask
        unit = in_single(model.units_for(in_double(y)))
        return Lesson(model, images / per_item(unit, images), y / unit, model.weight)

    def _heard(self, scanner: Scanner, images: Tensor) -> Tensor:
        """By an instrument that is a little off."""
        turned = scanner.with_instrument(phase=scanner.instrument.phase + 90)
        y, other = scanner.operator.forward(images), turned.operator.forward(images)
        angle = math.radians(PHASE_ERROR) * self._normal(y, len(y), 1, 1)
        y = angle.cos() * y + angle.sin() * other
        band = torch.from_numpy(scanner.frequencies / scanner.instrument.band.high).to(y)
        tilt = (2 * band[:, None] + 0.05) ** (SLOPE_ERROR * self._normal(y, len(y), 1, 1))
        if len(scanner.grid.shape) == 3:
            loss = y.new_tensor(self.rng.uniform(0, ROLL_OFF, (len(y), 1, 1)))
            tilt *= (-loss * band[:, None] ** 2).exp()
        return y * tilt * (1 + GAIN_ERROR * self._normal(y, len(y), 1, y.shape[2]))

    def real(
        self, scanner: Scanner, power: Callable[[np.ndarray], np.ndarray], images: Tensor
    ) -> Lesson:
        clean = self._heard(scanner, images)
        shape = len(images), scanner.timing.samples, len(scanner.detectors)
        colour = torch.from_numpy(np.sqrt(power(scanner.frequencies))[:, None]).to(clean)
        y = self._noisy(clean, colour * scanner.data(self.rng.standard_normal(shape, np.float32)))
        options = self.setup.options
        each = [inversion(scanner, one, options.weight, options.l1 is None) for one in y.split(1)]
        # The scanner's penalty scales with lambda, so in these units one lambda serves all.
        unit = per_item(
            y.new_tensor([(own.unit or 1) * own.weight / each[0].weight for own in each]), y
        )
        truth = images / scanner.pixel_weights / per_item(unit, images)
        return Lesson(each[0], truth, y / unit, each[0].weight)


@torch.no_grad()
def lessons_like(
    setup: Setup, draw: Draw, draw_unseen: Draw, effort: float, rng: np.random.Generator
) -> Sequence[Lesson]:
    """With the set-up's detectors, instrument and noise."""
    example, fit = setup.frames.example(), first_fit(setup)
    data = setup.data(example[None] / np.abs(example).max()).values * setup.mask
    crest = float(data.abs().max() / data.square().mean().sqrt())
    noise, clutter = (fit.noise / crest, fit.unexplained / crest) if fit else (0.0, 0.0)
    simulator = _Simulator(setup, max(noise, LEAST_NOISE), clutter, rng)
    space, device = setup.model.approximate.image_space, setup.model.approximate.device
    size = min(space.size, LARGEST_VIEW) if setup.scanner else space.size
    if size > LARGEST_IDEAL:
        raise InputError(
            f"{size:,} pixels are too many for a prior with ideal detectors; give a smaller "
            "--depth, or --operator scanner, which learns on parts of the view"
        )
    pixels = min(PIXELS, PAIRS / setup.mask.shape[-1], MOST_BATCHES * STACK * size)
    batches = max(round(effort * pixels / (STACK * size)), FEWEST_BATCHES)
    held_out, lessons = 1 + batches // 20, []
    windows = _windows(setup.scanner, rng) if setup.scanner else None
    for number in progress(range(held_out + batches), "simulating scans"):
        window = next(windows) if windows else None
        shape = window.grid.shape if window else space.shape
        own = draw_unseen if number < held_out else draw
        images = np.array([scene(n, shape, own, rng) for n in range(STACK)])
        if window and setup.coarse:
            cleaned = setup.coarse.cleaned
            frame = cleaned.example / np.abs(cleaned.example).max()
            lesson = simulator.real(
                window, partial(noise_of, cleaned, frame), torch.from_numpy(images).to(device)
            )
        else:
            lesson = simulator.ideal(torch.from_numpy(images).to(device))
        lessons.append(replace(lesson, is_held_out=number < held_out))
    return lessons
