"""The `opcorr` command."""

import argparse
import inspect
import io
import logging
import re
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

import opcorr
from opcorr.config import options
from opcorr.config.fields import Section
from opcorr.errors import InputError
from opcorr.runtime import exit_with, interrupt, keep_freed_memory, on_hang_up
from opcorr.version import __version__

FORMATS = "npy, npz, mat, zarr, h5, tif, {}csv or png"
OPTIONS: dict[str, type[Section]] = {
    "run": Section,
    "init": options.RecordOptions,
    "simulate": options.SimulateOptions,
    "reconstruct": options.ReconstructOptions,
    "learn-prior": options.PriorOptions,
}


def _add_options(parser: argparse.ArgumentParser, model: type[Section]) -> None:
    """One flag a field, and one group a class. Values stay text, for the model to check."""
    for part in model.__mro__[: model.__mro__.index(Section)]:
        group = parser.add_argument_group(part.__doc__)
        for name in inspect.get_annotations(part):
            field, flag = model.model_fields[name], options.flag(name)
            if field.title is None:
                group.add_argument(flag, dest=name, action="store_true", help=field.description)
            else:
                group.add_argument(flag, dest=name, metavar=field.title, help=field.description)


def _add_output(parser: argparse.ArgumentParser, formats: str) -> None:
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="OUT", help=formats)
    parser.add_argument("--device", choices=("auto", "cpu", "cuda"), default="auto")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="opcorr", description="Learned operator correction.")
    parser.add_argument("--version", action="version", version=f"opcorr {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, text: str, usage: str) -> argparse.ArgumentParser:
        usage = f"opcorr {name} {usage} [options]"
        sub = commands.add_parser(
            name, help=text, description=text, usage=usage, allow_abbrev=False
        )
        sub._negative_number_matcher = re.compile(r"-\.?\d")  # or "-1e-6" is taken for a flag
        _add_options(sub, OPTIONS[name])
        if name != "run":  # which passes it on to Snakemake
            sub.add_argument("--force", action="store_true", help="replace any file but an input")
        return sub

    run = command(
        "run", "Run the workflow in this folder. Other options go to Snakemake.", "[--preset NAME]"
    )
    run.add_argument(
        "--preset",
        metavar="NAME",
        help="smoke, full, paper, patients[_128|_256], tissue, ring, toy or volume[_tissue]",
    )
    run.add_argument("--full-output", action="store_true", help="show Snakemake's own messages")

    init = command("init", "Write a commented config.yaml.", "[--like FILE]")
    init.add_argument("--like", type=Path, metavar="FILE", help="for this file and its geometry")
    init.add_argument("-o", "--output", type=Path, default=Path("config.yaml"), metavar="OUT")

    simulate = command("simulate", "Compute the data of an image or a stack.", "IMAGE -o OUT")
    simulate.add_argument(
        "image", type=Path, metavar="IMAGE", help="a file, or a built-in phantom: balls or vessels"
    )
    _add_output(simulate, FORMATS.format(""))

    reconstruct = command(
        "reconstruct", "Reconstruct an image or a stack from data.", "DATA -o OUT"
    )
    reconstruct.add_argument("data", type=Path, metavar="DATA")
    _add_output(reconstruct, FORMATS.format("ome.tif, nii, nii.gz, "))

    prior = command("learn-prior", "Learn a prior for the scanner of a scan.", "DATA -o OUT")
    prior.add_argument("data", type=Path, metavar="DATA")
    _add_output(prior, "safetensors")
    return parser


def _show_messages() -> None:
    """Findings go to standard output; warnings and progress to standard error."""

    def is_finding(record: logging.LogRecord) -> bool:
        return record.levelno < logging.WARNING and record.name != "opcorr.progress"

    findings, others = logging.StreamHandler(sys.stdout), logging.StreamHandler(sys.stderr)
    findings.addFilter(is_finding)
    others.addFilter(lambda record: not is_finding(record))
    log = logging.getLogger("opcorr")
    log.handlers = [findings, others]
    log.setLevel(logging.INFO)


def _run(arguments: argparse.Namespace) -> None:
    if arguments.command == "run":
        from opcorr.commands.run import run

        run(arguments)
        return
    _show_messages()
    output, flags = str(arguments.output), {"force": arguments.force}
    flags |= {name: getattr(arguments, name) for name in OPTIONS[arguments.command].model_fields}
    if arguments.command == "init":
        config = opcorr.init(output, arguments.like, **flags)
        elsewhere = "" if output == "config.yaml" else f" --configfile {shlex.quote(output)}"
        print(f"wrote {output}; run it with: opcorr run --cores all{elsewhere}")
        if arguments.like and config.datasets:
            model = f"results/{config.name}/models/{config.datasets[0]}/{config.methods[-1]}"
            print(f"then use: --model {model}.safetensors")
        return
    flags["device"] = arguments.device
    if arguments.command == "simulate":
        opcorr.simulate(arguments.image, output, **flags)
    elif arguments.command == "learn-prior":
        opcorr.learn_prior(arguments.data, output=output, **flags)
    else:
        opcorr.reconstruct(arguments.data, output, keep_image=False, **flags)
    print(f"wrote {output}")


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    arguments, arguments_for_snakemake = parser.parse_known_args(argv)
    if arguments_for_snakemake and arguments.command != "run":
        parser.error(f"unrecognized arguments: {' '.join(arguments_for_snakemake)}")
    arguments.snakemake = arguments_for_snakemake
    keep_freed_memory()
    try:
        _run(arguments)
    except (InputError, OSError) as error:
        print(f"opcorr: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def program() -> None:
    """`main` as a process of its own."""
    for stream in (sys.stdout, sys.stderr):  # a file's name may be in any encoding
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    on_hang_up(interrupt)
    exit_with(main)
