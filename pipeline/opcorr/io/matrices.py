"""Reading an operator's matrix."""

from pathlib import Path
from typing import Any

import scipy.io
import scipy.sparse

from opcorr.errors import InputError
from opcorr.io.containers import choose_array, is_hdf5, list_arrays, reading


def read_matrix(path: Path) -> Any:
    """A dense array, or a sparse one from `save_npz`, MATLAB v5 or Matrix Market."""
    suffix = path.suffix.lower()
    with reading(path):
        if suffix == ".mtx":
            return scipy.io.mmread(path)
        if suffix == ".mat" and not is_hdf5(path):
            sparse = [name for name, _, kind in scipy.io.whosmat(path) if kind == "sparse"]
            if len(sparse) > 1:
                raise InputError(f"{path} holds several sparse matrices: {', '.join(sparse)}")
            if sparse:
                return scipy.io.loadmat(path, variable_names=sparse)[sparse[0]]
        entries = list_arrays(path)
        if suffix == ".npz" and {"data", "shape"} <= set(entries):
            return scipy.sparse.load_npz(path)
    return choose_array(path, entries, None).load()
