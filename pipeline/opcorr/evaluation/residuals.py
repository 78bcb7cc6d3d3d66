"""What an image leaves of its data: how much is noise, and whether the rest is usual."""

import math
from collections.abc import Iterator

import torch
from scipy.special import stdtrit
from torch import Tensor

from opcorr.evaluation.fit import any_noise_sigma
from opcorr.io.schemas import Usual
from opcorr.operators.spaces import as_real, inner, norms, per_item, scales
from opcorr.solvers.method import Method

RUN = 4  # neighbouring samples, whose mean keeps a drift and halves the noise
MEDIAN_TO_SIGMA = 1.4826  # for the magnitudes of normal values
# The share of sound scans that is to stay within each limit: on a size, and on a pattern.
SOUND_SIZE, SOUND_PATTERN = 0.999, 0.9995
TAILS = 1.35  # patterns that come from a model's own error reach further than normal values
MARGINS = (1.1, 2.0)  # the least and the most by which a size's limit passes all validation scans
ROUNDING = 1e-4  # of the data's peak


def noise_in(y: Tensor) -> list[float]:
    """As a share of each scan's peak. Data that are nowhere smooth or quiet make it too high."""
    return [any_noise_sigma(scan) for scan in (y / scales(y)).numpy(force=True)]


def root_mean_squares(batch: Tensor) -> Tensor:
    return norms(batch) / math.sqrt(batch[0].numel())


def _long_axes(batch: Tensor) -> list[int]:
    return [axis for axis in range(1, batch.ndim) if batch.shape[axis] >= RUN]


def white_part(residuals: Tensor) -> Tensor:
    """Its sigma, from the median step between neighbours. A smooth or local misfit hardly adds."""
    measured = torch.where(residuals != 0, residuals, torch.nan)
    steps = [measured.diff(dim=axis) / math.sqrt(2) for axis in _long_axes(residuals)] or [measured]
    medians = torch.stack([as_real(s).abs().flatten(1).nanmedian(1).values for s in steps])
    least = medians.nan_to_num(torch.inf).amin(0).nan_to_num(posinf=0.0)
    return MEDIAN_TO_SIGMA * math.sqrt(1 + residuals.is_complex()) * least


def _along_gains(residuals: Tensor, data: Tensor, axis: int) -> Tensor:
    """How much one gain for each place along this axis would explain. Noise gives its sigma."""
    overlap, power = (
        (own * data.conj()).movedim(axis, 1)[..., None].flatten(2).sum(2)
        for own in (residuals, data)
    )
    return (overlap.abs().square() / power.real).nan_to_num(0.0, 0.0).mean(1).sqrt()


def sizes_of(method: Method, residuals: Tensor, data: Tensor) -> dict[str, Tensor]:
    """Of each residual as the method weighs it, its running means, and what gains would explain."""
    axes, whitened = _long_axes(residuals), method.whitened(residuals)
    means = [residuals.unfold(axis, RUN, 1).mean(-1) for axis in axes]
    smooth = torch.stack(list(map(root_mean_squares, means or [residuals]))).amax(0)
    weighted = method.whitened(whitened)
    gains = {f"gains {axis}": _along_gains(weighted, data, axis) for axis in axes}
    return {"misfit": root_mean_squares(whitened), "smooth": smooth} | gains


def softness_of(x: Tensor) -> Tensor:
    """The width of each image's stronger edges, in pixels: their slope over their curvature.

    An image can take up a blur of its data, which then leaves no residual.
    """
    x = x / scales(x)
    slope, curvature = (
        sum(
            (x.diff(order, axis).abs().pow(4).flatten(1).sum(1) for axis in _long_axes(x)),
            x.real.new_zeros(len(x)),
        )
        for order in (1, 2)
    )
    return (slope / curvature).nan_to_num(0.0, 0.0) ** 0.25


def _drifts(data: Tensor) -> Iterator[tuple[str, Tensor]]:
    """How data change when an instrument drifts a little, in the ways that any may."""
    yield "offset", torch.ones_like(data)
    yield "saturation", data * data.abs()
    for axis in _long_axes(data):
        ramp = torch.linspace(-1, 1, data.shape[axis]).to(data)
        yield f"ramp {axis}", (data.movedim(axis, -1) * ramp).movedim(-1, axis)
        yield f"shift {axis}", (slope := torch.gradient(data, dim=axis)[0])
        steps = data.diff(dim=axis)
        edge = torch.zeros_like(slope.narrow(axis, 0, 1))
        yield f"blur {axis}", steps.diff(dim=axis, prepend=edge, append=edge)


def patterns_in(
    method: Method, residuals: Tensor, data: Tensor, used: Tensor | int = 1
) -> dict[str, Tensor]:
    """How much of each residual follows each drift of the predicted `data`.

    Noise adds only its sigma over the root of the number of samples, so a drift shows through it.
    All is weighed as the method does, or its own known errors would hide a drift.
    """
    own, missed, found = method.whitened(data * used), method.whitened(residuals), {}
    for name, plain in _drifts(data):
        drift = method.whitened(plain * used)
        # Lambda dims an image, which leaves some of the data themselves in the residual.
        along = (inner(drift, own) / inner(own, own)).nan_to_num(0.0)
        pattern = drift - per_item(along, own) * own
        size = norms(pattern) * math.sqrt(data[0].numel())
        found[name] = (inner(missed, pattern) / size).nan_to_num(0.0, 0.0, 0.0)
    return found


def _reach(values: Tensor, share: float) -> float:
    """How far from the mean of these a further normal value stays, in this share of cases."""
    return float(values.std() * math.sqrt(1 + 1 / len(values)) * stdtrit(len(values) - 1, share))


def usual_size(values: Tensor) -> Usual:
    """For values that are not negative, and of which only large ones are suspect."""
    values = values.double().nan_to_num(0.0, 0.0).clamp(min=ROUNDING)
    least, most = (margin * float(values.max()) for margin in MARGINS)
    logs = values.log()  # they are nearer to normal
    limit = float((logs.mean() + _reach(logs, SOUND_SIZE)).exp()) if len(values) > 1 else most
    return Usual(centre=0.0, limit=min(max(limit, least), most))


def usual_pattern(values: Tensor, size: float) -> Usual:
    """No pattern can pass a residual's whole `size`, so that is the limit if scans are too few."""
    values = values.double()
    reach = min(TAILS * _reach(values, SOUND_PATTERN), size) if len(values) > 1 else size
    return Usual(centre=float(values.mean()), limit=max(reach, ROUNDING))
