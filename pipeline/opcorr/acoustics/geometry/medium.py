"""What sound travels through."""

import math
from dataclasses import dataclass
from functools import cached_property
from numbers import Real

import numpy as np

from opcorr.acoustics.geometry.limits import unit_problem
from opcorr.config.fields import Shape
from opcorr.errors import InputError

Field = float | np.ndarray
MEDIUM_KEYS = ("sound_speed", "density")  # these may be maps
ABSORPTION_KEYS = ("absorption", "absorption_power")
NEPERS_A_METRE = 100 * math.log(10) / 20  # in one dB/cm
STATED_AT = 5e6  # Hz: the frequency at which an absorbing medium has its stated sound speed
MODE_ROUNDS = 4  # in tissue, each gains about two digits


def water_speed(celsius: float) -> float:
    """In m/s, by Marczak's polynomial for pure water from 0 to 95 °C."""
    terms = (1402.385, 5.038813, -5.799136e-2, 3.287156e-4, -1.398845e-6, 2.787860e-9)
    return float(np.polynomial.Polynomial(terms)(celsius))


def check_quantity(quantity: str, value: Field, name: str) -> None:
    """Refuse a value, or a map, that cannot be in SI units."""
    for extreme in (np.min(value), np.max(value)):
        if problem := unit_problem(quantity, float(extreme)):
            raise InputError(f"{name}: {problem}")


@dataclass(frozen=True, eq=False)
class Medium:
    """Sound speed in m/s and density in kg/m³, each one value or a map of the image's shape.

    A map has one value a pixel. Beyond the image, the nearest pixel's value holds.
    `absorption` is in dB/cm at 1 MHz, everywhere, and grows as frequency^`absorption_power`.
    """

    sound_speed: Field = 1500.0
    density: Field = 1000.0
    absorption: float = 0.0
    absorption_power: float = 1.0

    def __post_init__(self) -> None:
        for name in ABSORPTION_KEYS:
            if not isinstance(getattr(self, name), Real):
                raise InputError(f"{name}: give one number, which holds for the whole medium")
        for name in (*MEDIUM_KEYS, *ABSORPTION_KEYS):
            check_quantity(name, getattr(self, name), name)

    @cached_property
    def speed(self) -> float:
        return float(np.mean(self.sound_speed, dtype=float))

    @property
    def uniform(self) -> bool:
        return not (np.ptp(self.sound_speed) or np.ptp(self.density))

    @property
    def shape(self) -> tuple[int, ...]:
        """Of its maps, or () if it has none."""
        return np.shape(self.sound_speed) or np.shape(self.density)

    def describe_loss(self) -> str:
        return (
            f"absorption {self.absorption:g} dB/cm at 1 MHz with power {self.absorption_power:g}, "
            "along the whole path, water too"
        )

    def loss(self, frequencies: np.ndarray) -> np.ndarray:
        """Over r metres, absorption multiplies a spectrum by exp(-loss r). Frequencies are in Hz.

        The imaginary part is the dispersion that causality demands (Kramers-Kronig).
        """
        power, ratios = self.absorption_power, frequencies / STATED_AT
        logs = np.log(np.where(ratios == 0, 1, ratios))
        if power == 1:  # the limit of the general form
            lag = -2 / math.pi * logs
        else:
            lag = -np.expm1((power - 1) * logs) / math.tan(math.pi / 2 * (power - 1))
        stated = NEPERS_A_METRE * self.absorption * (STATED_AT / 1e6) ** power
        return np.asarray(stated * (ratios**power + 1j * ratios * lag))

    def mode_speeds(self, k: np.ndarray, pixel: float) -> Field:
        """The complex speeds of standing waves of k radians a pixel, over the mean sound speed.

        Such a wave varies as exp(i k speed t), with t in pixels. It is the one whose frequency has
        the wavenumber k once `loss` is allowed for. Without absorption, all speeds are 1.
        """
        if not self.absorption:
            return 1.0
        k = np.maximum(k, np.finfo(np.float32).eps)
        speeds = np.ones(k.shape, complex)
        for _ in range(MODE_ROUNDS):
            omega = k * speeds
            loss = pixel * self.loss(omega * (self.speed / (2 * np.pi * pixel)))
            speeds = omega / (omega - 1j * loss)
        return speeds

    def maps(self, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        """Sound speed and density at each pixel of an image."""
        for name in MEDIUM_KEYS:
            if (own := np.shape(getattr(self, name))) not in ((), tuple(shape)):
                raise InputError(f"{name}: the map has shape {own}, the image {tuple(shape)}")
        return np.broadcast_to(self.sound_speed, shape), np.broadcast_to(self.density, shape)
