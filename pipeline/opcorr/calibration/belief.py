"""What the left-out samples and the stated values together say of the offsets."""

import math
from dataclasses import dataclass, replace
from statistics import fmean

import torch
from torch import Tensor

from opcorr.calibration import left_out
from opcorr.calibration.sensitivity import Curvature, left_out_slope
from opcorr.calibration.trials import ROUNDING, Scans, Trial

# An operator's own error is not noise. It does not average out, and this share of it is taken to
# look like a change of the unknowns.
SYSTEMATIC = 0.125
# The uncertainty counts that variance so many times, since such errors gather where the unknowns
# show. With it, nine in ten errors on the benchmarks are under twice the uncertainty.
CAUTION = 2.5


def inflation(count: int, values: int, model_error: float) -> float:
    """How many of so many samples count as one independent one."""
    return 1 + SYSTEMATIC**2 * model_error * count / math.sqrt(values)


@dataclass(frozen=True)
class Belief:
    """A quadratic model of the left-out misfit around some offsets."""

    offsets: Tensor
    slope: Tensor
    curvature: Curvature
    count: int  # of left-out samples
    variance: float  # at each
    model_error: float  # as a share of that

    @classmethod
    def of(cls, scans: Scans, trial: Trial, curvature: Curvature) -> "Belief":
        slope, count = left_out_slope(scans, trial), scans.left_out_count
        model_error = left_out.model_error(trial.residual, scans.kept)
        return cls(trial.offsets, slope, curvature, count, scans.variance(trial), model_error)

    @property
    def _noise(self) -> float:
        return self.variance * inflation(self.count, len(self.offsets), self.model_error)

    @property
    def precision(self) -> Tensor:
        return self.curvature.matrix / self._noise + torch.eye(len(self.offsets))

    @property
    def gradient(self) -> Tensor:
        """Of the negative logarithm of the offsets' probability."""
        return self.slope / self._noise + self.offsets

    @property
    def move(self) -> Tensor:
        """To the likeliest offsets."""
        return -torch.linalg.solve(self.precision, self.gradient)

    @property
    def saving(self) -> float:
        """By how much that move would lower the negative logarithm."""
        return float(-self.move @ self.gradient) / 2

    @property
    def covariance(self) -> Tensor:
        """It allows for samples whose errors differ in size."""
        inverse, matrix = self.precision.inverse(), self.curvature.matrix
        systematic = CAUTION * (self._noise - self.variance) * matrix
        errors = (self.variance * self.curvature.scatter + systematic) / self._noise**2
        variances, axes = torch.linalg.eigh(inverse @ (errors + torch.eye(len(matrix))) @ inverse)
        return axes * variances.clamp(1e-12, 1) @ axes.T  # no less is known than was stated

    def slack(self, move: Tensor) -> Tensor:
        """The part of a move that the data have no say in."""
        return torch.linalg.solve(self.precision, move)

    def cost(self, trial: Trial) -> float:
        """The negative logarithm of a trial's probability, up to a constant."""
        count = self.count * self.variance / self._noise
        return count * math.log(trial.score + ROUNDING) + float(trial.offsets @ trial.offsets) / 2

    def around(self, offsets: Tensor) -> "Belief":
        """The same belief, written around other offsets."""
        slope = self.slope + self.curvature.matrix @ (offsets - self.offsets)
        return replace(self, offsets=offsets, slope=slope)

    def moved(self) -> "Belief":
        return self.around(self.offsets + self.move)

    def at_rest(self) -> "Belief":
        """The same, if its offsets are known to be the likeliest."""
        return replace(self, slope=-self._noise * self.offsets)

    def __add__(self, other: "Belief") -> "Belief":
        """With that of further scans, around the same offsets."""
        count, weights = self.count + other.count, (self.count, other.count)
        variance = fmean((self.variance, other.variance), weights)
        model_error = fmean((self.model_error, other.model_error), weights)
        slope, curvature = self.slope + other.slope, self.curvature + other.curvature
        return Belief(self.offsets, slope, curvature, count, variance, model_error)
