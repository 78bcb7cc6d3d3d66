"""`opcorr simulate`."""

from argparse import Namespace

from opcorr.api.simulation import simulate


def run(arguments: Namespace) -> None:
    simulate(arguments.image, arguments.output, device=arguments.device, **arguments.options)
    print(f"wrote {arguments.output}")
