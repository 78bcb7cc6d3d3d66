"""The k-space pseudo-spectral time stepper, on a staggered grid with a PML, as in k-Wave."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from opcorr.acoustics.geometry.medium import Medium
from opcorr.acoustics.waves.damping import Damping
from opcorr.acoustics.waves.fourier_filter import FourierFilter, wavenumbers
from opcorr.acoustics.waves.receivers import REACH, Anywhere, GridPoints, are_on_grid
from opcorr.config.fields import Shape, sides
from opcorr.errors import InputError
from opcorr.operators.base import Operator, built_in
from opcorr.operators.spaces import peaks, per_item

PML_WIDTHS = {2: 20, 3: 11}  # by the number of axes
PML_ALPHA = 2.0
MAX_COURANT = 0.3
MAX_GRID_POINTS = 4096**2
CPU_CHUNK_PIXELS = 96_000  # images stepped together on a CPU, so that the fields stay in cache
GPU_CHUNK_PIXELS = 2**23  # the same on a GPU, so that they take under 1 GB


def _layout(shape: Shape, places: np.ndarray, reach: int) -> tuple[list[int], Shape]:
    """The image's first indices in a grid that holds the detectors too, and that grid's shape."""
    from scipy.fft import next_fast_len

    low = np.minimum(0, np.floor(places.min(axis=0)) - reach) - PML_WIDTHS[len(shape)]
    high = np.maximum(shape, np.ceil(places.max(axis=0)) + reach + 1) + PML_WIDTHS[len(shape)]
    sizes = (high - low).astype(int).tolist()
    if math.prod(sizes) > MAX_GRID_POINTS:
        raise InputError(
            f"the image and the detectors span {sides(sizes)} pixels, past the time stepper's "
            f"limit of {MAX_GRID_POINTS:,}; use larger pixels, or --operator travel_time"
        )
    # With no prime factor past 5: an FFT is much slower at 104 than at 108.
    return (-low).astype(int).tolist(), tuple(next_fast_len(size, real=True) for size in sizes)


def _pml_decay(size: int, width: int, offset: float, courant: float) -> np.ndarray:
    """The attenuation of half a time step along one axis, at grid points shifted by `offset`."""
    position = np.arange(size) + offset
    inside = np.maximum(width - position, position - (size - 1 - width)).clip(min=0)
    return np.exp(-PML_ALPHA * courant * (inside / width) ** 4 / 2)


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
    """Pressure over time, in any medium.

    It records at `places` [detector, index along each axis], on or off the grid and the image.

    One step, for each axis i, with p the sum of the split pressures p_i:

        u_i <- velocity_keep u_i + velocity_gain D+_i p
        p_i <- pressure_keep p_i + pressure_gain D-_i u_i

    With absorption, the p_i then share the `Damping` of the mean of p before and after the step,
    and the derivatives carry the dispersion.

    The adjoint runs the transposed steps backwards and stores no history. A field ends in an axis
    of lanes, one an image. All coefficients are real, so two 2D images ride in one complex field,
    whose FFT is quicker than two real ones.
    """

    velocity_keep: Tensor
    velocity_gain: Tensor
    velocity_start: Tensor
    pressure_keep: Tensor
    pressure_gain: Tensor

    def __init__(
        self, medium: Medium, shape: Shape, dx: float, dt: float, samples: int, places: np.ndarray
    ) -> None:
        sound_speed, density = medium.maps(shape)
        super().__init__(sound_speed.shape, (samples, len(places)))
        fastest, axes = float(sound_speed.max()), range(sound_speed.ndim)
        self.lanes = 2 if len(axes) == 2 else 1
        self.substeps = math.ceil(fastest * dt / dx / MAX_COURANT - 1e-6)
        courant = fastest * dt / dx / self.substeps
        on_grid = are_on_grid(places)
        places = places.round() if on_grid else places
        corner, self.grid = _layout(self.image_shape, places, 0 if on_grid else REACH)
        spans = list(zip(corner, self.image_shape, self.grid, strict=True))
        self.inside = tuple(slice(first, first + size) for first, size, _ in spans)
        self.receivers = (GridPoints if on_grid else Anywhere)(places + corner, self.grid)
        margins = [(first, padded - size - first) for first, size, padded in spans]
        # Units of the fastest speed and the mean density keep every field near 1 in float32.
        speed = np.pad(sound_speed.astype(float) / fastest, margins, mode="edge")
        mass = np.pad(density.astype(float) / density.mean(), margins, mode="edge")

        def decay(axis: int, offset: float) -> np.ndarray:
            along = _pml_decay(self.grid[axis], PML_WIDTHS[len(axes)], offset, courant)
            return along.reshape(-1, *[1] * (axes[-1] - axis))

        coefficients: dict[str, Callable[[int], np.ndarray]] = {
            "velocity_keep": lambda axis: decay(axis, 0.5) ** 2,
            "velocity_gain": lambda axis: -decay(axis, 0.5) * (courant / _staggered(mass, axis)),
            # u at -dt/2, so that u is zero at t = 0
            "velocity_start": lambda axis: courant / _staggered(mass, axis) / 2,
            "pressure_keep": lambda axis: decay(axis, 0.0) ** 2,
            "pressure_gain": lambda axis: -decay(axis, 0.0) * courant * mass * speed**2,
        }
        for name, along in coefficients.items():
            values = torch.empty(len(axes), 1, *self.grid, self.lanes, dtype=torch.float32)
            for axis in axes:
                values[axis] = torch.from_numpy(along(axis))[..., None]
            self.register_buffer(name, values, persistent=False)
        k = wavenumbers(self.grid)[1]
        modes = medium.mode_speeds(k, dx)
        self.ahead, self.behind = (
            FourierFilter(self.grid, courant, shift, np.abs(modes)) for shift in (0.5, -0.5)
        )
        self.damping = None
        if medium.absorption:
            # A faster wave of the same length has a higher frequency, and goes farther in a step.
            power = medium.absorption_power
            nepers = courant * k * np.imag(modes) * (fastest / medium.speed) ** power
            self.damping = Damping(nepers, speed ** (power + 1), mass * speed**2)

    @built_in
    def forward(self, x: Tensor) -> Tensor:
        return self._in_lanes(self._propagate, x)

    @built_in
    def adjoint(self, y: Tensor) -> Tensor:
        return self._in_lanes(self._propagate_back, y)

    def _in_lanes(self, run: Callable[[Tensor], Tensor], batch: Tensor) -> Tensor:
        # Unit peaks stop a bright image's rounding errors from swamping its dim partner.
        peak = peaks(batch)
        unit = (batch / peak).nan_to_num(0.0, 0.0, 0.0)
        if len(batch) % self.lanes:
            unit = torch.cat([unit, torch.zeros_like(unit[:1])])
        fields = unit.unflatten(0, (-1, self.lanes)).movedim(1, -1)
        pixels = CPU_CHUNK_PIXELS if batch.is_cpu else GPU_CHUNK_PIXELS
        parts = fields.split(max(2 // self.lanes, pixels // (self.lanes * math.prod(self.grid))))
        result = torch.cat(_side_by_side(run, parts) if batch.is_cpu else list(map(run, parts)))
        result = result.movedim(-1, 1).flatten(0, 1)[: len(batch)]
        return result * per_item(peak, result)

    def _at_rest(self, like: Tensor) -> Tensor:
        """[axis, batch, *grid, lane]."""
        return like.new_zeros(len(self.grid), len(like), *self.grid, self.lanes)

    def _propagate(self, x: Tensor) -> Tensor:
        split, velocity = self._at_rest(x), self._at_rest(x)
        split[:, :, *self.inside] = x / len(split)
        pressure = reduce(torch.add, split)
        self.ahead.update(velocity, self.velocity_keep, self.velocity_start, pressure[None])
        data = x.new_empty(len(x), *self.data_shape, self.lanes)
        data[:, 0] = self.receivers.read(pressure)
        for sample in range(1, self.data_shape[0]):
            for _ in range(self.substeps):
                self.ahead.update(velocity, self.velocity_keep, self.velocity_gain, pressure[None])
                self.behind.update(split, self.pressure_keep, self.pressure_gain, velocity)
                if self.damping:
                    lost = self.damping(reduce(torch.add, split, pressure))
                    split.sub_(lost, alpha=0.5 / len(split))
                pressure = reduce(torch.add, split)
            data[:, sample] = self.receivers.read(pressure)
        return data

    def _propagate_back(self, y: Tensor) -> Tensor:
        split, velocity = self._at_rest(y), self._at_rest(y)
        for sample in range(self.data_shape[0] - 1, 0, -1):
            self._emit(y[:, sample], split)
            self._retreat_one_sample(split, velocity)
        self._emit(y[:, 0], split)
        return self._initial_pressure(split, velocity)

    def _emit(self, samples: Tensor, split: Tensor) -> None:
        source = torch.zeros_like(split[0])
        self.receivers.emit(samples, source)
        split.addcmul_(self.pressure_gain, source)

    def _retreat_one_sample(self, split: Tensor, velocity: Tensor) -> None:
        """The transpose of either staggered derivative is minus the other.

        So the transposed steps have the same gains, if they hold the pressure times its gain and
        the velocity times minus its gain.
        """
        for _ in range(self.substeps):
            if self.damping:
                lost = self.damping.adjoint(reduce(torch.add, split / self.pressure_gain))
                split.addcmul_(self.pressure_gain, lost, value=-0.5 / len(split))
            self.ahead.update(velocity, self.velocity_keep, self.velocity_gain, split)
            self.behind.update(split, self.pressure_keep, self.pressure_gain, velocity, summed=True)
            if self.damping:
                split.addcmul_(self.pressure_gain, lost, value=-0.5 / len(split))

    def _initial_pressure(self, split: Tensor, velocity: Tensor) -> Tensor:
        field, ones = split / self.pressure_gain, torch.ones_like(self.pressure_gain)
        flux = velocity * (self.velocity_start * self.velocity_keep / self.velocity_gain)
        self.behind.update(field, ones, ones, flux, summed=True)
        return field[:, :, *self.inside].mean(0)

    def matrix(self) -> Tensor:
        """The dense matrix, by reciprocity: one adjoint run gives all of a sensor's rows."""
        samples, sensors = self.data_shape

        def rows_of(weights: Tensor) -> Tensor:
            split, velocity = self._at_rest(weights), self._at_rest(weights)
            self._emit(weights[:, 0], split)
            rows = weights.new_zeros(len(weights), samples, *self.image_shape, self.lanes)
            rows[:, 0] = self._initial_pressure(split, velocity)
            for sample in range(1, samples):
                self._retreat_one_sample(split, velocity)
                rows[:, sample] = self._initial_pressure(split, velocity)
            return rows.flatten(2, -2)

        matrix = self.anchor.new_empty(samples, sensors, math.prod(self.image_shape))
        for group in torch.arange(sensors, device=self.device).split(8):
            weights = torch.eye(sensors).to(self.anchor)[group, None]
            matrix[:, group] = self._in_lanes(rows_of, weights).transpose(0, 1)
        return matrix.flatten(0, 1)
