"""A saved Verasonics workspace. Depths are in wavelengths, rates in MHz, and indices start at 1."""

import logging
import math
import re
from collections import defaultdict
from functools import cached_property, partial
from typing import Any

import numpy as np

from opcorr.acoustics.files.acquisitions import (
    Acquisition,
    Entries,
    Stated,
    ToolData,
    as_frames,
    matching,
    number,
    raw,
    warn_of_echoes,
)
from opcorr.acoustics.files.verasonics_probe import listening, probe_of
from opcorr.errors import InputError
from opcorr.io.entries import Entry, complex_refusal

log = logging.getLogger(__name__)

DATA_KEY = r"RcvData(\{\d+\})?"
# An element of a struct array is `TX(2)/Apod` in a MAT file of version 5, and `TX/Apod{2}` in 7.3.
FIELD = re.compile(
    r"(?:.*/)?(Receive|TX|TGC|Event|RcvBuffer)(?:[({](\d+)[)}])?/(\w+)(?:\{(\d+)\})?"
)
GAIN_STEP, GAIN_POINTS = 800e-9, 512  # s between the values of a time gain, and their number
DECIBELS_A_COUNT = 40 / 1023
CLEARLY = 0.5  # of the roughness of interleaved samples in their other order


class Struct(dict[str, Entry]):
    def value(self, name: str, default: Any = None) -> Any:
        """A text, or a first number."""
        entry = self.get(name)
        return default if entry is None else entry.text or float(entry.load().flat[0])

    def vector(self, name: str) -> np.ndarray | None:
        return self[name].load().ravel().astype(float) if name in self else None


def _interleaved(first: Acquisition, second: Acquisition) -> np.ndarray:
    return np.stack([first.read(), second.read()], axis=1).reshape(-1, len(first.elements))


