"""`opcorr run`."""

import hashlib
import json
import logging
import os
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

import snakemake.cli
from snakemake.logging import logger

from opcorr.config.fields import suggestion
from opcorr.config.yaml_files import read_yaml
from opcorr.errors import InputError
from opcorr.runtime import STATE

PACKAGE = Path(__file__).parents[1]
# A wheel carries the workflow inside the package; a checkout has it at the top.
HOME = PACKAGE / "_workflow" if (PACKAGE / "_workflow").is_dir() else PACKAGE.parents[1]
PROFILES = HOME / "workflow" / "profiles"


def _preset(name: str) -> Path:
    presets = {file.stem: file for file in sorted((HOME / "workflow" / "presets").glob("*.yaml"))}
    if name not in presets:
        raise InputError(f"no preset {name!r}; {suggestion(name, presets)}")
    return presets[name]


def _readable(file: Path) -> Path:
    """A JSON copy of a config file, as Snakemake crashes on some encodings before we get a say."""
    text = json.dumps(read_yaml(file))
    copy = STATE / f"{hashlib.sha256(text.encode()).hexdigest()[:16]}.json"
    if not copy.exists():
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_text(text)
    return copy.resolve()


def command_line(preset: str | None, options: list[str]) -> list[str]:
    parser = ArgumentParser(prog="opcorr run", add_help=False, allow_abbrev=False)
    parser.add_argument(
        "--configfile", "--configfiles", nargs="+", action="extend", type=Path, default=[]
    )
    parser.add_argument("--profile")
    ours, others = parser.parse_known_args(options)
    command = ["--snakefile", str(HOME / "Snakefile")]
    if files := [*([_preset(preset)] if preset else []), *map(_readable, ours.configfile)]:
        command += ["--configfile", *map(str, files)]
    if ours.profile:
        built_in = not Path(ours.profile).exists() and (PROFILES / ours.profile).is_dir()
        command += ["--profile", str(PROFILES / ours.profile) if built_in else ours.profile]
    else:
        command += ["--cores", "all"]  # a later --cores wins
    return [*command, "--rerun-incomplete", *others]


def _ensure_a_cache() -> None:
    """Snakemake and Matplotlib write under the home folder, which may be read-only on a cluster."""
    if not (Path.home().is_dir() and os.access(Path.home(), os.W_OK)):
        for variable in ("XDG_CACHE_HOME", "MPLCONFIGDIR"):
            os.environ.setdefault(variable, str(STATE.resolve() / "cache"))


def _conclude(report: Path) -> None:
    from opcorr.evaluation import headline
    from opcorr.evaluation.summary import read_table

    if (path := report.with_name("summary.csv")).exists():
        summary = read_table(path)
        print("", headline.main_table(summary), "", *headline.notes(summary), sep="\n")
        print("", *headline.sentences(summary), sep="\n")
    print(f"The report is {report}")


class _BriefScreen:
    """Lets the screen show a run's problems and progress. Snakemake's log still gets everything."""

    report: Path | None = None  # if it is among the targets

    def attach(self, record: logging.LogRecord) -> bool:
        if getattr(record, "event", None) == "workflow_started":  # --list and the like never start
            for handler in logger.handlers:
                if getattr(handler, "stream", None) is sys.stderr:  # a dry run's is stdout
                    handler.addFilter(self)
        return True

    def filter(self, record: logging.LogRecord) -> bool:
        fields = vars(record)
        self.report = fields.get("report", self.report)
        if fields.get("event") == "progress":  # each tenth of the jobs
            return bool(10 * fields["done"] % fields["total"] < 10)
        fields["shellcmd"] = None  # a failed command holds its whole spec, as does this exception
        return record.levelno >= logging.WARNING and fields.get("exception") != "RuleException"


def run(arguments: Namespace) -> None:
    _ensure_a_cache()
    command, screen = command_line(arguments.preset, arguments.snakemake), _BriefScreen()
    if not (arguments.full_output or {"--verbose", "--debug"} & set(command)):
        os.environ["OPCORR_BRIEF"] = "1"
        logger.addFilter(screen.attach)
    try:
        snakemake.cli.main(command)
    except SystemExit as end:
        if end.code:
            raise
    if screen.report:
        _conclude(Path(os.path.relpath(screen.report)))
