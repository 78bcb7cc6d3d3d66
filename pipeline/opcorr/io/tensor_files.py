"""Models and checkpoints as safetensors files, with a record and a checksum."""

import json
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import load_file, save

from opcorr.errors import InputError
from opcorr.io.atomic import replacing
from opcorr.io.records import Record, read_record, stamped

if TYPE_CHECKING:
    from torch import Tensor

Tensors = dict[str, "Tensor"]
Value = TypeVar("Value")


def _checksum(arrays: Mapping[str, np.ndarray]) -> int:
    total = 0
    for name in sorted(arrays):
        total = zlib.crc32(arrays[name].reshape(-1).view(np.uint8).data, total)
    return total


def save_arrays(path: Path, arrays: Mapping[str, np.ndarray], record: Record) -> None:
    plain = {name: np.asarray(values, order="C") for name, values in arrays.items()}
    header = json.dumps(stamped({**record, "checksum": _checksum(plain)}))
    with replacing(path) as partial:
        partial.write_bytes(save(plain, metadata={"opcorr": header}))


def load_arrays(path: Path) -> tuple[dict[str, np.ndarray], Record]:
    record = read_record(path)
    try:
        arrays = load_file(path)
    except (SafetensorError, OSError, TypeError) as error:
        raise InputError(f"{path} is damaged or not a model: {error}") from error
    if _checksum(arrays) != record.get("checksum"):
        raise InputError(f"{path} is damaged: its checksum does not match")
    return arrays, record


def as_tensors(arrays: Mapping[str, np.ndarray]) -> Tensors:
    import torch  # a job that only copies arrays need not wait for it

    return {name: torch.from_numpy(values) for name, values in arrays.items()}


def save_tensors(path: Path, tensors: Mapping[str, "Tensor"], record: Record) -> None:
    save_arrays(path, {name: v.detach().cpu().numpy() for name, v in tensors.items()}, record)


def load_tensors(path: Path) -> tuple[Tensors, Record]:
    arrays, record = load_arrays(path)
    return as_tensors(arrays), record


def nest(prefix: str, tensors: Mapping[str, Value]) -> dict[str, Value]:
    return {f"{prefix}/{name}": value for name, value in tensors.items()}


def under(prefix: str, tensors: Mapping[str, Value]) -> dict[str, Value]:
    """The tensors that `nest` put under a prefix."""
    start = f"{prefix}/"
    return {name.removeprefix(start): v for name, v in tensors.items() if name.startswith(start)}
