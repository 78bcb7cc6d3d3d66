"""The jobs that the Snakefile's rules give for a config, to inspect or to run in this process."""

import re
from contextlib import nullcontext
from pathlib import Path
from unittest.mock import patch

from snakemake.api import SnakemakeApi
from snakemake.settings.types import ConfigSettings, OutputSettings, ResourceSettings

from helpers import REPOSITORY, SMOKE
from opcorr.config.loading import merge
from opcorr.config.yaml_files import read_yaml
from opcorr.evaluation.summary import read_table
from opcorr.stages.task import JobSpec, Task


class Graph:
    """`graph.train(0, "balls", "forward", 1)` is a job: a stage, with its output's wildcards."""

    def __init__(self, settings):
        with (
            SnakemakeApi(OutputSettings(quiet={"all"})) as api,
            patch("opcorr.plan.preflight.check"),
            patch("opcorr.plan.run._plain_errors", nullcontext),
        ):
            given = ConfigSettings(config=settings)
            snakefile = REPOSITORY / "Snakefile"
            workflow = api.workflow(ResourceSettings(cores=1), given, snakefile=snakefile)._workflow
        self.run, self.all = workflow.globals["RUN"], workflow.get_rule("all")
        self.config = self.run.config
        self.rules = {rule.rule.name: rule for rule in self.run.host.stage_rules()}
        self.rules["report"] = self.rules["report_page"]

    def __getattr__(self, name):
        names = re.findall(r"\{(\w+)", self.rules[name].rule.output[0])

        def job(*values):
            return self.run.job(self.rules[name].output(dict(zip(names, values, strict=True))))

        return job

    def targets(self):
        return [self.run.job(path) for path in self.all.expand_input({})[0]]

    @property
    def jobs(self):
        found, pending = {}, self.targets()
        while pending:
            job = pending.pop()
            pending += [] if job.output in found else needs(job)
            found[job.output] = job
        return sorted(found.values(), key=lambda job: job.output)

    def shards(self, job, count):
        values = job.wildcards.values()
        return [getattr(self, f"{job.stage}_shard")(i, count, *values) for i in range(count)]


def needs(job):
    return [needed for jobs in job.inputs.values() for needed in jobs]


def small_graph(*layers, **settings):
    merged = read_yaml(SMOKE)
    for layer in (*layers, settings):
        merged = merge(merged, layer)
    return Graph(merged)


def spec_of(job, folder, parts=(), device="cpu"):
    """As if Snakemake ran in `folder`."""
    spec = JobSpec(**job.spec(Path(*job.output.parts[:2]), list(parts)), device=device)
    spec.root, spec.output = folder / spec.root, folder / spec.output
    for files in spec.inputs.values():
        files[:] = [(folder / path, fingerprint) for path, fingerprint in files]
    return spec


def run_job(job, folder, parts=(), device="cpu"):
    """Run a job, and first whatever it needs. Returns its output."""
    if not (folder / job.output).exists():
        for needed in parts or needs(job):
            run_job(needed, folder, device=device)
        Task(job.stage, spec_of(job, folder, parts, device)).run()
    return folder / job.output


def summary_of(graph, folder):
    return read_table(run_job(graph.summary(), folder)).set_index("method")
