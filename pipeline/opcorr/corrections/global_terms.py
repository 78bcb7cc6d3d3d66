"""Corrections that see the whole image at once, as the error of a PDE solver does."""

from collections.abc import Mapping
from functools import cache

import torch
from torch import Tensor

from opcorr.corrections.branches import each_branch
from opcorr.operators.base import Operator
from opcorr.operators.spaces import as_real, from_real

SHIFTS = {1: 9, 2: 5, 3: 3}  # along each axis, by the image's number of axes
REACH = 0.3  # the longest shift, as a share of the axis
OVERLAP = 0.6  # the blur's sigma, as a share of the distance between two shifts


@cache
def _shifted_blurs(size: int, count: int) -> Tensor:
    """[shift, size, size]."""
    points = torch.arange(size, dtype=torch.float32) / size
    shifts = torch.linspace(-REACH, REACH, count, dtype=torch.float32)
    apart = points[:, None] - points - shifts[:, None, None]
    weights = torch.exp(-0.5 * (apart / (OVERLAP * (shifts[1] - shifts[0]))) ** 2)
    return weights / weights.sum(2).max()


def _surroundings(x: Tensor) -> Tensor:
    """[item, shift, *shape]: for each pixel, the image's mean at some places around it."""
    fields, count = x[:, None], SHIFTS[x.ndim - 1]
    for axis in range(2, fields.ndim):
        blurs = _shifted_blurs(fields.shape[axis], count).to(x)
        shifted = (fields.movedim(axis, -1) @ blurs.flatten(0, 1).T).unflatten(-1, (count, -1))
        fields = shifted.movedim(-2, 2).movedim(-1, axis + 1).flatten(1, 2)
    return fields


def sample_terms(cheap_data: Tensor, contrast: Tensor, slope: Operator | None) -> Tensor:
    """[item, term, sample]: real values, of which each sample of the data takes its own mixture.

    The first is Ã x. With Ã's derivative as `slope`, the others span the second term of Born's
    series: what a pixel adds to the data depends on what lies around it. Where data come in two
    parts, such as real and imaginary, each part also gets the other's terms.
    """
    terms = cheap_data[:, None]
    if slope is not None:
        own = contrast[:, None]
        products = torch.cat([own, own * own, own * _surroundings(contrast)], 1)
        terms = torch.cat([terms, each_branch(slope.forward, products)], 1)
    terms = as_real(terms)
    if pairs := [axis for axis in range(2, terms.ndim) if terms.shape[axis] == 2]:
        terms = torch.cat(
            [terms, terms.flip(pairs[-1] if cheap_data.is_complex() else pairs[0])], 1
        )
    return terms.flatten(2)


def as_data(samples: Tensor, like: Tensor) -> Tensor:
    """From rows of real values to data."""
    return from_real(samples.to(like.real.dtype).reshape(as_real(like).shape), like)


class Likeness:
    """How alike images are to those of some calls, both by their Ã x and by their pixels.

    It computes in double precision, since a kernel's weights are large and cancel.
    """

    def __init__(self, cheap_data: Tensor, images: Tensor) -> None:
        views = [as_real(view).flatten(1).double() for view in (cheap_data, images)]
        self.means = [view.mean(0) for view in views]
        self.sizes = [view.var(0, correction=0).sum().sqrt().clamp(min=1e-300) for view in views]
        self.calls = self._standardised(cheap_data, images)
        self.squares = torch.stack([view.square().sum(1) for view in self.calls])

    def _standardised(self, *views: Tensor) -> list[Tensor]:
        each = zip(views, self.means, self.sizes, strict=True)
        return [(as_real(view).flatten(1).double() - mean) / size for view, mean, size in each]

    def __call__(self, cheap_data: Tensor, images: Tensor) -> tuple[Tensor, Tensor]:
        """The inner products and the squared distances, each as [view, item, call]."""
        views = self._standardised(cheap_data, images)
        products = torch.stack([a @ b.T for a, b in zip(views, self.calls, strict=True)])
        squares = torch.stack([view.square().sum(1) for view in views])
        return products, squares[..., None] + self.squares[:, None] - 2 * products


def kernel(scales: Tensor, products: Tensor, distances: Tensor) -> Tensor:
    """A constant, and for each view a linear kernel and a Gaussian one."""
    linear, gaussian, sharpness = scales[1:].view(3, 2, 1, 1)
    return scales[0] + (linear * products + gaussian * torch.exp(-sharpness * distances / 2)).sum(0)


class KernelTerm:
    """Kernel ridge regression on the calls: what the other parts missed for similar images."""

    def __init__(self, tensors: Mapping[str, Tensor]) -> None:
        self.likeness = Likeness(tensors["cheap_data"], tensors["images"])
        self.scales, self.weights = tensors["scales"], tensors["weights"]

    def __call__(self, cheap_data: Tensor, x: Tensor) -> Tensor:
        return as_data(
            kernel(self.scales, *self.likeness(cheap_data, x)) @ self.weights, cheap_data
        )

    def distance(self, cheap_data: Tensor, x: Tensor) -> Tensor:
        """From each image to the nearest call, where 1 is the calls' own spread."""
        return self.likeness(cheap_data, x)[1].mean(0).amin(1).clamp(min=0).sqrt().float()
