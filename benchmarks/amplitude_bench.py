"""Do an image's numbers mean anything?

    python benchmarks/amplitude_bench.py FIRST LAST [CHECK ...]

Each seed draws a probe and objects for every check, and radiates them in closed form. A check
changes something that must not change a number, and gives the share by which it does. All use
default settings. The media are uniform and rightly stated, so a warning is a false one.
"""

import logging
import sys

import numpy as np
from scipy import signal, special

import opcorr

DT, SPEED = 2.5e-8, 1520.0
LINE_VIEW, RING_VIEW = (-8e-3, 8e-3, 5e-4, 2e-2), (-6e-3, 6e-3, -6e-3, 6e-3)


class Probe:
    """A line or a ring, with a causal response in half of the draws."""

    def __init__(self, rng, ring=False, band=None):
        self.rng, self.view, self.warned = rng, RING_VIEW if ring else LINE_VIEW, False
        if ring:
            angles = np.arange(256) * np.pi / 128
            self.places = rng.uniform(0.015, 0.025) * np.c_[np.cos(angles), np.sin(angles)]
        else:
            self.places = np.c_[(np.arange(96) - 47.5) * rng.uniform(2e-4, 3e-4), np.zeros(96)]
        self.samples = 960 if ring else 720
        lowest, highest = band or (([0.05, 4], [0.15, 7]) if ring else ([0.7, 5], [2.2, 8]))
        self.band = rng.uniform(lowest, highest) * 1e6
        self.f = np.fft.rfftfreq(2 * self.samples, DT)[1:]
        gain = signal.freqs(*signal.butter(2, self.band[0], "high", analog=True), self.f)[1]
        gain *= signal.freqs(*signal.butter(4, self.band[1], analog=True), self.f)[1]
        self.gain = gain if rng.random() < 0.5 else np.abs(gain)

    def record(self, discs, absorption=0.0):
        """2D waves [time, sensor] of discs (lateral, depth, radius, value); dB/cm at 1 MHz."""
        k = 2 * np.pi * self.f / SPEED
        loss = absorption * 100 / 8.686 * self.f / 1e6
        lossy = k - 2 / np.pi * loss * np.log(self.f / 5e6) - 1j * loss
        spectrum = np.zeros((len(k) + 1, len(self.places)), complex)
        for x, z, radius, value in discs:
            phase = np.outer(lossy, np.hypot(*(self.places - [x, z]).T))
            wave = np.sqrt(2 / (np.pi * phase)) * np.exp(-1j * (phase - np.pi / 4))
            wave[abs(phase) < 20] = special.hankel2(0, phase[abs(phase) < 20])
            source = value * np.pi * radius * special.j1(k * radius) / (2 * SPEED)
            spectrum[1:] += (source * self.gain)[:, None] * wave
        return np.fft.irfft(spectrum, axis=0)[: self.samples] / DT

    def noisy(self, data, sigma):
        return (data + sigma * self.rng.normal(size=data.shape)).astype("f4")

    def image(self, data, every=1, **flags):
        handler = logging.Handler(logging.WARNING)
        handler.emit = lambda _: setattr(self, "warned", True)
        logging.getLogger("opcorr").addHandler(handler)
        stated = {"dt": DT, "sound_speed": SPEED, "view": self.view}
        try:
            return opcorr.reconstruct(
                data[..., ::every], detectors=self.places[::every], **stated, **flags
            )
        finally:
            logging.getLogger("opcorr").removeHandler(handler)


def level(result, disc, inner=False):
    """Each frame's mean over a disc. From one side a delay moves it, so it is sought in depth."""
    x, z, radius, _ = disc
    shifts = [0] if inner else np.arange(-5, 6) * 5e-5
    images = result.image.reshape(-1, *result.image.shape[-2:])
    away = (np.hypot(result.lateral - x, result.depth[:, None] - z - shift) for shift in shifts)
    reach = 0.7 * radius if inner else radius + 1e-4
    return max((images[:, each < reach].mean(1) for each in away), key=np.mean)


def off(values, reference):
    return float(np.max(np.abs(np.asarray(values) / (reference + 1e-30) - 1)))


def tubes(rng, count, radius):
    sides, depths = rng.choice([-1, 1], count), np.linspace(6e-3, 17e-3, count)
    return [
        (s * rng.uniform(3e-3, 6e-3), z, radius * rng.uniform(0.7, 1.3), 1)
        for s, z in zip(sides, depths, strict=True)
    ]


