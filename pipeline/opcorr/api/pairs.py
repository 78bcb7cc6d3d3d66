"""Building the operator pair that a run's settings name."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from opcorr.config.pair import PairSettings
from opcorr.config.references import is_matrix_file
from opcorr.config.registry import PAIRS, resolve
from opcorr.operators.base import Pair


def build_pair(settings: PairSettings, maps: Mapping[str, np.ndarray]) -> Pair:
    arrays = dict(maps)
    for key in ("accurate", "approximate"):
        if is_matrix_file(reference := getattr(settings, key) or ""):
            from opcorr.io.matrices import read_matrix

            arrays[key] = read_matrix(Path(reference).expanduser())
    pair: Pair = resolve(PAIRS[settings.pair])(settings, arrays)
    return pair
