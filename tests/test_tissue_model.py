"""`--model tissue` and `--accurate-calls`, as a user calls them."""

from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
import torch

from helpers import REPOSITORY, relative
from opcorr import Acoustics, load_model
from opcorr.acoustics.geometry.media import tissue_maps
from opcorr.acoustics.waves.stepper import TimeStepper
from opcorr.operators.spaces import with_noise
from opcorr.phantoms.vessels import vessel_image

pytestmark = pytest.mark.xdist_group("lattice")  # its kernels compile once

MAPS = ("--sound-speed", "medium.npz", "--density", "medium.npz")


def scanned(shape, **changes):
    """Two images under the `tissue` preset's layers, which are in no training set."""
    rng, maps = np.random.default_rng(2026), tissue_maps(shape, wavy=True) | changes
    images = np.array([vessel_image(shape, rng) for _ in range(2)], np.float32)
    grid = Acoustics(shape, shape[0], **maps)
    np.save("y.npy", with_noise(grid.finer(2)(torch.from_numpy(images)), 0.01, rng))
    np.savez("medium.npz", **maps)
    return grid, images


@pytest.mark.parametrize("shape", [(64, 64), (48, 40)])
def test_it_beats_travel_times_with_no_accurate_call(opcorr, shape):
    assert (REPOSITORY / "pipeline/opcorr/models/tissue.safetensors").stat().st_size <= 3e6
    images, errors = scanned(shape)[1], []
    for how in (("--operator", "travel_time"), ("--model", "tissue")):
        with patch.object(TimeStepper, "_in_lanes", side_effect=AssertionError):
            printed = opcorr("reconstruct", "y.npy", "-o", "x.npy", *MAPS, *how)
        errors.append(relative(np.load("x.npy"), images))
    assert errors[1] < 0.95 * errors[0] and "warning" not in printed


def test_check_warns_on_a_medium_unlike_the_training(opcorr):
    flags = ("reconstruct", "y.npy", "-o", "x.npy", *MAPS, "--model", "tissue", "--check")
    speed = np.array(scanned((24, 24))[0].sound_speed)
    assert "warning" not in opcorr(*flags)
    speed[12:16, 8:14] = 2400
    grid = scanned((24, 24), sound_speed=speed)[0]
    assert "It has a sound speed of 2400" in opcorr(*flags)
    y = np.load("y.npy")
    assert load_model("tissue", acoustics=grid).check(0 * y, y)[0].unfamiliar


@pytest.mark.parametrize("how", [("--model", "tissue"), ("--operator", "travel_time"), ()])
def test_accurate_calls_are_as_stated_and_explain_the_data_better(opcorr, how):
    stepper, misses = scanned((24, 24))[0].stepper(), []
    for calls in (1, 7):
        flags = (
            (*how, "--accurate-calls", calls) if calls > 1 else how or ("--operator", "travel_time")
        )
        run = TimeStepper._in_lanes
        with patch.object(TimeStepper, "_in_lanes", autospec=True, side_effect=run) as stepped:
            opcorr("reconstruct", "y.npy", "-o", "x.npy", *MAPS, *flags)
        misses.append(relative(stepper(torch.from_numpy(np.load("x.npy"))), np.load("y.npy")))
    assert sum(len(call.args[2]) for call in stepped.call_args_list) == 2 * 7
    assert misses[1] < 0.9 * misses[0]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--model", "tissue"), "needs to know the medium"),
        (("--model", "tissue", "--sound-speed", "small.npy"), "has shape (5, 5)"),
        (
            ("--model", "tissue", "--sound-speed", 1500, "--arc", "0.002,0,180", "--dt", 7e-8),
            "line",
        ),
        (("--operator", "accurate", "--accurate-calls", 9), "refines a cheap method"),
        (("--model", "balls", "--accurate-calls", 2), "at least 3 accurate calls"),
    ],
)
def test_refusals(opcorr, flags, message):
    np.save("y.npy", np.random.default_rng(0).normal(size=(64, 64)))
    np.save("small.npy", np.full((5, 5), 1500.0))
    assert message in opcorr("reconstruct", "y.npy", "-o", "x.npy", *flags, status=1)
    assert not Path("x.npy").exists()
