"""What a model's file holds."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from opcorr.io.ownership import writing
from opcorr.io.schemas import Export
from opcorr.io.tensor_files import Tensors, save_tensors, under


class Stored(NamedTuple):
    """The operators are code, and are not in it."""

    export: Export
    tensors: Tensors

    def by_name(self, prefix: str) -> dict[str, np.ndarray]:
        """Copies of the tensors under a prefix."""
        return {name: v.numpy().copy()[()] for name, v in under(prefix, self.tensors).items()}

    def save(self, path: str | Path, force: bool) -> None:
        record = self.export.model_dump(mode="json", by_alias=True)
        with writing(path, force) as draft:
            save_tensors(draft, self.tensors, record | {"kind": "export"})
