"""Whether a reconstruction resembles those that a model was validated on."""

from dataclasses import dataclass

import torch
from torch import Tensor

from opcorr.config.findings import Chosen, Familiar
from opcorr.corrections.base import Method
from opcorr.evaluation.metrics import cosine, relative_error
from opcorr.operators.base import Operator
from opcorr.solvers.amplitude import probe_peak
from opcorr.solvers.descent import Descent

RESIDUAL_MARGIN = 1.5
ALIGNMENT_MARGIN = 0.15


@dataclass(frozen=True)
class Check:
    residual: float  # |Ax - y| / |y|
    alignment: float  # the cosine between the method's gradient and the accurate one
    unfamiliar: bool = False


@torch.no_grad()
def check(
    method: Method,
    accurate: Operator,
    x: Tensor,
    y: Tensor,
    familiar: Familiar | None = None,
) -> list[Check]:
    """One accurate gradient an image."""
    exact = accurate.forward(x)
    residuals = relative_error(exact, y).tolist()
    alignments = cosine(method.gradient(x, y), accurate.adjoint(exact - y)).tolist()
    return [
        Check(
            residual,
            alignment,
            familiar is not None
            and not (
                residual <= RESIDUAL_MARGIN * familiar["residual"]
                and alignment >= familiar["alignment"] - ALIGNMENT_MARGIN
            ),
        )
        for residual, alignment in zip(residuals, alignments, strict=True)
    ]


def familiar_ranges(
    descent: Descent,
    method: Method,
    accurate: Operator,
    y: Tensor,
    start: Tensor,
    x: Tensor,
    chosen: Chosen,
) -> Familiar:
    """Of the validation reconstructions `x`."""
    checks = check(method, accurate, x, y)
    peak = probe_peak(descent, method, y, start, chosen.weight, chosen.steps).median()
    ranges = [max(c.residual for c in checks), min(c.alignment for c in checks), float(peak)]
    finite = torch.tensor(ranges).nan_to_num(0.0, 0.0, 0.0).tolist()
    return Familiar(residual=finite[0], alignment=finite[1], peak=finite[2])
