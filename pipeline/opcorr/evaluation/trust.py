"""How far a method is from the accurate operator, and whether that is usual for it."""

import math
from contextlib import suppress
from dataclasses import dataclass
from statistics import median

import torch
from torch import Tensor

from opcorr.errors import Unavailable
from opcorr.evaluation.metrics import TINY, cosine, relative_error
from opcorr.evaluation.residuals import (
    noise_in,
    patterns_in,
    root_mean_squares,
    sizes_of,
    softness_of,
    usual_pattern,
    usual_size,
    white_part,
)
from opcorr.io.schemas import Chosen, Usual, ValidationNoise, ValidationRanges
from opcorr.operators.base import Operator
from opcorr.operators.spaces import inner, norms, scales
from opcorr.solvers.descent import Descent, probe_peak
from opcorr.solvers.method import Linear, Method

RESIDUAL_MARGIN = 1.5
ALIGNMENT_MARGIN = 0.15
NORM_MARGIN = 1.02  # power iteration approaches |A| from below
LEAST_NOISE = 1e-4  # of the data's peak
HIDDEN = 1.5  # a fit hides some noise, so there may be this many times its residual


@torch.no_grad()
def diagnose(
    method: Method, accurate: Linear, x: Tensor, y: Tensor, penalty_gradient: Tensor | float = 0.0
) -> dict[str, Tensor]:
    """The quantities of the paper's figures, and both sides of its alignment bound (section 4.2).

    With L the accurate functional and g the method's gradient, regulariser included:

        <grad L, g> / |grad L|^2  >=  1 - (|A| |forward error| + |adjoint error|) / |grad L|
    """
    exact, predicted = accurate.predict(x), method.predict(x)
    gradient = method.pull_back(x, predicted - y)
    true_gradient = accurate.pull_back(x, exact - y)
    true_pull_back = accurate.pull_back(x, predicted - y)
    total = true_gradient + penalty_gradient
    size = norms(total).clamp(min=TINY)
    slack = NORM_MARGIN * accurate.lipschitz**0.5 * norms(predicted - exact)
    return {
        "alignment": cosine(gradient, true_gradient),
        "forward_error": relative_error(predicted, exact),
        "adjoint_error": relative_error(gradient, true_pull_back),
        "data_term": norms(exact - y),
        "variational_alignment": inner(total, gradient + penalty_gradient) / size / size,
        "alignment_bound": 1 - (slack + norms(gradient - true_pull_back)) / size,
    }


@dataclass(frozen=True)
class Check:
    residual: float  # |Ax - y| / |y|
    alignment: float  # the cosine between the method's gradient and A's; NaN if A has none
    unfamiliar: bool = False


@torch.no_grad()
def check(
    method: Method,
    accurate: Operator | None,
    x: Tensor,
    y: Tensor,
    familiar: ValidationRanges | None = None,
) -> list[Check]:
    """One accurate gradient an image. Without A, the method judges its own residual."""
    exact = accurate.forward(x) if accurate else method.predict(x)
    residuals = relative_error(exact, y).tolist()
    alignments = [math.nan] * len(x)
    with suppress(Unavailable):
        if accurate:
            alignments = cosine(method.gradient(x, y), accurate.pull_back(x, exact - y)).tolist()
    if familiar is None:
        return list(map(Check, residuals, alignments))
    most, least = RESIDUAL_MARGIN * familiar["residual"], familiar["alignment"] - ALIGNMENT_MARGIN
    return [
        Check(residual, alignment, unfamiliar=not residual <= most or alignment < least)
        for residual, alignment in zip(residuals, alignments, strict=True)
    ]


@torch.no_grad()
def _noise(method: Method, x: Tensor, y: Tensor, clean: Tensor | None) -> ValidationNoise:
    data, peak = method.predict(x), scales(y)
    size = root_mean_squares(missed := (data - y) / peak)
    found = torch.tensor(noise_in(y if clean is None else clean)).to(size)
    sigma = found.minimum(HIDDEN * size) if clean is None else root_mean_squares((y - clean) / peak)
    sizes = sizes_of(method, missed, data / peak) | method.novelty(x) | {"softness": softness_of(x)}
    patterns, most = patterns_in(method, missed, data / peak), usual_size(size)["limit"]
    usual = {name: usual_size(values) for name, values in sizes.items()}
    usual |= {name: usual_pattern(values, most) for name, values in patterns.items()}

    def typical(values: Tensor) -> float:
        return max(float(values.nan_to_num(0.0, 0.0).median()), LEAST_NOISE)

    return ValidationNoise(
        sigma=typical(sigma),
        floor=float(found.max()),
        size=typical(size),
        white=typical(white_part(missed)),
        usual=usual,
    )


def _widest(each: list[Usual]) -> Usual:
    centre = median(own["centre"] for own in each)
    return Usual(
        centre=centre, limit=max(abs(own["centre"] - centre) + own["limit"] for own in each)
    )


def validation_ranges(
    descent: Descent,
    method: Method,
    accurate: Operator | None,
    y: Tensor,
    start: Tensor,
    x: Tensor,
    chosen: Chosen,
    clean: Tensor | None = None,
) -> ValidationRanges:
    """Of the validation reconstructions `x`. Without `clean` data, the noise is estimated."""
    checks = check(method, accurate, x, y)
    peak = scales(x).median()
    if method.is_homogeneous:  # its data are rescaled by the peak of a short solve
        peak = probe_peak(descent, method, y, start, chosen.weight, chosen.steps).median()
    least = min(c.alignment for c in checks) if accurate else -1.0
    ranges = [max(c.residual for c in checks), least, float(peak)]
    finite = torch.tensor(ranges).nan_to_num(0.0, 0.0, 0.0).tolist()
    noise = _noise(method, x, y, clean)
    return ValidationRanges(residual=finite[0], alignment=finite[1], peak=finite[2], noise=noise)


def merged_ranges(each: list[ValidationRanges]) -> ValidationRanges:
    """Of the validation images of several media."""
    noises = [ranges["noise"] for ranges in each]
    return ValidationRanges(
        residual=max(ranges["residual"] for ranges in each),
        alignment=min(ranges["alignment"] for ranges in each),
        peak=median(ranges["peak"] for ranges in each),
        noise=ValidationNoise(
            sigma=median(noise["sigma"] for noise in noises),
            floor=max(noise["floor"] for noise in noises),
            size=median(noise["size"] for noise in noises),
            white=median(noise["white"] for noise in noises),
            usual={key: _widest([n["usual"][key] for n in noises]) for key in noises[0]["usual"]},
        ),
    )
