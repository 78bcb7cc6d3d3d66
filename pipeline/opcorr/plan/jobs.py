"""One job, as its rule declares it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from opcorr.io.records import made_with
from opcorr.plan.fingerprints import code_of, digest, remembered_hashes


@dataclass(frozen=True, eq=False)
class Job:
    """A stage sees nothing but its rule's params and inputs, so nothing else makes it stale."""

    stage: str
    output: Path
    wildcards: Mapping[str, str]
    params: Mapping[str, Any]
    inputs: Mapping[str, list["Job | Path"]]  # a path is a file that no stage makes

    @cached_property
    def fingerprint(self) -> str:
        """Changes with the job's params, its code, or anything upstream."""
        upstream = {
            name: [n.fingerprint if isinstance(n, Job) else remembered_hashes([n]) for n in needed]
            for name, needed in self.inputs.items()
        }
        code = code_of(f"opcorr.stages.{self.stage}", "opcorr.stages.__main__")
        return digest([self.wildcards, self.params, code, upstream])

    @property
    def is_current(self) -> bool:
        return made_with(self.output) == self.fingerprint

    def orders(self, root: Path, parts: list["Job"]) -> dict[str, Any]:
        """All that the stage gets to know, as `stages.task.Orders`. It joins any `parts`."""
        inputs = {
            name: [(n.output, n.fingerprint) if isinstance(n, Job) else (n, None) for n in needed]
            for name, needed in ({"parts": parts} if parts else self.inputs).items()
        }
        return {
            "root": root,
            "output": self.output,
            "fingerprint": self.fingerprint,
            "wildcards": self.wildcards,
            "inputs": inputs,
            **self.params,
        }
