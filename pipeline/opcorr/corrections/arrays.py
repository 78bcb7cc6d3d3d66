"""Between the arrays that users give to a model and the batches that it computes with."""

from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from opcorr.errors import InputError, naming
from opcorr.io.entries import complex_refusal
from opcorr.operators.spaces import Space, in_double, in_single

Array = TypeVar("Array", np.ndarray, Tensor)


def _tensor(values: Any) -> Tensor:
    if isinstance(values, Tensor):
        return values
    try:
        return torch.from_numpy(np.array(values, complex if np.iscomplexobj(values) else float))
    except (TypeError, ValueError) as error:
        raise InputError(f"expected an array of numbers: {error}") from error


def _stack(values: Tensor, space: Space) -> Tensor:
    if values.is_complex() and not space.is_complex:
        raise complex_refusal("the input")
    if space.shape not in (values.shape, values.shape[1:]) or not values.numel():
        raise InputError(
            f"expected shape {space.shape}, or a stack of it; got {tuple(values.shape)}"
        )
    return space.nearest(in_double(values)).reshape(-1, *space.shape)


def _finite(batch: Tensor) -> Tensor:
    if not batch.isfinite().all():
        raise InputError("the input holds NaN or infinite values")
    return batch


def as_batch(values: np.ndarray | Tensor, space: Space) -> Tensor:
    """One item or a stack, in double precision."""
    if np.ma.is_masked(values):
        raise InputError("the input is masked; only reconstruct can leave samples out")
    return _finite(_stack(_tensor(values), space))


def _weights(values: Any, batch: Tensor) -> Tensor:
    given = _tensor(values.filled(0) if isinstance(values, np.ma.MaskedArray) else values)
    if given.is_complex() or not (given.isfinite() & (given >= 0)).all():
        raise InputError("they must be real, finite and not negative")
    try:
        return given.detach().to(batch.real).broadcast_to(batch.shape)
    except RuntimeError:
        shapes = f"{tuple(given.shape)} does not broadcast to a scan's, {tuple(batch.shape[1:])}"
        raise InputError(f"their shape {shapes}") from None


def weighted_batch(
    data: np.ndarray | Tensor, weights: Any, space: Space
) -> tuple[Tensor, Tensor | None]:
    """The data, and the roots of their weights, unless all are alike.

    Masked samples get a weight of 0. Those that count get a mean weight of 1 in each scan, so
    that lambda keeps its meaning. Those that do not count may hold anything, and become 0.
    """
    if isinstance(data, list | tuple) and any(map(np.ma.is_masked, data)):
        data = np.ma.masked_array(_tensor(data).numpy(), list(map(np.ma.getmaskarray, data)))
    batch = _stack(_tensor(data), space)
    if weights is None and not np.ma.is_masked(data):
        return _finite(batch), None
    with naming("weights"):
        each = _weights(1 if weights is None else weights, batch)
    if isinstance(data, np.ma.MaskedArray):
        each = each * torch.from_numpy(~np.ma.getmaskarray(data)).reshape(batch.shape)
    axes = tuple(range(1, batch.ndim))
    if not (counts := (each > 0).sum(axes, keepdim=True)).all():
        raise InputError(f"every sample of scan {int(counts.argmin())} is left out")
    roots = (each * counts / each.sum(axes, keepdim=True)).sqrt().float()
    return _finite(torch.where(each > 0, batch, 0)), None if (roots == 1).all() else roots


def like(given: Array, batch: Tensor, axes: int) -> Array:
    """As NumPy or torch, and as one item or a stack, like an argument whose items have `axes`."""
    result = in_single(batch if np.ndim(given) > axes else batch[0])
    if not result.isfinite().all():
        raise InputError("the result's values are too large for float32; scale the input")
    return result.to(given.device) if isinstance(given, Tensor) else result.numpy(force=True)
