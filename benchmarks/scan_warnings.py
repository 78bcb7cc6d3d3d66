"""How often `Model.reconstruct` warns of drifted and of sound scans, and how it follows noise.

    python benchmarks/scan_warnings.py [--seed N] [PROBLEM ...]

Each drift is made just strong enough to double the mean error of a few scans. The warnings are
counted on other scans whose own error it doubles. The problems are those of simulator_bench.py and
more_pdes.py, and `ct` of the examples on 32 × 32 pixels.
"""

import logging
import sys
from bisect import bisect
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage

import more_pdes
import simulator_bench
from more_pdes import Problem, learned, noisy
from simulator_bench import NOISE, errors

sys.path.append(str(Path(__file__).parents[1] / "examples"))
from ct import line_integrals, wide_beam

TRIED, DRIFTED, SOUND, LOUD = 4, 16, 64, 0.05


def ct():
    beam = torch.tensor(wide_beam((32, 32), 24, 45).toarray(), dtype=torch.float32)
    return lambda x: (x.flatten(1) @ beam.T).view(-1, 24, 45), line_integrals((32, 32), 24, 45)


PROBLEMS = {name: Problem(make, 20) for name, make in simulator_bench.PROBLEMS.items()}
PROBLEMS |= more_pdes.PROBLEMS | {"ct": Problem(ct)}


def shifted(y, strength, _):
    return ndimage.shift(y, [0] * (y.ndim - 1) + [8 * strength], order=1, mode="nearest")


# From clean scans, a strength and a generator.
DRIFTS = {
    "a shift": shifted,
    "detectors' gains": lambda y, s, rng: y * (1 + s * rng.normal(size=y.shape[-1])),
    "an offset": lambda y, s, rng: y + s * abs(y).max(tuple(range(1, y.ndim)), keepdims=True),
    "cross-talk": lambda y, s, rng: ndimage.gaussian_filter1d(y, 0.3 + 4 * s, -1),
    "saturation": lambda y, s, rng: np.tanh(y * (k := 4 * s**0.5 / abs(y).max())) / k,
}
STRENGTHS = 0.001 * 2 ** (np.arange(21) / 2)


class Counter(logging.Handler):
    """Of the scans of one call that get a warning."""

    def emit(self, record):
        self.scans |= set(record.scans)


def solved(model, data, truth, **keywords):
    """Each scan's error, and whether it got a warning."""
    counter, logger = Counter(logging.WARNING), logging.getLogger("opcorr")
    counter.scans = set()
    logger.addHandler(counter)
    images = model.reconstruct(torch.from_numpy(data), **keywords)
    logger.removeHandler(counter)
    return errors(images, truth).numpy(), np.isin(range(len(data)), list(counter.scans))


def report(name, model, seed):
    problem, rng = PROBLEMS[name], np.random.default_rng([seed, 1])
    truth = problem.images(rng, SOUND)
    clean = problem.make()[0](truth).numpy()
    sound, warned = solved(model, noisy(clean, NOISE, rng), truth)
    loud, some = noisy(clean[:DRIFTED], LOUD, rng), truth[:DRIFTED]
    found, warned_loud = solved(model, loud, some)
    fixed = solved(model, loud, some, noise=NOISE)[0]
    stated = solved(model, loud, some, noise=LOUD)[0]
    print(
        f"{name}: {warned.sum()} of {SOUND} sound scans get a warning, and {warned_loud.sum()} of "
        f"{DRIFTED} with {LOUD:.0%} noise. Their error is {found.mean():.3f}; {stated.mean():.3f} "
        f"with that noise stated, and {fixed.mean():.3f} as tuned for {NOISE:.1%}"
    )
    for kind, drift in DRIFTS.items():

        def scans(strength, items, drift=drift):
            drifted = drift(clean, strength, np.random.default_rng(seed))[items]
            return solved(model, noisy(drifted, NOISE, rng), truth[items])

        few, others = slice(-TRIED, None), slice(DRIFTED)
        at = bisect(STRENGTHS[:-1], 2 * sound[few].mean(), key=lambda s: scans(s, few)[0].mean())
        error, warned = scans(STRENGTHS[at], others)
        doubled = error >= 2 * sound[others]
        print(
            f"  {kind}, {STRENGTHS[at]:.3f}: {warned[doubled].sum()} of {doubled.sum()}", flush=True
        )


if __name__ == "__main__":
    usual = ["optical", "scattering", "groundwater", "ct"]
    names, seed = simulator_bench.command_line(__doc__, usual)
    for name in names:
        report(name, learned(PROBLEMS[name], np.random.default_rng(seed))[0], seed)
