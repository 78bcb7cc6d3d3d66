"""Models and checkpoints as safetensors files, with a record and a checksum."""

import json
import zlib
from collections.abc import Mapping
from pathlib import Path

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file, save
from torch import Tensor

from opcorr.errors import InputError
from opcorr.io.atomic import replacing
from opcorr.io.records import Record, read_record, stamped

Tensors = dict[str, Tensor]


def _checksum(tensors: Mapping[str, Tensor]) -> int:
    total = 0
    for name in sorted(tensors):
        total = zlib.crc32(tensors[name].reshape(-1).view(torch.uint8).numpy().data, total)
    return total


def save_tensors(path: Path, tensors: Mapping[str, Tensor], record: Record) -> None:
    plain = {name: value.detach().cpu().contiguous() for name, value in tensors.items()}
    header = json.dumps(stamped({**record, "checksum": _checksum(plain)}))
    with replacing(path) as partial:
        partial.write_bytes(save(plain, metadata={"opcorr": header}))


def load_tensors(path: Path) -> tuple[Tensors, Record]:
    record = read_record(path)
    try:
        tensors = load_file(path)
    except (SafetensorError, OSError) as error:
        raise InputError(f"{path} is damaged or not a model: {error}") from error
    if _checksum(tensors) != record.get("checksum"):
        raise InputError(f"{path} is damaged: its checksum does not match")
    return tensors, record


def nest(prefix: str, tensors: Mapping[str, Tensor]) -> Tensors:
    return {f"{prefix}/{name}": value for name, value in tensors.items()}


def under(prefix: str, tensors: Mapping[str, Tensor]) -> Tensors:
    """The tensors that `nest` put under a prefix."""
    start = f"{prefix}/"
    return {name.removeprefix(start): v for name, v in tensors.items() if name.startswith(start)}
