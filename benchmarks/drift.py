"""How a trained model's gradient parts from the accurate one, on its run's validation images.

python benchmarks/drift.py results/full/models/balls/forward_adjoint_unaided.safetensors
"""

import argparse
from pathlib import Path

import torch

from opcorr import load_model
from opcorr.evaluation.metrics import relative_error
from opcorr.evaluation.summary import Estimate
from opcorr.evaluation.trust import diagnose
from opcorr.io.stores import Store
from opcorr.operators.measures import operator_norm
from opcorr.solvers.method import Linear

COLUMNS = ("error", "alignment", "forward_error", "adjoint_error")
STRIDE = 25


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, help="a file in a run's models/<data set>/")
    parser.add_argument("--weight", type=float, help="lambda; by default the tuned one")
    parser.add_argument("--steps", type=int, help="by default the tuned stop")
    options = parser.parse_args()
    folder = options.model.resolve().parent
    path = folder.parent.parent / "seed-0" / folder.name / "data" / "validation.zarr"
    if not (options.model.is_file() and path.is_dir()):
        parser.error(f"this needs both {options.model} and {path}")
    model = load_model(options.model)
    if model.accurate is None:
        parser.error("that model has custom operators")
    accurate = Linear(model.accurate, operator_norm(model.accurate))
    y, truth = (torch.from_numpy(Store(path).read(name)) for name in ("data", "image"))
    weight = model.weight if options.weight is None else options.weight
    steps = model.steps if options.steps is None else options.steps

    print("step", *(f"{name:>16}" for name in COLUMNS))
    for state in model.descent.iterate(model.method, y, model.start(y), weight, steps):
        if state.step % STRIDE == 0 or state.step == steps:
            values = diagnose(model.method, accurate, state.x, y)
            values["error"] = relative_error(state.x, truth)
            means = (Estimate.of(values[name].numpy()) for name in COLUMNS)
            print(f"{state.step:4}", *(f"{mean.value:8.3f} ± {mean.sem:.3f}" for mean in means))


if __name__ == "__main__":
    main()
