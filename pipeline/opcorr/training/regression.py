"""Fitting the global terms by ridge regression, whose leave-one-out errors have a closed form."""

import torch
from torch import Tensor
from torch.optim import Adam

from opcorr.corrections.global_terms import Likeness, kernel
from opcorr.io.tensor_files import Tensors
from opcorr.operators.spaces import as_real

RIDGES = torch.logspace(-6, 0, 7, dtype=torch.float64)  # for terms whose mean square is 1
SAMPLES_AT_ONCE = 256
# Logarithms of the kernel's scales, and last of the variance that it need not explain.
FIRST_GUESS = (0.0, -1.0, -3.0, 0.0, -2.0, -1.0, -1.0, -6.0)
SEARCH_STEPS, SEARCH_RATE, MAX_SEARCHED_CALLS = 40, 0.4, 320
JITTER = 1e-10  # of the kernel's diagonal


def _ridge_fits(terms: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """For terms [sample, call, term]: the weights and the errors under each ridge."""
    powers, axes = torch.linalg.eigh(terms.mT @ terms)
    turned = terms @ axes
    gains = 1 / (powers[..., None].clamp(min=0) + RIDGES.to(terms) * terms.shape[1])
    weights = (turned.mT @ targets[..., None]) * gains
    left_out = (targets[..., None] - turned @ weights) / (1 - turned.square() @ gains)
    return (axes @ weights).movedim(-1, 0), left_out.movedim(-1, 0)


def fit_sample_terms(terms: Tensor, missed: Tensor, sizes: Tensor) -> tuple[Tensors, Tensor]:
    """Each sample's mixture of `terms` [call, term, sample], and each call's leave-one-out error.

    `missed` is [call, sample]. A call counts less, the larger its entry in `sizes`.
    """
    shares = (sizes**-2 / (sizes**-2).sum()).to(terms)
    centre, mean = torch.tensordot(shares, terms, 1), shares @ missed
    terms, missed = (terms - centre) / sizes[:, None, None], (missed - mean) / sizes[:, None]
    units = terms.double().square().mean((0, 2)).sqrt().clamp(min=1e-300)
    fits = [
        _ridge_fits(some.permute(2, 0, 1).double().contiguous() / units, targets.T.double())
        for some, targets in zip(
            terms.split(SAMPLES_AT_ONCE, 2), missed.split(SAMPLES_AT_ONCE, 1), strict=True
        )
    ]
    weights, errors = (torch.cat(parts, 1) for parts in zip(*fits, strict=True))
    best = int(errors.norm(dim=1).mean(1).nan_to_num(torch.inf).argmin())
    mixture = (weights[best] / units).T.float()
    tensors = {"mixture": mixture, "offset": mean - (mixture * centre).sum(0)}
    return tensors, errors[best].T.float() * sizes[:, None]


def _covariance(logarithms: Tensor, products: Tensor, distances: Tensor, sizes: Tensor) -> Tensor:
    scales = logarithms.exp()
    smooth = kernel(scales[:-1], products, distances)
    return smooth + torch.diag(scales[-1] * sizes**2 + JITTER * smooth.diagonal().mean())


@torch.enable_grad()
def _likeliest(products: Tensor, distances: Tensor, sizes: Tensor, missed: Tensor) -> Tensor:
    """The logarithms under which a Gaussian process makes `missed` likeliest, at any amplitude."""
    logarithms = sizes.new_tensor(FIRST_GUESS).requires_grad_()
    adam, gram = Adam([logarithms], SEARCH_RATE), missed @ missed.T
    for _ in range(SEARCH_STEPS if gram.any() else 0):
        covariance = _covariance(logarithms, products, distances, sizes)
        inverse = torch.cholesky_inverse(torch.linalg.cholesky(covariance.detach()))
        slope = inverse / len(gram) - inverse @ gram @ inverse / (inverse * gram).sum()
        adam.zero_grad()
        covariance.backward(slope)
        adam.step()
    return logarithms.detach()


def fit_kernel_term(
    cheap_data: Tensor, images: Tensor, missed: Tensor, sizes: Tensor
) -> tuple[Tensors, Tensor]:
    """The tensors of a `KernelTerm` for `missed` [call, sample], and the leave-one-out errors."""
    products, distances = Likeness(cheap_data, images)(cheap_data, images)
    sizes, missed = sizes.double(), missed.double()
    some = slice(None, None, -(-len(images) // MAX_SEARCHED_CALLS))
    logarithms = _likeliest(
        products[:, some, some], distances[:, some, some], sizes[some], missed[some]
    )
    inverse = torch.linalg.inv(_covariance(logarithms, products, distances, sizes))
    weights = inverse @ missed
    tensors = {"cheap_data": as_real(cheap_data), "images": as_real(images), "weights": weights}
    return tensors | {"scales": logarithms[:-1].exp()}, (weights / inverse.diag()[:, None]).float()
