"""A layered medium: skin over fat over muscle."""

import numpy as np

from opcorr.operators.base import Shape

# Sound speed in m/s and density in kg/m³, typical of the values published for human tissue.
SKIN = (1624.0, 1109.0)
FAT = (1440.0, 911.0)
MUSCLE = (1588.0, 1090.0)


def tissue_maps(shape: Shape, wavy: bool) -> dict[str, np.ndarray]:
    """Sound speed and density, with the skin ending at 16% of the depth and the fat at 45%."""
    depth = np.arange(shape[0])[:, None]
    across = 2 * np.pi * np.arange(shape[1]) / shape[1]
    skin_floor = 0.16 + wavy * 0.04 * np.sin(2.3 * across + 0.7)
    fat_floor = 0.45 + wavy * (0.08 * np.sin(1.2 * across + 2.1) + 0.03 * np.sin(3.1 * across))
    below_skin, below_fat = (
        np.clip(depth - floor * shape[0] + 0.5, 0, 1) for floor in (skin_floor, fat_floor)
    )
    return {
        name: skin + (fat - skin) * below_skin + (muscle - fat) * below_fat
        for name, skin, fat, muscle in zip(
            ("sound_speed", "density"), SKIN, FAT, MUSCLE, strict=True
        )
    }
