"""A confocal microscope whose spherical aberration grows with depth, against one fixed blur."""

import numpy as np
from scipy import fft
from scipy.signal import fftconvolve

WAVELENGTH, APERTURE, OIL, WATER = 0.52, 1.2, 1.515, 1.33  # the first in µm
PIXEL, PLANE, REACH = 0.06, 0.6, (2, 10, 10)  # in µm, in µm, and in voxels either way


def point_spread(depth):
    """By scalar diffraction, for a point so many planes below the cover slip."""
    sine = WAVELENGTH * np.hypot(*np.meshgrid(*[fft.fftfreq(64, PIXEL)] * 2))
    in_oil, in_water = (np.sqrt(np.maximum(index**2 - sine**2, 0)) for index in (OIL, WATER))
    pupil, mismatch = sine <= APERTURE, in_water - in_oil
    # The part of the mismatch that only moves the focus is taken off.
    mismatch -= np.polyval(np.polyfit(in_oil[pupil], mismatch[pupil], 1), in_oil)
    paths = PLANE * (
        np.arange(-REACH[0], REACH[0] + 1)[:, None, None] * in_oil + 3 * depth * mismatch
    )
    field = fft.fftshift(fft.ifft2(pupil * np.exp(2j * np.pi * paths / WAVELENGTH)), (1, 2))
    spread = np.abs(field[:, 32 - REACH[1] : 33 + REACH[1], 32 - REACH[2] : 33 + REACH[2]]) ** 4
    return (0.95**depth * spread / spread.sum()).astype(np.float32)


def strata(shape, count):
    """Blurs at `count` depths, between which each plane interpolates."""
    planes, depths = np.arange(shape[0]), np.linspace(0, shape[0] - 1, count)
    shares = [np.interp(planes, depths, row).astype("f4")[:, None, None] for row in np.eye(count)]
    parts = list(zip(shares, map(point_spread, depths), strict=True))
    return (
        lambda x: sum(fftconvolve(share * x, blur, "same") for share, blur in parts),
        lambda y: sum(share * fftconvolve(y, np.flip(blur), "same") for share, blur in parts),
    )


def every_plane(shape):
    return strata(shape, shape[0])


def one_blur(shape):
    """That of the cover slip, where beads are measured."""
    sides = list(zip(shape, REACH, strict=True))
    padded = [fft.next_fast_len(size + reach, True) for size, reach in sides]
    blur = np.zeros(padded, np.float32)
    blur[np.ix_(*(np.arange(-reach, reach + 1) for reach in REACH))] = point_spread(0)
    spectrum, inside = fft.rfftn(blur), tuple(map(slice, shape))
    return tuple(
        lambda x, gain=gain: fft.irfftn(fft.rfftn(x, padded) * gain, padded)[inside]
        for gain in (spectrum, spectrum.conj())
    )


def three_strata(shape):
    """The specialist's fix, which needs the blur's formula."""
    return strata(shape, 3)
