"""Which values and grids can be meant, and can be computed with."""

import math
from collections.abc import Sequence

from opcorr.config.fields import MAX_VOXELS, Shape, sides

MAX_BLOCK_ENTRIES = 2**28  # 1 GB of float32
MAX_PLANE_ENTRIES = 2**29
MAX_PAIRS = 2**35  # of voxel and detector: some ten seconds for each application
MAX_COURANT = 8.0
# The models of absorption hold only where a wave loses little in one wavelength.
WEAK_LOSS = {
    "absorption": (0.0, 10.0, " dB/cm at 1 MHz", "0.3 to 1"),
    "absorption_power": (0.5, 2.0, "", "1 to 1.5"),
}
# Wide enough for any real set-up, narrow enough to catch mm, µs and g/cm³.
PLAUSIBLE = {
    "dx": (1e-7, 5e-3, "m", "mm or µm"),
    "dt": (1e-12, 1e-5, "s", "µs or ns"),
    "sound_speed": (100.0, 1e4, "m/s", "mm/µs or mm/s"),
    "density": (10.0, 25e3, "kg/m³", "g/cm³"),
}


def unit_problem(quantity: str, value: float) -> str | None:
    """Why a physical value cannot be in SI units, if it cannot."""
    if quantity == "t0":
        return None if abs(value) < 1e-3 else f"{value:g} is not in s; it looks like µs or samples"
    if quantity in WEAK_LOSS:
        low, high, unit, usual = WEAK_LOSS[quantity]
        problem = f"{value:g} is not from {low:g} to {high:g}{unit}; soft tissue has {usual}"
        return None if low <= value <= high else problem
    low, high, unit, others = PLAUSIBLE[quantity]
    if not math.isfinite(value) or value <= 0:
        return f"{value:g} is not a positive, finite value in {unit}"
    if not low <= value <= high:
        return f"{value:g} is outside {low:g} to {high:g} {unit}; it looks like {others}"
    return None


def courant_problem(courant: float) -> str | None:
    if 0.005 <= courant <= MAX_COURANT:
        return None
    return (
        f"sound travels {courant:.3g} pixels between samples, outside 0.005 to "
        f"{MAX_COURANT:g}; check the units of dx, dt and the sound speed"
    )


def volume_problem(shape: Shape, detectors: int = 0) -> str | None:
    """Why a volume is too large, if it is: in itself, or to follow rays to so many detectors."""
    voxels = math.prod(shape) if len(shape) == 3 else 0
    if voxels > MAX_VOXELS:
        return f"{sides(shape)} voxels are past the limit of {MAX_VOXELS:,}"
    if voxels * detectors > MAX_PAIRS:
        return (
            f"{sides(shape)} voxels and {detectors} detectors make {voxels * detectors:.2g} pairs, "
            f"past the limit of {MAX_PAIRS:.2g}"
        )
    return None


def block_entries(
    shape: Sequence[float], samples: float, reach: float, widths: Sequence[float] = ()
) -> float:
    """The size of a block operator. `reach` and a `Grid`'s `widths` are in pixels."""
    depth, *across = shape
    widths = widths or [1.0] * len(across)
    counts = [(size + reach / width) / 2 for size, width in zip(across, widths, strict=True)]
    blocks = math.prod(counts)
    if len(widths) == 2 and widths[0] == widths[1]:
        # A wavenumber and its mirror image in the diagonal may share a block.
        blocks = min(blocks, max(counts) ** 2 / 2)
    return blocks * samples * depth


def grid_problem(
    shape: Shape, samples: int, courant: float, widths: Sequence[float] = ()
) -> str | None:
    """Why no block operator can be built for a grid, if none can."""
    if problem := courant_problem(courant) or volume_problem(shape):
        return problem
    entries = block_entries(shape, samples, samples * courant, widths)
    if entries > (limit := MAX_BLOCK_ENTRIES if len(shape) == 2 else MAX_PLANE_ENTRIES):
        return (
            f"{sides(shape)} pixels and {samples} samples need a {entries * 4e-9:.1f} GB "
            f"operator, past the limit of {limit * 4e-9:.1f} GB"
        )
    return None
