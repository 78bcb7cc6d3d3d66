"""Absorption, against the closed form and k-Wave, and on its way from a flag to an operator."""

import runpy
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from gpu_stand_in import CUDA, StandInGpu
from helpers import REPOSITORY, relative
from opcorr import Acoustics, InputError, dot_test, init, load_model, reconstruct, simulate
from opcorr.acoustics.geometry.medium import Medium
from opcorr.acoustics.geometry.timing import Timing
from opcorr.acoustics.waves.response import Band, Instrument
from opcorr.acoustics.waves.scanner import Scanner
from opcorr.config.loading import load_config

bench = SimpleNamespace(**runpy.run_path(REPOSITORY / "benchmarks" / "absorption.py"))
CASES = [((48, 16), 2.0, 1.0), ((48, 16), 2.0, 0.5), ((48, 16), 0.75, 2.0), ((28, 12, 12), 2, 1.5)]


def tensor(image):
    return torch.tensor(image[None], dtype=torch.float32)


def scanner(grid, **more):
    rank, timing = len(grid.shape), Timing(grid.samples, grid.dt)
    instrument = Instrument(Band(1e6, 5e6), phase=45.0 * (rank - 1), slope=(rank - 1) / 2)
    more["device"] = torch.device("cpu")
    return Scanner(grid.grid, grid.array, grid.medium, timing, instrument, **more)


def test_a_centimetre_takes_the_stated_decibels_and_no_time_at_5_mhz():
    gains = np.exp(-0.01 * Medium(absorption=0.5, absorption_power=1.5).loss(np.r_[0, 1e6, 5e6]))
    np.testing.assert_allclose(20 * np.log10(abs(gains)), [0, -0.5, -0.5 * 5**1.5])
    assert np.angle(gains[1]) < 0 and np.angle(gains[2]) == 0


@pytest.mark.parametrize("power", [0.8, 1 - 1e-12, 1.0, 1 + 1e-12, 1.3])
def test_the_dispersion_makes_the_loss_causal(power):
    """A causal filter's phase follows from its gain, up to a delay: its cepstrum is one-sided."""
    frequencies = np.fft.rfftfreq(2**16, 1e-10)
    loss = Medium(absorption=1.0, absorption_power=power).loss(frequencies)
    cepstrum = np.fft.irfft(loss.real)
    cepstrum[1 : 2**15] *= 2
    band = (frequencies > 1e6) & (frequencies < 2e7)
    causal = np.fft.rfft(cepstrum[: 2**15 + 1], 2**16).imag
    slowness = [phase[band] / frequencies[band] for phase in (loss.imag, causal)]
    assert relative(*(values - values.mean() for values in slowness)) < 0.02


@pytest.mark.parametrize("case", CASES, ids=str)
def test_the_operators_match_the_closed_form(case):
    grid, image, data = bench.gaussian_case(*case)
    assert bench.miss(replace(grid, absorption=0.0).accurate(), image, data) > 0.1
    for form in bench.FORMS:
        assert bench.miss(getattr(grid, form)(), image, data) < 0.025, form
    heard = scanner(grid)
    assert bench.miss(heard.operator, image, heard.data(data[None])[0].numpy()) < 0.03


@pytest.mark.parametrize("name", ["layers", "viscous", "volume"])
def test_the_stepper_matches_k_wave(name):
    grid, image, data = bench.kwave_case(name)
    assert bench.miss(grid.stepper(), image, data) < 0.035


@pytest.mark.parametrize(
    "build",
    [
        Acoustics.approximate,
        lambda grid: grid.finer(2),
        lambda grid: grid.travel_time(3),
        lambda grid: grid.band_limited(Band(1e6, 5e6)),
    ],
    ids=["approximate", "finer", "sheet", "band"],
)
def test_the_other_operators_lose_what_the_accurate_one_does(build):
    grid, image, _ = bench.gaussian_case((48, 64), 4.0, 1.0)

    def gains(build):
        both = (build(each).forward(tensor(image)) for each in (grid, replace(grid, absorption=0)))
        lossy, lossless = (np.fft.rfft(y[0, :, 32].numpy() * np.hanning(len(y[0]))) for y in both)
        return (lossy / lossless)[6:13]  # 1.6 to 3.3 MHz

    assert relative(gains(build), gains(Acoustics.accurate)) < 0.1


