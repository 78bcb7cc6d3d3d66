"""Unknowns from measurements alone, against the values that made the data."""

import logging
import runpy
import subprocess
import sys

import numpy as np
import pylops
import pytest
import torch
from scipy.sparse import csr_array
from scipy.sparse.linalg import aslinearoperator

import opcorr
from helpers import REPOSITORY, relative
from misaligned import SHAPE, SIDE, WAVES, frames, frames_matrix, frames_pair, objects, scans
from opcorr.calibration import left_out, sensitivity
from opcorr.calibration.factory import AdjustableFactory
from opcorr.calibration.trials import first_scans
from opcorr.calibration.unknowns import Unknowns
from opcorr.operators.external import layout_of
from opcorr.operators.factories import Factory
from opcorr.operators.spaces import Space

IMAGES = objects(1)
DATA = scans(frames(1.4), IMAGES)
SHIFT = {"shifts": (0.0, 1.0)}
OTHERS = REPOSITORY.parent / "shared" / "data" / "others"


def calibrated(factory=frames, data=DATA, unknowns=SHIFT, **options):
    return opcorr.calibrate(factory, data, unknowns, **{"image_shape": SHAPE} | options)


def warnings_in(caplog):
    return " ".join(r.getMessage() for r in caplog.records if r.levelno >= logging.WARNING)


def assert_found(model, tolerance, **true):
    for name, value in true.items():
        error, uncertainty = np.abs(model.parameters[name] - value), model.uncertainty[name]
        assert error.max() < tolerance and np.all(error < 3.5 * uncertainty)
        assert uncertainty.max() < 2 * tolerance


class OwnDerivative(opcorr.Operator):
    asked = 0

    def __init__(self, shifts):
        super().__init__(SHAPE, (2, *SHAPE))
        self.shifts, self.pair = float(shifts), frames_pair(float(shifts))

    def forward(self, x):
        return torch.tensor(np.array([self.pair[0](one) for one in x.numpy()])).float()

    def adjoint(self, y):
        return torch.tensor(np.array([self.pair[1](one) for one in y.numpy()])).float()

    def unknown_gradients(self, x, r):
        OwnDerivative.asked += 1
        ramp = -1j * WAVES * np.exp(-1j * self.shifts * WAVES)
        return {"shifts": np.sum(np.fft.ifft(np.fft.fft(x.numpy()) * ramp).real * r[:, 1].numpy())}


FORMS = {
    "torch": frames,
    "tensors only": lambda shifts: frames(shifts.reshape(1).contiguous()),
    "detached": lambda shifts: frames(float(shifts)),
    "numpy": frames_pair,
    "scipy": lambda shifts: aslinearoperator(frames_matrix(shifts)),
    "pylops": lambda shifts: pylops.MatrixMult(frames_matrix(shifts)),
    "sparse": lambda shifts: csr_array(frames_matrix(shifts)),
    "operator": OwnDerivative,
}


@pytest.mark.filterwarnings("ignore:Converting a tensor")
@pytest.mark.parametrize(
    "form",
    [
        pytest.param(
            form, marks=[pytest.mark.slow] * (form in ("pylops", "sparse", "tensors only"))
        )
        for form in FORMS
    ],
)
def test_every_form_of_factory_finds_the_shift(form, caplog):
    model = calibrated(FORMS[form])
    assert_found(model, 0.02, shifts=1.4)
    assert relative(model.reconstruct(DATA), IMAGES) < 0.02 and not warnings_in(caplog)
    assert form != "operator" or OwnDerivative.asked > 20


def test_many_values_come_from_autograd_with_a_true_uncertainty(caplog):
    true = np.random.default_rng(2).normal(size=(20, 2))
    with caplog.at_level(logging.INFO, "opcorr"):
        model = calibrated(frames, scans(frames(true), IMAGES, 0.1), {"shifts": (0 * true, 1.0)})
    assert "shifts by autograd" in caplog.text and not warnings_in(caplog)
    errors = (model.parameters["shifts"] - true) / model.uncertainty["shifts"]
    assert np.mean(np.abs(errors) < 2) >= 0.85 and 0.3 < np.sqrt(np.mean(errors**2)) < 1.4
    assert relative(model.parameters["shifts"], true) < 0.08


