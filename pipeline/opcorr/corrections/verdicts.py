"""Judging a scan's image against those of validation, with no accurate call."""

import logging
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from opcorr.evaluation.fit import Fit, Verdict
from opcorr.evaluation.residuals import (
    noise_in,
    patterns_in,
    root_mean_squares,
    sizes_of,
    softness_of,
    white_part,
)
from opcorr.io.schemas import ValidationNoise
from opcorr.operators.spaces import scales
from opcorr.solvers.method import Method

log = logging.getLogger(__name__)

WEAKEST = 0.5  # of a tuned lambda: with less noise, the model's own error takes over
ROUGHLY = 1.25  # times an estimate of the noise: what it may really be
NOISE_IN_SIZES = {"misfit": 1.1, "smooth": 0.6, "gains": 2.0}  # at most, for a sigma of 1
NOISE_IN_PATTERNS = 3.5  # standard deviations
UNLEARNED = (
    "have left what the model learned: their contrast, the width of their edges or their distance "
    "from its calls is"
)


def growth(known: ValidationNoise, noise: float) -> float:
    """By how much a residual should differ from validation's at this noise, and lambda with it."""
    size = max(known["size"], known["sigma"])
    return max(math.sqrt(noise**2 - known["sigma"] ** 2 + size**2) / size, WEAKEST)


class Evidence(NamedTuple):
    """Of one scan. All but `novelty` are shares of its peak."""

    level: float  # the root mean square of the data
    size: float  # that of the residual
    white: float  # the sigma of the residual's part that looks like noise
    found: float  # the noise that the data alone show, at most
    samples: int  # that count
    coverage: float  # the share of all samples that their weights are worth
    signs: dict[str, float]  # the residual's sizes and patterns
    novelty: dict[str, float]

    def beside(self, known: ValidationNoise, noise: float, is_estimate: bool) -> Verdict:
        """For an image that was solved for this noise."""
        more = max((noise * (ROUGHLY if is_estimate else 1)) ** 2 - known["sigma"] ** 2, 0.0)
        factor, excess, novelty = growth(known, noise), [], []
        for name, usual in known["usual"].items():
            centre, limit = usual["centre"], usual["limit"]
            if name in self.novelty:
                widening = max(factor, 1) if name == "softness" else 1  # lambda has grown as much
                novelty.append(self.novelty[name] / limit / widening)
            elif (value := self.signs.get(name)) is not None:
                gain = NOISE_IN_SIZES.get(name.split()[0], NOISE_IN_PATTERNS / self.samples**0.5)
                limit = max(limit * factor, math.sqrt(limit**2 + more * gain**2))
                limit /= self.coverage  # a model's errors cancel less over a part of the data
                # With less noise than validation had, the solver's own bias may fall to nothing.
                excess.append(min(abs(value - share * centre) for share in (0, 1, factor)) / limit)
        return Verdict(max(excess), max(novelty, default=0.0))

    def within(self, tolerated: float) -> Verdict:
        """For a model that knows only the largest residual that it tolerates."""
        level = self.level or 1.0
        fit = Fit(self.size / level, self.found / level, tolerated)
        return Verdict(fit.unexplained / tolerated if fit.doubtful else 0.0)


@torch.no_grad()
def evidence_of(
    plain: Method, masked: Method, x: Tensor, y: Tensor, roots: Tensor | None
) -> list[Evidence]:
    """`masked` is `plain` for data like `y`, which have been multiplied by any `roots`."""
    used = torch.ones_like(y[0].real) if roots is None else roots
    data, count = plain.predict(x), int(used.count_nonzero())
    whole = y + (1 - used) * data  # with the prediction filling in, as much as samples lack weight
    peak, share = scales(whole), math.sqrt(count / used.numel())
    missed = (used * data - y) / peak
    sizes = {name: v / share for name, v in sizes_of(masked, missed, used * data / peak).items()}
    signs, novelty = sizes | patterns_in(masked, missed, data / peak, used), plain.novelty(x)
    if roots is None:  # gaps soften an image too
        novelty = novelty | {"softness": softness_of(x)}
    level, size = root_mean_squares(whole / peak), root_mean_squares(missed) / share
    white = white_part(missed)
    return [
        Evidence(
            level=float(level[n]),
            size=float(size[n]),
            white=float(white[n]),
            found=found / share,
            samples=count,
            coverage=float(used.square().mean() ** 2 / used.pow(4).mean()),
            signs={name: float(values[n]) for name, values in signs.items()},
            novelty={name: float(values[n]) for name, values in novelty.items()},
        )
        for n, found in enumerate(noise_in(whole))
    ]


def warn_of(verdicts: Sequence[Verdict]) -> None:
    """Of the scans whose data are not explained, and of those whose images are unfamiliar."""
    problems = (
        "do not explain their data: the size or a pattern of the residual is",
        UNLEARNED,
    )
    for problem, excess in zip(problems, zip(*verdicts, strict=True), strict=True):
        if numbers := [number for number, own in enumerate(excess) if not own <= 1]:
            named = ", ".join(map(str, numbers[:8])) + ", …" * (len(numbers) > 8)
            which = f" (scans {named})" if len(verdicts) > 1 else ""
            log.warning(
                f"warning: {len(numbers)} image(s){which} {problem} up to {max(excess):.2f} times "
                "the limit that validation set. They may be wrong.",
                extra={"scans": numbers},
            )
