"""What a learned prior gains for a scanner: `python benchmarks/priors.py [CHECK ...]`.

line, narrow, ring
            A prior is learned from one scan, on opcorr's own vessels. It is then tried on tiles of
            the HRF masks and on solid discs. Their sound comes from a finer grid, by physics that
            is written apart from opcorr's. Errors are relative, at the best scale.
ratios      That check of amplitude_bench.py, with a prior for each of its probes.
hairs, mouse  The measured scans, with every fourth detector left out, and their pictures.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage, signal

import amplitude_bench
import opcorr
from opcorr.scanner_priors.saved import SavedPrior

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
HALF, FINE, SPEED, RATE = 8e-3, 4e-5, 1500.0, 40e6  # half the view, and the sources' pixel
AXIS = np.arange(-HALF + FINE / 2, HALF, FINE)
Z, X = np.meshgrid(AXIS, AXIS, indexing="ij")
ANGLES, ELEMENTS = np.arange(32) * np.pi / 16, np.arange(128) - 63.5
PROBES = {  # the detectors, the band, and the noise as a share of the peak
    "line": (np.c_[ELEMENTS * 3e-4, np.full(128, -HALF - 2e-3)], (5e5, 5e6), 0.02),
    "narrow": (np.c_[ELEMENTS * 2e-4, np.full(128, -HALF - 2e-3)], (5e5, 5e6), 0.02),
    "ring": (0.02 * np.c_[np.cos(ANGLES), np.sin(ANGLES)], (1e5, 5e6), 0.02),
}
MEASURED = {"hairs": ("hairs_linear", {"frame": 0}), "mouse": ("mouse_arc", {"wavelength": 700})}


def vessels(rng):
    """A tile of a mask, shrunk to half its size."""
    files, side = sorted((DATA / "hrf").glob("*.tif")), 2 * len(AXIS)
    while True:
        mask = np.asarray(Image.open(files[rng.integers(len(files))]).convert("L")) / 255
        top, left = rng.integers(np.subtract(mask.shape, side))
        tile = mask[top : top + side, left : left + side].reshape(-1, 2, len(AXIS), 2).mean((1, 3))
        if tile.mean() > 0.05:
            return tile


def discs(rng):
    places = rng.uniform(-5e-3, 5e-3, (rng.integers(1, 6), 2))
    shapes = [np.hypot(Z - z, X - x) < rng.uniform(5e-4, 2.5e-3) for z, x in places]
    return np.max([shape * rng.uniform(0.5, 1) for shape in shapes], axis=0)


def recorded(image, probe, rng):
    """Cylindrical waves from each pixel, through a band-pass filter."""
    places, (low, high), noise = PROBES[probe]
    count, (z, x, value) = 1000, (v[image > 0] for v in (Z, X, image))
    shells = np.zeros((8 * count, len(places)))
    for sensor, (lateral, depth) in enumerate(places):
        distance = np.hypot(x - lateral, z - depth)
        slots = np.rint(distance / SPEED * RATE * 8).astype(int)
        shells[:, sensor] = np.bincount(slots, value / distance**0.5, 8 * count)[: 8 * count]
    f = np.fft.rfftfreq(2 * count, 1 / RATE)
    gain = signal.freqs(*signal.butter(2, low, "high", analog=True), f)[1]
    gain *= signal.freqs(*signal.butter(4, high, analog=True), f)[1]
    spectrum = (
        np.fft.rfft(shells, 16 * count, axis=0)[: len(f)] * (np.sqrt(1j * f) * abs(gain))[:, None]
    )
    data = np.fft.irfft(spectrum, axis=0)[:count]
    return (data / abs(data).max() + noise * rng.normal(size=data.shape)).astype("f4")


def on_fine_grid(result):
    """So that images with different pixels are scored alike."""
    at = [np.interp(AXIS, axis, np.arange(len(axis))) for axis in (result.depth, result.lateral)]
    return ndimage.map_coordinates(result.image, np.meshgrid(*at, indexing="ij"), order=3)


def error(result, image):
    x, truth = on_fine_grid(result).ravel().astype(float), image.ravel()
    return np.sqrt(1 - (x @ truth) ** 2 / (x @ x * (truth @ truth)))


def timed(function, *arguments, **flags):
    """Its result, and the CPU seconds."""
    began = time.process_time()
    return function(*arguments, **flags), time.process_time() - began


def learned(path, data, asked, **flags):
    if not (asked.reuse and path.exists()):
        path.parent.mkdir(parents=True, exist_ok=True)
        options = {"output": path, "force": True, "effort": asked.effort}
        seconds = timed(opcorr.learn_prior, data, "vessels", **options, **flags)[1]
        print(f"{path.stem}: learned in {seconds:.0f} CPU seconds", flush=True)
    return path


def _picture(image):
    return np.asarray(Image.fromarray((image / image.max()).astype("f4")).resize((256, 256)))


def further_frame(scan, **flags):
    """CPU seconds. Both series are long enough to fit each element, which a run does only once."""
    short, long = (timed(opcorr.reconstruct, np.array([scan] * n), **flags)[1] for n in (8, 32))
    return (long - short) / 24


def gain(usual, ours, failed):
    """From each object's error without and with the prior, and whether that failed its check."""
    return (
        f"error {ours.mean():.3f} against {usual.mean():.3f}, a ratio of "
        f"{ours.mean() / usual.mean():.2f} and at worst {max(ours / usual):.2f}; "
        f"{failed.sum():.0f} of {len(failed)} fell back"
    )