@pytest.mark.slow
def test_a_blur_is_found_though_the_objective_prefers_none():
    waves = torch.fft.fftfreq(32) * 2 * np.pi

    def blur(width):
        gain = torch.exp(-(width**2) * (waves[:, None] ** 2 + waves**2) / 2)
        return lambda x: torch.fft.ifft2(torch.fft.fft2(x) * gain).real

    sharp = 1.0 * (objects(2, (32, 32)) > 0.5)
    data = scans(blur(1.5), sharp, 0.005)
    assert_found(calibrated(blur, data, {"width": (1, 0.4)}, image_shape=(32, 32)), 0.15, width=1.5)


@pytest.mark.slow
def test_a_width_that_the_prior_decides_is_not_called_certain():
    places, lines, rng = np.arange(64.0), np.zeros((4, 64)), np.random.default_rng(1)
    for spectrum in lines:
        spectrum[rng.choice(np.arange(4, 60), 5, replace=False)] = rng.uniform(0.5, 2, 5)

    def spectrometer(width):
        return np.exp(-0.5 * ((places[:, None] - places) / width) ** 2) / width

    data = lines @ spectrometer(1.9).T + rng.normal(0, 0.005, lines.shape)
    model = calibrated(spectrometer, data, {"width": (1.9, 0.4)}, image_shape=(64,))
    assert abs(model.parameters["width"] - 1.9) < 3 * model.uncertainty["width"] < 1.2


@pytest.mark.slow
def test_a_factory_that_changes_in_steps():
    model = calibrated(lambda shifts: frames(round(float(shifts))), scans(frames(2), IMAGES))
    assert round(model.parameters["shifts"]) == 2


@pytest.mark.slow
def test_signed_signals_and_a_valley_far_narrower_than_the_spread():
    waves = torch.fft.rfftfreq(200)
    band = torch.exp(-(((waves - 0.15) / 0.05) ** 2) / 2)

    def echo(delay):
        gains = torch.stack([1 + 0 * band, band * torch.exp(-2j * np.pi * waves * delay)])
        return lambda x: torch.fft.irfft(torch.fft.rfft(x) * gains)

    signals = objects(2, (200,)) - 0.5
    data = scans(echo(-13.3), signals, 0.005)
    model = calibrated(echo, data, {"delay": (0, 10)}, image_shape=(200,), constraint="none")
    assert_found(model, 0.05, delay=-13.3)
    assert relative(model.reconstruct(data), signals) < 0.03


def test_complex_volumes_with_data_of_four_axes():
    shape, odd = (6, 8, 8), torch.arange(8) % 2

    def shots(phase):
        turns = torch.exp(1j * phase * torch.stack([0 * odd, odd]))[:, None, None]
        return lambda x: torch.fft.fftn(x, norm="ortho") * turns

    volumes = objects(1, shape) * np.exp(0.8j)
    data = scans(shots(0.5), volumes)
    model = calibrated(shots, data, {"phase": (0, 0.4)}, image_shape=shape, constraint="none")
    assert_found(model, 0.03, phase=0.5)
    assert relative(model.reconstruct(data), volumes) < 0.03


def test_a_nonlinear_function_in_its_own_unit(tmp_path):
    def transmission(shifts):
        return lambda x: 500 * torch.exp(-frames(shifts)(x))

    data = scans(transmission(1.4), IMAGES, 2.0)
    model = calibrated(transmission, data)
    assert_found(model, 0.03, shifts=1.4)
    model.save(tmp_path / "m.safetensors")
    again = opcorr.load_model(tmp_path / "m.safetensors", approximate=transmission)
    assert relative(again.reconstruct(data), IMAGES) < 0.04


@pytest.mark.slow
def test_the_datas_unit_does_not_matter_and_one_scan_needs_no_stack():
    model = calibrated(data=1e-30 * DATA[0])
    assert_found(model, 0.02, shifts=1.4)
    assert relative(model.reconstruct(1e-20 * DATA[0]) * 1e20, IMAGES[0]) < 0.02


def test_right_values_stay_as_they_are_stated(caplog):
    model = calibrated(unknowns={"shifts": (1.4, 1.0)})
    assert model.parameters == {"shifts": 1.4} and not warnings_in(caplog)


