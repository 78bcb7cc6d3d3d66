"""A warning must be earned: sound scans get none, and following one does no harm."""

import re

import numpy as np
import pytest
import torch

from opcorr.acoustics.instrument.channels import has_signal
from opcorr.evaluation.fit import any_noise_sigma
from random_scans import mistaken, outcome, sound
from scanners import arc, record

FUZZ = [pytest.param(range(first, first + 100), marks=pytest.mark.fuzz) for first in (2000, 2100)]


def advice(warnings):
    """The first flag that each warning tells the user to give."""
    found = (re.search(r"(?:[Gg]ive|use) --([\w-]+)(?: ([^\s(;]+))?", text) for text in warnings)
    return [{n[1].replace("-", "_"): n[2].rstrip(".,") if n[2] else True} for n in found if n]


@pytest.mark.parametrize(
    "seeds", [[0, 14, 1089], pytest.param([1, 24], marks=pytest.mark.slow), *FUZZ]
)
def test_sound_scans_get_no_warning(tmp_path, seeds):
    warned = {
        case.label: said for case in map(sound, seeds) if (said := outcome(case, tmp_path)[1])
    }
    print(f"{len(warned)} of {len(seeds)} were warned of: {warned}")
    assert len(warned) <= 0.02 * len(seeds)


@pytest.mark.parametrize(
    "seeds", [[14, 24, 34], pytest.param([35, 2175], marks=pytest.mark.slow), *FUZZ]
)
def test_following_a_warning_does_no_harm(tmp_path, seeds):
    harmful, counts = {}, np.zeros(2, int)
    for case in (mistaken(sound(seed), seed) for seed in seeds):
        error, said = outcome(case, tmp_path)
        counts += bool(said), bool(advice(said))
        for flags in advice(said):
            if (after := outcome(case, tmp_path, **flags)[0]) > error + 0.01:
                harmful[case.label] = flags, error, after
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
