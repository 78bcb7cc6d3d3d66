"""Learning a scanner's instrument, and keeping it."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import yaml
from scipy.ndimage import binary_erosion, gaussian_filter

import opcorr as api
from helpers import relative
from opcorr.plan import preflight
from plans import run_job, small_graph
from scanners import HALF, RATE, SPEED, VIEW, arc, discs_on, line, record, sheet, write_patato

RING, PROBE = arc(64, 0, 360), line(64, depth=-0.006)
DISCS = [(-1.8e-3, -1e-3, 1.2e-3, 1.0), (1.6e-3, 1.2e-3, 1e-3, 0.7)]
GEOMETRY = {"dt": 1 / RATE, "sound_speed": SPEED, "view": VIEW, "operator": "scanner"}


def likeness(result, shapes):
    """At the best depth: from one side, a delay cannot be told from a shift."""
    truth = gaussian_filter(discs_on(result.depth, result.lateral, shapes), 1)
    shifted = (np.roll(result.image, rows, 0).ravel() for rows in range(-3, 4))
    return max(np.corrcoef(image, truth.ravel())[0, 1] for image in shifted)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("positions", [RING, PROBE], ids=["ring", "line"])
def test_solid_discs_come_out_solid(positions, sign, caplog):
    result = api.reconstruct(sign * sheet(positions, DISCS), detectors=positions, **GEOMETRY)
    inside = discs_on(result.depth, result.lateral, DISCS[:1]) > 0
    core = binary_erosion(inside, iterations=4)
    assert likeness(result, DISCS) > 0.93 and "warning" not in caplog.text
    assert result.image[core].mean() > 0.9 * result.image[inside].mean()
    assert sign * result.settings["instrument"]["phase"] == pytest.approx(90, abs=35)


def test_an_undecided_polarity_names_the_flag_for_the_other_image(caplog):
    """Half of the sources sound inverted, so each polarity explains as much."""
    left, right = (
        [(side * x, z, 2e-4, 1.0) for x, z in ((1e-3, -2e-3), (3e-3, 1e-3))] for side in (-1, 1)
    )
    data = sheet(RING, left) - sheet(RING, right, noise=0)
    first = api.reconstruct(data, detectors=RING, **GEOMETRY)
    phase = re.search(r"do not decide .* --phase (-?\d+)", caplog.text)[1]
    other = api.reconstruct(data, detectors=RING, phase=phase, **GEOMETRY)
    assert np.corrcoef(first.image.ravel(), other.image.ravel())[0, 1] < 0.6
    assert caplog.text.count("do not decide") == 1


def test_a_2d_simulation_keeps_its_own_phase_and_unit():
    grid = api.Acoustics((48, 48), 150, 1e-4, 1 / RATE, detectors=RING / 3, origin=(-2.35e-3,) * 2)
    axis = 1e-4 * (np.arange(48) - 23.5)
    truth = gaussian_filter(discs_on(axis, axis, [(-8e-4, 0, 7e-4, 1.0), (1e-3, 1e-3, 3e-4, 2)]), 1)
    data = (grid.stepper().as_scipy() @ truth.ravel()).reshape(150, -1)
    flags = GEOMETRY | {"view": (-2.4e-3, 2.4e-3) * 2, "pixel": 1e-4}
    result = api.reconstruct(-data, detectors=RING / 3, **flags)
    assert [result.settings["instrument"][key] for key in ("phase", "slope")] == [-135, 0.5]
    assert relative(result.image, truth) < 0.2


def test_a_large_smooth_absorber_neither_hides_small_ones_nor_gets_a_chequerboard():
    def pulse(x, z, width):
        distances = np.hypot(*(RING - (x, z)).T)
        ahead = distances - SPEED * np.arange(400)[:, None] / RATE
        return ahead / distances * np.exp(-(ahead**2) / (2 * width**2))

    data = pulse(0, 0, 1e-3) + 2 * pulse(2.8e-3, -2.8e-3, 8e-5)
    data += 1e-3 * data.max() * np.random.default_rng(0).normal(size=data.shape)
    result = api.reconstruct(data, detectors=RING, **GEOMETRY)
    from_small = np.hypot(result.lateral - 2.8e-3, result.depth[:, None] + 2.8e-3)
    around = result.image[(from_small > 4e-4) & (from_small < 7e-4)].max()
    assert result.image[from_small < 2e-4].max() > max(3 * around, 0.03 * result.image.max())
    middle = np.hypot(result.lateral, result.depth[:, None]) < 2e-3
    assert relative(result.image[middle], gaussian_filter(result.image, 0.7)[middle]) < 0.02


@pytest.fixture
def two_scans(opcorr):
    response = np.zeros(301)
    response[[152, 156]] = -1, 0.5
    for name, data in (("a", record(RING)), ("b", sheet(RING, DISCS))):
        heard = np.apply_along_axis(np.convolve, 0, data / np.abs(data).max(), response, "same")
        write_patato(f"{name}.hdf5", heard[None, None] / 2, RING, irf=response)


@pytest.mark.parametrize("name", ["scanner.yaml", "scanner.json"])
def test_a_saved_instrument_gives_the_same_image(opcorr, two_scans, name):
    flags = ("reconstruct", "a.hdf5", "--view", VIEW, "-o")
    opcorr(*flags, "learned.npy", "--save-instrument", name)
    assert Path(name).stat().st_size < 3000
    assert yaml.safe_load(Path(name).read_text())["instrument_format"] == 1
    printed = opcorr(*flags, "again.npy", "--instrument", name)
    assert printed.count("(from the saved instrument)") == 6 and "warning" not in printed
    assert relative(np.load("again.npy"), np.load("learned.npy")) < 1e-3
    assert "phase: 12°" in opcorr(
        *flags, "x.npy", "--instrument", name, "--phase", 12, "--steps", 1
    )


SAVED = {"instrument_format": 1, "detectors": 64, "sampling_rate": RATE, "band": [1e5, 4e6]}
SAVED |= {"phase": 90, "slope": 1, "latency": 0, "directivity": 0}


@pytest.mark.parametrize(
    ("changes", "status", "message"),
    [
        ({"instrument_format": 2}, 1, "from a newer opcorr"),
        ({"instrument_format": None}, 1, "did not write it"),
        ({"slope": 7}, 1, "i.json: slope: input should be less"),
        ({"phaze": 1}, 1, "did you mean 'phase'"),
        ({"filter": [[0, 1]]}, 1, "i.json: filter"),
        ({"elements": [1] * 64}, 1, r"i.json: elements.0: .*\n$"),
        ({"impulse_response": [0, 0]}, 1, "zero throughout"),
        ({"sampling_rate": 4e7, "impulse_response": [1]}, 1, "does not apply"),
        ({"band": [3e7, 4e7]}, 1, "above what 20 MHz can sample"),
        ({"detectors": 128}, 0, "warning: .*128 detectors.*same scanner"),
        ({"doubts": ["it is odd"]}, 0, "warning: i.json says: it is odd"),
    ],
)
def test_an_instrument_that_does_not_suit_is_named(opcorr, changes, status, message):
    write_patato("a.hdf5", record(RING)[None, None], RING)
    Path("i.json").write_text(json.dumps(SAVED | changes))
    flags = ("a.hdf5", "-o", "x.npy", "--instrument", "i.json", "--backproject")
    assert re.search(message, opcorr("reconstruct", *flags, status=status))


@pytest.mark.parametrize("name", ["config.yaml", "a.hdf5", "x.npy"])
def test_saving_an_instrument_overwrites_nothing_else(opcorr, name):
    write_patato("a.hdf5", record(RING)[None, None], RING)
    Path("config.yaml").write_text("name: mine  # has an instrument_format\n")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    opcorr("reconstruct", "a.hdf5", "-o", "x.npy", "--save-instrument", name, status=1)
    assert before == {path: path.read_bytes() for path in Path().iterdir()}


def test_scans_in_the_workflow_share_one_instrument(two_scans, tmp_path):
    def graph(**flags):
        return small_graph(
            datasets=[],
            instruments={"ring": {"path": f"{tmp_path}/a.hdf5", "view": VIEW, **flags}},
            scans=[
                {
                    "path": f"{tmp_path}/*.hdf5",
                    "instrument": "ring",
                    "view": VIEW,
                    "wavelength": "all",
                }
            ],
        )

    jobs = graph().report().inputs["scans"]
    assert [job.inputs["instrument"][0].output.name for job in jobs] == ["ring.yaml"] * 2
    assert graph(latency=0).reconstruct("b").fingerprint != jobs[1].fingerprint
    folder = run_job(jobs[1], tmp_path / "run")
    assert "(from the saved instrument)" in (folder / "findings.json").read_text()
    result = np.load(folder / "image.npz")
    truth = discs_on(result["depth"], result["lateral"], DISCS)
    assert np.corrcoef(result["image"][0, 0].ravel(), truth.ravel())[0, 1] > 0.75
    assert result["lateral"][-1] < HALF


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"scans": [{"path": "a.hdf5", "instrument": "rung"}]}, "'rung' is no file"),
        ({"scans": [{"path": "a.hdf5", "save_instrument": "i.yaml"}]}, "under instruments"),
        (
            {"scans": [{"path": "a.hdf5", "instrument": "i"}], "instruments": {"i": "gone.hdf5"}},
            "instruments.i .*no such file",
        ),
    ],
)
def test_the_workflow_checks_instruments_before_any_job(two_scans, settings, message):
    with pytest.raises(api.InputError, match=message):
        preflight.check(small_graph(datasets=[], **settings).config)


def test_many_frames_show_each_elements_gain_and_delay(tmp_path):
    rng, positions = np.random.default_rng(0), arc(96, 0, 360)
    gains, delays = rng.normal(1, 0.15, 96), rng.normal(0, 1.5e-8, 96)
    clean = record(positions, noise=0)
    turns = np.exp(-2j * np.pi * np.outer(np.fft.rfftfreq(400, 1 / RATE), delays))
    uneven = gains * np.fft.irfft(np.fft.rfft(clean, axis=0) * turns, axis=0)
    noise, saved = 0.01 * rng.normal(size=(8, 400, 96)), tmp_path / "i.yaml"
    flags = GEOMETRY | {"detectors": positions, "steps": 20}
    series = api.reconstruct(uneven + noise, save_instrument=saved, **flags)
    found = np.array(yaml.safe_load(saved.read_text())["elements"]).T
    assert relative(found[0] - 1, gains - 1) < 0.45 and relative(found[1], delays) < 0.45
    alone, reused = (
        api.reconstruct(uneven + noise[0], instrument=n, **flags) for n in (None, saved)
    )
    before, after = (n.residuals[0] ** 2 - n.noise[0] ** 2 for n in (alone, reused))
    assert after < 0.6 * before
    assert relative(reused.image, series.image[0]) < 0.02
