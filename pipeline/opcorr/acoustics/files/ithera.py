"""iThera's own files: an XML header, 16-bit samples, and an impulse response."""

import base64
import logging
import math
from functools import partial
from xml.etree import ElementTree

import numpy as np

from opcorr.acoustics.files.energies import are_stated
from opcorr.acoustics.files.patato import AXES, STAGE_KEY, along_stage
from opcorr.acoustics.files.plane import placed
from opcorr.acoustics.files.scan import Recording, Region
from opcorr.acoustics.geometry.medium import water_speed
from opcorr.config.references import ItheraFiles
from opcorr.errors import InputError
from opcorr.io.entries import Entry, reading
from opcorr.io.frames import Frames

log = logging.getLogger(__name__)

ENERGY_KEYS = ("POWER", "OverallCorrectionFactor")
MARK = 1000.0  # added to the first value of an impulse response
Element = ElementTree.Element


def _number(parent: Element | None, name: str) -> float:
    """NaN where it is missing."""
    text = None if parent is None else parent.findtext(f".//{{*}}{name}")
    return float(text) if text and text.strip() else math.nan


def _samples(files: ItheraFiles, shape: tuple[int, ...]) -> Entry:
    """The frames that were finished. A scan that is stopped early ends within one."""
    if not files.data.is_file():
        raise InputError(
            f"{files.header} is only a header, and its data, {files.data}, are missing"
        )
    size, stated = files.data.stat().st_size, 2 * math.prod(shape)
    frame_size = stated // shape[0]
    if not frame_size <= size < stated + frame_size or size % (frame_size // shape[1]):
        raise InputError(
            f"{files.data} has {size:,} bytes, but its header describes {stated:,}: "
            f"[frame, wavelength, detector, sample] is {list(shape)}"
        )
    if (count := size // frame_size) < shape[0]:
        log.warning("warning: %s ends after %d of its %d frames.", files.data, count, shape[0])
    shape = (count, *shape[1:])
    # Mapped anew for each read, so that the pages of a long series do not stay in memory.
    samples = partial(np.memmap, files.data, "<u2", "r", shape=shape)
    return Entry(files.header, files.data.name, shape, lambda index: np.array(samples()[index]))


def _impulse_response(files: ItheraFiles, root: Element, samples: int) -> np.ndarray | None:
    """From its own file or, in later versions, from the header."""
    if files.impulse_response.is_file():
        stored = files.impulse_response.read_bytes()
    else:
        texts = (element.text or "" for element in root.iterfind(".//{*}ImpulseResponse"))
        stored = base64.b64decode(next((text for text in texts if len(text) > samples), ""))
    if not stored:
        return None
    response = np.frombuffer(stored[: len(stored) // 8 * 8], "<f8").copy()
    if len(response) != samples or not (np.isfinite(response).all() and np.ptp(response)):
        raise InputError(
            f"{files.header}: its impulse response is not {samples} finite values, so it is damaged"
        )
    response[0] -= MARK if response[0] > MARK / 2 else 0
    return response


def _preset(root: Element) -> tuple[float, float] | None:
    """The width and the pixel size of the image that the operator chose on the scanner."""
    presets = root.findall(".//{*}SystemReconPresets/{*}ReconstructionPreset")
    if (index := _number(root, "SelectedPresetIndex")) not in range(len(presets)):
        return None
    preset = presets[int(index)]
    near, far, count = (_number(preset, name) for name in ("RoiLow", "RoiHigh", "Resolution"))
    return (far - near, (far - near) / count) if far > near and count >= 2 else None


def _sound_speed(root: Element, shots: list[Element]) -> float | None:
    """The one that the operator focused with. A couplant has a second, so one will not do."""
    celsius = float(np.median([_number(shot, "TEMPERATURE") for shot in shots]))
    trim = _number(root, "SPEED-OF-SOUND-BASE") + _number(root, "TrimSpeedOfSound")
    has_couplant = root.findtext(".//{*}CouplantCorrection") == "true"
    if has_couplant or math.isnan(trim) or not 0 < celsius < 95:
        return None
    return round(water_speed(celsius) + trim, 1)


def read_ithera(files: ItheraFiles) -> Recording:
    if not files.header.is_file():
        raise InputError(f"{files.header}: no such file")
    with reading(files.header):
        root = ElementTree.parse(files.header).getroot()
        elements = root.iterfind(".//{*}FRAME-DESC/{*}PROJECTION")
        values = (element.iterfind("{*}VALUE") for element in elements)
        positions = np.array([[float(value.text or "") for value in each] for each in values])
        listed = root.iterfind(".//{*}WAVELENGTHS/{*}WAVELENGTH")
        wavelengths = tuple(float(element.text or "") for element in listed)
        shots = root.findall(".//{*}ScanFrames//{*}Frame")
        rate, samples = 1e6 * _number(root, "SAMPLING-FREQUENCY"), _number(root, "RECORDED-LENGTH")
        needed = {
            "PROJECTION": positions.shape[1:] == (3,) and np.isfinite(positions).all(),
            "WAVELENGTH": wavelengths,
            "Frame": len(shots) >= len(wavelengths),
            "SAMPLING-FREQUENCY": rate > 0,
            "RECORDED-LENGTH": samples >= 1,
        }
        if missing := [name for name, is_there in needed.items() if not is_there]:
            raise InputError(f"{files.header} has no usable {', '.join(missing)}")
        shape = (len(shots) // len(wavelengths), len(wavelengths), len(positions), int(samples))
        entry = _samples(files, shape)
        shots = shots[: math.prod(entry.shape[:2])]
        stated = {key: np.array([_number(shot, key) for shot in shots]) for key in ENERGY_KEYS}
        response, preset = _impulse_response(files, root, int(samples)), _preset(root)
        speed = _sound_speed(root, shots)
        stage = np.array([_number(shot, STAGE_KEY) for shot in shots])
    energy_key = next((key for key, values in stated.items() if are_stated(values)), None)
    energies = stated[energy_key].reshape(entry.shape[:2]) if energy_key else None
    detectors, region = placed(positions)
    if preset and detectors.circle:
        edges = np.add.outer(detectors.circle[0], [-preset[0] / 2, preset[0] / 2]).round(7)
        region = Region.of(edges.ravel().tolist())
    sources = {"detectors": "PROJECTION", "dt": "SAMPLING-FREQUENCY", "laser_energy": energy_key}
    if speed:
        sources["sound_speed"] = "water at TEMPERATURE + SPEED-OF-SOUND-BASE + TrimSpeedOfSound"
    if region.lateral:
        sources["view"] = "ReconstructionPreset"
    return Recording(
        Frames(entry, AXES, wavelengths, series=False, energies=energies),
        dx=preset[1] if preset and region.lateral else None,
        dt=1 / rate,
        sound_speed=speed,
        detectors=detectors,
        region=region,
        motion=along_stage(stage, entry.shape),
        impulse_response=response,
        sources={name: key for name, key in sources.items() if key},
    )
