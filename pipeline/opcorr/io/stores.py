"""Zarr v3 stores: arrays that share a batch axis, with a record and checksums."""

import itertools
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec

from opcorr.errors import InputError
from opcorr.io.atomic import replacing
from opcorr.io.records import Record, read_record, stamped

COMPRESSORS = (BloscCodec(cname="zstd", clevel=1, shuffle="shuffle"), Crc32cCodec())

Arrays = Mapping[str, np.ndarray]
Dimensions = Mapping[str, tuple[str, ...]]


class StoreWriter:
    """Appends blocks along each array's first axis. The first block sets the chunk size."""

    def __init__(self, path: Path, dimensions: Dimensions) -> None:
        self.group = zarr.open_group(path, mode="w", zarr_format=3)
        self.dimensions = dimensions
        self.arrays: dict[str, zarr.Array[Any]] = {}

    def append(self, block: Arrays) -> None:
        for name, values in block.items():
            if name not in self.arrays:
                self.arrays[name] = self.group.create_array(
                    name,
                    shape=(0, *values.shape[1:]),
                    chunks=values.shape,
                    dtype=values.dtype,
                    dimension_names=self.dimensions[name],
                    compressors=COMPRESSORS,
                    # Every chunk is written, so a missing one is damage and never zeros.
                    config={"write_empty_chunks": True},
                )
            self.arrays[name].append(values)

    def extend(self, blocks: Iterable[Arrays]) -> None:
        for block in blocks:
            self.append(block)


@contextmanager
def write_store(path: Path, dimensions: Dimensions, record: Record) -> Iterator[StoreWriter]:
    """The store appears when the block ends, with `record` as it stands by then."""
    with replacing(path) as partial:
        writer = StoreWriter(partial, dimensions)
        yield writer
        writer.group.attrs.update(stamped({**record, "arrays": sorted(writer.arrays)}))
        with warnings.catch_warnings(action="ignore"):  # consolidation is not yet in the v3 spec
            zarr.consolidate_metadata(str(partial))
        Store(partial)


class Store:
    """A store opened for reading, after checking that all of it is there."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.record = read_record(path)
        with self._reading():
            self.arrays = {n: zarr.open_array(path / n, mode="r") for n in self.record["arrays"]}
        for name, array in self.arrays.items():
            for index in itertools.product(*map(range, array.cdata_shape)):
                chunk = Path(name, "c", *map(str, index))
                if not (path / chunk).is_file():
                    raise self._damaged(f"chunk {chunk} is missing")

    def _damaged(self, cause: str) -> InputError:
        return InputError(f"{self.path} is damaged: {cause}. Delete it to have it made again.")

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError, RuntimeError, KeyError, TypeError) as error:
            raise self._damaged(str(error).split(".")[0]) from error

    def __contains__(self, name: str) -> bool:
        return name in self.arrays

    def __len__(self) -> int:
        return int(next(iter(self.arrays.values())).shape[0])

    def read(self, name: str, start: int = 0, stop: int | None = None) -> np.ndarray:
        with self._reading():
            return np.asarray(self.arrays[name][start:stop])

    def blocks(self, *names: str) -> Iterator[dict[str, np.ndarray]]:
        """The named arrays, or all of them, a chunk at a time."""
        names = names or tuple(self.arrays)
        size = self.arrays[names[0]].chunks[0]
        for start in range(0, self.arrays[names[0]].shape[0], size):
            yield {name: self.read(name, start, start + size) for name in names}
