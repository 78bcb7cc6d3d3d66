"""From a file to a volume."""

import logging
import re

import h5py
import numpy as np
import pytest
from scipy.io import savemat
from scipy.ndimage import gaussian_filter

import opcorr
from helpers import DATA, relative, write_ipasc
from opcorr import Acoustics, InputError
from opcorr.acoustics.files.plane import placed
from opcorr.acoustics.geometry.detectors import Detectors
from scanners import VIEW, arc, bowl, on_spheres, record, write_patato

SHAPE, SAMPLES, DX, SPEED = (10, 14, 16), 22, 1e-4, 1500.0
PLANE = {"axes": "time,elevation,lateral", "dx": DX, "dt": DX / SPEED, "sound_speed": SPEED}
QUICK = {"operator": "accurate", "steps": 30}


def spots(shape, sigma=1.0):
    volume = np.zeros(shape, np.float32)
    for share, value in (((0.4, 0.3, 0.7), 1.0), ((0.6, 0.65, 0.3), 0.7), ((0.3, 0.7, 0.55), 0.5)):
        volume[tuple(np.multiply(share, shape).astype(int))] = value
    volume = gaussian_filter(volume, sigma)
    return volume / volume.max()


def heard(operator, volume):
    data = (operator.as_scipy() @ volume.ravel()).reshape(operator.data_shape)
    return data + 0.005 * data.max() * np.random.default_rng(0).normal(size=data.shape)


def scaled_error(image, truth):
    return relative(image * np.vdot(image, truth) / np.vdot(image, image), truth)


def warnings_in(caplog):
    return [record.message for record in caplog.records if record.levelno >= logging.WARNING]


TRUTH = spots(SHAPE)
POINTS = Acoustics(SHAPE).array.positions


@pytest.fixture(scope="module")
def data():
    return heard(Acoustics(SHAPE, SAMPLES).accurate(), TRUTH)


def test_a_bare_array_gives_a_volume_and_says_its_cost_first(data, caplog):
    caplog.set_level(logging.INFO, "opcorr")
    result = opcorr.reconstruct(data.reshape(SAMPLES, *SHAPE[1:]), depth=9e-4, **PLANE)
    assert (result.method, warnings_in(caplog)) == ("accurate", [])
    assert relative(result.image, TRUTH) < 0.2
    for along, size in zip((result.depth, result.elevation, result.lateral), SHAPE, strict=True):
        np.testing.assert_allclose(along, DX * np.arange(size), atol=1e-12)
    assert "224 sensors on a plane of 14 x 16 points" in caplog.text
    assert caplog.text.index("GB of memory") < caplog.text.index("frame(s), lambda")


def test_a_planes_axes_may_come_in_any_order_with_frames(data):
    series = np.stack([data, 2 * data]).reshape(2, SAMPLES, *SHAPE[1:])
    flags = PLANE | QUICK | {"axes": "x,frame,y,time", "depth": 9e-4}
    first, second = opcorr.reconstruct(series.transpose(3, 0, 2, 1), **flags).image
    in_order = opcorr.reconstruct(series, **flags | {"axes": "frame,time,y,x"}).image
    assert relative(first, TRUTH) < 0.3
    assert relative(second, in_order[1]) < 1e-3 and relative(second, 2 * TRUTH) < 0.3


def test_k_waves_layered_volume_is_reconstructed_in_its_medium(caplog):
    path = DATA / "layered_3d.npz"
    result = opcorr.reconstruct(path, axes=PLANE["axes"], operator="travel_time", steps=60)
    assert relative(result.image, np.load(path)["p0"]) < 0.27  # in water it is 0.32
    assert result.residuals[0] < 0.05
    assert not warnings_in(caplog)


@pytest.mark.parametrize(
    ("order", "flags", "advice"),
    [
        ((0, 1, 2), {"t0": 2e-7}, "give --t0"),
        ((1, 2, 0), {}, "--axes elevation,lateral,time"),
    ],
)
def test_a_mistake_under_a_plane_is_named(data, order, flags, advice, caplog):
    planes = data.reshape(SAMPLES, *SHAPE[1:]).transpose(order)
    opcorr.reconstruct(planes, depth=9e-4, operator="accurate", **PLANE | flags)
    assert re.search(advice, " ".join(warnings_in(caplog)))


def test_an_assumed_sampling_rate_gets_a_warning(data, caplog):
    planes = data.reshape(SAMPLES, *SHAPE[1:])
    opcorr.reconstruct(planes, depth=9e-4, operator="accurate", **PLANE | {"dt": None})
    assert warnings_in(caplog) == [
        f"warning: no sampling rate is stated, so {SPEED / DX / 1e6:g} MHz is assumed. Give --dt."
    ]


