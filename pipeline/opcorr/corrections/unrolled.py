"""A forward-adjoint correction whose F first recovers the image behind Ãx."""

from typing import Self

from torch import Tensor, nn

from opcorr.config.settings import Network
from opcorr.corrections.learned import Learned
from opcorr.corrections.networks import Channels, FastUNet, FourierLayer
from opcorr.operators.blocks import BlockOperator

DAMPING = 0.01  # of the pseudo-inverse, as a share of |Ã|
RELAXATION = 1.6
WIDTH = 32
FOURIER_GAIN = 0.15  # times |A|; it sets how quickly that layer learns


class Unrolled(Learned):
    """G(Ã*(F(Ãx) - y)), as in the paper: F sees only Ãx, and G only Ã*r.

    What G emits into the null space of Ã piles up unless F notices it. Iterates are sparse and not
    negative, so Ãx all but fixes them, and F can work out what a U-Net alone could only guess.
    """

    def __init__(self, base: BlockOperator, network: Network, accurate_norm: float) -> None:
        super().__init__(base, accurate_norm)
        self.stages, widths = network.recovery_steps, network.channels or [WIDTH]
        self.inverse, self.unseen = base.inverse_and_null_projector(DAMPING)
        self.on_recovered = nn.ModuleList(
            FastUNet(Channels(2), widths, network.patch) for _ in self.stages
        )
        # A larger G fits A* better, and so emits more than F can follow.
        narrow = [min(WIDTH, widths[0])]
        self.on_residual: nn.Module = nn.Identity()
        if not network.linear_adjoint:
            self.on_residual = FastUNet(Channels(1), narrow, network.patch)
        samples = base.data_shape[0]
        self.fourier = FourierLayer(base.image_shape, samples, FOURIER_GAIN * accurate_norm)

    def with_precision(self, precision: str) -> Self:
        if super().with_precision(precision).in_bfloat16:
            self.unseen.bfloat16()
        return self

    def recovered(self, cheap: Tensor, state: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        """Douglas-Rachford steps towards an x >= 0 with Ãx = cheap.

        Returns that image and the new state, which is negative where x has to be zero.
        """
        seen, state = (v.to(self.unseen.anchor.dtype) for v in (self.inverse.adjoint(cheap), state))
        for _ in range(steps):
            change = seen + self.unseen.forward(state.abs()) - state.relu()
            state = state.add(change, alpha=RELAXATION)
        state = state.to(cheap.dtype)
        return state.abs() + self.inverse.adjoint(cheap - self.base.forward(state.abs())), state

    def predict(self, x: Tensor) -> Tensor:
        cheap = self.base.forward(x)
        state = self.inverse.adjoint(cheap)
        for steps, network in zip(self.stages, self.on_recovered, strict=True):
            image, state = self.recovered(cheap, state, steps)
            image = network(image, state)
            state = image + state.clamp(max=0)
        return cheap + self.fourier.forward(image)

    def pull_back(self, x: Tensor, residual: Tensor) -> Tensor:
        cheap = self.base.adjoint(residual)
        return cheap + self.fourier.transposed(self.on_residual(self.inverse.forward(cheap)))
