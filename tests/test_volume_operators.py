"""The wave operators with three axes, against k-Wave, closed forms and each other."""

import numpy as np
import pytest
import torch
from scipy.ndimage import label
from scipy.special import erfc

import delay_reference
from helpers import DATA, relative
from opcorr import Acoustics, InputError, dot_test
from opcorr.acoustics.geometry.detectors import Detectors
from opcorr.acoustics.geometry.grid import Grid
from opcorr.acoustics.geometry.media import tissue_maps
from opcorr.acoustics.geometry.medium import Medium
from opcorr.acoustics.waves import rays
from opcorr.acoustics.waves.delays import Delays
from opcorr.operators.fitted import least_squares_plane_kernel
from opcorr.operators.plane_blocks import PlaneBlocks, unwrapped_modes
from opcorr.phantoms.tiles import cut_tiles
from opcorr.phantoms.vessels import vessel_image
from opcorr.training.fitting import denoised_plane_kernel
from scanners import bowl

DX, SPEED = 1e-4, 1500.0


def applied(operator, volume):
    return operator.forward(torch.from_numpy(volume).float()[None])[0].numpy()


def k_wave(name):
    case = np.load(DATA / f"{name}_3d.npz")
    values = [case[key] for key in ("dx", "dt", "sound_speed", "density")]
    grid = Acoustics(case["p0"].shape, len(case["data"]), *map(float, values[:2]), *values[2:])
    return grid, case["p0"], case["data"].reshape(grid.samples, -1)


@pytest.mark.parametrize(
    ("name", "form", "limit"),
    [
        ("uniform", "stepper", 1e-4),
        ("layered", "stepper", 1e-4),
        ("uniform", "without_stepping", 1e-4),
        ("uniform", "travel_time", 0.03),
        ("layered", "travel_time", 0.25),
    ],
)
def test_volumes_match_k_wave(name, form, limit):
    grid, volume, data = k_wave(name)
    assert relative(applied(getattr(grid, form)(), volume), data) < limit


def ball(distance, radius):
    return erfc((np.abs(distance) - radius) / (1.1 * DX)) / 2


@pytest.mark.parametrize("seed", range(3))
def test_travel_times_match_spheres_in_closed_form(seed):
    rng, detectors = np.random.default_rng(seed), bowl(24, 4e-3)
    grid = Acoustics((20, 22, 24), 170, DX, 25e-9, detectors=detectors, origin=(-1e-3,) * 3)
    places = np.indices(grid.shape).T[..., ::-1] * DX - 1e-3
    travelled, volume, expected = SPEED * 25e-9 * np.arange(170)[:, None], 0, 0
    for centre, radius in zip(rng.uniform(-2e-4, 2e-4, (2, 3)), (2e-4, 4.5e-4), strict=True):
        volume += ball(np.linalg.norm(places - centre, axis=-1).T, radius)
        distance = np.linalg.norm(detectors - centre, axis=1)
        expected += (distance - travelled) * ball(distance - travelled, radius) / (2 * distance)
    assert relative(applied(grid.travel_time(), volume), expected) < 0.02


def blob(shape, sigma=1.5):
    offsets = np.indices(shape).T - np.multiply(shape, 0.5) + 0.3
    return np.exp(-0.5 * np.square(offsets / sigma).sum(-1)).T


def test_the_stepper_hears_detectors_between_grid_points():
    detectors = bowl(6, 8e-4) + 6e-4
    grid = Acoustics((12, 13, 14), 16, detectors=detectors)
    volume = blob(grid.shape)
    assert relative(applied(grid.stepper(), volume), applied(grid.travel_time(), volume)) < 0.02


