"""What a stage is given: its rule's settings, its checked inputs and a place for its output."""

import json
import logging
import math
import sys
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
from pydantic import BaseModel, Field

from opcorr.config.settings import DataSet
from opcorr.errors import InputError, Unavailable
from opcorr.gpu.sharing import own_gpu
from opcorr.io import records
from opcorr.io.atomic import drafting
from opcorr.io.clearing import clear, keep, outdated, set_aside
from opcorr.io.ownership import checksums, mark
from opcorr.io.records import Record
from opcorr.io.schemas import Findings, LeftOut
from opcorr.io.tensor_files import save_arrays
from opcorr.runtime import STATE, choose_device, describe_device, progress
from opcorr.stages.slices import Contents, Wildcards, by_last_name, partial_config

if TYPE_CHECKING:
    import torch

    from opcorr.io.stores import Arrays, Dimensions, Store, StoreWriter

log = logging.getLogger(__name__)

STORED = (".zarr", ".safetensors")
Found = TypeVar("Found", bound=Findings)


class JobSpec(BaseModel):
    """What the plan tells a job."""

    root: Path
    output: Path
    fingerprint: str
    wildcards: Wildcards
    inputs: dict[str, list[tuple[Path, str]]]  # each with any fingerprint that it must have
    settings: dict[str, Any] = {}  # by dotted key
    complex_images: bool = False
    later_rounds: int = 0  # that share a surrogate's budget
    files: Contents | tuple[()] | None = None
    headlines: dict[Path, str] = {}
    device: str = "cpu"
    memory_mb: float = math.inf  # an estimate, by which jobs share a GPU

    @property
    def name(self) -> str:
        return str(self.output.relative_to(self.root))


class Cost(NamedTuple):
    seconds: float
    accurate_calls: int


class Lineage(Findings):
    """What a record tells of its job and of all jobs behind it."""

    costs: dict[str, Cost] = Field(default_factory=dict)  # by output