class Workspace:
    """The sequence that filled one receive buffer."""

    def __init__(self, entries: Entries, data: Entry) -> None:
        self.entries, self.data, self.path = entries, data, data.path
        self.structs: dict[str, dict[int, Struct]] = defaultdict(lambda: defaultdict(Struct))
        for name, entry in entries.items():
            if (found := FIELD.fullmatch(name)) and (entry.text or 0 not in entry.shape):
                self.structs[found[1]][int(found[2] or found[4] or 1)][found[3]] = entry
        self.buffer = int(found[1]) if (found := re.search(r"\{(\d+)\}$", data.name)) else 1
        every = sorted(self.structs["Receive"].items()) or [(1, Struct())]
        own = {n: each for n, each in every if each.value("bufnum", self.buffer) == self.buffer}
        self.receives = own or dict(every)
        self.frequency = 1e6 * (number(entries, "Trans/frequency") or 0)

    @cached_property
    def transmits(self) -> dict[int, Struct]:
        """The TX of each Receive that the sequence uses. It is empty where nothing is sent."""
        sent = dict(self.structs["TX"])
        events = [each for each in self.structs["Event"].values() if each.value("rcv")]
        if not sent and len({each.value("tx") for each in events}) > 1:
            log.warning("warning: the file lacks TX, so any B-mode acquisitions are read too.")
        if events:
            used = {int(e.value("rcv")): sent.get(e.value("tx"), Struct()) for e in events}
            return {n: used[n] for n in self.receives if n in used}
        if len({_is_silent(each) for each in sent.values()}) < 2:
            return dict.fromkeys(self.receives, next(iter(sent.values()), Struct()))
        if {each.value("acqNum") for each in self.receives.values()} != set(sent):
            raise InputError(
                f"{self.path}: only Event says which acquisitions are those whose TX.Apod is zero; "
                "save it too"
            )
        return {n: sent[each.value("acqNum")] for n, each in self.receives.items()}

    @cached_property
    def silent(self) -> list[int]:
        """The Receives during which the probe only listens."""
        return [n for n, transmit in self.transmits.items() if _is_silent(transmit)]

    @cached_property
    def used(self) -> list[int]:
        if not self.silent:
            warn_of_echoes(self.data, "TX.Apod")
        elif len(self.silent) < len(self.transmits):
            log.info("only the acquisitions whose TX.Apod is zero are read")
        return self.silent or list(self.transmits or self.receives)

    def shared(self, name: str) -> Any:
        if len(values := {self.receives[n].value(name) for n in self.used}) > 1:
            raise InputError(
                f"{self.path}: its acquisitions differ in Receive.{name}; save those of one kind"
            )
        return values.pop()

    def _rows(self, receive: Struct) -> tuple[int, int]:
        count = self.data.shape[0]
        first, last = int(receive.value("startSample", 1)), int(receive.value("endSample", count))
        return first - 1, last

    @cached_property
    def samples(self) -> int:
        rows = np.array([self._rows(self.receives[n]) for n in self.used])
        lengths, count = np.diff(rows), self.data.shape[0]
        is_inside = lengths.min() > 0 and 0 <= rows.min() <= rows.max() <= count
        unmarked = {n.value("acqNum") for n in self.receives.values() if "startSample" not in n}
        if np.ptp(lengths) or not is_inside or len(unmarked) > 1:
            raise InputError(
                f"{self.path}: Receive.startSample and endSample must mark acquisitions of one "
                f"length within the {count} rows of {self.data.name}"
            )
        return int(lengths.min())

    def _frames(self) -> list[int]:
        """In the order of time. The buffer is a ring, whose oldest frame follows its last."""
        count, ring = math.prod(self.data.shape[2:]), self.structs["RcvBuffer"][self.buffer]
        last = int(ring.value("lastFrame", 0))
        if not 0 < last < count or ring.value("numFrames", count) != count:
            return list(range(count))
        log.info("the frames are put in the order of time, which ends with lastFrame %d", last)
        has_wrapped = raw(self.data, slice(None), slice(None), last).any()
        return [*range(last, count if has_wrapped else last), *range(last)]

    def _acquisition(
        self, frame: int, rows: tuple[int, int], receives: list[Struct]
    ) -> Acquisition:
        """Several Receives share their rows if they accumulate."""
        count, weights = self.data.shape[1], defaultdict[tuple[int, int], float](float)
        for receive in receives:
            aperture, apod = int(receive.value("aperture", 1)), receive.vector("Apod")
            for element, column, weight in listening(self._probe, self.data, aperture, apod):
                is_added = receive.value("mode") == 1
                weights[element, column] = weight + is_added * weights[element, column]
        elements, columns = np.reshape(list(weights), (-1, 2)).T.astype(int)
        if not 0 < len(set(columns) & set(range(count))) == len(columns) == len(set(elements)):
            raise InputError(
                f"{self.path}: Trans.Connector and Receive.Apod must give each element that "
                f"listens its own one of the {count} channels"
            )

        def read() -> np.ndarray:
            record = raw(self.data, slice(*rows), slice(None), frame).reshape(-1, count)
            if np.iscomplexobj(record) or record.dtype.names:
                raise complex_refusal(f"{self.path}: {self.data.name}")
            return np.asarray(record[:, columns] / list(weights.values()))

        return Acquisition(elements, read)

    @cached_property
    def _probe(self) -> Entries:
        """The few entries that describe it. A workspace can have very many others."""
        return {entry.name: entry for entry in matching(self.entries, "(Trans|UTA)/.*")}

    def _acquisitions(self) -> list[Acquisition]:
        """A frame that no Receive describes is taken to be filled as the first is."""
        frame_of = {n: each.value("framenum", 1) - 1 for n, each in self.receives.items()}
        by_rows: dict[int, dict[tuple[int, int], list[Struct]]] = {n: {} for n in frame_of.values()}
        for n in self.used:
            receive = self.receives[n]
            by_rows[frame_of[n]].setdefault(self._rows(receive), []).append(receive)
        return [
            self._acquisition(frame, rows, receives)
            for frame in self._frames()
            for rows, receives in sorted(by_rows.get(frame, by_rows[min(by_rows)]).items())
        ]

    def _in_pairs(self, halves: list[Acquisition]) -> tuple[list[Acquisition], bool]:
        """Two acquisitions take turns in one record. Also says whether the first one leads.

        A script shifts them by its transmit delays, which move no laser. So the data must show it.
        """
        pairs = list(zip(halves[::2], halves[1::2], strict=False))
        fit = len(halves) % 2 == 0 and all(np.array_equal(a.elements, b.elements) for a, b in pairs)
        rate, per_wave = self.shared("decimSampleRate"), self.shared("samplesPerWave")
        if rate and per_wave and self.frequency:
            fit &= math.isclose(2 * per_wave * self.frequency, 1e6 * rate, rel_tol=0.01)
        roughness = np.zeros(2)
        for pair in pairs[-4:] if fit else ():
            roughness += [np.diff(_interleaved(*pair[::n]), axis=0).var() for n in (1, -1)]
        if not roughness.min() < CLEARLY * roughness.max():
            raise InputError(
                f"{self.path}: the sampleMode NS200BWI interleaves pairs of acquisitions, but "
                "these make no pairs that lie half a sample apart; save the record that you want"
            )
        leads = bool(roughness[0] < roughness[1])
        ordered = (pair if leads else pair[::-1] for pair in pairs)
        return [Acquisition(a.elements, partial(_interleaved, a, b)) for a, b in ordered], leads

    def _is_early(self, first_leads: bool) -> bool:
        """Whether the leading half of a pair was made early, and not the other one late."""
        delays = [self.transmits.get(n, Struct()).value("Delay", 0) for n in self.used[:2]]
        return len(set(delays)) == 2 and (delays[0] > delays[1]) == first_leads

    def _gain(self, times: np.ndarray | None) -> np.ndarray | None:
        from scipy.interpolate import pchip_interpolate

        curve = self.structs["TGC"][int(self.shared("TGC") or 1)]
        counts, points = curve.vector("Waveform"), curve.vector("CntrlPts")
        if (stated := points if counts is None else counts) is None or not np.ptp(stated):
            return None if stated is None else 10 ** (DECIBELS_A_COUNT * stated[:1] / 20)
        if counts is None and (reach := curve.value("rangeMax")) and self.frequency:
            end = np.clip(round(2 * reach / self.frequency / GAIN_STEP), 1, GAIN_POINTS - 1)
            steps = np.arange(GAIN_POINTS).clip(max=end)
            counts = pchip_interpolate(np.linspace(0, end, len(stated)), stated, steps)
        if counts is None or times is None:
            raise InputError(
                f"{self.path}: the time gain TGC cannot be undone without its Waveform and "
                "Receive.decimSampleRate"
            )
        counts = np.interp(times, GAIN_STEP * np.arange(len(counts)), counts)
        return np.asarray(10 ** (DECIBELS_A_COUNT * counts / 20))

    def read(self, wants_positions: bool, dt: float | None) -> ToolData:
        if (mode := str(self.shared("sampleMode"))).startswith("BS"):
            raise complex_refusal(f"{self.path}, with the sampleMode {mode},")
        samples, acquisitions, stated = self.samples, self._acquisitions(), Stated()
        if not acquisitions:
            raise InputError(f"{self.path}: Receive.framenum names no frame of {self.data.name}")
        if rate := self.shared("decimSampleRate"):
            own = (self.shared("quadDecim") or 1) / (1e6 * rate)
            dt, stated["dt"] = dt or own, (own, "Receive.decimSampleRate")
        t0 = 2 * (self.shared("startDepth") or 0) / (self.frequency or math.inf)
        if mode == "NS200BWI":
            (acquisitions, first_leads), samples = self._in_pairs(acquisitions), 2 * samples
            t0 -= (dt or 0) * self._is_early(first_leads)
        if t0:
            stated["t0"] = t0, "Receive.startDepth, there and back"
        entry, elements = as_frames(self.data, acquisitions, samples, "Receive")
        if wants_positions and (detectors := probe_of(self.entries, self.data, elements)):
            stated["detectors"] = detectors, "Trans.ElementPos"
        if number(self._probe, "Trans/lensCorrection"):
            log.info("Trans.lensCorrection is not used; --latency can stand for it")
        gain = self._gain(t0 + dt * np.arange(samples) if dt else None)
        return ToolData(entry, stated, gains={} if gain is None else {"TGC": gain})


def _is_silent(transmit: Struct) -> bool:
    return "Apod" not in transmit or not transmit["Apod"].load().any()
