"""The k-space pseudo-spectral time stepper, on a staggered grid with a PML, as in k-Wave."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor, nn

from opcorr.acoustics.waves.fourier_filter import FourierFilter
from opcorr.config.fields import Shape
from opcorr.errors import InputError
from opcorr.operators.base import Operator, built_in

PML_WIDTH = 20
PML_ALPHA = 2.0
MAX_COURANT = 0.3
MAX_GRID_SIDE = 4096
CPU_CHUNK_PIXELS = 96_000  # images stepped together on a CPU, so that the fields stay in cache
GPU_CHUNK_PIXELS = 2**23  # the same on a GPU, so that they take under 1 GB


REACH = 8  # grid points on either side that a detector is interpolated from
KAISER_BETA = 6.0


class Row(nn.Module):
    """One detector on each grid point of a row."""

    def __init__(self, row: int, columns: slice) -> None:
        super().__init__()
        self.row, self.columns = row, columns

    def read(self, field: Tensor) -> Tensor:
        return field[:, self.row, self.columns]

    def emit(self, values: Tensor, fields: Tensor) -> None:
        fields[..., self.row, self.columns, :] += values


class Points(nn.Module):
    """Detectors anywhere, by windowed sinc interpolation, as the fields are band-limited."""

    down: Tensor
    across: Tensor

    def __init__(self, places: np.ndarray, grid: list[int]) -> None:
        super().__init__()
        for name, place, size in zip(("down", "across"), places.T, grid, strict=True):
            distance = np.arange(size) - place[:, None]
            inside = np.clip(1 - (distance / REACH) ** 2, 0, None)
            weights = np.sinc(distance) * np.i0(KAISER_BETA * np.sqrt(inside)) * (inside > 0)
            weights /= weights.sum(axis=1, keepdims=True)
            self.register_buffer(name, torch.from_numpy(weights).float(), persistent=False)

    def read(self, field: Tensor) -> Tensor:
        lines = (self.down @ field.flatten(2)).unflatten(2, (-1, 2))
        return (lines * self.across[:, :, None]).sum(2)

    def emit(self, values: Tensor, fields: Tensor) -> None:
        lines = values[:, :, None] * self.across[:, :, None]
        fields += (self.down.T @ lines.flatten(2)).unflatten(2, (-1, 2))


def _quick_fft_size(size: int) -> int:
    """The next size with no prime factor past 5: an FFT is much slower at 104 than at 108."""
    from scipy.fft import next_fast_len

    return int(next_fast_len(size, real=True))


def _layout(shape: Shape, places: np.ndarray | None) -> tuple[list[int], list[int]]:
    """The image's first row and column in a grid that holds the detectors too, and its size."""
    low, high = np.zeros(2), np.array(shape) - 1.0
    if places is not None:
        low = np.minimum(low, np.floor(places.min(axis=0)) - REACH)
        high = np.maximum(high, np.ceil(places.max(axis=0)) + REACH)
    sizes = (high - low + 1 + 2 * PML_WIDTH).astype(int).tolist()
    if max(sizes) > MAX_GRID_SIDE:
        raise InputError(
            f"the image and the detectors span {sizes[0]} x {sizes[1]} pixels, past the time "
            f"stepper's limit of {MAX_GRID_SIDE}; use larger pixels"
        )
    return (PML_WIDTH - low).astype(int).tolist(), list(map(_quick_fft_size, sizes))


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
    """Pressure over time, for maps of sound speed and density.

    It records on row 0, or at `places` [detector, (row, column)], on or off the grid and the image.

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

    def __init__(
        self,
        sound_speed: np.ndarray,
        density: np.ndarray,
        dx: float,
        dt: float,
        samples: int,
        places: np.ndarray | None = None,
    ) -> None:
        depth, lateral = sound_speed.shape
        super().__init__((depth, lateral), (samples, lateral if places is None else len(places)))
        fastest = float(sound_speed.max())
        self.substeps = math.ceil(fastest * dt / dx / MAX_COURANT - 1e-6)
        courant = fastest * dt / dx / self.substeps
        corner, self.grid = _layout(self.image_shape, places)
        spans = list(zip(corner, self.image_shape, self.grid, strict=True))
        self.rows, self.columns = (slice(first, first + size) for first, size, _ in spans)
        self.receivers = (
            Row(corner[0], self.columns) if places is None else Points(places + corner, self.grid)
        )
        margins = [(first, padded - size - first) for first, size, padded in spans]
        # Units of the fastest speed and the mean density keep every field near 1 in float32.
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
        kappa = np.sinc(courant * np.hypot(*k) / (2 * np.pi))
        self.ahead, self.behind = (
            FourierFilter(1j * k * np.exp(1j * k * shift) * kappa) for shift in (0.5, -0.5)
        )

    @built_in
    def forward(self, x: Tensor) -> Tensor:
        return self._in_pairs(self._propagate, x)

    @built_in
    def adjoint(self, y: Tensor) -> Tensor:
        return self._in_pairs(self._propagate_back, y)

    def _in_pairs(self, run: Callable[[Tensor], Tensor], batch: Tensor) -> Tensor:
        # Unit peaks stop a bright image's rounding errors from swamping its dim partner.
        peak = batch.abs().amax((1, 2), keepdim=True)
        unit = (batch / peak).nan_to_num(0.0, 0.0, 0.0)
        if len(batch) % 2:
            unit = torch.cat([unit, torch.zeros_like(unit[:1])])
        pairs = unit.unflatten(0, (-1, 2)).movedim(1, -1)
        pixels = CPU_CHUNK_PIXELS if batch.is_cpu else GPU_CHUNK_PIXELS
        parts = pairs.split(max(1, pixels // (2 * math.prod(self.grid))))
        result = torch.cat(_side_by_side(run, parts) if batch.is_cpu else list(map(run, parts)))
        return result.movedim(-1, 1).flatten(0, 1)[: len(batch)] * peak

    def _propagate(self, x: Tensor) -> Tensor:
        pressure = x.new_zeros(len(x), *self.grid, 2)
        pressure[:, self.rows, self.columns] = x
        split = torch.stack([pressure, pressure]) / 2
        velocity = torch.zeros_like(split)
        self.ahead.update(velocity, self.velocity_keep, self.velocity_start, pressure[None])
        data = x.new_empty(len(x), *self.data_shape, 2)
        data[:, 0] = self.receivers.read(pressure)
        for sample in range(1, self.data_shape[0]):
            for _ in range(self.substeps):
                self.ahead.update(velocity, self.velocity_keep, self.velocity_gain, pressure[None])
                self.behind.update(split, self.pressure_keep, self.pressure_gain, velocity)
                pressure = split[0] + split[1]
            data[:, sample] = self.receivers.read(pressure)
        return data

    def _propagate_back(self, y: Tensor) -> Tensor:
        split = y.new_zeros(2, len(y), *self.grid, 2)
        velocity = torch.zeros_like(split)
        for sample in range(self.data_shape[0] - 1, 0, -1):
            self._emit(y[:, sample], split)
            self._retreat_one_sample(split, velocity)
        self._emit(y[:, 0], split)
        return self._initial_pressure(split, velocity)

    def _emit(self, samples: Tensor, split: Tensor) -> None:
        source = split.new_zeros(1, *split.shape[1:])
        self.receivers.emit(samples, source)
        split.addcmul_(self.pressure_gain, source)

    def _retreat_one_sample(self, split: Tensor, velocity: Tensor) -> None:
        """The transpose of either staggered derivative is minus the other.

        So the transposed steps have the same gains, if they hold the pressure times its gain and
        the velocity times minus its gain.
        """
        for _ in range(self.substeps):
            self.ahead.update(velocity, self.velocity_keep, self.velocity_gain, split)
            self.behind.update(split, self.pressure_keep, self.pressure_gain, velocity, summed=True)

    def _initial_pressure(self, split: Tensor, velocity: Tensor) -> Tensor:
        field, ones = split / self.pressure_gain, torch.ones_like(self.pressure_gain)
        flux = velocity * (self.velocity_start * self.velocity_keep / self.velocity_gain)
        self.behind.update(field, ones, ones, flux, summed=True)
        return field[:, :, self.rows, self.columns].mean(0)

    def matrix(self) -> Tensor:
        """The dense matrix, by reciprocity: one adjoint run gives all of a sensor's rows."""
        samples, sensors = self.data_shape

        def rows_of(weights: Tensor) -> Tensor:
            split = weights.new_zeros(2, len(weights), *self.grid, 2)
            velocity = torch.zeros_like(split)
            self._emit(weights[:, 0], split)
            rows = weights.new_zeros(len(weights), samples, *self.image_shape, 2)
            rows[:, 0] = self._initial_pressure(split, velocity)
            for sample in range(1, samples):
                self._retreat_one_sample(split, velocity)
                rows[:, sample] = self._initial_pressure(split, velocity)
            return rows.flatten(2, 3)

        matrix = self.anchor.new_empty(samples, sensors, math.prod(self.image_shape))
        for group in torch.arange(sensors, device=self.device).split(8):
            weights = torch.eye(sensors).to(self.anchor)[group, None]
            matrix[:, group] = self._in_pairs(rows_of, weights).transpose(0, 1)
        return matrix.flatten(0, 1)
