"""Reading an operator's matrix."""

from pathlib import Path
from typing import Any

import scipy.io
import scipy.sparse

from opcorr.io.containers import choose_array, list_arrays
from opcorr.io.entries import reading


def read_matrix(path: Path) -> Any:
    """A dense array, or a sparse one from `save_npz`, MATLAB or Matrix Market."""
    with reading(path):
        if path.suffix.lower() == ".mtx":
            return scipy.io.mmread(path)
        entries = list_arrays(path, row_labels=False)
        if path.suffix.lower() == ".npz" and {"data", "shape"} <= set(entries):
            return scipy.sparse.load_npz(path)
    entry = choose_array(path, entries, None, lambda entry: 2 if entry.sparse else 1)
    return entry.sparse() if entry.sparse else entry.load()
