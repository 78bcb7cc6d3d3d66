"""`opcorr init`."""

import shlex
from argparse import Namespace

from opcorr.api.configs import init


def run(arguments: Namespace) -> None:
    output = str(arguments.output)
    config = init(output, arguments.like, **arguments.options)
    elsewhere = f" --configfile {shlex.quote(output)}" * (output != "config.yaml")
    print(f"wrote {output}; run it with: opcorr run --cores all{elsewhere}")
    if arguments.like and config.datasets:
        model = f"results/{config.name}/models/{config.datasets[0]}/{config.methods[-1]}"
        print(f"then use: --model {model}.safetensors")
