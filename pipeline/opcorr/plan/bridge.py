"""Presents the graph of jobs to Snakemake's rules."""

import os
import shlex
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from snakemake.io import ancient, local

from opcorr.config.loading import load_config
from opcorr.config.values import NAME_PATTERN
from opcorr.config.yaml_files import read_yaml
from opcorr.errors import InputError
from opcorr.io.records import NewerFormatError, Record, read_record
from opcorr.plan import preflight, resources
from opcorr.plan.fingerprints import SOURCE_ROOT
from opcorr.plan.graph import Graph
from opcorr.plan.job import OUTPUTS, SHARDED, Job

NUMBERED = ("seed", "round", "shard", "shards")
NAMED = ("base", "dataset", "split", "method", "family", "trained_on", "tuned_on", "scan")


@contextmanager
def _plain_errors() -> Iterator[None]:
    """Snakemake prints a traceback for anything raised in a Snakefile, so leave before it can."""
    try:
        yield
    except InputError as error:
        print(f"opcorr: {error}", file=sys.stderr, flush=True)
        os._exit(1)


def _layers(workflow: Any, config: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    if not workflow.modifier.is_main_snakefile():
        return [config]
    # Snakemake has read some of these already, but it hides duplicate keys and misreads scalars.
    defaults = [Path(workflow.basedir, "config.yaml").resolve(), Path("config.yaml").resolve()]
    files = [*filter(Path.exists, dict.fromkeys(defaults)), *workflow.overwrite_configfiles]
    return [*map(read_yaml, files), dict(workflow.config_settings.config or {})]


class Workflow:
    """The checked config and the files of one run."""

    constraints = dict.fromkeys(NUMBERED, r"\d+") | dict.fromkeys(NAMED, NAME_PATTERN)

    def __init__(self, workflow: Any, config: Mapping[str, Any]) -> None:
        self.prefixed = workflow.modifier.path_modifier.replace_prefix
        self.uses_conda = "CONDA" in {
            m.name for m in workflow.deployment_settings.deployment_method
        }
        with _plain_errors():
            self.config = load_config(*_layers(workflow, config))
            self.graph = Graph(self.config)
            self.root = f"results/{self.config.name}"
            self.targets = [f"{self.root}/{job.output}" for job in self.graph.targets()]
            self.jobs = {job.output: job for job in self.graph.jobs.values()}
            self.clock = Path(".snakemake", "opcorr", f"{self.config.name}.clock")
            if workflow.is_main_process:
                preflight.check(self.graph)
                for job in self.jobs.values():
                    self.current_record(job)
            if workflow.is_main_process or not self.clock.exists():
                self.clock.parent.mkdir(parents=True, exist_ok=True)
                self.clock.write_text(str(time.time_ns()))

    def rule(self, name: str) -> "Rule":
        return Rule(self, name)

    def path(self, job: Job) -> Path:
        """Where a job's output lies, under any prefix that a using workflow has set."""
        return Path(self.prefixed(f"{self.root}/{job.output}"))

    def current_record(self, job: Job) -> Record | None:
        """The record of a job's output, if that was made from today's settings, code and files."""
        try:
            record = read_record(self.path(job))
        except NewerFormatError:
            raise
        except InputError:
            return None
        return record if record.get("fingerprint") == job.fingerprint else None

    def _headlines(self) -> Iterator[tuple[Job, Path, Path]]:
        for job in (self.graph.summary(), self.graph.seeds(), self.graph.report()):
            yield job, self.path(job), self.path(job).with_name(f"outdated-{job.output}")

    def set_aside_outdated(self) -> None:
        """If this run stops early, the last one's results must not pass for its own."""
        for job, path, aside in self._headlines():
            if self.current_record(job) is None:
                with suppress(FileNotFoundError):
                    path.replace(aside)

    def drop_outdated(self) -> None:
        for _, path, aside in self._headlines():
            if path.exists():
                aside.unlink(missing_ok=True)


class Rule:
    """The directives of one rule."""

    def __init__(self, run: Workflow, name: str) -> None:
        self.run, self.name = run, name
        self.output = f"{run.root}/{OUTPUTS[name]}"
        fields = [f"{{{key}}}" for key in NUMBERED + NAMED if f"{{{key}}}" in self.output]
        label = "~".join([name, *fields])
        self.log = f"{run.root}/logs/{label}.log"
        self.benchmark = f"{run.root}/benchmarks/{label}.tsv"

    def job(self, wildcards: Mapping[str, str]) -> Job:
        whole = OUTPUTS[self.name.removesuffix("_shard")].format(**wildcards)
        if whole not in self.run.jobs:
            with _plain_errors():
                raise InputError(f"this config makes no {self.run.root}/{whole}")
        job = self.run.jobs[whole]
        if self.name.endswith("_shard"):
            return job.shard(int(wildcards["shard"]), int(wildcards["shards"]))
        return job

    def parts(self, job: Job) -> dict[str, Job]:
        """The shards to join. A current store keeps its count, so a new count reruns nothing."""
        if job.rule not in SHARDED:
            return {}
        count = (self.run.current_record(job) or {}).get("shards", self.run.config.compute.shards)
        return {f"part-{i:03}": job.shard(i, count) for i in range(count)} if count > 1 else {}

    def input(self, wildcards: Mapping[str, str]) -> list[str]:
        """The clock is newer than every output, and counts only for an output that is stale.

        That reruns the job even when Snakemake's own records are gone.
        """
        job = self.job(wildcards)
        stale = self.run.path(job).exists() and self.run.current_record(job) is None
        clock = local(str(self.run.clock))
        needed = (self.parts(job) or job.inputs).values()
        return [
            *(f"{self.run.root}/{n.output}" for n in needed),
            clock if stale else ancient(clock),
        ]

    def task(self, wildcards: Mapping[str, str]) -> str:
        job = self.job(wildcards)
        return job.task(self.run.prefixed(self.run.root), self.parts(job))

    def launch(self, wildcards: Mapping[str, str], threads: int) -> str:
        """Snakemake ignores changes in a param that takes `threads`, as it should for these."""
        python = "python" if self.run.uses_conda else sys.executable
        device = self.run.config.device if self._computes(wildcards) else "cpu"
        runner = SOURCE_ROOT / "opcorr" / "stages" / "__main__.py"
        return shlex.join([python, "-P", str(runner), device, str(threads)])

    def _computes(self, wildcards: Mapping[str, str]) -> bool:
        job = self.job(wildcards)
        return resources.is_heavy(job) and not self.parts(job)

    def threads(self, wildcards: Mapping[str, str]) -> int:
        return self.run.config.compute.threads if self._computes(wildcards) else 1

    def gpu(self, wildcards: Mapping[str, str]) -> int:
        return int(self.run.config.device == "cuda" and self._computes(wildcards))

    def gpu_model(self, wildcards: Mapping[str, str]) -> str | None:
        return self.run.config.compute.gpu_model if self.gpu(wildcards) else None

    def mem_mb(self, wildcards: Mapping[str, str], attempt: int) -> int:
        need = resources.memory_mb(self.job(wildcards), self.run.config)
        return attempt * (need + self.gpu(wildcards) * resources.CUDA_HOST_MB)

    def runtime(self, wildcards: Mapping[str, str], attempt: int) -> int:
        return attempt * resources.runtime_minutes(self.job(wildcards), self.run.config)
