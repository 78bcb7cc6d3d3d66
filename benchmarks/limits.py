"""What the form of the paper's gradients allows, if the networks were perfect.

It reads a run on the paper's problem: `python benchmarks/limits.py`. Errors are on its validation
images, as λ is tuned on them. First alignments are on the test images, like the claims.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from opcorr import Acoustics
from opcorr.evaluation.summary import Estimate
from opcorr.evaluation.trust import diagnose
from opcorr.evaluation.tuning import Validation, descend_grid
from opcorr.io.stores import Store
from opcorr.operators.base import Operator
from opcorr.operators.measures import operator_norm
from opcorr.solvers.descent import Descent, start_image
from opcorr.solvers.method import Linear, Method

RANK_TOLERANCE = 1e-5  # of |Ã|; float32 carries nothing weaker
START_SCALE, STEPS = 4, 1000
LAMBDAS = [3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2]
Projector = Callable[[Tensor], Tensor]


@dataclass
class Projected(Method):
    """The accurate gradient, with an exact F, through a projector on either side of A*."""

    accurate: Linear
    before: Projector = torch.clone
    after: Projector = torch.clone

    def __post_init__(self) -> None:
        self.lipschitz = self.accurate.lipschitz

    def predict(self, x: Tensor) -> Tensor:
        return self.accurate.predict(x)

    def pull_back(self, x: Tensor, residual: Tensor) -> Tensor:
        return self.after(self.accurate.pull_back(x, self.before(residual)))


def _blocks(operator: Operator) -> Tensor:
    """Of a laterally periodic operator: [frequency, time, depth]."""
    depth = operator.image_shape[0]
    impulses = torch.zeros(depth, *operator.image_shape)
    impulses[:, :, 0] = torch.eye(depth)
    return torch.fft.rfft(operator.forward(impulses)).permute(2, 1, 0)


def _onto_the_range(blocks: Tensor) -> Projector:
    vectors, values, _ = torch.linalg.svd(blocks, full_matrices=False)
    kept = vectors * (values > RANK_TOLERANCE * values.max())[:, None]
    projector = kept @ kept.mH

    def project(signal: Tensor) -> Tensor:
        spectrum = torch.fft.rfft(signal).permute(2, 1, 0)
        return torch.fft.irfft((projector @ spectrum).permute(2, 1, 0), signal.shape[-1])

    return project


def _least_error(method: Method, images: Validation) -> float:
    errors: dict[float, float] = {}

    def error_at(_: float, weight: float) -> float:
        if weight not in errors:
            errors[weight] = images.trial(method, weight, min(errors.values(), default=1))[0].error
        return errors[weight]

    return errors[descend_grid(error_at, [1], LAMBDAS)[1]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", nargs="?", type=Path, default=Path("results/full"))
    stores = sorted(parser.parse_args().run.glob("seed-0/*/data/validation.zarr"))
    if not stores:
        parser.error("that run has no validation data; `make models` makes results/full")
    acoustics = Acoustics((64, 64))
    cheap, exact = acoustics.approximate(), acoustics.accurate()
    accurate, blocks = Linear(exact, operator_norm(exact)), _blocks(cheap)
    forms = {
        "accurate": accurate,
        "exact G": Projected(accurate, before=_onto_the_range(blocks)),  # on what Ã* keeps of r
        "forward only": Projected(accurate, after=_onto_the_range(blocks.mH)),
    }
    for path in stores:
        y, truth = (torch.from_numpy(Store(path).read(name)) for name in ("data", "image"))
        images = Validation(Descent(), y, start_image(cheap, y, START_SCALE), truth, STEPS)
        test = torch.from_numpy(Store(path.with_name("test.zarr")).read("data"))
        start = start_image(cheap, test, START_SCALE)
        for name, method in forms.items():
            first = Estimate.of(diagnose(method, accurate, start, test)["alignment"].numpy())
            print(
                f"{path.parents[1].name:9}{name:14}first alignment {first.value:.3f} ± "
                f"{first.sem:.3f}, error {_least_error(method, images):.3f}"
            )


if __name__ == "__main__":
    main()
