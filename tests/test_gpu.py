"""A real GPU against the CPU, and against a second run of its own: `make test-gpu`."""

import os
import subprocess
from copy import deepcopy

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

import misaligned
import opcorr
import test_priors as priors
import test_simulators
import test_sound_speed as bodies
import test_volumes as volumes
from helpers import DATA, relative, snakemake_command
from opcorr import Acoustics, InputError, dot_test
from opcorr.acoustics.geometry.detectors import Detectors
from opcorr.acoustics.geometry.grid import Grid
from opcorr.acoustics.geometry.media import tissue_maps
from opcorr.acoustics.geometry.medium import Medium
from opcorr.acoustics.waves import rays
from opcorr.acoustics.waves.adjustable import AdjustableDelays, map_grid
from opcorr.acoustics.waves.delays import Delays
from opcorr.evaluation.summary import read_table
from opcorr.gpu.compiler import has_kernels
from opcorr.io.records import read_record
from opcorr.numerics import full_precision
from opcorr.operators.spaces import probe
from opcorr.solvers.descent import Descent
from opcorr.solvers.method import Linear
from scanners import RATE, SPEED, VIEW, arc, bowl, line, record
from test_lattice import correction, layers

pytestmark = [
    pytest.mark.gpu,
    pytest.mark.skipif(not torch.cuda.is_available(), reason="torch finds no GPU here"),
]
CPU, CUDA = torch.device("cpu"), torch.device("cuda")
CLOSE = 1e-3


@pytest.fixture(autouse=True)
def in_float32(monkeypatch):
    """Some processors run the networks in bfloat16, which is no truth to compare with."""
    monkeypatch.setattr("opcorr.corrections.learned.has_bfloat16", lambda device: False)
    monkeypatch.delenv("OPCORR_DEVICE", raising=False)
    with full_precision():
        yield


def on_both(work):
    """The GPU's result, which a second run must repeat exactly, and the CPU's."""
    first, second, on_cpu = (np.asarray(work(device)) for device in ("cuda", "cuda", "cpu"))
    print(f"GPU against CPU: {relative(first, on_cpu):.1e}")
    assert np.array_equal(first, second)
    return first, on_cpu


def assert_alike(operator, tolerance, batch=3):
    x, y = probe(operator.image_space, CPU, batch), probe(operator.data_space, CPU, batch)
    for way, given in (("forward", x), ("adjoint", y)):

        def applied(device, way=way, given=given):
            return getattr(operator.to(device), way)(given.to(device)).cpu()

        assert relative(*on_both(applied)) < tolerance
    assert dot_test(operator.to(CUDA)) < 1e-3


def test_smoke_runs_on_shared_cards(tmp_path):
    def started(folder, device):
        command = snakemake_command(tmp_path / folder, "--config", f"device={device}")
        command[command.index("--cores") + 1] = str(min(8, os.cpu_count()))
        return subprocess.Popen(command, stderr=(tmp_path / f"{folder}.log").open("w"))

    runs = {name: started(name, name.rstrip("2")) for name in ("cuda", "cuda2", "cpu")}
    for name, run in runs.items():
        assert run.wait() == 0, (tmp_path / f"{name}.log").read_text()[-3000:]
    tables = [read_table(tmp_path / name / "results/smoke/summary.csv") for name in runs]
    first, second, on_cpu = (table.set_index("method")["rel_l2"] for table in tables)
    print(first / on_cpu - 1)
    assert first.equals(second)
    untrained = ["accurate", "uncorrected", "fitted_linear"]
    assert first[untrained].to_numpy() == pytest.approx(on_cpu[untrained].to_numpy(), rel=CLOSE)
    assert first.to_numpy() == pytest.approx(on_cpu.to_numpy(), rel=0.05)
    for job in (tmp_path / "cuda").glob("results/smoke/seed-0/balls/evaluate/*/*/*.zarr"):
        assert read_record(job)["device"].startswith("cuda")


def test_the_kernels_run():
    assert has_kernels(CUDA)


@pytest.mark.parametrize("directivity", [0, 3])
@pytest.mark.parametrize("entries", [0, 2**23, 40000], ids=["uniform", "map", "coarse map"])
@pytest.mark.parametrize("shape", [(300, 45), (19, 37, 35)], ids=["image", "volume"])
def test_delays(shape, entries, directivity, monkeypatch):
    monkeypatch.setattr(rays, "MAX_ENTRIES", entries)
    positions = np.random.default_rng(0).uniform(-3e-3, 6e-3, (11, len(shape)))
    medium = Medium(**tissue_maps(shape, wavy=True)) if entries else Medium()
    assert_alike(Delays(Grid(shape, 1e-4), Detectors(positions), medium, 3, directivity), 1e-4)


def test_delays_with_more_bins_than_shared_memory_holds():
    delays = Delays(Grid((3000, 3), 1e-4), Detectors(line(5)), Medium(), 6)
    assert delays.data_shape[1] > 2 * 8192
    assert_alike(delays, 1e-4)