def test_delay_and_sum_undoes_the_loss():
    peaks = []
    for absorption in (0.0, 4.0):
        grid, _, data = bench.gaussian_case((48, 16), absorption, 1.0)
        heard = scanner(grid, balanced=False)
        peaks.append(float(heard.summation().adjoint(heard.data(data[None]).float()).max()))
    assert peaks[1] == pytest.approx(peaks[0], rel=0.05)


@pytest.mark.parametrize("seed", range(6))
def test_adjoints_are_exact_in_any_medium(seed):
    rng, shape = np.random.default_rng(seed), (9, 12) if seed % 3 else (5, 4, 6)
    maps = rng.uniform(1400, 1700, shape), rng.uniform(900, 1200, shape)
    loss = {"absorption": rng.uniform(1, 10), "absorption_power": rng.uniform(0.5, 2)}
    uniform = Acoustics(shape, 8, **loss)
    places = rng.uniform(0, 5e-4, (3, len(shape))) if seed % 2 else None
    mapped = Acoustics(shape, 8, 1e-4, None, *maps, detectors=places, **loss)
    operators = [uniform.accurate(), uniform.approximate(), mapped.stepper(), mapped.travel_time(3)]
    assert max(map(dot_test, operators)) < 1e-4
    if len(shape) == 2:
        x = torch.rand(1, *shape, generator=torch.manual_seed(seed))
        assert relative(operators[2].matrix() @ x.ravel(), operators[2].forward(x).ravel()) < 1e-4


@pytest.mark.parametrize("shape", [(8, 8), (4, 4, 4)], ids=str)
def test_the_stepper_absorbs_alike_on_a_gpu(monkeypatch, shape):
    stepper = Acoustics(shape, 3, absorption=10.0).stepper()
    x = tensor(np.random.default_rng(0).random(shape))
    on_cpu = stepper.adjoint(stepper.forward(x))
    with StandInGpu().install(monkeypatch):
        stepper.to(CUDA)
        assert relative(stepper.adjoint(stepper.forward(x.to(CUDA))).cpu(), on_cpu) < 1e-5


@pytest.mark.parametrize(("dx", "power"), [(1e-6, 2.0), (1e-6, 1.5), (1e-4, 1.0), (5e-3, 0.5)])
def test_no_allowed_value_makes_a_wave_grow(dx, power):
    rng = np.random.default_rng(0)
    uniform = Acoustics((8, 8), 100, dx, absorption=10.0, absorption_power=power)
    bony = replace(uniform, sound_speed=rng.choice([1400.0, 3000.0], (8, 8)))
    image = tensor(rng.random((8, 8)))
    for operator in (uniform.accurate(), uniform.travel_time(), bony.stepper()):
        assert operator.forward(image)[0, 50:].abs().max() < 1


@pytest.fixture
def balls(tmp_path):
    """Two equal balls, 1 and 5 mm deep, and their data in a file that states the absorption."""
    rows, columns = np.indices((56, 24))
    image = sum(np.exp(-((rows - row) ** 2 + (columns - 12) ** 2) / 3) for row in (10, 50))
    np.save(tmp_path / "x.npy", image)
    loss = {"absorption": 2, "absorption_power": 1.5}
    simulate(tmp_path / "x.npy", tmp_path / "y.npz", samples=64, **loss)
    return tmp_path / "y.npz"


@pytest.mark.parametrize("operator", ["accurate", "travel_time"])
def test_a_deep_ball_is_restored_by_the_file_or_by_the_flags(balls, operator):
    def deep(data, **flags):
        return reconstruct(data, operator=operator, weight=0, steps=100, **flags).image[45:].max()

    stated = deep(balls)
    assert stated == deep(np.load(balls)["data"], absorption=2, absorption_power=1.5)
    in_water = deep(simulate(balls.with_name("x.npy"), samples=64))
    assert deep(balls, absorption=0) < 0.75 * in_water
    assert stated == pytest.approx(in_water, rel=0.12)


