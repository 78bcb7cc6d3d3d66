"""Whether a sensor mask lists its points by columns, as MATLAB does, or by rows."""

import logging

import numpy as np

from opcorr.acoustics.geometry.detectors import Detectors
from opcorr.io.frames import Frames, Shot

log = logging.getLogger(__name__)

CLEARLY = 0.8  # of the other order's differences between neighbours


def _roughness(record: np.ndarray, points: np.ndarray) -> float:
    neighbours = Detectors(points * 1e-5).neighbours(3)[:, 1:]
    return float(np.square(record[:, neighbours] - record[:, :, None]).sum())


def in_order(by_columns: np.ndarray, frames: Frames, given: str | None) -> np.ndarray:
    """Points [n, axis] in the order of the data: that in which neighbours hear alike."""
    orders = {"columns": by_columns, "rows": by_columns[np.lexsort(by_columns.T[::-1])]}
    if given or np.array_equal(by_columns, orders["rows"]):
        return orders[given or "columns"]
    first = (frames.read(Shot(n, 0)) for n in range(min(3, frames.size("frame"))))
    record = max(first, key=np.ptp)
    record = (record - np.median(record, axis=0)) / (np.ptp(record) or 1.0)
    roughness = {name: _roughness(record, points) for name, points in orders.items()}
    best = min(roughness, key=roughness.__getitem__)
    if roughness[best] < CLEARLY * max(roughness.values()):
        log.info("the mask's points are listed by %s, as neighbouring channels then agree", best)
        return orders[best]
    if frames.entry.path.suffix.lower() == ".mat":
        log.info("the mask's points are taken by columns, as in MATLAB (assumed)")
    else:
        log.warning(
            "warning: the data do not show the order of the mask's points, so the image may be "
            "transposed. Columns are assumed, as in MATLAB; for k-wave-python's rows, give "
            "--mask-order rows."
        )
    return by_columns
