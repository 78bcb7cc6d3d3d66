"""One run: its checked config, its jobs, and what its rules have in common."""

import os
import re
import shlex
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from pydantic_core import to_json, to_jsonable_python
from snakemake.io import ancient, local

from opcorr.config.loading import load_config
from opcorr.config.registry import FAMILIES, FITTED, METHODS
from opcorr.config.settings import Config
from opcorr.config.yaml_files import read_yaml
from opcorr.errors import InputError
from opcorr.io.clearing import set_aside
from opcorr.io.records import accept, made_with, read_record
from opcorr.plan import preflight, resources
from opcorr.plan.files import has_complex_images, named_scans
from opcorr.plan.fingerprints import SOURCE_ROOT, code_of, digest, remembered_hashes
from opcorr.plan.internals import SHELL, Host, StageRule
from opcorr.runtime import STATE, interrupt, on_hang_up
from opcorr.stages import warm
from opcorr.stages.slices import Wildcards, picked, seen_by

HEADLINES = ("summary.csv", "seeds.csv", "claims.csv", "report.html")
RUNNER = SOURCE_ROOT / "opcorr/stages/__main__.py"
Keys = str | list[str]


def stage(name: str) -> str:
    """The shell command that calls `run` in the module `opcorr.stages.<name>`."""
    return SHELL % name


@contextmanager
def _plain_errors() -> Iterator[None]:
    """Snakemake prints a traceback for anything raised in a Snakefile, so leave before it can."""
    try:
        yield
    except (InputError, OSError) as error:
        print(f"opcorr: {error}", file=sys.stderr, flush=True)
        os._exit(1)


