"""`opcorr reconstruct`."""

from argparse import Namespace

from opcorr.api.reconstruction import reconstruct


def run(arguments: Namespace) -> None:
    output = arguments.output
    reconstruct(
        arguments.data, output, device=arguments.device, keep_image=False, **arguments.options
    )
    print(f"wrote {output}")