def test_a_map_has_to_fit_its_plane(data):
    flags = PLANE | {"sound_speed": np.full((10, 16, 14), SPEED)}
    with pytest.raises(InputError, match=r"not \[depth, 14, 16\]"):
        opcorr.reconstruct(data.reshape(SAMPLES, *SHAPE[1:]), **flags)


def test_a_plane_of_which_some_points_were_scanned(data, caplog):
    chosen = np.random.default_rng(0).permutation(len(POINTS))[:70]
    flags = {"detectors": POINTS[chosen], "dt": DX / SPEED, "sound_speed": SPEED, "depth": 9e-4}
    result = opcorr.reconstruct(data[:, chosen], **flags)
    assert (result.method, warnings_in(caplog)) == ("accurate", [])
    assert relative(result.image, TRUTH) < 0.3


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("normal", range(3))
def test_an_ipasc_plane_may_face_along_any_axis(data, normal, sign, tmp_path):
    """The two other axes, in their order, are lateral and elevation."""
    order = np.argsort([*np.delete(range(3), normal), normal])
    edges = np.array([[-0.5, 15.5], [-0.5, 13.5], sorted([0, sign * 9.5])]) * DX + 0.01
    arguments = (data.T[..., None, None], (POINTS + 0.01)[:, order], SPEED / DX)
    write_ipasc(tmp_path / "plane.hdf5", *arguments, view=edges[order].ravel().tolist())
    result = opcorr.reconstruct(tmp_path / "plane.hdf5", **QUICK)
    assert relative(result.image, TRUTH) < 0.3
    np.testing.assert_allclose(result.depth, 0.01 + sign * DX * np.arange(10))


@pytest.mark.parametrize("form", ["matlab", "python", "binary", "every other"])
def test_k_waves_masks_place_a_plane(data, form, tmp_path):
    mask = np.zeros(SHAPE)
    step = 2 if form == "every other" else 1
    mask[0, ::step, ::step] = 1
    planes = data.reshape(SAMPLES, *SHAPE[1:])[:, ::step, ::step]
    listed = (planes if form == "python" else planes.swapaxes(1, 2)).reshape(SAMPLES, -1)
    stored = {"dx": DX, "dt": DX / SPEED, "c0": SPEED}
    if form == "binary":
        stored |= dict(zip(("Nx", "Ny", "Nz"), SHAPE, strict=True))
        stored["sensor_mask_index"] = np.flatnonzero(mask.ravel("F")) + 1
        with h5py.File(path := tmp_path / "output.h5", "w") as file:
            file.update({key: np.reshape(value, (1, 1, -1)) for key, value in stored.items()})
            file["p"] = listed[None]
    else:
        savemat(
            path := tmp_path / "run.mat", stored | {"sensor_mask": mask, "sensor_data": listed.T}
        )
    assert relative(opcorr.reconstruct(path, **QUICK).image, TRUTH) < 0.4


CUBE, RATE = (20, 18, 22), 40e6
EDGES = np.outer(CUBE[::-1], [-DX / 2, DX / 2]).ravel().tolist()


@pytest.fixture(scope="module")
def in_bowl():
    origin = tuple(np.array(EDGES[::2]) + DX / 2)
    grid = Acoustics(CUBE, 220, DX, 1 / RATE, detectors=bowl(64, 6e-3), origin=origin)
    return heard(grid.travel_time(), spots(CUBE))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_bowls_polarity_is_learned_and_beats_delay_and_sum(in_bowl, sign, tmp_path, caplog):
    path = tmp_path / "bowl.hdf5"
    write_ipasc(path, sign * in_bowl.T[..., None, None] + 0.1, bowl(64, 6e-3), RATE, view=EDGES)
    result = opcorr.reconstruct(path, pixel=DX)
    assert not warnings_in(caplog)
    assert result.settings["instrument"]["phase"] == pytest.approx(90 * sign, abs=15)
    plain = opcorr.reconstruct(path, pixel=DX, backproject=True, phase=90 * sign).image
    assert scaled_error(result.image, spots(CUBE)) < scaled_error(plain, spots(CUBE)) / 2
    assert result.image.max() == pytest.approx(1, rel=0.3)


def test_a_wrong_speed_in_a_bowl_is_named_and_auto_finds_the_right_one(in_bowl, caplog):
    flags = {"detectors": bowl(64, 6e-3), "dt": 1 / RATE, "view": EDGES, "pixel": DX}
    opcorr.reconstruct(in_bowl, sound_speed=1640, **flags)
    assert "speed" in " ".join(warnings_in(caplog))
    found = opcorr.reconstruct(in_bowl, sound_speed="auto", backproject=True, **flags)
    assert found.settings["sound_speed"] == pytest.approx(SPEED, abs=10)


