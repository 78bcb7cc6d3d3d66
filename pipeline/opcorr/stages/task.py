"""What a stage is given: its settings, its checked inputs and a place for its output."""

import json
import logging
import time
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from opcorr.errors import InputError
from opcorr.io.atomic import replacing
from opcorr.io.records import Record, read_record, sidecar, stamped
from opcorr.io.stores import Arrays, Dimensions, Store, StoreWriter, write_store
from opcorr.progress import progress
from opcorr.runtime import choose_device, describe_device, own_gpu

if TYPE_CHECKING:
    import torch

log = logging.getLogger(__name__)


class Task:
    def __init__(self, spec: Mapping[str, Any], device: str) -> None:
        self.spec, self.device = spec, device
        self.settings: dict[str, Any] = spec["settings"]
        self.output = Path(spec["root"], spec["name"])
        self.inputs = {name: Path(spec["root"], path) for name, (path, _) in spec["inputs"].items()}
        self.records = {name: read_record(path) for name, path in self.inputs.items()}
        for name, (_, fingerprint) in spec["inputs"].items():
            if self.records[name].get("fingerprint") != fingerprint:
                raise InputError(
                    f"{self.inputs[name]} was made with other settings or code. Did they change "
                    "while the workflow ran? Start it again."
                )
        self.computed_on = "cpu"
        self.began = time.perf_counter()
        self.accurate_calls: Callable[[], int] = lambda: 0

    def open_device(self) -> "torch.device":
        """The device to compute on. A GPU is this job's alone, and waiting for it is no cost."""
        device = choose_device(self.device)
        if device.type == "cuda":
            asked = time.perf_counter()
            device = own_gpu(Path(".snakemake", "opcorr"))
            self.began += time.perf_counter() - asked
        self.computed_on = describe_device(device)
        log.info("computing on %s", self.computed_on)
        return device

    def store(self, name: str) -> Store:
        return Store(self.inputs[name])

    def named(self, prefix: str) -> list[str]:
        return sorted(name for name in self.inputs if name.startswith(prefix))

    def rng(self, *purpose: int | str) -> np.random.Generator:
        """A stream of its own for each seed, data set and purpose."""
        keys = (self.settings["seed"], self.settings["dataset"], *purpose)
        return np.random.default_rng(
            [zlib.crc32(k.encode()) if isinstance(k, str) else k for k in keys]
        )

    def record(self, **findings: Any) -> Record:
        """`costs` lists the seconds and accurate calls of this job and of all behind it."""
        costs = {
            name: cost for r in self.records.values() for name, cost in r.get("costs", {}).items()
        }
        costs[self.spec["name"]] = [
            round(time.perf_counter() - self.began, 3),
            self.accurate_calls(),
        ]
        identity = {"kind": self.spec["stage"], "fingerprint": self.spec["fingerprint"]}
        return {
            **identity,
            "settings": self.settings,
            "costs": costs,
            "device": self.computed_on,
            **findings,
        }

    @contextmanager
    def writing_store(self, dimensions: Dimensions, findings: Record) -> Iterator[StoreWriter]:
        record: Record = {}
        with write_store(self.output, dimensions, record) as store:
            yield store
            record.update(self.record(**findings))

    def write_blocks(
        self, count: int, block: Callable[[int], Arrays], dimensions: Dimensions, findings: Record
    ) -> None:
        """Write this job's share of `count` blocks. Blocks never depend on how they are shared."""
        shard, shards = self.settings.get("shard", (0, 1))
        mine = range(shard * count // shards, (shard + 1) * count // shards)
        with self.writing_store(dimensions, {**findings, "shards": shards}) as store:
            store.extend(map(block, progress(mine, self.spec["stage"])))

    @contextmanager
    def writing_file(self) -> Iterator[Path]:
        """For an output that cannot hold its own record."""
        sidecar(self.output).unlink(missing_ok=True)
        with replacing(self.output) as partial:
            yield partial
        with replacing(sidecar(self.output)) as partial:
            record = {"kind": self.spec["stage"], "fingerprint": self.spec["fingerprint"]}
            partial.write_text(json.dumps(stamped(record)))