def test_whole_numbers_lose_no_image_beside_another_and_hide_no_overflow():
    delays = Delays(Grid((300, 70), 1e-4), Detectors(arc(8, 0, 360, 0.05)), Medium(), 3)
    x = torch.ones(5, 300, 70) * torch.tensor([1e-25, 1e25, 1, 0, 1]).view(-1, 1, 1)
    x[2, 0, 0], x[4, 9, 9] = 1e5, torch.inf
    expected, found = delays(x).double(), deepcopy(delays).to(CUDA)(x.to(CUDA)).cpu().double()
    faint = expected[2] < 1e3
    assert (
        max(map(relative, (*found[:2], found[2, faint]), (*expected[:2], expected[2, faint])))
        < 1e-4
    )
    assert not found[3].any() and not found[4].isfinite().all()


def test_the_derivative_of_delays():
    grid = Grid((60, 51), bodies.PIXEL, (-3e-3, -4e-3))
    plain, cells = (
        AdjustableDelays(grid, Detectors(bodies.RING), Medium(), 3, 2),
        map_grid(grid.view),
    )
    table = plain.mean_slowness(1 + 0.05 * probe(cells.shape, CPU)[0], cells)
    x, binned = probe(grid.shape, CPU)[0], probe(plain.data_shape, CPU)[0]

    def gradient(device):
        delays = plain.to(device).with_table(table, cells)
        return delays.table_gradient(x.to(device), binned.to(device)).cpu()

    assert relative(*on_both(gradient)) < 1e-4


@pytest.mark.parametrize("absorption", [0, 0.75])
@pytest.mark.parametrize("off_grid", [False, True])
@pytest.mark.parametrize("shape", [(20, 24), (8, 10, 12)], ids=["image", "volume"])
def test_the_stepper(shape, off_grid, absorption):
    places = np.random.default_rng(0).uniform(0, 7e-4, (5, len(shape))) if off_grid else None
    medium = tissue_maps(shape, wavy=True) | {"absorption": absorption}
    assert_alike(Acoustics(shape, 12, detectors=places, **medium).stepper(), 1e-4)


def test_the_stepper_matches_k_wave():
    case = np.load(DATA / "heterogeneous.npz")
    values = (case[key][()] for key in ("dx", "dt", "sound_speed", "density"))
    stepper = Acoustics((64, 64), 256, *values).stepper().to(CUDA)
    assert (
        relative(stepper(torch.from_numpy(case["p0"])[None].to(CUDA))[0].cpu(), case["data"]) < 0.01
    )


def test_the_lattice_and_its_weights_gradients():
    grid = layers((30, 28), 36)
    assert_alike(correction(grid, 1).ready().operator, 1e-4)
    x, y = probe(grid.shape, CPU, 3), probe((36, 28), CPU, 3, 1)

    def gradients(device):
        method = correction(grid, 1).to(device)
        sum(part.square().sum() for part in method.estimates(x.to(device), y.to(device))).backward()
        return torch.cat([weights.grad.flatten() for weights in method.parameters()]).cpu()

    assert relative(*on_both(gradients)) < CLOSE


def image_of(data, **flags):
    return lambda device: opcorr.reconstruct(data, device=device, **flags).image


def under_a_line(grid):
    image = gaussian_filter(1.0 * (np.random.default_rng(0).random(grid.shape) < 0.01), 1.5)
    return volumes.heard(grid.accurate(), image)


TISSUE = tissue_maps((64, 64), wavy=True)
WAYS = {
    "accurate": {"operator": "accurate"},
    "approximate": {"operator": "approximate", "accurate_calls": 7},
    "travel_time": {"operator": "travel_time", "leave_out": 4},
    "stepper": {"operator": "accurate", "steps": 8, **TISSUE},
    "balls": {"model": "balls", "check": True},
    "vessels": {"model": "vessels", "dead_channels": "3"},
    "tissue": {"model": "tissue", **TISSUE},
}


@pytest.mark.parametrize("way", WAYS)
def test_ideal_detectors(way):
    flags = WAYS[way]
    data = under_a_line(Acoustics(**TISSUE if "density" in flags else {}))
    assert relative(*on_both(image_of(data, **flags))) < CLOSE


@pytest.mark.parametrize("operator", ["accurate", "approximate", "travel_time"])
def test_a_volume_under_a_plane(operator):
    data = volumes.heard(Acoustics(volumes.SHAPE, volumes.SAMPLES).accurate(), volumes.TRUTH)
    data, flags = data.reshape(-1, *volumes.SHAPE[1:]), volumes.PLANE | {"operator": operator}
    assert relative(*on_both(image_of(data, depth=9e-4, **flags))) < CLOSE


@pytest.mark.parametrize("backproject", [False, True])
@pytest.mark.parametrize("positions", [arc(64, 0, 360), line(48)], ids=["ring", "line"])
def test_a_scanner_with_one_instrument(positions, backproject, tmp_path):
    data = np.array([record(positions, (0.5e6, 4e6), noise) for noise in (0.01, 0.02, 0.03)])
    flags = {"detectors": positions, "dt": 1 / RATE, "sound_speed": SPEED, "view": VIEW}
    opcorr.reconstruct(data, device="cpu", save_instrument=tmp_path / "i.yaml", **flags)
    flags |= {"instrument": tmp_path / "i.yaml", "backproject": backproject}
    assert relative(*on_both(image_of(data, envelope=backproject, **flags))) < CLOSE


