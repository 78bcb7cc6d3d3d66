"""The Bayesian approximation error method, on top of any other method."""

from collections.abc import Callable, Iterable, Mapping

import torch
from torch import Tensor

from opcorr.operators.measures import largest_eigenvalue
from opcorr.operators.spaces import as_real, from_real, probe
from opcorr.solvers.method import Linear, Method

POWER_PASSES = 2


def error_statistics(errors: Callable[[], Iterable[Tensor]], rank: int) -> dict[str, Tensor]:
    """The mean and leading eigenpairs of the sample covariance of streamed model errors.

    Errors are real: the two parts of complex data count as two values.
    Subspace iteration needs only [data, rank] arrays, never the covariance. `floor` is the
    variance that the kept eigenvectors miss, spread evenly over the other directions.
    """
    count, total = 0, torch.zeros((), dtype=torch.float64)
    for batch in errors():
        count, total = count + len(batch), total + batch.double().sum(0)
    mean = (total / count).float()
    size = mean.numel()
    rank = min(rank, size, count - 1)

    def covariance_times(basis: Tensor) -> tuple[Tensor, float]:
        product, trace = torch.zeros_like(basis), 0.0
        for batch in errors():
            centred = (batch - mean).flatten(1)
            product.addmm_(centred.T, centred @ basis, alpha=1 / (count - 1))
            trace += float(centred.square().sum()) / (count - 1)
        return product, trace

    basis = probe((size, rank), mean.device)[0]
    for _ in range(1 if rank in (size, count - 1) else POWER_PASSES):
        basis = torch.linalg.qr(covariance_times(basis)[0]).Q
    product, trace = covariance_times(basis)
    variances, rotation = torch.linalg.eigh((basis.T @ product).double())
    variances = variances.float().clamp(min=0)
    floor = (trace - variances.sum()).clamp(min=0) / max(size - rank, 1) * (rank < size)
    return {
        "mean": mean,
        "basis": (basis @ rotation.float()).T,
        "variance": variances,
        "floor": floor[None],
    }


class ErrorModel(Method):
    """B* sigma^2 (Gamma + sigma^2 I)^-1 (Bx - y + eta), where B is the wrapped method."""

    def __init__(self, inner: Method, statistics: Mapping[str, Tensor], sigma: float) -> None:
        self.inner, self.is_homogeneous = inner, inner.is_homogeneous
        self.mean, self.basis = statistics["mean"], statistics["basis"]
        self.rest = sigma**2 / (statistics["floor"] + sigma**2)
        self.change = sigma**2 / (statistics["variance"] + sigma**2) - self.rest
        self.lipschitz = inner.lipschitz
        if isinstance(inner, Linear):  # the weighting flattens the data term, allowing longer steps
            self.lipschitz = 1.1 * largest_eigenvalue(
                lambda x: self.pull_back(x, inner.predict(x)), inner.operator
            )

    @property
    def linear(self) -> Linear:
        return self.inner.linear

    def predict(self, x: Tensor) -> Tensor:
        return (data := self.inner.predict(x)) + from_real(self.mean, data)

    def pull_back(self, x: Tensor, residual: Tensor) -> Tensor:
        parts = as_real(residual)
        flat = parts.flatten(1).T  # the products are quicker with the batch last
        weighted = self.rest * flat + self.basis.T @ (self.change[:, None] * (self.basis @ flat))
        return self.inner.pull_back(x, from_real(weighted.T.reshape(parts.shape), residual))
