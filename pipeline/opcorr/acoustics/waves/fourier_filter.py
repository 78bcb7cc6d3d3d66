"""The time stepper's derivatives: a multiplier in k-space for each axis."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from opcorr.acoustics.geometry.medium import Field
from opcorr.acoustics.waves import fourier_kernels
from opcorr.config.fields import Shape


def wavenumbers(grid: Shape) -> tuple[Sequence[np.ndarray], np.ndarray]:
    """Of a grid's FFT, in radians a pixel: the components along each axis, and the length."""
    cycles = (np.fft.fftfreq(size) for size in grid)
    k = np.meshgrid(*(2 * np.pi * along for along in cycles), indexing="ij", sparse=True)
    return k, np.sqrt(sum(n**2 for n in k))


class FourierFilter(nn.Module):
    """The derivatives at points that lie `shift` pixels on, corrected for the time step.

    Each side of the grid is 8 or more, with no prime factor past 5. For images on a CPU it runs
    kernels of its own, which are quicker than torch's FFT or SciPy's. `dispersion` multiplies the
    speed of each wavenumber.
    """

    def __init__(self, grid: Shape, courant: float, shift: float, dispersion: Field = 1.0) -> None:
        super().__init__()
        self.grid = grid
        k, length = wavenumbers(grid)
        # The inverse FFT's 1/n is folded in here, which saves a pass over the field.
        kappa = dispersion * np.sinc(courant * dispersion * length / (2 * np.pi)) / np.prod(grid)
        symbols = np.array([(1j * n * np.exp(1j * n * shift) * kappa).astype("c8") for n in k])
        symbols = np.ascontiguousarray(symbols.mT) if len(grid) == 2 else symbols
        # [axis, *grid]; of images, with the grid transposed.
        self.symbols = nn.Buffer(torch.from_numpy(symbols), persistent=False)
        turns = (np.arange(size) / size for size in grid)
        self.roots = tuple(np.exp(-2j * np.pi * share).astype(np.complex64) for share in turns)

    def _filtered(self, fields: Tensor, summed: bool) -> Tensor:
        if len(self.grid) == 2:
            spectra = torch.fft.fft2(torch.view_as_complex(fields)) * self.symbols.mT[:, None]
            spectra = spectra.sum(0) if summed else spectra
            return torch.view_as_real(torch.fft.ifft2(spectra, norm="forward"))
        spectra = torch.fft.rfftn(fields[..., 0], self.grid)
        spectra = spectra * self.symbols[:, None, ..., : spectra.shape[-1]]
        spectra = spectra.sum(0) if summed else spectra
        return torch.fft.irfftn(spectra, self.grid, norm="forward").unsqueeze(-1)

    def _filtered_pair(self, fields: Tensor, summed: bool) -> Tensor:
        """Two volumes as one complex field, whose FFT takes little longer than a real one."""
        spectra = torch.fft.fftn(torch.complex(*fields[..., 0].unbind(1)), self.grid) * self.symbols
        spectra = spectra.sum(0, keepdim=True) if summed else spectra
        both = torch.view_as_real(torch.fft.ifftn(spectra, self.grid, norm="forward"))
        return both.movedim(-1, 1).unsqueeze(-1)

    def update(
        self, state: Tensor, keep: Tensor, gain: Tensor, fields: Tensor, summed: bool = False
    ) -> None:
        """state <- keep state + gain (the filtered fields, or their sum over the axes).

        All are [axis, batch, *grid, lane]. One field may serve all axes.
        """
        fields = fields.contiguous()  # the kernels index flatly
        if len(self.grid) == 2 and state.is_cpu and state.dtype == torch.float32:
            arrays = (t.numpy().view(np.complex64)[..., 0] for t in (state, keep, gain, fields))
            fourier_kernels.update(*arrays, self.symbols.numpy(), self.roots, summed)
        elif len(self.grid) == 3 and fields.shape[1] == 2:
            state.mul_(keep).addcmul_(gain, self._filtered_pair(fields, summed))
        else:
            state.mul_(keep).addcmul_(gain, self._filtered(fields, summed))