def simulated(probe, asked):
    flags = {"detectors": PROBES[probe][0], "dt": 1 / RATE, "sound_speed": SPEED}
    flags["view"], rng = (-HALF, HALF) * 2, np.random.default_rng([asked.seed, len(probe)])
    example, pictures = recorded(vessels(rng), probe, rng), []
    path = learned(asked.out / f"{probe}.safetensors", example, asked, **flags)
    for draw in (vessels, discs):
        images = [draw(rng) for _ in range(asked.count)]
        scans, rows = [recorded(image, probe, rng) for image in images], []
        for image, data in zip(images, scans, strict=True):
            usual, before = timed(opcorr.reconstruct, data, **flags)
            ours, after = timed(opcorr.reconstruct, data, prior=path, **flags)
            rows.append([error(usual, image), error(ours, image), before, after])
            rows[-1].append(len(ours.without_prior))
            pictures.append([image, usual.image, ours.image])
        usual, ours, before, after, failed = np.transpose(rows)
        print(f"{probe}, {draw.__name__}: {gain(usual, ours, failed)}", end="; ")
        print(f"a run takes {np.median(after):.2f} s against {np.median(before):.2f}")
        if draw is vessels:
            each = [further_frame(scans[0], prior=prior, **flags) for prior in (path, None)]
            print("a further frame takes {:.2f} s against {:.2f}".format(*each), flush=True)
    sheet = np.hstack([np.vstack(list(map(_picture, own))) for own in pictures[:3] + pictures[-2:]])
    Image.fromarray((255 * sheet.clip(0, 1)).astype("u1")).save(asked.out / f"{probe}.png")


def ratios(asked):
    """Each seed's probe learns its prior from the first frame of the check's own scan."""
    plain = amplitude_bench.Probe.image
    for seed in range(asked.seed, asked.seed + asked.probes):

        def with_prior(probe, data, seed=seed, **flags):
            stated = {"dt": amplitude_bench.DT, "sound_speed": amplitude_bench.SPEED}
            stated |= {"detectors": probe.places, "view": probe.view}
            path = learned(asked.out / f"ratios-{seed}.safetensors", data[0, 0], asked, **stated)
            return plain(probe, data, prior=path, **flags)

        for label, amplitude_bench.Probe.image in (("prior", with_prior), ("default", plain)):
            probe, miss = amplitude_bench.ratios(np.random.default_rng([seed, 4]))
            print(f"ratios, seed {seed}, {label}: {miss:.1%}" + ", with a warning" * probe.warned)


def unchecked(path):
    """A copy of a prior that never falls back."""
    saved = SavedPrior.read(path)
    facts = saved.record.prior.model_copy(update={"allowed": 1e9, "errors": {}})
    saved = saved._replace(record=saved.record.model_copy(update={"prior": facts}))
    saved.save(copy := path.with_stem(f"{path.stem}-unchecked"), force=True)
    return copy


def measured(name, asked):
    scan, flags = DATA / "measured" / f"{MEASURED[name][0]}.hdf5", MEASURED[name][1]
    path = learned(asked.out / f"{name}.safetensors", scan, asked, **flags)

    def drawn(label, prior):
        file = asked.out / f"{name}-{label}.png"
        return opcorr.reconstruct(scan, file, force=True, prior=prior, **flags), Image.open(file)

    (ours, right), left = drawn("prior", path), drawn("default", None)[1]
    print(f"{name}: the prior {'fails' if ours.without_prior else 'passes'} its check")
    right = drawn("unchecked", unchecked(path))[1] if ours.without_prior else right
    Image.fromarray(np.hstack([left, right])).save(asked.out / f"{name}.png")
    for label, prior in (("default", None), ("prior, unchecked", unchecked(path))):
        fewer = opcorr.reconstruct(scan, leave_out=4, prior=prior, **flags)
        print(f"{name}, {label}: left-out error {fewer.left_out_error:.3f}", flush=True)


def command_line(description, checks):
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("checks", nargs="*", default=checks)
    parser.add_argument(
        "--out", type=Path, default=Path("results/priors"), help="for priors and pictures"
    )
    parser.add_argument("--reuse", action="store_true", help="take the priors that lie there")
    parser.add_argument("--count", type=int, default=8, help="of objects of each kind")
    parser.add_argument("--effort", type=float, default=1.0)
    parser.add_argument("--seed", type=int, default=0)
    return parser


if __name__ == "__main__":
    parser = command_line(__doc__, [*PROBES, "ratios", *MEASURED])
    parser.add_argument("--probes", type=int, default=2, help="for ratios")
    asked = parser.parse_args()
    for check in asked.checks:
        if check == "ratios":
            ratios(asked)
        else:
            (simulated if check in PROBES else measured)(check, asked)
