"""The paper's toy pair: halving a signal with, and without, an averaging filter."""

import torch
from torch import Tensor, nn
from torch.nn.functional import conv1d, conv_transpose1d

from opcorr.config.fields import Shape
from opcorr.config.pairs import PairSettings
from opcorr.operators.base import Operator, built_in
from opcorr.operators.pairs import Pair


class Downsampling(Operator):
    """y[i] = taps . (x[2i - 1], x[2i], x[2i + 1]), on the image flattened row by row."""

    def __init__(self, image_shape: Shape, taps: tuple[float, float, float]) -> None:
        super().__init__(image_shape, (image_shape[0], image_shape[1] // 2))
        self.taps = nn.Buffer(torch.tensor(taps).float().view(1, 1, 3), persistent=False)

    @built_in
    def forward(self, x: Tensor) -> Tensor:
        halved = conv1d(x.reshape(len(x), 1, -1), self.taps, stride=2, padding=1)
        return halved.view(-1, *self.data_shape)

    @built_in
    def adjoint(self, y: Tensor) -> Tensor:
        signal = y.reshape(len(y), 1, -1)
        spread = conv_transpose1d(signal, self.taps, stride=2, padding=1, output_padding=1)
        return spread.view(-1, *self.image_shape)


def downsampling_pair(settings: PairSettings, _maps: object = None) -> Pair:
    shape = settings.shape
    return Pair(Downsampling(shape, (0.25, 0.5, 0.25)), Downsampling(shape, (0.0, 1.0, 0.0)))
