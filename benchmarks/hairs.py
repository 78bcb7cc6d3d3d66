"""Scoring an image of the hair phantom that docs/your-data.md describes."""

from typing import NamedTuple

import numpy as np
from scipy.signal import peak_widths
from scipy.spatial import KDTree

# In mm, as delay-and-sum places them: four rows of ten, from the shallowest.
LATERAL = [
    [-21.6, -16.8, -12.2, -7.4, -2.8, 2.1, 6.8, 11.5, 16.4, 21.2],
    [-21.5, -16.8, -12.0, -7.3, -2.6, 2.1, 7.0, 11.8, 16.5, 21.4],
    [-21.4, -17.4, -11.9, -7.1, -2.5, 2.4, 7.3, 12.0, 16.8, 21.6],
    [-21.5, -16.6, -11.8, -7.1, -2.3, 2.4, 7.4, 12.1, 17.0, 21.9],
]
DEPTH = [
    [10.05, 10.15, 10.10, 10.10, 10.20, 10.05, 10.05, 9.95, 9.85, 9.85],
    [17.00, 17.00, 16.95, 16.95, 17.10, 17.05, 16.80, 16.75, 16.65, 16.55],
    [24.00, 23.45, 23.95, 23.85, 23.85, 23.70, 23.60, 23.60, 23.35, 23.25],
    [30.75, 30.80, 30.70, 30.65, 30.65, 30.60, 30.35, 30.25, 30.05, 29.95],
]
HAIRS = np.column_stack([np.ravel(DEPTH), np.ravel(LATERAL)])
OWN, AROUND = 1.0, 2.4  # mm: how far a hair's own image reaches, and half the way to the next


class Score(NamedTuple):
    found: int  # hairs on which the brightest pixel around them lies
    energy: float  # the share that lies on hairs
    width: float  # mm across, at half height: the median of the shallowest row


def score(image: np.ndarray, depth: np.ndarray, lateral: np.ndarray) -> Score:
    """`depth` and `lateral` are the pixels' centres, in m."""
    pixels = 1e3 * np.stack(np.meshgrid(depth, lateral, indexing="ij"), axis=-1)
    distance, nearest = KDTree(HAIRS).query(pixels)
    cells = ((nearest == hair) & (distance < AROUND) for hair in range(len(HAIRS)))
    peaks = [np.unravel_index(np.where(c, image, -np.inf).argmax(), image.shape) for c in cells]
    widths = [peak_widths(image[row], [column])[0][0] for row, column in peaks[: len(DEPTH[0])]]
    return Score(
        sum(bool(distance[peak] < OWN) for peak in peaks),
        float(np.square(image[distance < OWN]).sum() / np.square(image).sum()),
        float(np.median(widths) * 1e3 * abs(lateral[1] - lateral[0])),
    )
