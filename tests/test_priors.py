"""`learn_prior` for a user's operator, and the workflow's methods with a prior."""

import numpy as np
import pytest
import torch
from scipy import ndimage

import opcorr
from gpu_stand_in import StandInGpu
from helpers import relative
from opcorr import InputError
from opcorr.config.loading import load_config
from opcorr.io.stores import Store
from plans import run_job, small_graph, summary_of

pytestmark = pytest.mark.xdist_group("priors")  # some share one prior

SIDE, BRIEFLY = 16, 0.002


def bars(count, seed):
    """Upright bars, which total variation does not know to be upright."""
    rng, images = np.random.default_rng(seed), np.zeros((count, SIDE, SIDE), "f4")
    for image in images:
        image[:, rng.choice(SIDE, 3, replace=False)] = rng.uniform(0.5, 1, 3)
    return images


def sampling(seed=0):
    return np.random.default_rng(seed).normal(size=(60, SIDE**2)).astype("f4") / SIDE


def scans(matrix, images):
    clean = images.reshape(len(images), -1) @ matrix.T
    noise = np.random.default_rng(9).normal(size=clean.shape)
    return clean + 0.01 * abs(clean).max(1, keepdims=True) * noise


@pytest.fixture(scope="module")
def model():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("opcorr.training.validating.STEPS", 90)
        patch.setattr("opcorr.training.prior_lessons.MOST_IMAGES", 10_000)
        return opcorr.learn_prior(sampling(), bars(260, 0), effort=0.015)


@pytest.fixture
def briefly(monkeypatch):
    monkeypatch.setattr("opcorr.training.validating.STEPS", 30)


def test_a_prior_beats_total_variation_on_fresh_images(model):
    y = scans(sampling(), truth := bars(12, 1))
    assert relative(model.reconstruct(y), truth) < 0.6 * relative(model.plain.reconstruct(y), truth)
    assert model.validation_errors["prior"] < model.validation_errors["total variation"]


@pytest.mark.parametrize("factor", [2, 1e-9, 3e7])
def test_the_image_is_proportional_to_the_data(model, factor):
    y = scans(sampling(), bars(3, 2))
    assert relative(model.reconstruct(factor * y) / factor, model.reconstruct(y)) < 1e-3
    assert not model.reconstruct(0 * y).any()


def test_total_variation_takes_over_for_an_unlike_object(model, caplog):
    images = bars(2, 3)
    images[1] = np.pad(np.ones((3, 10)), ((6, 7), (3, 3)))
    y = scans(sampling(), images)
    ours, usual = (own.reconstruct(y, noise=0.01) for own in (model, model.plain))
    assert relative(ours[1], usual[1]) < 0.02 < relative(ours[0], usual[0])
    assert "total variation is used for 1 of 2 scans (1)" in caplog.text


def test_a_prior_that_loses_on_held_out_images_is_never_used(briefly, monkeypatch, caplog):
    monkeypatch.setattr("opcorr.training.priors.Lesson.usual_errors", torch.zeros(1))
    found = opcorr.learn_prior(sampling(), bars(12, 0), effort=1e-4)
    y = scans(sampling(), bars(2, 1))
    ours, usual = (own.reconstruct(y, noise=0.01) for own in (found, found.plain))
    assert relative(ours, usual) < 0.02 and "is no better than total variation" in caplog.text


def test_a_saved_prior_is_for_its_own_operator_alone(model, tmp_path):
    model.save(file := tmp_path / "prior.safetensors")
    y = scans(sampling(), bars(2, 4))
    loaded = opcorr.load_model(file, approximate=sampling())
    np.testing.assert_allclose(loaded.reconstruct(y), model.reconstruct(y), atol=1e-5)
    with pytest.raises(InputError, match="learned for another operator"):
        opcorr.load_model(file, approximate=sampling(1))


def test_samples_without_weight_do_not_count(model):
    y, weights = scans(sampling(), bars(1, 5))[0], np.arange(60) >= 4
    spoiled = model.reconstruct(np.where(weights, y, 50), weights=weights)
    np.testing.assert_allclose(spoiled, model.reconstruct(y, weights=weights), atol=1e-6)


