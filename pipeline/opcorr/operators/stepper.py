"""The k-space pseudo-spectral time stepper, on a staggered grid with a PML, as in k-Wave."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from opcorr.operators.base import Operator

PML_WIDTH = 20
PML_ALPHA = 2.0
MAX_COURANT = 0.3
CPU_CHUNK_PIXELS = 96_000  # images stepped together on a CPU, so that the fields stay in cache


def _quick_fft_size(size: int) -> int:
    """The next size with no prime factor past 5: an FFT is much slower at 104 than at 108."""
    return int(next_fast_len(size, real=True))


def _pml_decay(size: int, offset: float, courant: float) -> np.ndarray:
    """The attenuation of half a time step along one axis, at grid points shifted by `offset`."""
    position = np.arange(size) + offset
    inside = np.maximum(PML_WIDTH - position, position - (size - 1 - PML_WIDTH)).clip(min=0)
    return np.exp(-PML_ALPHA * courant * (inside / PML_WIDTH) ** 4 / 2)


def _staggered(field: np.ndarray, axis: int) -> np.ndarray:
    following = np.minimum(np.arange(field.shape[axis]) + 1, field.shape[axis] - 1)
    return (field + field.take(following, axis)) / 2


def _side_by_side(run: Callable[[Tensor], Tensor], parts: Sequence[Tensor]) -> list[Tensor]:
    """Give each thread parts of its own, so that they need not meet after every small operation."""
    threads = torch.get_num_threads()
    if threads == 1 or len(parts) < threads:
        return [run(part) for part in parts]
    try:
        with ThreadPoolExecutor(threads, initializer=torch.set_num_threads, initargs=(1,)) as pool:
            return list(pool.map(run, parts))
    finally:
        torch.set_num_threads(threads)


class TimeStepper(Operator):
    """Pressure on row 0 over time, for maps of sound speed and density.

    One step, for each axis i, with p the sum of the split pressures p_i:

        u_i <- velocity_keep u_i + velocity_gain D+_i p
        p_i <- pressure_keep p_i + pressure_gain D-_i u_i

    The adjoint runs the transposed steps backwards and stores no history. All coefficients are
    real, so two images ride in one complex field, whose FFT is quicker than two real ones.
    """

    velocity_keep: Tensor
    velocity_gain: Tensor
    velocity_start: Tensor
    pressure_keep: Tensor
    pressure_gain: Tensor
    ahead: Tensor
    behind: Tensor

    def __init__(
        self, sound_speed: np.ndarray, density: np.ndarray, dx: float, dt: float, samples: int
    ) -> None:
        depth, lateral = sound_speed.shape
        super().__init__((depth, lateral), (samples, lateral))
        fastest = float(sound_speed.max())
        self.substeps = math.ceil(fastest * dt / dx / MAX_COURANT - 1e-6)
        courant = fastest * dt / dx / self.substeps
        # Units of the fastest speed and the mean density keep every field near 1 in float32.
        self.grid = tuple(_quick_fft_size(size + 2 * PML_WIDTH) for size in self.image_shape)
        self.rows, self.columns = (slice(PML_WIDTH, PML_WIDTH + n) for n in self.image_shape)
        margins = [
            (PML_WIDTH, padded - size - PML_WIDTH)
            for padded, size in zip(self.grid, self.image_shape, strict=True)
        ]
        speed = np.pad(sound_speed.astype(float) / fastest, margins, mode="edge")
        mass = np.pad(density.astype(float) / density.mean(), margins, mode="edge")

        def by_axis(profile: Callable[[int], np.ndarray]) -> np.ndarray:
            return np.stack(np.meshgrid(profile(0), profile(1), indexing="ij"))

        on_grid = by_axis(lambda axis: _pml_decay(self.grid[axis], 0.0, courant))
        between = by_axis(lambda axis: _pml_decay(self.grid[axis], 0.5, courant))
        inertia = courant / np.stack([_staggered(mass, axis) for axis in (0, 1)])
        coefficients = {
            "velocity_keep": between**2,
            "velocity_gain": -between * inertia,
            "velocity_start": inertia / 2,  # u at -dt/2, so that u is zero at t = 0
            "pressure_keep": on_grid**2,
            "pressure_gain": -on_grid * courant * mass * speed**2,
        }
        for name, value in coefficients.items():
            paired = torch.tensor(np.stack([value, value], -1), dtype=torch.float32)
            self.register_buffer(name, paired[:, None], persistent=False)

        k = by_axis(lambda axis: 2 * np.pi * np.fft.fftfreq(self.grid[axis]))
        # The inverse FFT's 1/n is folded in here, which saves a pass over the field.
        kappa = np.sinc(courant * np.hypot(*k) / (2 * np.pi)) / speed.size
        for name, shift in (("ahead", 0.5), ("behind", -0.5)):
            symbol = torch.tensor(1j * k * np.exp(1j * k * shift) * kappa, dtype=torch.complex64)
            self.register_buffer(name, symbol[:, None], persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        return self._in_pairs(self._propagate, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._in_pairs(self._propagate_back, y)

    def _in_pairs(self, run: Callable[[Tensor], Tensor], batch: Tensor) -> Tensor:
        # Unit peaks stop a bright image's rounding errors from swamping its dim partner.
        peak = batch.abs().amax((1, 2), keepdim=True)
        unit = (batch / peak).nan_to_num(0.0, 0.0, 0.0)
        if len(batch) % 2:
            unit = torch.cat([unit, torch.zeros_like(unit[:1])])
        pairs = unit.unflatten(0, (-1, 2)).movedim(1, -1)
        chunk = max(1, CPU_CHUNK_PIXELS // (2 * math.prod(self.grid)))
        result = torch.cat(_side_by_side(run, pairs.split(chunk))) if batch.is_cpu else run(pairs)
        return result.movedim(-1, 1).flatten(0, 1)[: len(batch)] * peak

    @staticmethod
    def _spectrum(field: Tensor) -> Tensor:
        return torch.fft.fft2(torch.view_as_complex(field))

    @staticmethod
    def _field(spectrum: Tensor) -> Tensor:
        return torch.view_as_real(torch.fft.ifft2(spectrum, norm="forward"))

    def _propagate(self, x: Tensor) -> Tensor:
        pressure = x.new_zeros(len(x), *self.grid, 2)
        pressure[:, self.rows, self.columns] = x
        split = torch.stack([pressure, pressure]) / 2
        velocity = self.velocity_start * self._field(self.ahead * self._spectrum(pressure))
        data = x.new_empty(len(x), *self.data_shape, 2)
        data[:, 0] = x[:, 0]
        for sample in range(1, self.data_shape[0]):
            for _ in range(self.substeps):
                slope = self._field(self.ahead * self._spectrum(pressure))
                velocity.mul_(self.velocity_keep).addcmul_(self.velocity_gain, slope)
                strain = self._field(self._spectrum(velocity).mul_(self.behind))
                split.mul_(self.pressure_keep).addcmul_(self.pressure_gain, strain)
                torch.add(split[0], split[1], out=pressure)
            data[:, sample] = pressure[:, PML_WIDTH, self.columns]
        return data

    def _propagate_back(self, y: Tensor) -> Tensor:
        split = y.new_zeros(2, len(y), *self.grid, 2)
        velocity = torch.zeros_like(split)
        for sample in range(self.data_shape[0] - 1, 0, -1):
            split[:, :, PML_WIDTH, self.columns] += y[:, sample]
            self._retreat_one_sample(split, velocity)
        image = self._initial_pressure(split, velocity)
        image[:, 0] += y[:, 0]
        return image

    def _divergence(self, flux: Tensor) -> Tensor:
        along = self._spectrum(flux).mul_(self.behind)
        return self._field(along[0].add_(along[1]))

    def _retreat_one_sample(self, split: Tensor, velocity: Tensor) -> None:
        # The transpose of either staggered derivative is minus the other.
        for _ in range(self.substeps):
            velocity -= self._field(self._spectrum(self.pressure_gain * split).mul_(self.ahead))
            split.mul_(self.pressure_keep).sub_(self._divergence(self.velocity_gain * velocity))
            velocity.mul_(self.velocity_keep)

    def _initial_pressure(self, split: Tensor, velocity: Tensor) -> Tensor:
        field = split.mean(0) - self._divergence(self.velocity_start * velocity)
        return field[:, self.rows, self.columns]

    def matrix(self) -> Tensor:
        """The dense matrix, by reciprocity: one adjoint run gives all of a sensor's rows."""
        samples, sensors = self.data_shape

        def rows_of(weights: Tensor) -> Tensor:
            split = weights.new_zeros(2, len(weights), *self.grid, 2)
            velocity = torch.zeros_like(split)
            split[:, :, PML_WIDTH, self.columns] = weights[:, 0]
            rows = weights.new_zeros(len(weights), samples, *self.image_shape, 2)
            rows[:, 0, 0] = weights[:, 0]
            for sample in range(1, samples):
                self._retreat_one_sample(split, velocity)
                rows[:, sample] = self._initial_pressure(split, velocity)
            return rows.flatten(2, 3)

        matrix = torch.empty(samples, sensors, math.prod(self.image_shape), device=self.device)
        for group in torch.arange(sensors, device=self.device).split(8):
            weights = torch.eye(sensors, device=self.device)[group, None]
            matrix[:, group] = self._in_pairs(rows_of, weights).transpose(0, 1)
        return matrix.flatten(0, 1)