@pytest.mark.slow
def test_all_scans_count_and_few_are_held_at_once(monkeypatch):
    sizes, original = [], left_out.kept_samples
    monkeypatch.setattr(
        left_out, "kept_samples", lambda y, *fold: sizes.append(len(y)) or original(y, *fold)
    )
    data = scans(frames(1.4), objects(24), 0.5)
    few, many = calibrated(data=data[:2]), calibrated(data=data)
    assert_found(many, 0.12, shifts=1.4)
    assert max(sizes) == 4 and many.uncertainty["shifts"] < 0.8 * few.uncertainty["shifts"]


@pytest.mark.slow
def test_a_value_that_only_a_later_scan_shows():
    def rows(shifts):
        top, bottom = (frames(shift) for shift in torch.as_tensor(shifts))
        return lambda x: torch.cat([top(x[:10]), bottom(x[10:])], 1)

    images = objects(8)
    images[::2, 10:] = 0
    model = calibrated(rows, scans(rows([1.4, 0.3]), images), {"shifts": (np.zeros(2), 1.0)})
    assert np.abs(model.parameters["shifts"] - [1.4, 0.3]).max() < 0.15


def test_what_the_data_leave_open_is_named(caplog):
    def factory(one, other, gain):
        return lambda x: gain * frames(one + other)(x)

    model = calibrated(factory, unknowns={"one": (0, 1), "other": (0, 1), "gain": (1, 0.1)})
    assert model.parameters["one"] == pytest.approx(0.7, abs=0.05)
    assert model.parameters["other"] == pytest.approx(0.7, abs=0.05)
    assert model.uncertainty["gain"] == pytest.approx(0.1, rel=0.1)
    assert model.parameters["gain"] == pytest.approx(1, abs=0.03)
    said = warnings_in(caplog)
    assert "one and other trade against each other" in said and "do not determine gain" in said


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (np.concatenate([DATA[:, :1], DATA[:, 1:, ::-1]], 1), "unexplained"),
        (DATA - 0.5, 'constraint "none" explain them'),
        (np.random.default_rng(0).normal(size=DATA.shape), "next to nothing"),
        (np.where(np.arange(800).reshape(DATA.shape) == 467, 9, DATA), "the one at [1, 3, 7]"),
    ],
    ids=["flipped", "signed", "noise", "stuck"],
)
def test_data_that_no_values_explain_get_a_warning(data, words, caplog):
    calibrated(data=data)
    assert words in warnings_in(caplog)


@pytest.mark.slow
def test_loud_uneven_noise_is_no_cause_for_a_warning(caplog):
    counts = np.random.default_rng(0).poisson(8 * scans(frames(1.4), IMAGES, 0).clip(min=0))
    assert_found(calibrated(data=counts), 0.25, shifts=1.4)
    assert not warnings_in(caplog)


def test_a_saved_model_keeps_its_values(tmp_path, caplog):
    model = calibrated()
    model.save(path := tmp_path / "m.safetensors")
    for given in (frames, frames_pair, frames_pair(model.parameters["shifts"])):
        again = opcorr.load_model(path, approximate=given)
        assert (again.parameters, again.uncertainty) == (model.parameters, model.uncertainty)
        assert relative(again.reconstruct(DATA), model.reconstruct(DATA)) < 1e-3
    assert not warnings_in(caplog)
    opcorr.load_model(path, approximate=frames_pair(0.0))
    assert "is not the one" in warnings_in(caplog)


def failing(shifts):
    if shifts < -1:
        raise ValueError("too far")
    return frames(shifts)


