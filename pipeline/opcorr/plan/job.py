"""One job of the workflow, and the names of its files."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from opcorr.plan.fingerprints import code_hash, digest

_SET = "seed-{seed}/{dataset}"
OUTPUTS = {
    "calibrate": "operators.zarr",
    "fit": "fitted/{base}.zarr",
    "phantoms": _SET + "/phantoms/{split}.zarr",
    "simulate": _SET + "/data/{split}.zarr",
    "aem": _SET + "/aem/{method}.zarr",
    "train": _SET + "/train/{family}/round-{round}.safetensors",
    "iterates": _SET + "/iterates/{family}/round-{round}.zarr",
    "tune": _SET + "/tune/{method}/{trained_on}.zarr",
    "evaluate": _SET + "/evaluate/{method}/{trained_on}/{tuned_on}.zarr",
    "export": "models/{dataset}/{method}.safetensors",
    "figures": "figures/{dataset}",
    "reconstruct": "scans/{scan}",
    "toy": "toy.png",
    "summary": "summary.csv",
    "seeds": "seeds.csv",
    "settings": "settings.yaml",
    "report": "report.html",
}
SHARDED = ("simulate", "iterates", "evaluate")
OUTPUTS |= {f"{rule}_shard": f"shards/{{shard}}-of-{{shards}}/{OUTPUTS[rule]}" for rule in SHARDED}


@dataclass(frozen=True, eq=False)
class Job:
    """A stage sees nothing but `settings` and `inputs`, so nothing else can make it stale."""

    rule: str
    wildcards: Mapping[str, Any]
    settings: Mapping[str, Any] = field(default_factory=dict)
    inputs: Mapping[str, "Job"] = field(default_factory=dict)
    plugins: tuple[str, ...] = ()  # registry entries, which no import statement reveals
    stage: str = ""  # the module in `stages`, if not named after the rule

    @property
    def output(self) -> str:
        return OUTPUTS[self.rule].format(**self.wildcards)

    @cached_property
    def fingerprint(self) -> str:
        """Changes with the job's settings, its code, or anything upstream."""
        stages = (f"opcorr.stages.{self.stage or self.rule}", "opcorr.stages.__main__")
        modules = (*stages, *(plugin.partition(":")[0] for plugin in self.plugins))
        upstream = {name: job.fingerprint for name, job in self.inputs.items()}
        return digest([self.settings, code_hash(modules), self.plugins, upstream])

    def task(self, root: str, parts: Mapping[str, "Job"]) -> str:
        """All that the stage gets to know, as key-sorted JSON. With `parts`, it joins those."""
        inputs = parts or self.inputs
        task = {
            "stage": "join" if parts else self.stage or self.rule,
            "name": self.output,
            "root": root,
            "settings": self.settings,
            "fingerprint": self.fingerprint,
            "inputs": {name: [job.output, job.fingerprint] for name, job in inputs.items()},
        }
        return json.dumps(task, sort_keys=True, separators=(",", ":"))

    def shard(self, index: int, count: int) -> "Job":
        return replace(
            self,
            rule=f"{self.rule}_shard",
            stage=self.stage or self.rule,
            wildcards={**self.wildcards, "shard": index, "shards": count},
            settings={**self.settings, "shard": [index, count]},
        )
