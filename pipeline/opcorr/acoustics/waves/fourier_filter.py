"""The time stepper's derivatives: a multiplier in k-space for each of the two axes."""

import numpy as np
import torch
from torch import Tensor, nn

from opcorr.acoustics.waves import fourier_kernels


class FourierFilter(nn.Module):
    """`symbols` is [axis, row, column]. Both lengths are 8 or more, with no prime factor past 5.

    On a CPU it runs kernels of its own, which are quicker than torch's FFT or SciPy's.
    """

    transposed: Tensor

    def __init__(self, symbols: np.ndarray) -> None:
        super().__init__()
        # The inverse FFT's 1/n is folded in here, which saves a pass over the field.
        scaled = np.ascontiguousarray(symbols.mT / symbols[0].size, np.complex64)
        self.register_buffer("transposed", torch.from_numpy(scaled), persistent=False)
        turns = (np.arange(size) / size for size in symbols.shape[1:])
        self.roots = tuple(np.exp(-2j * np.pi * share).astype(np.complex64) for share in turns)

    def update(
        self, state: Tensor, keep: Tensor, gain: Tensor, fields: Tensor, summed: bool = False
    ) -> None:
        """state <- keep state + gain (the filtered fields, or their sum over the axes).

        All are [axis, batch, row, column, real and imaginary]. One field may serve both axes.
        """
        fields = fields.contiguous()  # the kernels index flatly
        if state.is_cpu and state.dtype == torch.float32:
            arrays = (t.numpy().view(np.complex64)[..., 0] for t in (state, keep, gain, fields))
            fourier_kernels.update(*arrays, self.transposed.numpy(), self.roots, summed)
            return
        spectra = torch.fft.fft2(torch.view_as_complex(fields)) * self.transposed.mT[:, None]
        filtered = torch.fft.ifft2(spectra.sum(0) if summed else spectra, norm="forward")
        state.mul_(keep).addcmul_(gain, torch.view_as_real(filtered))
