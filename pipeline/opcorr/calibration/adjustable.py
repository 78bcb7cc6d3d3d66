"""What the fit needs of an operator with unknowns."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from opcorr.calibration.unknowns import Unknowns
from opcorr.operators.base import Operator
from opcorr.operators.measures import solver_norm
from opcorr.operators.spaces import inner

LADDER = [2.0**power for power in range(-9, 2)]  # offsets at which the data's change is measured
MUCH = 0.55  # of the largest of those changes: what a move by a value's reach may cause
DIFFERENCE = 0.05  # a finite difference's step, as a share of the reach


class Adjustable(ABC):
    """An operator for any offsets of its unknowns."""

    is_linear = True  # in the image

    def __init__(self, unknowns: Unknowns) -> None:
        self.unknowns = unknowns
        # How far each offset can go before the data look quite different. It sizes every move.
        self.reach = torch.ones_like(unknowns.stated())
        self.lowest = torch.full_like(self.reach, -torch.inf)  # offsets that a brief fit may take

    @abstractmethod
    def at(self, offsets: Tensor) -> Operator:
        """The operator with these offsets."""

    def data(self, offsets: Tensor, x: Tensor) -> Tensor:
        """A x. A subclass may keep what it can use again for `changes`."""
        return self.at(offsets).forward(x)

    def norm(self, offsets: Tensor) -> float:
        """Of a linear operator, or a little more."""
        return solver_norm(self.at(offsets))

    def prior_slope(self, offsets: Tensor) -> Tensor:
        """The gradient of what is held against the offsets beforehand."""
        return offsets

    def prepare(self, x: Tensor) -> None:
        """Measure each value's reach, on rough images of the data."""
        data = self.at(self.unknowns.stated()).forward(x)
        for name, place in self.unknowns.places.items():
            signs = self.unknowns.signs(name)
            changes = torch.stack([(self.at(n * signs).forward(x) - data).norm() for n in LADDER])
            within = int((changes <= MUCH * changes.max()).cumprod(0).sum())
            self.reach[place] = min(1.0, LADDER[max(within - 1, 0)])

    def slope(self, offsets: Tensor, x: Tensor, residual: Tensor) -> Tensor:
        """The gradient of <A x, residual> by the offsets. A subclass may know a quicker way."""
        return self.slope_by_differences(offsets, x, residual, range(len(offsets)))

    def slope_by_differences(
        self, offsets: Tensor, x: Tensor, residual: Tensor, indices: Iterable[int]
    ) -> Tensor:
        """`slope` for some of the offsets, with 0 for the others."""
        slope = torch.zeros_like(offsets)
        for index in indices:
            change = self.change(offsets, x, self.unknowns.axis(index))
            slope[index] = float(inner(change, residual).sum())
        return slope

    def around(self, offsets: Tensor, direction: Tensor) -> tuple[Operator, Operator, float]:
        """The operators a short way behind and ahead, and the distance between them."""
        step = DIFFERENCE / float((direction / self.reach).abs().max())
        return self.at(offsets - step * direction), self.at(offsets + step * direction), 2 * step

    def change(self, offsets: Tensor, x: Tensor, direction: Tensor) -> Tensor:
        """The derivative of A x along a direction of the offsets."""
        behind, ahead, distance = self.around(offsets, direction)
        return (ahead.forward(x) - behind.forward(x)) / distance

    def changes(self, offsets: Tensor, x: Tensor, indices: Sequence[int]) -> Tensor:
        """[index, *data]: the derivative of A x by each of some offsets."""
        return torch.stack([self.change(offsets, x, self.unknowns.axis(n)) for n in indices])


class Fixed(Adjustable):
    """An operator with no unknowns."""

    def __init__(self, operator: Operator) -> None:
        super().__init__(Unknowns({}))
        self.operator = operator

    def at(self, offsets: Tensor) -> Operator:
        return self.operator


class Levelled(Adjustable):
    """Linear operators, each scaled so that one image is as loud as with the stated values.

    More gain is the same as a weaker prior. Without this, the fit would use it as a second lambda.
    """

    def __init__(self, plain: Adjustable, image: Tensor) -> None:
        super().__init__(plain.unknowns)
        self.plain, self.image, self.reach = plain, image, plain.reach
        self.loudness = float(plain.at(plain.unknowns.stated()).forward(image).norm())

    def at(self, offsets: Tensor) -> Operator:
        operator = self.plain.at(offsets)
        loudness = float(operator.forward(self.image).norm()) or self.loudness
        return self.loudness / loudness * operator

    def slope(self, offsets: Tensor, x: Tensor, residual: Tensor) -> Tensor:
        images = torch.cat([x, self.image])
        data, own = self.plain.at(offsets).forward(images).split([len(x), 1])
        levelling = -inner(data, residual).sum() / own.norm() ** 2 * own
        slope = self.plain.slope(offsets, images, torch.cat([residual, levelling]))
        return slope * self.loudness / float(own.norm())
