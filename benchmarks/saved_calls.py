"""Saving a simulator's answers and finding them again, for a count of calls and ten times it."""

import tempfile
import time
from pathlib import Path

import numpy as np
import torch

from opcorr.operators.external import as_operator
from opcorr.operators.remembered import Remembered


def _seconds(count: int) -> tuple[float, float]:
    """Of processor time, to save so many calls and to read them back."""
    operator, images, taken = as_operator((np.copy, np.copy), (8, 8)), torch.rand(count, 8, 8), []
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(2):
            began = time.process_time()
            Remembered(operator, Path(folder))(images)
            taken.append(time.process_time() - began)
    return taken[0], taken[1]


if __name__ == "__main__":
    for name, few, many in zip(("saving", "finding"), _seconds(500), _seconds(5000), strict=True):
        print(f"{name:8} 500 calls {few:.2f} s, 5000 calls {many:.2f} s: {many / few:.1f} times")
