"""`Model.reconstruct` follows each scan's noise, takes weights, and knows when it is wrong."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
import torch
from scipy import ndimage

import opcorr
from helpers import relative
from opcorr import InputError
from opcorr.corrections.aem import leftover_statistics, reweighted
from opcorr.evaluation.residuals import sizes_of, softness_of
from opcorr.operators.base import Diagonal
from opcorr.operators.spaces import Space, probe
from opcorr.solvers.method import Linear

SIDE, NOISE = 24, 0.002
_PLACES = np.random.default_rng(0).uniform([4, 2, 0.5], [19, 5, 1], (140, 3))[..., None]
BUMPS = _PLACES[:, 2] * np.exp(-(((np.arange(SIDE) - _PLACES[:, 0]) / _PLACES[:, 1]) ** 6))
TRUTH = BUMPS[100:]


def views(width):
    """Three blurred views of a line, each with its own shading."""
    blur = ndimage.gaussian_filter(np.eye(SIDE), (width, 0), mode="constant")
    return np.concatenate([blur * np.linspace(1 - n, 1 + n, SIDE) for n in (-0.8, 0, 0.8)])


def scans(noise=NOISE, drift=lambda y: y):
    clean = drift((TRUTH @ views(2.0).T).reshape(-1, 3, SIDE))
    sigma = noise * clean.max((1, 2), keepdims=True)
    return clean + sigma * np.random.default_rng(1).normal(size=clean.shape)


@pytest.fixture(scope="module")
def model():
    with (
        patch("opcorr.training.fitting.STEPS", 20),
        patch("opcorr.training.fitting.LATER_STEPS", 5),
        patch("opcorr.training.validating.STEPS", 100),
    ):
        pair = views(2.0), views(1.5)
        return opcorr.learn(*pair, BUMPS[:100], 128, noise=NOISE, data_shape=(3, SIDE))


def warned(model, data, caplog, **keywords):
    """How many scans get a warning."""
    caplog.clear()
    model.reconstruct(data, **keywords)
    return max((int(text.split()[1]) for text in caplog.messages), default=0)


def test_the_noise_is_followed(model):
    y = scans(0.05)
    tuned, found, stated = (
        relative(model.reconstruct(y, **keywords), TRUTH)
        for keywords in ({"weight": model.weight, "noise": NOISE}, {}, {"noise": 0.05})
    )
    assert stated < 0.7 * tuned and found < 1.15 * stated


@pytest.mark.parametrize("noise", [0, NOISE, 0.05])
def test_sound_scans_get_no_warning_at_any_noise_or_scale(model, caplog, noise):
    assert warned(model, 1e3 * scans(noise), caplog) <= 2


@pytest.mark.parametrize(
    "drift",
    [
        lambda y: np.stack([np.roll(y[:, 0], 1, -1), y[:, 1], y[:, 2]], 1),
        lambda y: y + 0.05,
        lambda y: y * [[1], [1.1], [1]],
        lambda y: y * (np.arange(SIDE) % 5 > 0),
    ],
    ids=["a shift", "an offset", "a gain", "dead detectors"],
)
def test_a_drift_is_warned_of(model, caplog, drift):
    assert warned(model, scans(drift=drift), caplog) >= 36 and "do not explain" in caplog.text


def test_a_blur_that_the_image_takes_up_is_warned_of(monkeypatch, caplog):
    """Every image explains its data here, so no residual can show it."""
    monkeypatch.setattr("opcorr.training.finishing.NOISE_LEVELS", ())
    boxes = ndimage.gaussian_filter1d(1.0 * (BUMPS > 0.3), 0.7)
    model = opcorr.learn(2 * np.eye(SIDE), np.eye(SIDE), boxes[:100], 128, noise=NOISE)
    assert warned(model, boxes[100:], caplog) <= 2
    assert warned(model, ndimage.gaussian_filter1d(boxes[100:], 1.2), caplog) >= 36
    assert "width of their edges" in caplog.text


@pytest.mark.parametrize("unit", [1e-15, 1, 1e15j])
def test_softness_is_the_width_of_an_edge(unit):
    """For an edge with a Gaussian slope, the integrals give (16 / 3) ** 0.25 times its sigma."""
    sigmas = torch.tensor([2.0, 5.0])
    edges = torch.erf(torch.arange(-32, 32) / sigmas[:, None] / 2**0.5)[..., None].repeat(1, 1, 5)
    assert relative(softness_of(unit * edges), (16 / 3) ** 0.25 * sigmas) < 0.04


def test_gains_stand_out_of_noise_of_their_size():
    method, cpu = Linear(Diagonal(Space((64, 16)), 1.0), 1.0), torch.device("cpu")
    data, noise = probe((64, 16), cpu, 2)[:, None]
    gains = data * probe((16,), cpu, seed=1)
    of_noise, of_gains = (sizes_of(method, r / r.std(), data)["gains 2"] for r in (noise, gains))
    assert 0.5 < of_noise < 1.5 and of_gains == pytest.approx(64**0.5, rel=0.1)


def test_the_command_follows_noise_and_warns_as_the_model_does(model, tmp_path, caplog):
    model.save(path := tmp_path / "m.safetensors")
    np.save(matrix := tmp_path / "cheap.npy", views(1.5))
    pair = f"pair: custom, approximate: {matrix}, image_shape: [{SIDE}], data_shape: [3, {SIDE}]"
    np.savez(pairs := tmp_path / "pairs.npz", image=TRUTH, data=scans())
    sets = f"datasets: [mine]\ndata: {{sets: {{mine: {{kind: pairs, path: {pairs}}}}}}}"
    (config := tmp_path / "c.yaml").write_text(f"operators: {{{pair}}}\n{sets}")
    y = np.stack([scans()[0], 30 * scans(0.05)[1], scans(drift=lambda y: y + 0.02)[2]])
    result = opcorr.reconstruct(y, model=path, config=config)
    assert result.doubtful == [2] and "limit that validation set" in caplog.text
    assert result.weights[1] > 3 * result.weights[0]
    assert relative(result.image, model.reconstruct(y)) < 1e-3


def test_masks_are_never_dropped(model):
    y, lost = scans()[:2], np.tile(np.arange(SIDE) == 9, (2, 3, 1))
    masked = np.ma.masked_array(np.where(lost, 9, y), lost)
    assert np.array_equal(model.reconstruct(list(masked)), model.reconstruct(masked))
    with pytest.raises(InputError, match="some pixels are masked"):
        opcorr.learn(views(2.0), views(1.5), np.ma.masked_greater(BUMPS, 0.9))


def test_more_noise_than_is_stated_is_warned_of(model, caplog):
    assert warned(model, scans(0.05), caplog, noise=NOISE) == 40


def test_samples_are_left_out_by_weights_or_by_a_mask(model, caplog):
    y, lost = scans()[:6], np.random.default_rng(2).random((6, 3, SIDE)) < 0.2
    masked = model.reconstruct(np.ma.masked_array(np.where(lost, np.nan, y), lost))
    assert np.array_equal(masked, model.reconstruct(np.where(lost, 9, y), weights=7.0 * ~lost))
    assert relative(masked, TRUTH[:6]) < 1.5 * relative(model.reconstruct(y), TRUTH[:6])
    assert "warning" not in caplog.text
    y[:, 0] += 0.1 * np.random.default_rng(3).normal(size=(6, SIDE))
    weighted = model.reconstruct(torch.tensor(y), weights=[[4e-4], [1], [1]])
    assert relative(weighted, TRUTH[:6]) < 0.7 * relative(model.reconstruct(y), TRUTH[:6])


def test_a_gap_is_filled_though_the_tuned_stop_is_early(model):
    y, kept, hasty = scans()[:6], np.arange(SIDE) % 3 > 0, replace(model, steps=10, other_levels=())
    errors = [relative(hasty.reconstruct(y, weights=kept, steps=n), TRUTH[:6]) for n in (None, 10)]
    converged = relative(hasty.reconstruct(y, weights=kept, steps=1000), TRUTH[:6])
    assert errors[0] < 1.1 * converged < 0.8 * errors[1]


def test_one_heavy_weight_does_not_hold_the_solver_back(model):
    y, weights = scans()[:6], np.ones((3, SIDE))
    weights[0, 0] = 1000
    plain, weighted = (relative(model.reconstruct(y, weights=w), TRUTH[:6]) for w in (1, weights))
    assert weighted < 1.2 * plain
    with pytest.raises(InputError, match="goes in weights"):
        model.reconstruct(y, weight=weights)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"weights": np.ones(5)}, "weights: their shape"),
        ({"weights": -np.ones(SIDE)}, "not negative"),
        ({"weights": "all"}, "weights: expected an array"),
        ({"weights": 0}, "every sample of scan 0"),
        ({"noise": "high"}, "share of the data's peak"),
        ({"noise": 5}, "share of the data's peak"),
        ({"noise": np.nan}, "share of the data's peak"),
    ],
)
def test_bad_weights_and_noise_are_refused(model, keywords, message):
    with pytest.raises(InputError, match=message):
        model.reconstruct(scans()[0], **keywords)


def test_weights_on_leftover_errors_are_those_of_the_kept_samples_covariance():
    cpu, used = torch.device("cpu"), torch.tensor([1, 0, 1, 0.5, 1, 2.0])
    errors, (x, y) = probe((6,), cpu, 4), probe((6,), cpu, 2, seed=1)[:, None]
    leftover = leftover_statistics(errors, torch.tensor([0.3]))
    method = reweighted(Linear(Diagonal(Space((6,)), 1.0), 1.0), leftover, 1.0).masked(used)
    kept = used > 0
    covariance = (errors.T @ errors / 4)[kept][:, kept] + torch.diag(0.09 / used[kept] ** 2)
    expected = 0.09 * torch.linalg.solve(covariance, (x - y)[0, kept])
    gradient = method.gradient(x, y * used)[0]
    assert relative(gradient[kept], expected) < 1e-4 and not gradient[~kept].any()


def test_a_calibrated_model_follows_noise_and_takes_weights(caplog):
    options = {"image_shape": (SIDE,)}
    y = scans().reshape(-1, 3 * SIDE)
    model = opcorr.calibrate(lambda width: views(width), y[:4], {"width": (1.8, 0.3)}, **options)
    loud, lost = scans(0.05).reshape(y.shape), np.arange(3 * SIDE) % 7 == 0
    fixed = relative(model.reconstruct(loud, weight=model.weight), TRUTH)
    for keywords in ({}, {"noise": 0.05}):
        assert relative(model.reconstruct(loud, **keywords), TRUTH) < 0.8 * fixed
    assert warned(model, y * ~lost, caplog) >= 36 > 2 >= warned(model, y, caplog, weights=~lost)
    assert relative(model.reconstruct(y * ~lost, weights=~lost), TRUTH) < 0.15


def on_time_and_late():
    data = opcorr.simulate("vessels", noise=0.01)
    return np.stack([data, np.concatenate([data[3:], 0 * data[:3]])])


def test_a_late_record_is_warned_of_with_a_shipped_model(caplog):
    assert warned(opcorr.load_model("vessels"), on_time_and_late(), caplog) == 1
    assert "(scans 1)" in caplog.text


@pytest.mark.slow
def test_the_command_warns_of_a_late_record_with_a_shipped_model():
    assert opcorr.reconstruct(on_time_and_late(), model="vessels").doubtful == [1]
