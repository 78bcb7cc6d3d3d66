"""An instrument in a small text file, so that one scanner is learned once."""

import json
import logging
import os
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import yaml
from pydantic import Field, field_validator

from opcorr.acoustics.files.scan import Scan
from opcorr.acoustics.instrument.cleaning import Elements
from opcorr.acoustics.waves.response import Band, Instrument
from opcorr.config.fields import Positive, Real, Section, Weight, Whole
from opcorr.config.loading import validated
from opcorr.config.options import BandEdges, Directivity, Latency, Slope
from opcorr.config.yaml_files import read_yaml
from opcorr.errors import InputError
from opcorr.io.ownership import check_replaceable, writing
from opcorr.io.records import read_record
from opcorr.version import __version__

log = logging.getLogger(__name__)

VERSION_KEY, VERSION = "instrument_format", 1
SUFFIXES = (".yaml", ".yml", ".json")
HEADER = (
    "# For opcorr reconstruct --instrument. Frequencies are in Hz, times in s, phases in degrees.\n"
)
HEADER += "# Each row of the filter is a frequency, its gain and its further phase.\n"
HEADER += "# Each row of any elements is a channel's gain and its delay.\n"
NEGLIGIBLE = 1e-5  # of an impulse response's energy


Gain = Annotated[Real, Field(ge=0.1, le=10)]  # of an element. A fainter one is a dead channel


def _rounded(values: Any) -> list[float]:
    return [float(f"{value:.5g}") for value in values]


def _trimmed(response: np.ndarray) -> np.ndarray:
    """Cut the silence off both ends of an impulse response, which stays centred."""
    offsets = np.abs(np.arange(len(response)) - len(response) // 2)
    beyond = np.bincount(offsets, (response / np.abs(response).max()) ** 2)[::-1].cumsum()[::-1]
    return np.asarray(response[offsets < np.sum(beyond > NEGLIGIBLE * beyond[0])])


class SavedInstrument(Section):
    instrument_format: Whole = VERSION
    opcorr_version: str = __version__
    learned_from: str = ""
    detectors: Whole
    sampling_rate: Positive
    band: BandEdges
    phase: Real
    slope: Slope
    latency: Latency
    directivity: Directivity
    filter: list[tuple[Weight, Weight, Real]] = Field(
        default_factory=list
    )  # frequency, gain, phase
    impulse_response: list[Real] = Field(default_factory=list)
    elements: list[tuple[Gain, Latency]] = Field(default_factory=list)  # gain, delay
    doubts: list[str] = Field(default_factory=list)  # repeated whenever it is used

    @field_validator("impulse_response")
    @classmethod
    def _not_silent(cls, response: list[float]) -> list[float]:
        if response and not any(response):
            raise ValueError("it is zero throughout")
        return response

    @classmethod
    def of(
        cls, instrument: Instrument, scan: Scan, doubts: list[str], elements: Elements
    ) -> "SavedInstrument":
        response, table = instrument.impulse_response, instrument.filter
        rows = np.empty((0, 3)) if table is None else table.T
        return cls(
            learned_from=os.fsencode(scan.frames.entry.path.name).decode(errors="replace"),
            detectors=scan.frames.size("sensor"),
            sampling_rate=round(1 / scan.timing.dt),
            band=Band(*_rounded(instrument.band)),
            phase=instrument.phase,
            slope=instrument.slope,
            latency=_rounded([instrument.latency])[0],
            directivity=instrument.directivity,
            filter=[(round(f), round(g, 3), round(np.degrees(turn), 1)) for f, g, turn in rows],
            impulse_response=[] if response is None else _rounded(response),
            elements=elements,
            doubts=doubts,
        )

    @property
    def instrument(self) -> Instrument:
        rows = [
            (frequency, gain, np.radians(turn)) for frequency, gain, turn in sorted(self.filter)
        ]
        return Instrument(
            Band(*self.band),
            self.phase,
            self.slope,
            self.directivity,
            self.latency,
            np.array(rows).T if rows else None,
            np.array(self.impulse_response) if self.impulse_response else None,
        )

    def save(self, path: Path, force: bool = False) -> None:
        values = self.model_dump(mode="json", exclude=set() if self.elements else {"elements"})
        if self.impulse_response:
            values["impulse_response"] = _trimmed(np.array(self.impulse_response)).tolist()
        if path.suffix.lower() == ".json":
            text = json.dumps(values, indent=1) + "\n"
        else:
            text = HEADER + yaml.safe_dump(
                values, sort_keys=False, default_flow_style=None, width=100, allow_unicode=True
            )
        with writing(path, force) as draft:
            draft.write_text(text, encoding="utf-8")


def check_destination(path: Path, inputs: list[Path], force: bool) -> None:
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"--save-instrument {path}: name a file that ends in .yaml or .json")
    check_replaceable(path, inputs, force)


def read_instrument(path: Path) -> SavedInstrument:
    if not path.is_file():
        raise InputError(f"--instrument {path}: no such file")
    is_prior = path.suffix.lower() == ".safetensors"
    values = read_record(path).get("instrument") or {} if is_prior else read_yaml(path)
    if not str(version := values.get(VERSION_KEY)).isdecimal():
        raise InputError(f"{path} has no {VERSION_KEY}, so --save-instrument did not write it")
    if int(str(version)) > VERSION:
        raise InputError(
            f"{path} has {VERSION_KEY} {version}, from a newer opcorr; this release reads up to "
            f"{VERSION}. Upgrade opcorr."
        )
    return validated(SavedInstrument, values, lambda key: f"{path}: {key}")


def instrument_for(path: Path, scan: Scan) -> SavedInstrument:
    """Read a saved instrument, and say whatever speaks against using it for this scan."""
    saved, rate, count = read_instrument(path), 1 / scan.timing.dt, scan.frames.size("sensor")
    same_rate = np.isclose(saved.sampling_rate, rate, rtol=1e-3)
    contrast = (
        f"{path} was learned from {saved.detectors} detectors at {saved.sampling_rate / 1e6:g} "
        f"MHz, but this scan has {count} at {rate / 1e6:g} MHz"
    )
    if saved.impulse_response and not same_rate:
        raise InputError(f"{contrast}, so its impulse response does not apply")
    if not same_rate or saved.detectors != count:
        log.warning("warning: %s. Is it the same scanner?", contrast)
    if len(saved.elements) not in (0, saved.detectors):
        raise InputError(
            f"{path} lists {len(saved.elements)} elements of {saved.detectors} detectors"
        )
    return saved if saved.detectors == count else saved.model_copy(update={"elements": []})