def test_a_simulated_volume_goes_back_without_flags(tmp_path):
    np.save(tmp_path / "volume.npy", TRUTH)
    data = opcorr.simulate(tmp_path / "volume.npy", tmp_path / "y.npz", dimensions=3, samples=22)
    exact = Acoustics(SHAPE, 22).accurate().as_scipy() @ TRUTH.ravel()
    assert relative(data, exact.reshape(22, -1)) < 1e-4
    slices = Acoustics(SHAPE[1:], 14).accurate().as_scipy() @ TRUTH.reshape(10, -1).T
    assert relative(opcorr.simulate(tmp_path / "volume.npy"), slices.T.reshape(SHAPE)) < 1e-4
    assert relative(opcorr.reconstruct(tmp_path / "y.npz").image, TRUTH) < 0.2


def test_a_view_of_six_values_asks_a_line_for_a_volume():
    view, at = (
        (-4e-3, 4e-3, -3e-4, 3e-4, -4e-3, 4e-3),
        1e-3 * np.c_[np.arange(-8, 8, 0.25), [-8] * 64],
    )
    flags = {"detectors": at, "dt": 5e-8, "sound_speed": SPEED, "pixel": DX, "backproject": True}
    result = opcorr.reconstruct(record(at), view=view, phase=90, **flags)
    assert result.elevation == pytest.approx(DX * (np.arange(6) - 2.5))
    assert relative(result.image[:, ::-1], result.image) < 1e-3  # a line hears both sides alike
    assert on_spheres(result.image[:, 3], result.depth, result.lateral)[0] < 1.5e-4


def test_a_stored_view_of_six_values_leaves_a_line_its_image(tmp_path):
    line, view = Acoustics((10, 16), SAMPLES), [0, 15e-4, -1e-4, 1e-4, 0, 1e-3]
    data = heard(line.accurate(), TRUTH[:, 4])
    stored = {"detectors": POINTS[:16], "view": view, "dt": DX / SPEED, "sound_speed": SPEED}
    np.savez(tmp_path / "line.npz", data=data, **stored)
    image = opcorr.reconstruct(tmp_path / "line.npz", **QUICK).image
    assert relative(image[:10], TRUTH[:, 4]) < 0.15


def test_a_volume_around_a_patato_ring_is_stored_where_patato_looks(tmp_path):
    write_patato(tmp_path / "ring.hdf5", record(at := arc(32, 0, 360))[None, None], at)
    flags = {"view": f"{VIEW},-6e-4,6e-4", "pixel": 4e-4, "backproject": True, "phase": 90}
    result = opcorr.reconstruct(tmp_path / "ring.hdf5", tmp_path / "out.h5", **flags)
    with h5py.File(tmp_path / "out.h5") as file:
        np.testing.assert_array_equal(file["recons/opcorr/0"][0, 0], result.image)


def ring(count, radius):
    return np.insert(Detectors.arc(count, radius, 0, 360).positions, 2, 0, axis=1)


@pytest.mark.parametrize(
    ("positions", "view", "rank"),
    [
        (ring(12, 0.01), None, 2),
        (np.insert(Detectors.arc(10, 0.01, 0, 180).positions, 2, 0, axis=1), None, 2),
        (POINTS[:, [0, 0, 2]] + np.outer(np.sin(8e3 * POINTS[:, 0]), [0, 3e-4, 0]), None, 2),
        (np.vstack([POINTS[:16], POINTS[-16:]]), None, 2),
        (POINTS * [1, 8, 1], None, 3),
        (ring(256, 0.04), [-0.01, 0.01] * 3, 2),
        (np.vstack([ring(64, 0.02), ring(64, 0.021)]), None, 2),
        (POINTS[:16], [-0.01, 0.01] * 3, 2),
        (POINTS, [0, 1e-3, 0, 1e-3, 0, 0], 2),
        (POINTS, None, 3),
        (POINTS @ np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3))).Q, None, 3),
        (np.random.default_rng(0).uniform(0, [0.01, 0.01, 0], (60, 3)), None, 3),
        (bowl(32, 0.03), None, 3),
    ],
)
def test_which_detectors_ask_for_a_volume(positions, view, rank):
    assert placed(positions, view and np.array(view, float))[0].rank == rank


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ({"view": EDGES[:4]}, "--view takes six values"),
        ({"view": EDGES[:5]}, "got 5 value"),
        ({"view": EDGES, "pixel": 4e-6}, "voxels are past the limit"),
        ({"sound_speed": "map"}, "is for 2D images"),
        ({"sound_speed": np.full((4, 4), SPEED)}, "not .depth, elevation, lateral"),
        ({"operator": "accurate"}, "do not lie on a square pattern"),
        ({"model": "tissue"}, "not for a volume"),
        ({"model": "vessels"}, "detectors for 3 dimensions"),
    ],
)
def test_what_does_not_suit_a_volume_is_refused(in_bowl, flags, words):
    stated = {"detectors": bowl(64, 6e-3), "dt": 1 / RATE, "sound_speed": SPEED}
    with pytest.raises(InputError, match=words):
        opcorr.reconstruct(in_bowl, **stated | flags)
