"""Layers of tissue, fixed or random, and whether a medium resembles a family."""

from collections.abc import Iterable, Mapping

import numpy as np

from opcorr.acoustics.geometry.medium import MEDIUM_KEYS, Medium
from opcorr.config.fields import Shape

# Sound speed in m/s and density in kg/m³, typical of the values published for human tissue.
SKIN = (1624.0, 1109.0)
FAT = (1440.0, 911.0)
MUSCLE = (1588.0, 1090.0)
SPREAD = np.array([40.0, 50.0])  # of a layer's sound speed and density, either way
INCLUSION = ((1450.0, 950.0), (1650.0, 1150.0))  # the least and the most of both
MAX_INCLUSIONS = 2
# As shares of the depth: where a layer's top lies, and how far its two waves reach at most.
TOPS = ((FAT, (0.06, 0.25), (0.05, 0.015)), (MUSCLE, (0.35, 0.65), (0.1, 0.04)))
CYCLES = ((0.5, 2.0), (2.5, 4.0))  # across the image: the least and the most, for both waves
FAMILIAR_MARGIN, ROUNDING = 0.25, 0.01  # as shares of a trait's range, and of its value


def tissue_maps(shape: Shape, wavy: bool) -> dict[str, np.ndarray]:
    """Sound speed and density, with the skin ending at 16% of the depth and the fat at 45%."""
    depth, *others = np.indices(shape)
    across = 2 * np.pi * others[-1] / shape[-1]
    # In a volume, each wave runs in a direction of its own.
    aside = 2 * np.pi * others[0] / shape[1] if len(shape) == 3 else 0.0
    skin_floor = 0.16 + wavy * 0.04 * np.sin(2.3 * across + 1.1 * aside + 0.7)
    long_wave = 0.08 * np.sin(1.2 * across - 0.8 * aside + 2.1)
    fat_floor = 0.45 + wavy * (long_wave + 0.03 * np.sin(3.1 * across + aside))
    below_skin, below_fat = (
        np.clip(depth - floor * shape[0] + 0.5, 0, 1) for floor in (skin_floor, fat_floor)
    )
    return {
        name: skin + (fat - skin) * below_skin + (muscle - fat) * below_fat
        for name, skin, fat, muscle in zip(MEDIUM_KEYS, SKIN, FAT, MUSCLE, strict=True)
    }


def _inclusion(shape: Shape, rng: np.random.Generator) -> np.ndarray:
    """How far each pixel lies inside a random ellipse, in pixels, near its edge."""
    row, column = rng.uniform([0.15, 0.1], [0.75, 0.9]) * shape
    radii = rng.uniform(0.05, 0.15, 2) * min(shape)
    offsets = np.arange(shape[0])[:, None] - row + 1j * (np.arange(shape[1]) - column)
    turned = offsets * np.exp(1j * rng.uniform(0, np.pi))
    return np.asarray(1 - np.hypot(turned.real / radii[0], turned.imag / radii[1])) * radii.min()


def layered_medium(shape: Shape, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Maps of sound speed and density. A larger shape draws the same anatomy on more pixels."""
    depth, across = np.arange(shape[0])[:, None], 2 * np.pi * np.arange(shape[1]) / shape[1]
    maps = np.ones((*shape, 2)) * (SKIN + rng.uniform(-SPREAD, SPREAD))

    def paint(inside: np.ndarray, tissue: np.ndarray) -> None:
        maps[:] += (tissue - maps) * np.clip(inside + 0.5, 0, 1)[:, :, None]

    for tissue, level, heights in TOPS:
        waves = np.sin(np.outer(across, rng.uniform(*CYCLES)) + rng.uniform(0, 2 * np.pi, 2))
        top = rng.uniform(*level) + waves @ rng.uniform(0, heights)
        paint(depth - top * shape[0], tissue + rng.uniform(-SPREAD, SPREAD))
    for _ in range(rng.integers(MAX_INCLUSIONS + 1)):
        paint(_inclusion(shape, rng), rng.uniform(*INCLUSION))
    return dict(zip(MEDIUM_KEYS, np.moveaxis(maps, -1, 0).astype(np.float32), strict=True))


def traits(medium: Medium) -> dict[str, tuple[float, float]]:
    """The least and the most of what tells one family of media from another."""
    speed, density = medium.maps(medium.shape or (2, 2))
    impedance = np.log(speed * density)
    # The share that each edge reflects, added up over a column's depth and a row's width.
    edges = (np.abs(np.diff(impedance, axis=axis)).sum(axis) for axis in range(impedance.ndim))
    echoes = sum(edge.mean() / 2 for edge in edges)
    return {
        "sound speed": (float(speed.min()), float(speed.max())),
        "density": (float(density.min()), float(density.max())),
        "sum of reflections": (0.0, float(echoes)),
    }


def ranges_of(media: Iterable[Mapping[str, np.ndarray]]) -> dict[str, tuple[float, float]]:
    found = [traits(Medium(maps["sound_speed"], maps["density"])) for maps in media]
    spans = {name: np.array([each[name] for each in found]) for name in found[0]}
    return {name: (float(values.min()), float(values.max())) for name, values in spans.items()}


def traits_outside(medium: Medium, ranges: Mapping[str, tuple[float, float]]) -> list[str]:
    """Each trait that lies clearly outside its range, in words."""
    found = []
    for name, (least, most) in traits(medium).items():
        low, high = ranges.get(name, (least, most))
        margin = FAMILIAR_MARGIN * (high - low) + ROUNDING * high
        if least < low - margin or most > high + margin:
            value = least if least < low - margin else most
            found.append(f"a {name} of {value:.4g}, where training had {low:.4g} to {high:.4g}")
    return found