@pytest.mark.parametrize(
    ("shape", "factor"), [((40,), 1), ((9, 14), -1), ((10, 12), 1j), ((7, 6, 9), 1)]
)
def test_images_of_any_kind(briefly, shape, factor):
    rng, size = np.random.default_rng(0), int(np.prod(shape))
    images = ndimage.gaussian_filter(rng.random((20, *shape)), 1, axes=range(1, len(shape) + 1))
    images = (images > 0.55) + factor * (images < 0.45)
    matrix = np.linalg.qr(rng.normal(size=(2 * size, size))).Q
    found = opcorr.learn_prior(matrix, images[2:], effort=BRIEFLY)
    x = found.reconstruct(images[:2].reshape(2, -1) @ matrix.T)
    assert np.iscomplexobj(x) == (factor == 1j) and relative(x, images[:2]) < 0.1


@pytest.mark.slow
def test_a_calibrated_model_keeps_its_values(tmp_path):
    matrix, images = torch.from_numpy(sampling()), bars(20, 6)

    def factory(tilt):
        return lambda x: (matrix @ x.flatten()) * (1 + tilt * torch.linspace(-1, 1, 60))

    data = scans(sampling(), images[:2])
    calibrated = opcorr.calibrate(factory, data, {"tilt": (0.0, 0.01)}, image_shape=(SIDE, SIDE))
    file = tmp_path / "both.safetensors"
    found = opcorr.learn_prior(calibrated, images, effort=BRIEFLY, output=file)
    loaded = opcorr.load_model(file, approximate=factory)
    assert loaded.parameters == found.parameters == calibrated.parameters
    assert relative(loaded.reconstruct(data), found.reconstruct(data)) < 1e-4


@pytest.mark.slow
def test_a_prior_is_learned_on_a_gpu(briefly, monkeypatch):
    y = scans(sampling(), (images := bars(12, 7))[:2])
    expected = opcorr.learn_prior(sampling(), images, effort=1e-4).reconstruct(y)
    with StandInGpu().install(monkeypatch) as gpu:
        found = opcorr.learn_prior(sampling(), images, effort=1e-4, device="cuda").reconstruct(y)
    assert gpu.operations and relative(found, expected) < 0.02


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"images": bars(1, 0)}, "two or more"),
        ({"images": bars(4, 0)[:, :8]}, "columns"),
        ({"noise": -1}, "noise"),
        ({"effort": 0}, "effort"),
        ({"data": np.ones((3, 60))}, "4 images, but data of 3"),
        ({"output": __file__}, "force"),
    ],
)
def test_bad_input_is_refused_before_any_training(change, words):
    with pytest.raises(InputError, match=words):
        opcorr.learn_prior(sampling(), **{"images": bars(4, 0)} | change)


@pytest.mark.slow
def test_the_workflow_learns_priors_with_the_same_calls(tmp_path, monkeypatch):
    for name, value in {
        "STEPS": 10,
        "LATER_STEPS": 5,
        "KERNEL_STEPS": 10,
        "MAX_BRANCHES": 2,
    }.items():
        monkeypatch.setattr(f"opcorr.training.fitting.{name}", value)
    graph = small_graph(
        methods=["uncorrected", "uncorrected_prior", "surrogate", "surrogate_prior"],
        geometry={"depth": 16, "lateral": 16, "samples": 16},
        training={"accurate_calls": 64, "prior_effort": 0.005, "horizons": []},
    )
    table = summary_of(graph, tmp_path)
    assert table.loc["uncorrected_prior", "rel_l2"] < 0.8 * table.loc["uncorrected", "rel_l2"]
    calls = table["accurate_calls_training"]
    assert calls["uncorrected_prior"] == 36 and calls["surrogate_prior"] == calls["surrogate"]
    assert not table["accurate_calls_per_image"].any()
    y = Store(run_job(graph.simulate(0, "balls", "test"), tmp_path)).read("data")
    for method in ("uncorrected_prior", "surrogate_prior"):
        model = opcorr.load_model(run_job(graph.export("balls", method), tmp_path))
        scored = Store(tmp_path / graph.evaluate(0, "balls", method, "balls", "balls").output)
        assert relative(model.reconstruct(y, rescale=False), scored.read("reconstruction")) < 0.02
    assert (run_job(graph.figures("balls"), tmp_path) / "time.png").exists()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"methods": ["forward_adjoint_prior"]}, "methods"),
        ({"methods": ["aem_prior"], "data": {"sets": {"balls": {"media": {}}}}}, "one medium"),
        ({"overrides": [{"method": "aem_prior", "solver": {"steps": 3}}]}, "settings of aem"),
    ],
)
def test_a_config_that_no_prior_suits_is_refused(settings, words):
    with pytest.raises(InputError, match=words):
        load_config(settings)
