"""All that opcorr uses of Snakemake beyond its public interface. Tested with 9.27, on Linux."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from snakemake.io import _IOFile, local, unpack
from snakemake.iocontainers import Wildcards

from opcorr.io.clearing import clear

# A job's log gets all its messages. With OPCORR_BRIEF, the screen gets only those that need care.
SHELL = (
    "{params.job} %s {log:q} 2>&1 | tee {log:q} | "
    '(grep --line-buffered -aE "${{OPCORR_BRIEF:+(warning|note|opcorr): }}" || true) >&2'
)
_STAGE = re.compile(re.escape(SHELL) % r"(\w+)")
_DECLARED = "only_declared_inputs"  # a wildcard that no file has
_remove = _IOFile.remove


async def _remove_only_ours(file: Any, *arguments: Any, **keywords: Any) -> None:
    """Snakemake deletes whole outputs before a job, after a failure and on request, all here."""
    rule = file.rule
    if rule and _STAGE.fullmatch(rule.shellcmd or "") and rule.output[0].match(file):
        clear(Path(file), root=Path(rule.log[0]).parents[1])
    else:
        await _remove(file, *arguments, **keywords)


_IOFile.remove = _remove_only_ours


@dataclass(frozen=True)
class Host:
    """The running Snakemake. Its executor is known only once the Snakefile has been read."""

    workflow: Any

    def config_sources(self) -> tuple[list[Path], Mapping[str, Any]] | None:
        """The files and values on the command line, or None inside a module."""
        if not self.workflow.modifier.is_main_snakefile():
            return None
        return self.workflow.overwrite_configfiles, self.workflow.config_settings.config or {}

    def prefixed(self, path: str) -> Path:
        return Path(self.workflow.modifier.path_modifier.replace_prefix(path))

    def traits(self) -> set[str]:
        """The executor's name, and which of main, local, conda and storage apply."""
        workflow = self.workflow
        flags = {
            getattr(workflow.executor_plugin, "name", ""): True,
            "main": workflow.is_main_process,
            "local": workflow.local_exec,
            "storage": workflow.storage_settings.default_storage_provider,
        }
        methods = workflow.deployment_settings.deployment_method
        return {name for name, on in flags.items() if on} | {m.name.lower() for m in methods}

    def stop_polling(self) -> None:
        """The default rate limit never binds locally, but its timers take a tenth of a core."""
        limiter = getattr(self.workflow.scheduler, "job_rate_limiter", None)
        if limiter and "local" in self.traits() and limiter.max_jobs >= 100 * limiter.timespan:
            self.workflow.scheduler.job_rate_limiter = None

    def stage_rules(self) -> list["StageRule"]:
        found = [(rule, _STAGE.fullmatch(rule.shellcmd or "")) for rule in self.workflow.rules]
        return [StageRule(rule, match[1]) for rule, match in found if match]


@dataclass(frozen=True)
class StageRule:
    """A rule that runs a stage."""

    rule: Any
    stage: str

    def wildcards_for(self, path: str) -> dict[str, str] | None:
        match = self.rule.output[0].match(path)
        return match and match.groupdict()

    def output(self, wildcards: Mapping[str, Any]) -> str:
        return str(self.rule.output[0].apply_wildcards(wildcards))

    def inputs(self, wildcards: Mapping[str, str]) -> dict[str, list[str]]:
        named = self.rule.expand_input({**wildcards, _DECLARED: ""})[0].items()
        return {k: [str(v)] if isinstance(v, str) else list(map(str, v)) for k, v in named if v}

    def params(self, wildcards: Mapping[str, str]) -> dict[str, Any]:
        declared = {name: value for name, value in self.rule.params.items() if name != "job"}
        given = Wildcards(fromdict=wildcards)
        return {name: v(given) if callable(v) else v for name, v in declared.items()}

    def complete(self, root: Path, job: Callable[..., str], inputs: Callable[..., Any]) -> None:
        """Add the directives that all stages share.

        `use rule` could share some. But it gives all rules one docstring, and a module could no
        longer import a single rule.
        """
        if "job" in dict(self.rule.params.items()):
            return
        self.rule.input_modifier = self.rule.input_modifier or self.rule.output_modifier
        self.rule.set_input(unpack(lambda w: {} if _DECLARED in dict(w) else inputs(w)))
        names = re.findall(r"\{(\w+)", self.rule.output[0])
        stage = f"{self.stage}_shard" if "shard" in names else self.stage
        label = "~".join([stage, *(f"{{{name}}}" for name in names)])
        self.rule.update_wildcard_constraints()  # for the wildcards that came from path variables
        self.rule.set_params(job=job)
        self.rule.log_modifier = self.rule.output_modifier
        self.rule.set_log(local(f"{root}/logs/{label}.log"))
        self.rule.conda_env = "../../environment.yml"
