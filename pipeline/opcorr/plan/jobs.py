"""One job, as its rule declares it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from opcorr.io.records import made_with
from opcorr.plan.fingerprints import code_of, digest, remembered_hashes


@dataclass(frozen=True, eq=False)
class Job:
    """A stage sees nothing but its rule's params and inputs, so nothing else makes it stale."""

    output: Path
    stage: str = ""  # none for a file that no stage makes
    wildcards: Mapping[str, str] = field(default_factory=dict)
    params: Mapping[str, Any] = field(default_factory=dict)
    inputs: Mapping[str, list["Job"]] = field(default_factory=dict)

    @cached_property
    def fingerprint(self) -> str:
        """Changes with the job's params, its code, or anything upstream."""
        if not self.stage:
            return remembered_hashes([self.output])[0]
        upstream = {name: [job.fingerprint for job in jobs] for name, jobs in self.inputs.items()}
        code = code_of(f"opcorr.stages.{self.stage}", "opcorr.stages.__main__")
        return digest([self.wildcards, self.params, code, upstream])

    @property
    def is_current(self) -> bool:
        return made_with(self.output) == self.fingerprint

    def spec(self, root: Path, parts: list["Job"]) -> dict[str, Any]:
        """All that the stage gets to know, as `stages.task.JobSpec`. It joins any `parts`."""
        inputs = {
            name: [(job.output, job.stage and job.fingerprint) for job in jobs]
            for name, jobs in ({"parts": parts} if parts else self.inputs).items()
        }
        own = {name: getattr(self, name) for name in ("output", "fingerprint", "wildcards")}
        return {"root": root, "inputs": inputs, **own, **self.params}
