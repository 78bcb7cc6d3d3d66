"""Troubles that people report: the right image, or a word on what is wrong."""

import csv
import re
import shlex

import numpy as np
import pytest
import torch

from helpers import TROUBLES, relative
from opcorr import Acoustics, reconstruct
from opcorr.phantoms.balls import ball
from opcorr.phantoms.vessels import vessel_image

PHANTOM = np.load(TROUBLES / "phantom.npz")["image"]
CASES = list(csv.DictReader((TROUBLES / "cases.csv").read_text().splitlines()))
# What each warning must say, and so the flags that then give the image.
ADVICE = {
    "dy.mat": ("dy is taken for the pitch", "--dx 2e-4"),
    "frames_last.mat": ("--axes time,sensor,frame", "--axes time,sensor,frame --frame 0"),
    "negated.npz": ("polarity is inverted: give --negate", "--negate"),
    "swapped_axes.npz": ("give --axes sensor,time", "--axes sensor,time --depth 0.0062"),
    "shuffled_channels.npz": ("out of order", None),
    "trigger_spike.npz": ("give --mute 1.17e-07", "--mute 1.17e-07"),
}
IN_ADC_COUNTS = ("cell.mat", "adc_offset.npz", "frames_last.mat")
METHODS = [("--operator", "accurate"), ("--operator", "approximate"), ("--model", "vessels")]


def scan(draw=vessel_image, noise=0.01, seed=0):
    rng = np.random.default_rng(seed)
    image = draw((64, 64), rng)
    data = Acoustics().accurate()(torch.from_numpy(image)[None])[0].numpy()
    return image, data + noise * data.max() * rng.normal(size=data.shape)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"])
def test_each_trouble_gives_the_image_or_is_told(opcorr, case):
    name, flags = case["file"], shlex.split(case["flags"])
    command = ("reconstruct", TROUBLES / name, "--operator", "accurate", "-o", "x.npy", *flags)
    printed = opcorr(*command)
    if name in ADVICE:
        told, remedy = ADVICE[name]
        assert case["expected"] == "told" and re.search(f"^warning: .*{told}", printed, re.M)
        if remedy is None:
            return
        printed = opcorr(*command, *remedy.split())
    image = np.squeeze(np.load("x.npy"))
    if name in IN_ADC_COUNTS:
        image *= (image * PHANTOM).sum() / (image**2).sum()
    assert relative(image, PHANTOM) < 0.2 and "warning" not in printed


@pytest.mark.parametrize("name", ["swapped_axes.npz", "shuffled_channels.npz"])
def test_the_picked_operator_does_not_hide_a_misreading(opcorr, name):
    assert ADVICE[name][0] in opcorr("reconstruct", TROUBLES / name, "-o", "x.npy")


@pytest.mark.parametrize("method", METHODS, ids=lambda method: method[1])
@pytest.mark.parametrize("noise", [0, 0.01, 0.3])
def test_sound_data_get_their_noise_level_and_no_warning(opcorr, method, noise):
    clean, noisy = (np.array([scan(d, n, 1)[1] for d in (vessel_image, ball)]) for n in (0, noise))
    np.save("y.npy", noisy)
    printed = opcorr("reconstruct", "y.npy", "-o", "x.npy", "--steps", 80, *method)
    assert not re.search("warning|offsets|dead", printed)
    shares = np.linalg.norm(noisy - clean, axis=(1, 2)) / np.linalg.norm(noisy, axis=(1, 2))
    stated = re.search(r"noise alone would leave (\S+)", printed)[1]
    assert float(stated) == pytest.approx(shares.min(), rel=0.25, abs=0.003)


@pytest.mark.parametrize("method", METHODS, ids=lambda method: method[1])
@pytest.mark.parametrize(
    ("fault", "told"),
    [
        (np.negative, "polarity is inverted: give --negate"),
        (lambda y: 3000 - 5000 * y, "opposite polarity"),
        (np.transpose, "give --axes sensor,time"),
        (lambda y: y[:, np.random.default_rng(0).permutation(64)], "out of order"),
    ],
)
def test_every_method_names_a_fault(opcorr, method, fault, told):
    np.save("y.npy", fault(scan()[1]))
    printed = opcorr("reconstruct", "y.npy", "-o", "x.npy", "--steps", 60, *method)
    assert re.search(f"^warning: .*{told}", printed, re.M)


def test_a_bad_frame_is_named_among_good_ones(opcorr):
    data = scan(ball)[1]
    np.save("y.npy", [data, 0 * data, -data, data])
    printed = opcorr("reconstruct", "y.npy", "-o", "x.npy", *METHODS[0], "--steps", 60)
    assert "in 1 frame(s), first in frame 2" in printed


@pytest.mark.parametrize("method", METHODS[::2], ids=lambda method: method[1])
@pytest.mark.parametrize("offsets", [0.02, -0.3, 500.0, np.random.default_rng(0).normal(size=64)])
def test_offsets_are_taken_off(opcorr, method, offsets):
    image, data = scan()
    errors = []
    for values in (data, data + offsets):
        np.save("y.npy", values)
        printed = opcorr("reconstruct", "y.npy", "-o", "x.npy", "--steps", 150, *method)
        errors.append(relative(np.load("x.npy"), image))
    assert "channel offsets" in printed and "warning" not in printed
    assert errors[1] < errors[0] + 0.04


@pytest.mark.parametrize("draw", [vessel_image, ball])
def test_a_small_offset_is_no_background(draw):
    data = scan(draw, seed=2)[1]
    plain, raised = (
        reconstruct(data + share * data.max(), operator="accurate", steps=100).image.sum()
        for share in (0, 0.01)
    )
    assert raised == pytest.approx(plain, rel=0.06)


def test_an_offset_that_a_late_record_cannot_settle_is_told(opcorr):
    np.save("y.npy", scan(ball, seed=2)[1][5:] + 0.012)
    command = ("reconstruct", "y.npy", "-o", "x.npy", "--t0", 5e-4 / 1500, *METHODS[0])
    command += ("--axes", "time,sensor")
    advised = re.search(r"^warning: .* give --offsets (\S+);", opcorr(*command), re.M)[1]
    assert float(advised) == pytest.approx(0.012, rel=0.2)
    assert "warning" not in opcorr(*command, "--offsets", advised)


@pytest.mark.parametrize("background", [0.03, 0.3])
def test_a_smooth_background_is_no_offset(opcorr, background):
    np.save("x.npy", scan(ball)[0] + background)
    opcorr("simulate", "x.npy", "-o", "y.npy", "--noise", 0.01)
    assert "offsets" not in opcorr("reconstruct", "y.npy", "-o", "out.npy", *METHODS[0])


def test_a_model_leaves_dead_channels_out_and_crops_a_long_record(opcorr):
    image, data = scan()
    np.save("y.npy", data)
    opcorr("reconstruct", "y.npy", "-o", "expected.npy", *METHODS[2])
    np.save("long.npy", np.vstack([data, data[:32]]))
    assert "only the record's first 4.27 µs" in opcorr(
        "reconstruct", "long.npy", "-o", "x.npy", *METHODS[2]
    )
    assert relative(np.load("x.npy"), np.load("expected.npy")) < 1e-4
    data[:, [20, 21, 40]] = 0
    np.save("dead.npy", data)
    assert "dead channels: 20, 21, 40" in opcorr(
        "reconstruct", "dead.npy", "-o", "x.npy", *METHODS[2]
    )
    assert relative(np.load("x.npy"), image) < relative(np.load("expected.npy"), image) + 0.02