class Task:
    def __init__(self, stage: str, spec: JobSpec) -> None:
        self.stage, self.spec = stage, spec
        self.output, self.wildcards = spec.output, spec.wildcards
        # It holds the keys that the rule depends on, and no others.
        self.config = partial_config(spec.settings, spec.wildcards)
        self.inputs = {name: [path for path, _ in files] for name, files in spec.inputs.items()}
        self.computed_on = "cpu"
        self.accurate_calls: Callable[[], int] = lambda: 0
        self.began = time.perf_counter()
        self._records: dict[Path, Record] = {}

    def run(self) -> None:
        # Snakemake has no hook for the start of a workflow that is used as a module.
        set_aside(self.spec.headlines, self.spec.root)
        for path, fingerprint in (file for files in self.spec.inputs.values() for file in files):
            if fingerprint:
                self._records[path] = records.read_record(path)
            if fingerprint and records.made_with(path) != fingerprint:
                raise InputError(
                    f"{path} was made with other settings or code. Did they change while the "
                    "workflow ran? Start it again."
                )
        module = import_module(f"opcorr.stages.{'join' if 'parts' in self.inputs else self.stage}")
        self.began = time.perf_counter()
        try:
            for record in self._records.values() if self.output.suffix in STORED else ():
                if reason := record.get("left_out"):
                    raise Unavailable(reason)
            numerics = sys.modules.get("opcorr.numerics")  # a job without operators needs no torch
            with numerics.computing() if numerics else nullcontext():
                module.run(self)
        except Unavailable as lack:
            self._leave_out(lack)
        if self.output.suffix in STORED:
            mark(self.output, checksums(self.output))
        if self.output in self.spec.headlines:
            clear(outdated(self.output), self.spec.root)

    def _leave_out(self, lack: Unavailable) -> None:
        """Write only the reason. The jobs that follow pass it on, as far as the summary."""
        log.info("left out, as %s", lack)
        findings = LeftOut(left_out=str(lack))
        if self.output.suffix == ".safetensors":
            save_arrays(self.output, {}, self.record(findings))
        elif self.output.suffix == ".zarr":
            with self.writing_store({}, findings):
                pass
        else:
            raise lack

    @property
    def dataset(self) -> DataSet:
        return self.config.data.sets[self.wildcards.dataset]

    def open_device(self) -> "torch.device":
        """The device to compute on. Waiting for a share of a GPU is no cost."""

        def claim() -> int:
            asked = time.perf_counter()
            # A time means little if other jobs have used the card meanwhile.
            index = own_gpu(math.inf if self.stage == "timing" else self.spec.memory_mb, STATE)
            self.began += time.perf_counter() - asked
            return index

        device = choose_device(self.spec.device, claim)
        self.computed_on = describe_device(device)
        log.info("computing on %s", self.computed_on)
        return device

    def path(self, name: str) -> Path:
        return self.inputs[name][0]

    def stores(self, name: str) -> list["Store"]:
        from opcorr.io.stores import Store  # jobs that read none need not wait for zarr

        return [Store(path) for path in self.inputs.get(name, [])]

    def finished(self, name: str) -> list["Store"]:
        """The stores of an input, without those that were left out."""
        return [store for store in self.stores(name) if "left_out" not in store.record]

    def store(self, name: str) -> "Store":
        return self.stores(name)[0]

    def found(self, name: str, kind: type[Found]) -> Found:
        """What the job behind an input recorded."""
        return kind.model_validate(self._records[self.path(name)])

    def rng(self, *purpose: int | str) -> np.random.Generator:
        """A stream of its own for each seed, data set and purpose."""
        keys = (self.wildcards.seed, self.wildcards.dataset, *purpose)
        numbers = [zlib.crc32(key.encode()) if isinstance(key, str) else key for key in keys]
        return np.random.default_rng(numbers)

    def costs(self) -> dict[str, Cost]:
        """Of this job and of all jobs behind it."""
        behind = map(Lineage.model_validate, self._records.values())
        costs = {name: cost for job in behind for name, cost in job.costs.items()}
        own = Cost(round(time.perf_counter() - self.began, 3), self.accurate_calls())
        return costs | {self.spec.name: own}

    def record(self, findings: Findings | None = None) -> Record:
        found = findings.model_dump(mode="json", by_alias=True) if findings else {}
        settings = by_last_name(self.spec.settings, self.wildcards) | found.get("settings", {})
        return {
            "kind": self.stage,
            "costs": self.costs(),
            "fingerprint": self.spec.fingerprint,
            "device": self.computed_on,
            "shards": len(self.inputs.get("parts", [self.output])),
            **found,
            "settings": settings,
        }

    @contextmanager
    def writing_store(
        self, dimensions: "Dimensions", findings: Findings | None = None
    ) -> Iterator["StoreWriter"]:
        from opcorr.io.stores import write_store

        record: Record = {}
        with write_store(self.output, dimensions, record) as store:
            yield store
            record.update(self.record(findings))
            clear(self.output, self.spec.root)

    def write_blocks(
        self,
        count: int,
        block: Callable[[int], "Arrays"],
        dimensions: "Dimensions",
        findings: Findings | None = None,
    ) -> None:
        """Write this job's share of `count` blocks. Blocks never depend on how they are shared."""
        shard, shards = self.wildcards.shard, self.wildcards.shards
        mine = range(shard * count // shards, (shard + 1) * count // shards)
        with self.writing_store(dimensions, findings) as store:
            store.extend(map(block, progress(mine, self.stage)))

    @contextmanager
    def writing_file(self) -> Iterator[Path]:
        """For a file or a folder that cannot hold its own record. The record is there first."""
        with drafting(self.output) as draft:
            yield draft
            clear(self.output, self.spec.root)
            record = records.stamped({"kind": self.stage, "fingerprint": self.spec.fingerprint})
            records.sidecar(self.output).write_text(json.dumps(record))
            mark(self.output, written := checksums(draft))
            for name in written:  # one by one, as a user's files may share the folder
                keep(place := self.output / name, self.spec.root)
                place.parent.mkdir(parents=True, exist_ok=True)
                (draft / name).replace(place)