def _layers(host: Host, config: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    if (given := host.config_sources()) is None:
        return [config]
    # Snakemake has read some of these already, but it hides duplicate keys and misreads scalars.
    defaults = (Path(folder, "config.yaml").resolve() for folder in (host.workflow.basedir, "."))
    return [*map(read_yaml, [*filter(Path.exists, dict.fromkeys(defaults)), *given[0]]), given[1]]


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


class Run:
    def __init__(self, workflow: Any, config: Mapping[str, Any]) -> None:
        self.host, self._jobs = Host(workflow), dict[str, Job]()
        with _plain_errors():
            self.config = load_config(*_layers(self.host, config))
            self.scans = named_scans(self.config)
            self.complex_images = has_complex_images(self.config)
            self.root = self.host.prefixed(f"results/{self.config.name}")
            self.clock = STATE / f"{self.config.name}-settings-or-code"
            if "main" in self.host.traits() or not self.clock.exists():
                self.clock.parent.mkdir(parents=True, exist_ok=True)
                self.clock.write_text(str(time.time_ns()))
        names = {key: list(self.config.data.sets) for key in ("dataset", "trained_on", "tuned_on")}
        names |= {"split": ["train", "validation", "test"]}
        names["instrument"] = list(self.config.instruments) or ["/"]
        names["prior"] = list(self.config.priors) or ["/"]
        names |= {"base": list(FITTED), "method": list(METHODS)}
        names["family"] = [name for name, family in FAMILIES.items() if not family.from_calls]
        self.constraints = {key: "|".join(map(re.escape, names[key])) for key in names}
        self.constraints |= dict.fromkeys(("seed", "round", "shard", "shards"), r"\d+")
        self.constraints["scan"] = r"[\w-]+"  # a list of all names would be searched for each

    def _seen_by(self, wildcards: Mapping[str, Any]) -> tuple[Config, Wildcards]:
        where = Wildcards(**wildcards)
        return seen_by(self.config, where, self.scans), where

    def depends_on(self, *keys: Keys | Callable[..., Keys]) -> Callable[..., dict[str, Any]]:
        """A param with the values of some config keys, after any overrides for the job."""

        def values(wildcards: Mapping[str, str]) -> dict[str, Any]:
            groups = [group(wildcards) if callable(group) else group for group in keys]
            named = [key for g in groups for key in ([g] if isinstance(g, str) else g)]
            return picked(*self._seen_by(wildcards), named)

        return values

    def light(self, name: str = "") -> dict[str, Callable[..., Any]]:
        """Memory and runtime for a stage of that name. A retry asks for more."""
        return {
            "mem_mb": lambda w, attempt: attempt * resources.memory_mb(name, *self._seen_by(w)),
            "runtime": lambda w, attempt: attempt * resources.minutes(name, *self._seen_by(w)),
        }

    def heavy(self, name: str = "") -> dict[str, Callable[..., Any]]:
        """The same, and a GPU with `device: cuda`, unless the job only joins shards."""

        def gpu(wildcards: Any, input: Any) -> int:
            return int(self.config.device == "cuda" and not input.parts)

        needs, extra = self.light(name), resources.CUDA_HOST_MB
        return needs | {
            "mem_mb": lambda w, input, attempt: needs["mem_mb"](w, attempt) + gpu(w, input) * extra,
            "gpu": gpu,
            "gpu_model": lambda w, input: self.config.compute.gpu_model if gpu(w, input) else None,
        }

    def heavy_threads(self, wildcards: Any, input: Any) -> int:
        return 1 if input.parts else self.config.compute.threads

    def every_core(self, wildcards: Any) -> int:
        """On a cluster, the scheduler gives a job cores of its own."""
        return self.host.workflow.cores if {"main", "local"} <= self.host.traits() else 1

    def job(self, path: str | Path) -> Job:
        """The job that makes a file."""
        if (path := str(path)) not in self._jobs:
            self._jobs[path] = Job(Path(path))
            for rule in self.host.stage_rules():
                if (wildcards := rule.wildcards_for(path)) is not None:
                    params = to_jsonable_python(rule.params(wildcards))
                    inputs = {k: list(map(self.job, v)) for k, v in rule.inputs(wildcards).items()}
                    self._jobs[path] = Job(Path(path), rule.stage, wildcards, params, inputs)
        return self._jobs[path]

    @_plain_errors()
    def _shared_inputs(self, rule: StageRule, wildcards: Mapping[str, str]) -> dict[str, Any]:
        """`clock` is newer than every output, and counts only for one that is stale.

        That reruns the job even when Snakemake's own records are gone. `parts` are the shards to
        join. A current store keeps its count of them, so a new count reruns nothing.
        """
        job, traits = self.job(rule.output(wildcards)), self.host.traits()
        preflight.check_host(self.config, traits)  # the executor is not known any earlier
        if "touch" in traits and not job.is_current:
            accept(job.output, job.fingerprint)
        clock, count = local(str(self.clock)), self.config.compute.shards
        if current := job.is_current:
            count = read_record(job.output).get("shards", 1)
        name = job.output.relative_to(self.root)
        parts = [local(f"{self.root}/shards/{index}-of-{count}/{name}") for index in range(count)]
        return {
            "clock": clock if job.output.exists() and not current else ancient(clock),
            "parts": parts if count > 1 and self.job(parts[0]).stage else [],
        }

    def _headlines(self) -> dict[Path, str]:
        jobs = [self.job(self.root / name) for name in HEADLINES]
        return {job.output: job.fingerprint for job in jobs if job.stage}

    def _command(self, rule: StageRule, wildcards: Any, input: Any, threads: int) -> str:
        """Snakemake ignores changes in a param that takes `threads`, as it should for this one."""
        job, traits = self.job(rule.output(wildcards)), self.host.traits()
        spec = job.spec(self.root, list(map(self.job, input.parts)))
        spec |= {"headlines": self._headlines(), "device": self.config.device}
        spec["memory_mb"] = resources.gpu_memory_mb(job.stage, *self._seen_by(job.wildcards))
        runner = ["python" if "conda" in traits else sys.executable, "-P", str(RUNNER)]
        server = warm.start(*runner) if traits == {"main", "local"} else ""
        runner += [str(job.params.get("computing_threads", threads)), server]
        # On standard input, as the summary's list of files can outgrow a command line.
        return f"<<< {shlex.quote(to_json(spec).decode())} {shlex.join(runner)}"

    @_plain_errors()
    def complete_rules(self) -> None:
        for rule in self.host.stage_rules():
            shared = partial(self._shared_inputs, rule)
            rule.complete(self.root, partial(self._command, rule), shared)
        if "main" in self.host.traits():
            on_hang_up(interrupt)  # or Snakemake dies at once, and leaves its lock
            preflight.check(self.config, self.root, lambda path: self.job(path).is_current)

    def start(self) -> None:
        self.host.stop_polling()
        set_aside(self._headlines(), self.root)