def test_the_scanner_shows_a_deep_ball_as_in_water(balls):
    flags = {"band": (1e6, 5e6), "phase": 45, "slope": 0.5, "latency": 0, "directivity": 0}
    flags |= {"operator": "scanner", "pixel": 1e-4, "weight": 0, "l1": 0, "steps": 60}
    water = simulate(balls.with_name("x.npy"), samples=64)
    lossy, lossless = (reconstruct(y, **flags).image[45:].sum() for y in (balls, water))
    assert lossy == pytest.approx(lossless, rel=0.05)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5", ".zarr"])
def test_the_commands_pass_it_on_and_say_so(opcorr, balls, suffix):
    said = "absorption 0.5 dB/cm at 1 MHz with power 1.25, along the whole path, water too"
    flags = ["--absorption", 0.5, "--absorption-power", 1.25]
    assert said in opcorr("simulate", "x.npy", *flags, "-o", f"z{suffix}")
    assert f"{said} (from the file)" in opcorr("init", "--like", f"z{suffix}")


def test_a_config_keeps_it_for_the_scan_and_trains_no_lossless_model(balls):
    config = init(balls.with_name("config.yaml"), like=balls, absorption=0.7)
    assert config.scans[0].absorption == 0.7 and not config.datasets


def test_a_text_file_can_state_it(opcorr, balls):
    header = "absorption (dB/cm) = 0.6\nAbsorption power = 1.1"
    np.savetxt("y.csv", np.load(balls)["data"], delimiter=",", header=header)
    assert "0.6 dB/cm at 1 MHz with power 1.1" in opcorr("init", "--like", "y.csv")


def test_a_files_absorption_of_light_is_not_taken_for_that_of_sound(opcorr, balls):
    np.savez("light.npz", data=np.load(balls)["data"], absorption=3.0, absorption_power=7.0)
    assert "absorption" not in opcorr("init", "--like", "light.npz")


def test_models_refuse_it(opcorr, balls):
    command = ["reconstruct", balls, "--model", "tissue", "-o", "x.npz"]
    assert "the file states an absorption of 2 dB/cm" in opcorr(*command, status=1)
    assert "--absorption goes with an operator" in opcorr(*command, "--absorption", 1, status=1)
    opcorr(*command, "--absorption", 0, "--steps", 1)
    with pytest.raises(InputError, match="--absorption goes with an operator"):
        load_config({"scans": [{"path": "y.npz", "model": "balls", "absorption": 1}]})
    with pytest.raises(InputError, match="cannot allow for absorption"):
        load_model("tissue", acoustics=Acoustics(absorption=1.0))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--absorption -1", "--absorption: -1 is not from 0 to 10 dB/cm"),
        ("--absorption 50", "--absorption: 50 is not from 0 to 10 dB/cm"),
        ("--absorption nan", "--absorption: input should be a finite number"),
        ("--absorption map.npy", "--absorption: input should be a valid number"),
        ("--absorption 1 --absorption-power 0", "--absorption-power: 0 is not from 0.5 to 2"),
        ("--absorption 1 --absorption-power 3", "--absorption-power: 3 is not from 0.5 to 2"),
        ("--absorption-power 1.5", "--absorption-power goes with --absorption"),
    ],
)
def test_bad_flags_are_named(opcorr, flags, message):
    np.save("x.npy", np.random.default_rng(0).random((16, 16)))
    for command in ("simulate", "reconstruct"):
        assert message in opcorr(command, "x.npy", *flags.split(), "-o", "out.npz", status=1)


@pytest.mark.parametrize("name", ["absorption", "absorption_power"])
@pytest.mark.parametrize("value", [-1.0, np.nan, np.inf, None, "1", np.ones((64, 64))], ids=type)
def test_bad_keywords_are_named(name, value):
    with pytest.raises(InputError, match=f"^{name}: "):
        Acoustics(**{name: value})