def scenes(rng):
    """One tube, in separate runs: among wires, among thick vessels, and under skin."""
    probe, tube = Probe(rng), (0, rng.uniform(8e-3, 12e-3), 1.5e-4, 1)
    depth, bright, bend = rng.uniform([1.8e-3, 1, 100], [3.4e-3, 3, 500])
    skin = [
        (x, depth + 3e-4 * np.sin(bend * x), 1e-4, bright) for x in np.arange(-7e-3, 7e-3, 1.5e-4)
    ]
    alone = probe.record([tube])
    records = (
        alone + probe.record(others) for others in (tubes(rng, 8, 6e-5), tubes(rng, 5, 5e-4), skin)
    )
    results = [probe.image(probe.noisy(data, 0.02 * abs(alone).max())) for data in records]
    values = [level(result, tube)[0] for result in results]
    is_there = np.median([level(results[2], disc)[0] for disc in skin[10:-10:8]]) > 0.5 * values[0]
    return probe, max(off(values, np.median(values)), 1.0 - is_there)


def _discs(rng):
    turns = rng.uniform(0, 6.3) + np.arange(3) * 2.1
    return [
        (3e-3 * np.cos(a), 3e-3 * np.sin(a), r, 1)
        for a, r in zip(turns, rng.uniform([3, 7, 12], [4, 9, 16]) * 1e-4, strict=True)
    ]


def views(rng):
    """Solid discs from 256 detectors, and from 32."""
    probe, discs = Probe(rng, ring=True), _discs(rng)
    data = probe.noisy(clean := probe.record(discs), 0.03 * abs(clean).max())
    dense, sparse = (
        [level(r, disc, True)[0] for disc in discs]
        for r in (probe.image(data), probe.image(data, 8))
    )
    return probe, off(sparse, np.array(dense))


def sizes(rng):
    """Equally bright discs of 0.7 to 3 mm, through a band that starts at 0.1 to 0.4 MHz."""
    probe, discs = Probe(rng, ring=True, band=([0.1, 4], [0.4, 7])), _discs(rng)
    result = probe.image(probe.noisy(clean := probe.record(discs), 0.03 * abs(clean).max()), 2)
    values = [level(result, disc, True)[0] for disc in discs]
    return probe, off(values, values[0])


def steps(rng):
    """The default against 400 steps."""
    probe, discs = Probe(rng, ring=True), _discs(rng)
    data = probe.noisy(clean := probe.record(discs), 0.03 * abs(clean).max())
    usual, long = (
        [level(r, disc, True)[0] for disc in discs]
        for r in (probe.image(data, 4), probe.image(data, 4, steps=400))
    )
    return probe, off(usual, np.array(long))


def ratios(rng):
    """Vessels that are half as bright at a second wavelength, down to a faint one. Five frames."""
    probe = Probe(rng)
    vessels = [
        (rng.uniform(-4e-3, 4e-3), z, 2e-4, v) for z, v in ((5e-3, 1), (11e-3, 0.3), (17e-3, 0.1))
    ]
    clean = probe.record(vessels)
    data = probe.noisy(np.tile([clean, clean / 2], (5, 1, 1, 1)), 0.02 * abs(clean).max())
    result = probe.image(data, axes="frame,wavelength,time,sensor", wavelength="all")
    pairs = np.array([level(result, vessel).reshape(5, 2).mean(0) for vessel in vessels])
    return probe, off(pairs[:, 1], pairs[:, 0] / 2)


def depths(rng):
    """Wires from 4 to 18 mm in tissue whose absorption is stated, against the same in water."""
    probe, absorption = Probe(rng), rng.uniform(0.4, 1)
    wires = [(rng.uniform(-3e-3, 3e-3), z, 6e-5, 1) for z in np.linspace(4e-3, 18e-3, 4)]
    clean = probe.record(wires)
    water, tissue = (
        probe.noisy(data, 0.003 * abs(clean).max())
        for data in (clean, probe.record(wires, absorption))
    )
    try:
        results = probe.image(water), probe.image(tissue, absorption=absorption)
    except opcorr.InputError:  # a version without that flag
        results = probe.image(water), probe.image(tissue)
    lossless, lossy = (np.array([level(result, wire)[0] for wire in wires]) for result in results)
    return probe, off(lossy / lossy[0], lossless / lossless[0])


LIMITS = {scenes: 0.15, views: 0.15, sizes: 0.25, steps: 0.05, ratios: 0.10, depths: 0.15}


def run(seeds, names=()):
    """For each check, whether every seed held; and how many of all the cases had a warning."""
    held, warned = {}, 0
    for number, (check, limit) in enumerate(LIMITS.items()):
        if not names or check.__name__ in names:
            cases = [check(np.random.default_rng([seed, number])) for seed in seeds]
            held[check.__name__] = [miss <= limit for _, miss in cases]
            warned += sum(probe.warned for probe, _ in cases)
            misses = " ".join(f"{miss:.0%}{'!' * probe.warned}" for probe, miss in cases)
            print(f"{check.__name__} (limit {limit:.0%}; ! marks a warning): {misses}", flush=True)
    return held, warned


if __name__ == "__main__":
    held, warned = run(range(int(sys.argv[1]), int(sys.argv[2]) + 1), sys.argv[3:])
    cases = list(held.values())
    print(f"{np.sum(cases)} of {np.size(cases)} hold, and {warned} had a warning")
