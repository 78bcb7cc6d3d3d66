"""`opcorr run`."""

import hashlib
import json
import os
import sys
import tempfile
import time
from argparse import ArgumentParser, Namespace
from pathlib import Path

from opcorr.commands.watch import watched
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
    command = [sys.executable, "-P", "-m", "snakemake", "--snakefile", str(HOME / "Snakefile")]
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
    for variable, usual in (("XDG_CACHE_HOME", "~/.cache"), ("XDG_CONFIG_HOME", "~/.config")):
        folder = Path(os.environ.get(variable) or usual).expanduser()
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            if variable == "XDG_CACHE_HOME":
                os.environ[variable] = str(STATE.resolve() / "cache")
            else:
                os.environ.setdefault("MPLCONFIGDIR", str(STATE.resolve() / "matplotlib"))


def _conclude(report: Path) -> None:
    from opcorr.evaluation import headline
    from opcorr.evaluation.summary import read_table

    if (path := report.with_name("summary.csv")).exists():
        summary = read_table(path)
        print("", headline.main_table(summary), "", *headline.notes(summary), sep="\n")
        print("", *headline.sentences(summary), sep="\n")
    print(f"The report is {report}")


def run(arguments: Namespace) -> None:
    _ensure_a_cache()
    command = command_line(arguments.preset, arguments.snakemake)
    if arguments.full_output or {"--verbose", "--debug"} & set(command):
        os.execv(sys.executable, command)
    parser = ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("-d", "--directory", type=Path, default=Path())
    folder = parser.parse_known_args(arguments.snakemake)[0].directory
    status, report = watched(
        command, folder / STATE / time.strftime(f"%Y%m%d-%H%M%S-{os.getpid()}.log")
    )
    if status:
        raise SystemExit(status if status > 0 else 128 - status)
    if report:
        _conclude(folder / report)
