"""The time stepper's absorption."""

import numpy as np
import torch
from torch import Tensor, nn


class Damping(nn.Module):
    """The part of a pressure field [batch, *grid, lane] that one step absorbs.

    `decay` is what a wave of the fastest speed loses in a step, in nepers, at each wavenumber.
    `share` is each point's rate of loss over that wave's, and `stiffness` is density x speed^2.
    The filter is symmetric in the wave's energy, so that in no medium can it add any.
    """

    def __init__(self, decay: np.ndarray, share: np.ndarray, stiffness: np.ndarray) -> None:
        super().__init__()

        def buffer(values: np.ndarray) -> Tensor:
            return nn.Buffer(torch.from_numpy(values).float(), persistent=False)

        # The pressure holds half of the energy, and bears all of the loss.
        self.symbol = buffer(-np.expm1(-2 * decay))
        self.before = buffer(np.sqrt(share / stiffness)[..., None])
        self.after = buffer(np.sqrt(share * stiffness)[..., None])

    def _filtered(self, field: Tensor) -> Tensor:
        if field.shape[-1] == 2:  # two images as one complex field
            spectrum = torch.fft.fft2(torch.view_as_complex(field.contiguous()))
            return torch.view_as_real(torch.fft.ifft2(spectrum * self.symbol))
        spectrum = torch.fft.rfftn(field[..., 0], self.symbol.shape)
        spectrum *= self.symbol[..., : spectrum.shape[-1]]
        return torch.fft.irfftn(spectrum, self.symbol.shape).unsqueeze(-1)

    def forward(self, pressure: Tensor) -> Tensor:
        return self.after * self._filtered(self.before * pressure)

    def adjoint(self, lost: Tensor) -> Tensor:
        return self.before * self._filtered(self.after * lost)
