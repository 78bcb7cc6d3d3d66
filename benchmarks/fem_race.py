"""The model of examples/eit.py against the accurate solver, in CPU seconds at equal error.

    python benchmarks/fem_race.py [--seed N] [--images N] [--steps N]

The accurate solver gets its gradient from the same factorisation as its data. It has the model's
prior and steps, and a lambda that is tuned on the model's own data, since a search with the
simulator would take hours. It stops as soon as it is as near to the truth as the model's image.
"""

import argparse
import math
import sys
import time
from pathlib import Path

import numpy as np
import torch

from opcorr.evaluation.metrics import relative_error
from opcorr.evaluation.tuning import Search, Validation
from opcorr.operators.spaces import with_noise
from opcorr.solvers.method import Method

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import eit


class Accurate(Method):
    def __init__(self, body, lipschitz):
        self.body, self.lipschitz = body, lipschitz

    def predict(self, x):
        self.potentials = self.body.potentials(x[0].double().numpy())
        return torch.from_numpy(self.body.data(self.potentials)).float()[None]

    def pull_back(self, x, residual):
        """At the image of the last prediction."""
        fields = self.body.fields(self.potentials)
        others = self.body.fields(self.potentials @ residual[0].double().numpy())
        each = np.einsum("tae,tae->t", fields, others)
        return torch.from_numpy(np.bincount(self.body.pixels, each)).float().view_as(x)


def timed(work):
    began = time.process_time()
    return work(), time.process_time() - began


@torch.no_grad()
def ideal_lambda(model, rng, steps):
    method, truth = model.method.unweighted, torch.tensor(eit.inclusions(rng, 8)).float()
    y = with_noise(method.predict(truth), eit.NOISE, rng)
    images = Validation(model.descent, y, model.start(y), truth, steps)
    return Search(images, lambda _: [method]).chosen(None).weight


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("seed", 0), ("images", 2), ("steps", 200)):
        parser.add_argument(f"--{name}", type=int, default=default)
    arguments = parser.parse_args()
    rng, fine = np.random.default_rng(arguments.seed), eit.Body(7)
    model, training = timed(lambda: eit.learned(fine, rng))
    accurate = Accurate(fine, model.method.unweighted.lipschitz)
    weight, savings = ideal_lambda(model, rng, arguments.steps), []
    print(f"learning took {training:.0f} s; validation errors {model.validation_errors}")
    for image in eit.inclusions(rng, arguments.images):
        data, call = timed(lambda image=image: eit.scan(fine, image, rng))
        y, truth = (torch.tensor(own).float()[None] for own in (data, image))
        x, quick = timed(lambda y=y: model.reconstruct(y))
        goal, began = float(relative_error(x, truth)), time.process_time()
        for state in model.descent.iterate(accurate, y, model.start(y), weight, arguments.steps):
            if (error := float(relative_error(state.x, truth))) <= goal:
                break
        savings.append((slow := time.process_time() - began) - quick)
        print(
            f"one call {call:.2f} s; the model {goal:.3f} in {quick:.2f} s; the accurate solver "
            f"{error:.3f} in {slow:.0f} s, at step {state.step}",
            flush=True,
        )
    print(f"the training is repaid after {math.ceil(training / np.mean(savings))} image(s)")


if __name__ == "__main__":
    main()
