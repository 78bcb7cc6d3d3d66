"""What an instrument does to each frequency of a pulse, by a few named values.

Each value may come with leading axes, for several instruments at once.
"""

from collections.abc import Mapping

import numpy as np

BENDS, BEND_WIDTH = 0.7 / 2 ** np.arange(8), 0.6  # as shares of the band's upper edge; in octaves

LEAST_DAMPING = 0.65  # less would ring, and a prior likes any frequency that is made louder

Values = Mapping[str, np.ndarray]


def log_filter(frequencies: np.ndarray, high: float, values: Values) -> np.ndarray:
    """The logarithm of a high-pass filter's gain, with gentle `bends` of phase an octave apart.

    The filter is of second order, and much `damping` makes it one of first. An analogue one has a
    `lead` of 1. One that was run forwards and backwards has 0, and leaves the phase alone.
    """
    corner, damping, lead = (values[name][..., None] for name in ("corner", "damping", "lead"))
    ratio = corner / (1j * frequencies.clip(min=1.0))
    cut = -np.log(1 + 2 * (LEAST_DAMPING + np.exp(damping)) * ratio + ratio**2)
    octaves = np.log2(frequencies / (high * BENDS[:, None]) + 1e-9)
    bent = values["bends"] @ np.exp(-0.5 * (octaves / BEND_WIDTH) ** 2)
    return np.asarray(cut.real + 1j * (lead * cut.imag + bent))
