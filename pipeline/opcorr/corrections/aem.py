"""The Bayesian approximation error method, on top of any other method."""

from collections.abc import Callable, Iterable, Mapping

import torch
from torch import Tensor

from opcorr.operators.measures import largest_eigenvalue, slope_norm
from opcorr.operators.spaces import as_real, from_real, peaks, probe
from opcorr.solvers.method import Linear, Method

POWER_PASSES = 2
MIN_NOISE = 1e-3  # of the data's peak: a covariance is singular, so even clean data need a sigma
UNWEIGHTED = 1e6  # a factor on sigma that leaves no weighting
MAX_LEFTOVER_CALLS = 512
LEFTOVER_RANK, LEAST_LEFTOVER = 192, 0.2  # the latter is a deviation, as a share of sigma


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


def noise_sigma_of(data: Tensor, noise: float) -> Tensor:
    """Of each real value, for noise that is a share of each item's peak."""
    return max(noise, MIN_NOISE) / (1 + data.is_complex()) ** 0.5 * peaks(data).mean()[None]


def _principal(rows: Tensor) -> dict[str, Tensor]:
    """The eigenpairs of the covariance rows* rows, with the largest first."""
    rows = rows.double()
    variances, mixtures = (v.flip(-1) for v in torch.linalg.eigh(rows @ rows.T))
    kept = variances > 1e-10 * variances[0]
    basis = (mixtures[:, kept] / variances[kept].sqrt()).T @ rows
    return {"basis": basis.float(), "variance": variances[kept].float()}


def leftover_statistics(errors: Tensor, sigma: Tensor) -> dict[str, Tensor]:
    """For `Reweighted`, from a surrogate's errors. It is empty if noise drowns them all."""
    errors = errors[:: -(-len(errors) // MAX_LEFTOVER_CALLS)]
    found = _principal(as_real(errors).flatten(1) / len(errors) ** 0.5)
    rank = min(int((found["variance"] > (LEAST_LEFTOVER * sigma) ** 2).sum()), LEFTOVER_RANK)
    return (
        {name: values[:rank] for name, values in found.items()} | {"sigma": sigma} if rank else {}
    )


class ErrorModel(Method):
    """B* sigma^2 (Gamma + sigma^2 I)^-1 (Bx - y + eta), where B is the wrapped method."""

    def __init__(
        self,
        inner: Method,
        statistics: Mapping[str, Tensor],
        sigma: float,
        lipschitz: float | None = None,
    ) -> None:
        self.inner, self.is_homogeneous = inner, inner.is_homogeneous
        self.statistics, self.sigma, self.basis = statistics, sigma, statistics["basis"]
        self.rest = 1 / (1 + statistics.get("floor", self.basis.new_zeros(1)) / sigma / sigma)
        self.gains = 1 / (1 + statistics["variance"] / sigma / sigma)
        self.lipschitz = lipschitz or self._flattened_lipschitz()

    def _flattened_lipschitz(self) -> float:
        """The weighting flattens the data term, which allows longer steps."""
        if isinstance(inner := self.inner, Linear):
            return 1.1 * largest_eigenvalue(
                lambda x: self.pull_back(x, inner.predict(x)), inner.operator
            )
        if inner.typical is not None:
            return slope_norm(inner.predict, self.pull_back, inner.typical) ** 2
        return inner.lipschitz

    def _weighted(self, residual: Tensor, power: float = 1) -> Tensor:
        parts, rest = as_real(residual), self.rest**power
        flat = parts.flatten(1).T  # the products are quicker with the batch last
        change = (self.gains**power - rest)[:, None] * (self.basis @ flat)
        return from_real((rest * flat + self.basis.T @ change).T.reshape(parts.shape), residual)

    def _with_mean(self, data: Tensor) -> Tensor:
        return (
            data + from_real(self.statistics["mean"], data) if "mean" in self.statistics else data
        )

    @property
    def linear(self) -> Linear:
        return self.inner.linear

    def predict(self, x: Tensor) -> Tensor:
        return self._with_mean(self.inner.predict(x))

    def pull_back(self, x: Tensor, residual: Tensor) -> Tensor:
        return self.inner.pull_back(x, self._weighted(residual))

    def gradient(self, x: Tensor, y: Tensor) -> Tensor:
        return self.inner.there_and_back(x, lambda data: self._weighted(self._with_mean(data) - y))

    def whitened(self, residual: Tensor) -> Tensor:
        return self._weighted(residual, 0.5)

    def novelty(self, x: Tensor) -> dict[str, Tensor]:
        return self.inner.novelty(x)

    def masked(self, used: Tensor) -> Method:
        """The errors of samples that were left out say nothing of the others'."""
        parts = used.flatten().repeat_interleave(self.basis.shape[1] // used.numel())
        own = _principal(self.statistics["variance"].sqrt()[:, None] * self.basis * parts)
        if (mean := self.statistics.get("mean")) is not None:
            own["mean"] = mean * parts.view_as(mean)
        lipschitz = self.lipschitz * float(used.max()) ** 2
        return ErrorModel(
            self.inner.masked(used), {**self.statistics, **own}, self.sigma, lipschitz
        )


class Reweighted(ErrorModel):
    """A surrogate that treats what it still gets wrong as noise."""

    @property
    def unweighted(self) -> Method:
        return self.inner


def reweighted(method: Method, leftover: Mapping[str, Tensor], factor: float) -> Method:
    """With `leftover_statistics`, for noise of `factor` times their sigma."""
    if not leftover or factor >= UNWEIGHTED:
        return method
    statistics = {name: v.to(method.linear.operator.device) for name, v in leftover.items()}
    return Reweighted(method, statistics, factor * float(statistics["sigma"]))