BAD = {
    "name": ({"unknowns": {"shift": (0, 1)}}, "no parameter 'shift'; did you mean 'shifts'"),
    "lacking": ({"factory": lambda shifts, more: None}, "'more'; make it an unknown"),
    "spread": ({"unknowns": {"shifts": (0, 0)}}, "spread must be above 0"),
    "no spread": ({"unknowns": {"shifts": 1.0}}, r"give \(stated value, spread\)"),
    "spreads": ({"unknowns": {"shifts": (0, [1, 2])}}, "spread has shape"),
    "text": ({"unknowns": {"shifts": ("a", 1)}}, "finite numbers"),
    "none": ({"unknowns": {}}, "at least one"),
    "too many": ({"unknowns": {"shifts": (np.zeros(5000), 1)}}, "past the limit"),
    "idle": ({"factory": lambda shifts: frames(1.0)}, "shifts changes nothing"),
    "shape": ({"data": DATA.transpose(0, 2, 1, 3)}, r"shape \(2, 20, 20\)"),
    "complex": ({"data": DATA * 1j}, "they are complex"),
    "nan": ({"data": np.stack([DATA[0], DATA[0] * np.nan])}, "scan 1 holds NaN"),
    "zero": ({"data": 0 * DATA}, "all zero"),
    "masked": ({"data": np.ma.masked_less(DATA, 0)}, "masked"),
    "file": ({"data": "scans.npy"}, "expected an array"),
    "raises": ({"factory": failing}, "too far.*with shifts -2"),
    "gives nan": ({"factory": lambda shifts: frames(np.sqrt(1 + shifts))}, "NaN.*with shifts -2"),
    "no adjoint": ({"factory": lambda shifts: frames_pair(shifts)[0]}, "with its adjoint"),
    "wrong adjoint": ({"factory": lambda shifts: (frames_pair(shifts)[0], np.vstack)}, "factory"),
    "an operator": ({"factory": np.eye(SIDE**2)}, "a function of the unknowns"),
    "constraint": ({"constraint": "positive"}, "constraint"),
    "sides": ({"image_shape": (0, 4)}, "image_shape"),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("case", BAD)
def test_bad_input_is_refused_before_any_solving(case, monkeypatch):
    monkeypatch.setattr("opcorr.api.calibration.fit", None)
    with pytest.raises(opcorr.InputError, match=BAD[case][1]):
        calibrated(**BAD[case][0])


@torch.no_grad()
def test_the_left_out_slope_and_curvature_match_finite_differences():
    unknowns, cpu = Unknowns.checked({"shifts": (1.35, 1.0)}), torch.device("cpu")
    stated = unknowns.stated()
    factory = Factory(frames, unknowns.values(stated), Space(SHAPE), "frames", layout_of(None))
    adjustable = AdjustableFactory(factory, unknowns, 1.0, cpu)
    group = first_scans(adjustable, torch.tensor(DATA).float(), "nonnegative")[0]

    def converged(offset):
        method = group.method(stated + offset, group.empty)
        x = group.descent.solve(method, group.y, group.empty, 0.01, 300).x
        return group.judged(stated + offset, 0.01, x)

    behind, here, ahead = (converged(offset) for offset in (-0.01, 0, 0.01))
    change = (ahead.residual - behind.residual)[~group.kept] / 0.02
    slope, found = sensitivity.left_out_slope(group, here), sensitivity.curvature(group, here)
    assert float(slope) == pytest.approx(float(change @ here.residual[~group.kept]), rel=0.1)
    assert float(found.matrix) == pytest.approx(float(change @ change), rel=0.1)


@pytest.mark.parametrize("seed", range(4))
def test_the_folds_leave_out_each_quiet_sample_once(seed):
    rng = np.random.default_rng(seed)
    y = torch.tensor(rng.uniform(0.5, 1, rng.integers(5, 9, size=3)))
    y[0, 0, 0] = 1e3
    times = sum(1 * ~left_out.kept_samples(y, fold) for fold in range(left_out.FOLDS))
    assert times.flatten()[0] == 0 and (times.flatten()[1:] == 1).all()


def test_calibrating_imports_no_acoustics():
    code = "import sys, opcorr; opcorr.calibrate, opcorr.learn; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout
    assert b"opcorr.calibration" in loaded and b"opcorr.acoustics" not in loaded


def example(name, monkeypatch):
    if not (path := OTHERS / f"{name}.npz").exists():
        pytest.skip("the public scans are not here; see docs/development.md")
    monkeypatch.setattr(sys, "argv", [name, str(path)])
    return runpy.run_path(str(REPOSITORY / "examples" / f"{name}.py"))


def test_the_measured_ghost(monkeypatch, caplog):
    found = example("epi", monkeypatch)
    assert found["ghost"](found["after"]) < 0.03 and not warnings_in(caplog)


@pytest.mark.slow
def test_the_measured_axis(monkeypatch, caplog):
    assert example("tooth", monkeypatch)["axis"] == pytest.approx(296.2, abs=1)
    assert not warnings_in(caplog)


def test_too_many_derivatives_are_refused(monkeypatch):
    monkeypatch.setattr("opcorr.calibration.fit.MAX_DERIVATIVES", DATA.size - 1)
    with pytest.raises(opcorr.InputError, match="times the 800 samples"):
        calibrated()
