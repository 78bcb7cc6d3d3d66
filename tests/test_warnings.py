"""A warning must be earned: sound scans get none, and following one does no harm."""

import re
from functools import cache

import numpy as np
import pytest
import torch

from helpers import relative
from opcorr.acoustics.instrument.channels import has_signal
from opcorr.evaluation.fit import any_noise_sigma
from random_scans import mistaken, outcome, sound
from scanners import arc, record

FUZZ = pytest.param(range(3000, 3200), marks=pytest.mark.fuzz)
WRONG = 0.1  # by how much a mistake must raise the image's error, to make it a wrong image


@pytest.fixture(scope="module")
def tried(tmp_path_factory):
    """The outcome of a seed's scan, or of that scan with its mistake."""
    folder = tmp_path_factory.mktemp("scans")

    @cache
    def of_seed(seed, is_mistaken=False, **flags):
        case = sound(seed)
        return outcome(mistaken(case, seed) if is_mistaken else case, folder, **flags)

    return of_seed


def advice(warnings):
    """The first flag that each warning tells the user to give."""
    found = (re.search(r"(?:[Gg]ive|use) --([\w-]+)(?: ([^\s(;]+))?", text) for text in warnings)
    return [{n[1].replace("-", "_"): n[2].rstrip(".,") if n[2] else True} for n in found if n]


@pytest.mark.parametrize(
    "seeds", [[0, 14, 1089], pytest.param([1, 25], marks=pytest.mark.slow), FUZZ]
)
def test_sound_scans_get_no_warning(tried, seeds):
    warned = {seed: said for seed in seeds if (said := tried(seed)[1])}
    print(f"{len(warned)} of {len(seeds)} were warned of: {warned}")
    assert len(warned) <= 0.02 * len(seeds)


@pytest.mark.parametrize(
    "seeds",
    [
        [14, 2386],
        pytest.param([1, 4, 71, 106, 2231, 2380, 2605, 2657, 2687, 2921], marks=pytest.mark.slow),
        FUZZ,
    ],
)
def test_a_mistake_is_mended_or_warned_of(tried, seeds):
    outcomes = {seed: tried(seed, True) for seed in seeds}
    silent = [
        n for n, (error, said) in outcomes.items() if not said and error > tried(n)[0] + WRONG
    ]
    print(f"{len(silent)} of {len(seeds)} gave a wrong image in silence: {silent}")
    assert len(silent) <= 0.1 * len(seeds)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2686, 2914])
def test_a_late_start_under_an_arc_is_found_in_full(tried, seed):
    error, said = tried(seed, True)
    assert not said and error < tried(seed)[0] + WRONG


@pytest.mark.parametrize(
    "seeds", [[36, 71], pytest.param([35, 2175, 3112], marks=pytest.mark.slow), FUZZ]
)
def test_following_a_warning_does_no_harm(tried, seeds):
    harmful, counts = {}, np.zeros(2, int)
    for seed in seeds:
        error, said = tried(seed, True)
        counts += bool(said), bool(advice(said))
        for flags in advice(said):
            if (after := tried(seed, True, **flags)[0]) > error + 0.01:
                harmful[seed] = flags, error, after
    print("{} were warned of, {} with a flag".format(*counts))
    assert counts[1] and not harmful


@pytest.mark.slow
def test_a_band_limited_ring_is_not_called_out_of_order(opcorr):
    ring = ("--arc", "0.01,0,360", "--sensors", 64, "--operator", "scanner", "--band", "1e6,5e6")
    opcorr("simulate", "vessels", "-o", "y.npz", "--noise", 0.01, *ring)
    assert "warning" not in opcorr("reconstruct", "y.npz", "-o", "x.npy")


@pytest.mark.parametrize("seed", range(20))
def test_noise_of_any_colour_is_no_signal(seed):
    rng = np.random.default_rng(seed)
    noise = np.apply_along_axis(
        np.convolve, 0, rng.normal(size=(410, 32)), np.ones(seed % 5 + 1), "valid"
    )
    assert not has_signal(noise[:400] * rng.uniform(0.5, 2, 32) + rng.normal(size=32))
    assert has_signal(rng.permutation(record(arc(32, 0, 360), noise=0.1), 1))


@pytest.mark.parametrize("kept", [1.0, 0.6])
def test_the_noise_of_a_spectrum(kept):
    rng = np.random.default_rng(0)
    image = torch.nn.functional.avg_pool2d(torch.from_numpy(rng.random((1, 72, 72))), 9, 1)[0]
    noise = 0.05 * (rng.normal(size=(64, 64)) + 1j * rng.normal(size=(64, 64)))
    sampled = rng.random((64, 1)) < kept
    data = sampled * (np.fft.fftshift(np.fft.fft2(image.numpy(), norm="ortho")) + noise)
    assert any_noise_sigma(data) == pytest.approx(np.std(sampled * noise), rel=0.2)


@pytest.mark.parametrize("noise", [0, 0.05])
def test_a_sparse_ring_is_not_taken_for_noise(opcorr, noise):
    ring = ("simulate", "vessels", "--arc", "0.005,0,360", "--sensors", 32, "-o")
    opcorr(*ring, "clean.npz")
    opcorr(*ring, "y.npz", "--noise", noise)
    printed = opcorr("reconstruct", "y.npz", "-o", "x.npy", "--operator", "travel_time")
    share = relative(np.load("clean.npz")["data"], np.load("y.npz")["data"])
    stated = float(re.search(r"noise alone would leave (\S+)", printed)[1])
    assert stated == pytest.approx(share, rel=0.25, abs=0.01)
