"""The surrogate of an example beside its rivals, and ten times past its stop.

Run the example first, from the top of the repository. Lambda and each stop come from its validation
images, and the errors from its test images.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import torch

import opcorr
from opcorr.config.loading import load_config
from opcorr.config.pairs import PairSettings
from opcorr.config.yaml_files import read_yaml
from opcorr.evaluation.metrics import relative_error
from opcorr.evaluation.tuning import Search, Validation
from opcorr.io.stores import Store
from opcorr.operators.calling import has_adjoint
from opcorr.operators.measures import operator_norm
from opcorr.operators.pairs import build_pair
from opcorr.operators.spaces import with_noise
from opcorr.plan.files import has_complex_images
from opcorr.solvers.descent import Descent, start_image
from opcorr.solvers.method import Linear

# The specialist's fix, where it is another cheap operator.
FIXES = {
    "mri": "examples/mri.py:time_segmented",
    "microscope": "examples/microscope.py:three_strata",
}


def _seconds(apply, x: torch.Tensor) -> float:
    taken = []
    for _ in range(3):
        began = time.perf_counter()
        apply(x)
        taken.append(time.perf_counter() - began)
    return min(taken)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path)
    parser.add_argument("--drift-images", type=int, default=2)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    config = load_config(read_yaml(arguments.config))
    run, name = Path("results", config.name), config.datasets[0]
    settings = PairSettings.of(config, has_complex_images(config))
    pair, descent = build_pair(settings), Descent.configured(config.solver, len(settings.shape))
    stores = [
        Store(run / f"seed-{config.seed}/{name}/data/{s}.zarr") for s in ("validation", "test")
    ]
    truths, data = ([torch.from_numpy(s.read(key)) for s in stores] for key in ("image", "data"))

    def start(y: torch.Tensor) -> torch.Tensor:
        return start_image(pair.approximate, y, pair.start_scale, descent.constraint)

    def score(label: str, operator: opcorr.Operator, ys: list[torch.Tensor]) -> None:
        method = Linear(operator, operator_norm(operator))
        images = Validation(descent, ys[0], start(ys[0]), truths[0], config.solver.steps)
        chosen = Search(images, lambda _: [method]).chosen(
            config.solver.lambdas and sorted(config.solver.lambdas)
        )
        x = descent.solve(method, ys[1], start(ys[1]), chosen.weight, chosen.steps).x
        print(f"{label}: error {relative_error(x, truths[1]).mean():.4f}", flush=True)

    if config.name in FIXES:
        fix = build_pair(
            settings.model_copy(update={"approximate": FIXES[config.name]})
        ).approximate
        score("the specialist's fix", fix, data)
        print(f"  one application: {_seconds(fix.forward, truths[1][:1]):.4f} s")
    if not has_adjoint(pair.accurate):
        rng, cheap = np.random.default_rng(0), [pair.approximate(x) for x in truths]
        ideal = [with_noise(y, config.data.noise, rng) for y in cheap]
        score("Ã on data free of the effect", pair.approximate, ideal)
        curve = np.polynomial.Polynomial.fit(data[0].flatten(), cheap[0].flatten(), 4)
        mapped = [torch.from_numpy(curve(y.numpy())).float() for y in data]
        score("the specialist's fix: a polynomial on the data", pair.approximate, mapped)

    model = opcorr.load_model(
        run / f"models/{name}/surrogate.safetensors", approximate=pair.approximate
    )
    slow, fast = (_seconds(f, truths[1][:1]) for f in (pair.accurate.forward, model.method.predict))
    print(f"one application: A {slow:.3f} s, surrogate {fast:.4f} s, ratio {slow / fast:.0f}")
    x, y = truths[1][: arguments.drift_images], data[1][: arguments.drift_images]
    methods = {"surrogate": (model.method, model.weight)}
    if has_adjoint(pair.accurate):
        norm = Store(run / "operators.zarr").record["accurate_norm"]
        tuned = Store(run / f"seed-{config.seed}/{name}/tune/accurate/{name}.zarr").record
        methods["accurate"] = (Linear(pair.accurate, norm), tuned["chosen"]["lambda"])
    for label, (method, weight) in methods.items():
        states = descent.iterate(method, y, start(y), weight, 10 * model.steps)
        errors = [float(relative_error(state.x, x).mean()) for state in states]
        print(
            f"{label}: {min(errors):.4f} at best, {errors[-1]:.4f} at step {len(errors) - 1}",
            flush=True,
        )


if __name__ == "__main__":
    main()