def some_points(shape, seed=0):
    every = Acoustics(shape).array.positions
    chosen = np.random.default_rng(seed).permutation(len(every))[: len(every) // 3]
    return chosen, every[chosen]


@pytest.mark.parametrize("form", ["accurate", "approximate"])
def test_a_partial_scan_is_part_of_the_whole_plane(form):
    shape = (8, 9, 12)
    chosen, detectors = some_points(shape)
    whole, part = (getattr(Acoustics(shape, 12, detectors=d), form)() for d in (None, detectors))
    assert relative(applied(part, blob(shape)), applied(whole, blob(shape))[:, chosen]) < 1e-6


@pytest.mark.parametrize("sides", [(10, 10), (7, 12), (12, 4)])
def test_the_papers_model_of_a_volume_is_the_2d_one_for_rods(sides):
    image = np.random.default_rng(0).random((9, sides[1]))
    flat = applied(Acoustics(image.shape, 11).approximate(), image)
    rods = np.repeat(image[:, None], sides[0], axis=1)
    for volume, axis in ((rods, 1), (rods.swapaxes(1, 2).copy(), 2)):
        data = applied(Acoustics(volume.shape, 11).approximate(), volume)
        assert relative(data.reshape(11, *volume.shape[1:]).take(1, axis), flat) < 1e-5


SHAPE = (5, 6, 7)
PLACES = {"plane": None, "partial": some_points(SHAPE)[1], "bowl": bowl(9, 5e-4) + 3e-4}


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("form", ["stepper", "without_stepping", "approximate", "travel_time"])
def test_each_operator_has_an_exact_adjoint(form, place):
    grid = Acoustics(SHAPE, 4, **tissue_maps(SHAPE, wavy=True), detectors=PLACES[place])
    assert dot_test(getattr(grid, form)()) < 1e-4


def test_a_finer_grid_gives_nearly_the_same_data():
    grid = Acoustics((10, 10, 10), 6)
    volume = blob(grid.shape, 2.0)
    assert relative(applied(grid.finer(2), volume), applied(grid.accurate(), volume)) < 0.1


@pytest.mark.parametrize("batch", [1, 4])
@pytest.mark.parametrize("filled", [0.1, 1.0])
@pytest.mark.parametrize("entries", [0, 2**23, 1500, 400], ids=["uniform", "1", "2", "3"])
def test_the_kernels_match_torch(entries, filled, batch, monkeypatch):
    monkeypatch.setattr(rays, "MAX_ENTRIES", entries)
    grid, generator = Grid((9, 7, 11), DX), torch.Generator().manual_seed(0)
    medium = Medium(**tissue_maps(grid.shape, wavy=True)) if entries else Medium()
    delays = Delays(grid, Detectors(bowl(7, 2e-3) + 4e-4), medium, 3, directivity=2)
    x = torch.rand(batch, *grid.shape, generator=generator)
    x, y = x * (x < filled), torch.rand(batch, *delays.data_shape, generator=generator)
    assert relative(delays.forward(x), delay_reference.spread(delays, x)) < 5e-3
    assert relative(delays.adjoint(y), delay_reference.gather(delays, y)) < 5e-3


def test_volumes_step_alike_alone_and_in_a_batch():
    rng = np.random.default_rng(0)
    stepper = Acoustics((4, 5, 6), 4, sound_speed=rng.uniform(1450, 1650, (4, 5, 6))).stepper()
    sides = {stepper.forward: stepper.image_shape, stepper.adjoint: stepper.data_shape}
    for apply, shape in sides.items():
        batch = torch.from_numpy(rng.normal(size=(3, *shape))).float()
        assert relative(apply(batch), torch.cat([apply(item[None]) for item in batch])) < 1e-5


def test_the_mean_slowness_of_a_linear_map_is_that_at_the_midpoint():
    places, slopes = torch.tensor([[0.5, 2.0, 6.0]]), torch.tensor([0.01, -0.02, 0.005])
    voxels = torch.from_numpy(np.indices((6, 7, 8))).movedim(0, -1).float()
    table, stride = rays.mean_slowness(1 + voxels @ slopes, places)
    assert stride == 1
    assert relative(table[0], 1 + (voxels + places) / 2 @ slopes) < 1e-6


def test_a_planes_kernel_is_recovered_from_a_few_calls():
    exact, generator = Acoustics((5, 6, 8), 9).accurate(), torch.Generator().manual_seed(0)
    *known, unseen = torch.randn(13, 5, 6, 8, generator=generator)
    blocks = least_squares_plane_kernel(x := torch.stack(known), exact.forward(x), 60)
    fitted = PlaneBlocks(blocks, unwrapped_modes((6, 8)))
    assert relative(fitted.forward(unseen[None]), exact.forward(unseen[None])) < 1e-2


def test_a_planes_kernel_from_noisy_calls_is_better_denoised():
    exact, generator = Acoustics((5, 6, 8), 9).accurate(), torch.Generator().manual_seed(0)
    known, unseen = torch.randn(28, 5, 6, 8, generator=generator).split(24)
    data = exact.forward(known)
    data += 0.5 * data.std() * torch.randn(data.shape, generator=generator)
    plain, denoised = (
        relative(
            PlaneBlocks(fit(known, data, 6), unwrapped_modes((6, 8))).forward(unseen),
            exact.forward(unseen),
        )
        for fit in (least_squares_plane_kernel, denoised_plane_kernel)
    )
    assert denoised < 0.8 * plain


@pytest.mark.parametrize(
    ("shape", "detectors", "words"),
    [
        ((300, 300, 300), None, "voxels are past the limit"),
        ((8, 8, 8), np.ones((4, 2)), "3 axes, but the detectors 2"),
        ((8, 8), np.ones((4, 3)), "2 axes, but the detectors 3"),
        ((4, 4, 4, 4), None, "two axes or three"),
    ],
)
def test_impossible_volumes_are_refused(shape, detectors, words):
    with pytest.raises(InputError, match=words):
        Acoustics(shape, detectors=detectors)


@pytest.mark.parametrize("shape", [(8, 8, 8), (32, 20, 24)])
def test_vessels_grow_in_volumes(shape):
    volume = vessel_image(shape, np.random.default_rng(0))
    assert (volume.shape, volume.min(), volume.max()) == (shape, 0, 1)
    parts = np.bincount(label(volume > 0, np.ones((3, 3, 3)))[0].ravel())[1:]
    assert 0.02 < parts.sum() / volume.size < 0.25 and parts.max() > 0.5 * parts.sum()


def test_volumes_are_shrunk_by_averaging_and_cut_into_tiles():
    volume = np.random.default_rng(0).random((8, 12, 17), np.float32)
    halved = volume[..., :16].reshape(4, 2, 6, 2, 8, 2).mean((1, 3, 5))
    tiles = cut_tiles(volume, (4, 3, 4), 2, 0.0)
    assert len(tiles) == 4
    assert relative(tiles[3], halved[:, 3:, 4:] / halved.max()) < 1e-6