@pytest.mark.parametrize(("surrounded", "speed"), [(True, "auto"), (True, "map"), (False, "body")])
def test_a_scanner_that_fits_its_speed(surrounded, speed):
    data, truth, _ = bodies.body(surrounded)
    positions = bodies.RING if surrounded else bodies.PROBE
    images = on_both(lambda device: bodies.solved(data, positions, speed, device=device).image)
    assert volumes.scaled_error(images[0], truth) < 1.05 * volumes.scaled_error(images[1], truth)


def test_a_volume_in_a_bowl():
    truth, positions = volumes.spots((24, 24, 24)), bowl(96, 4e-3)
    grid = Acoustics(truth.shape, 160, dt=2.5e-8, detectors=positions, origin=(-1.15e-3,) * 3)
    flags = {"detectors": positions, "dt": 2.5e-8, "view": (-1.2e-3, 1.2e-3) * 3, "pixel": 1e-4}
    flags["sound_speed"] = SPEED
    images = on_both(image_of(volumes.heard(grid.travel_time(), truth), **flags))
    assert volumes.scaled_error(images[0], truth) < 1.05 * volumes.scaled_error(images[1], truth)


def test_simulate():
    def simulated(device):
        return opcorr.simulate("vessels", noise=0.01, device=device, **TISSUE)

    assert relative(*on_both(simulated)) < 1e-4


def assert_as_good(models, data, truth):
    images = on_both(lambda device: models(device).reconstruct(data))
    assert relative(images[0], truth) < 1.1 * relative(images[1], truth)


def test_learn_a_linear_simulator():
    images, grid = misaligned.objects(40), Acoustics(misaligned.SHAPE, 20)
    matrix = grid.accurate().matrix().numpy()

    def simulator(image):
        return (matrix @ image.ravel()).reshape(20, -1)

    def learned(device):
        return opcorr.learn(simulator, grid.approximate(), images[:-1], 64, device=device)

    assert_as_good(learned, simulator(images[-1]), images[-1])


def test_learn_a_nonlinear_simulator():
    simulator, rods = test_simulators.temperatures, test_simulators.RODS

    def learned(device):
        cheap = test_simulators.ROUGH_WITH_VJP
        return opcorr.learn(simulator, cheap, rods[:-1], 64, noise=1e-3, device=device)

    assert_as_good(learned, simulator(rods[-1]), rods[-1])


def test_learn_a_prior():
    matrix, truth = priors.sampling(), priors.bars(12, 1)

    def learned(device):
        return opcorr.learn_prior(matrix, priors.bars(260, 0), effort=0.015, device=device)

    assert_as_good(learned, priors.scans(matrix, truth), truth)


def frames_on(device):
    def frames(shifts):
        moves = torch.cat([torch.zeros(1), shifts.cpu().flatten()]).to(device)
        waves = torch.tensor(misaligned.WAVES, device=device).float()
        ramps = torch.exp(-1j * moves[:, None, None] * waves)
        return lambda x: torch.fft.ifft(torch.fft.fft(x) * ramps).real

    return lambda shifts: frames(torch.as_tensor(shifts).float())


def test_calibrate():
    truth = misaligned.objects(1)
    data = misaligned.scans(misaligned.frames(1.4), truth)

    def calibrated(device):
        options = {"image_shape": misaligned.SHAPE, "device": device}
        model = opcorr.calibrate(frames_on(device), data, {"shifts": (0.0, 1.0)}, **options)
        assert model.parameters["shifts"] == pytest.approx(1.4, abs=0.03)
        return model

    assert_as_good(calibrated, data, truth)


def test_a_full_card_takes_fewer_frames_or_says_so(caplog):
    caplog.set_level("INFO", "opcorr")
    grid = Acoustics((512, 512), 64, detectors=line(32), origin=(-0.0256, -0.007))
    operator = grid.travel_time().to(CUDA)
    y = operator(probe(grid.shape, CUDA, 16).abs())
    model = opcorr.Model(Linear(operator, 30.0), operator, None, Descent(), 1e-3, 5, None)
    expected, total = model.reconstruct(y, steps=5), torch.cuda.mem_get_info()[1]

    def with_room(megabytes):
        torch.cuda.empty_cache()
        allowed = torch.cuda.memory_reserved() + megabytes * 2**20
        torch.cuda.set_per_process_memory_fraction(allowed / total)
        try:
            return model.reconstruct(y, steps=5)
        finally:
            torch.cuda.set_per_process_memory_fraction(1.0)

    assert relative(with_room(120).cpu(), expected.cpu()) < CLOSE and "takes fewer" in caplog.text
    y = y.repeat(8, 1, 1)
    with pytest.raises(InputError, match="the GPU ran out of memory"):
        with_room(20)
