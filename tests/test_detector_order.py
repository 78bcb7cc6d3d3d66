"""The order of detectors decides which are left out of a fit, so rounding must not change it."""

import numpy as np
import pytest

from opcorr.acoustics.geometry.detectors import Detectors
from scanners import arc

ARRAYS = {
    "ring": arc(64, 0, 360),
    "odd ring": arc(45, 0, 360) + np.array([3e-3, -7e-3]),
    "arc across +lateral": arc(40, -100, 100),
    "arc across -lateral": arc(40, 45, 315),
    "two arcs": np.vstack([arc(20, 20, 160), arc(20, 200, 340)]),
    "diagonal line": np.outer(np.arange(32), [3e-4, -3e-4]),
}


@pytest.mark.parametrize("name", ARRAYS)
def test_neither_rounding_nor_wiring_changes_the_order(name):
    positions, rng = ARRAYS[name], np.random.default_rng(0)
    for _ in range(20):
        wiring = rng.permutation(len(positions))
        rounded = positions[wiring] + 1e-9 * rng.normal(size=positions.shape)
        assert wiring[Detectors(rounded).order()].tolist() == list(range(len(positions)))
