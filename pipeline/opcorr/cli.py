"""The `opcorr` command's arguments."""

import argparse
import logging
import math
import re
import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from pathlib import Path

from opcorr.errors import InputError
from opcorr.runtime import keep_freed_memory
from opcorr.version import __version__

OPERATORS = ("accurate", "approximate")


def _number(kind: type, low: float, high: float = math.inf) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            value: float = kind(text)
        except ValueError:
            value = math.nan
        if not (math.isfinite(value) and low <= value <= high):
            span = f"from {low:g} to {high:g}" if high < math.inf else f"of at least {low:g}"
            noun = "a whole number" if kind is int else "a number"
            raise argparse.ArgumentTypeError(f"{text!r} is not {noun} {span}")
        return value

    return parse


def _add_geometry(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("geometry, in SI units; flags beat the file's own values")
    group.add_argument("--dx", type=float, metavar="M", help="pixel size and pitch (1e-4)")
    group.add_argument("--dt", type=float, metavar="S", help="sampling interval (dx / sound speed)")
    group.add_argument("--sound-speed", metavar="VALUE|FILE", help="m/s, or a map (1500)")
    group.add_argument("--density", metavar="VALUE|FILE", help="kg/m^3, or a map (1000)")
    parser.add_argument("--variable", metavar="NAME", help="the array, where a file holds several")


def _add_measurement(parser: argparse.ArgumentParser) -> None:
    _add_geometry(parser)
    parser.add_argument("--axes", help="the axis order if not [frame,]time,sensor")
    parser.add_argument("--t0", type=float, default=0.0, metavar="S", help="time of sample 0 (0)")
    parser.add_argument("--depth", type=float, metavar="M", help="how deep the image reaches")


def _add_output(parser: argparse.ArgumentParser) -> None:
    formats = "npy, npz, mat, zarr, h5, tif, csv or png"
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="OUT", help=formats)
    parser.add_argument("--device", choices=("auto", "cpu", "cuda"), default="auto")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="opcorr", description="Learned operator correction.")
    parser.add_argument("--version", action="version", version=f"opcorr {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, text: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        sub._negative_number_matcher = re.compile(r"-\.?\d")  # or "-1e-6" is taken for a flag
        return sub

    run = command("run", "Run the workflow in this folder. Other options go to Snakemake.")
    run.add_argument("--preset", metavar="NAME", help="smoke, full, paper, tissue or toy")

    init = command("init", "Write a commented config.yaml.")
    init.add_argument("--like", type=Path, metavar="FILE", help="train for this file's geometry")
    init.add_argument("-o", "--output", type=Path, default=Path("config.yaml"), metavar="OUT")
    _add_measurement(init)

    simulate = command("simulate", "Compute the data of an image or a stack.")
    simulate.add_argument("image", type=Path, metavar="IMAGE")
    _add_output(simulate)
    simulate.add_argument("--operator", choices=OPERATORS, default="accurate")
    simulate.add_argument(
        "--noise",
        type=_number(float, 0, 1),
        default=0.0,
        metavar="F",
        help="sigma, as a share of the data's maximum (0)",
    )
    simulate.add_argument("--seed", type=_number(int, 0), default=0, help="of the noise (0)")
    simulate.add_argument(
        "--samples",
        type=_number(int, 2, 4096),
        metavar="N",
        help="time samples (enough to reach the last row)",
    )
    simulate.add_argument(
        "--invert",
        choices=("auto", "yes", "no"),
        default="auto",
        help="whether a picture is dark on light",
    )
    simulate.add_argument(
        "--volume", action="store_true", help="project a 3D array along its first axis"
    )
    _add_geometry(simulate)

    reconstruct = command("reconstruct", "Reconstruct an image or a stack from data.")
    reconstruct.add_argument("data", type=Path, metavar="DATA")
    _add_output(reconstruct)
    how = reconstruct.add_mutually_exclusive_group(required=True)
    how.add_argument("--model", metavar="balls|vessels|PATH", help="a trained correction")
    how.add_argument("--operator", choices=OPERATORS, help="an operator, with no correction")
    reconstruct.add_argument(
        "--lambda",
        dest="weight",
        type=_number(float, 0),
        metavar="L",
        help="regularisation weight, for an image whose peak is 1",
    )
    reconstruct.add_argument(
        "--steps", type=_number(int, 1, 10**6), metavar="N", help="solver steps"
    )
    reconstruct.add_argument(
        "--check",
        action="store_true",
        help="spend one accurate gradient to report the true residual and alignment",
    )
    reconstruct.add_argument(
        "--margin",
        type=_number(float, 0),
        metavar="M",
        help="with --operator: allow for sources this far beside the array",
    )
    reconstruct.add_argument("--frame", metavar="N", help="frames to use, as 3, 0-4 or 1,5 (all)")
    reconstruct.add_argument("--wavelength", type=float, metavar="W", help="an index, or nm")
    reconstruct.add_argument(
        "--config",
        type=Path,
        metavar="FILE",
        help="for a model of a custom operator pair: the config that names the pair",
    )
    _add_measurement(reconstruct)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    arguments, arguments_for_snakemake = parser.parse_known_args(argv)
    if arguments_for_snakemake and arguments.command != "run":
        parser.error(f"unrecognized arguments: {' '.join(arguments_for_snakemake)}")
    arguments.snakemake = arguments_for_snakemake
    log = logging.getLogger("opcorr")
    log.handlers, log.level = [logging.StreamHandler()], logging.INFO
    keep_freed_memory()
    try:
        import_module(f"opcorr.commands.{arguments.command}").run(arguments)
    except (InputError, OSError) as error:
        print(f"opcorr: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
