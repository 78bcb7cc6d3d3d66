"""Images that state their spacing, CT, arrays in memory, and what viewers' formats must keep."""

from xml.etree import ElementTree

import nibabel
import numpy as np
import pytest
import tifffile
import torch

import opcorr
from helpers import relative, write_ipasc
from opcorr.io.labelled import Labelled
from opcorr.io.outputs import write_output
from opcorr.io.pictures import read_images
from opcorr.io.spacing import stated_spacing


def blob(*sides, extent=4.8e-3):
    """A Gaussian in a square or a cube, on pixels with these sides."""
    axes = np.meshgrid(*(np.arange(side / 2, extent, side) for side in sides), indexing="ij")
    squares = sum((along - 2e-3 - 3e-4 * n) ** 2 for n, along in enumerate(axes))
    return np.exp(-squares / 8e-4**2).astype("f4")


def nifti(path, values, sides, unit="mm"):
    """`values` and `sides` run from depth to lateral."""
    image = nibabel.Nifti1Image(values.T, np.diag([*sides[::-1], 1, 1.0][:4]))
    image.header.set_xyzt_units(unit)
    image.to_filename(path)
    return path


OME = {"PhysicalSizeX": 200, "PhysicalSizeY": 0.3, "PhysicalSizeYUnit": "mm", "axes": "YX"}


@pytest.mark.parametrize(
    ("how", "spacing"),
    [
        ({"imagej": True, "resolution": (5, 10 / 3), "metadata": {"unit": "mm"}}, [0.3, 0.2]),
        ({"imagej": True, "resolution": (0.005,) * 2, "metadata": {"unit": "\\u00B5m"}}, [0.2] * 2),
        ({"imagej": True, "resolution": (5, 5), "metadata": {"unit": "pixel"}}, None),
        ({"ome": True, "metadata": OME}, [0.3, 0.2]),
        ({"resolution": (50, 50), "resolutionunit": "CENTIMETER"}, [0.2, 0.2]),
        ({"resolution": (127, 127), "resolutionunit": "INCH"}, [0.2, 0.2]),
        ({"resolution": (72, 72), "resolutionunit": "INCH"}, None),
        ({"resolution": (118.11, 118.11), "resolutionunit": "CENTIMETER"}, None),
        ({}, None),
    ],
)
def test_a_tiffs_spacing(tmp_path, how, spacing):
    tifffile.imwrite(tmp_path / "a.tif", np.eye(8, dtype="f4"), **how)
    found = stated_spacing(tmp_path / "a.tif", 2)
    assert found is None if spacing is None else 1e3 * found == pytest.approx(spacing)


@pytest.mark.parametrize("suffix", [".tif", ".ome.tif", ".nii", ".nii.gz"])
@pytest.mark.parametrize("sides", [(3e-4, 2e-4), (1e-4, 3e-4, 2e-4)])
def test_opcorrs_own_images_come_back_with_their_spacing(tmp_path, suffix, sides):
    values, names = blob(*sides), ("depth", "elevation", "lateral")[:: 4 - len(sides)]
    axes = {
        n: side * np.arange(size) for n, side, size in zip(names, sides, values.shape, strict=True)
    }
    write_output(path := tmp_path / f"a{suffix}", Labelled("image", [values], None, axes))
    assert np.array_equal(read_images(path, axes=len(sides)), values)
    assert stated_spacing(path, len(sides)) == pytest.approx(sides)


@pytest.mark.parametrize(("unit", "size"), [("mm", 1e-3), ("micron", 1e-6), ("unknown", 1e-3)])
def test_simulate_takes_a_niftis_spacing(tmp_path, unit, size):
    path = nifti(tmp_path / "a.nii.gz", blob(3e-4, 2e-4), (3e-4 / size, 2e-4 / size), unit)
    data = opcorr.simulate(path, tmp_path / "y.npz")
    assert np.load(tmp_path / "y.npz")["dx"] == 2e-4
    assert relative(data, opcorr.simulate(blob(2e-4, 2e-4), dx=2e-4)) < 0.04
    assert np.array_equal(opcorr.simulate(path, dx=1e-4), opcorr.simulate(blob(3e-4, 2e-4)))


def test_a_default_affine_states_nothing(tmp_path):
    assert stated_spacing(nifti(tmp_path / "a.nii", np.eye(4), (1, 1), "unknown"), 2) is None


def test_simulate_takes_arrays_and_tensors(tmp_path):
    np.save(tmp_path / "a.npy", image := blob(3e-4, 3e-4))
    expected = opcorr.simulate(tmp_path / "a.npy")
    for given in (image, torch.from_numpy(image).requires_grad_(), image.tolist()):
        assert np.array_equal(opcorr.simulate(given, tmp_path / "y.npz"), expected)
    assert opcorr.simulate(np.array([image] * 3)).shape == (3, *expected.shape)
    for bad in (np.ones(5), np.full((4, 4), np.nan), None):
        with pytest.raises(opcorr.InputError):
            opcorr.simulate(bad)


def test_ct_is_radiated_with_air_at_zero_and_other_signs_are_told(caplog):
    density = 1.04 * (blob(2e-4, 2e-4) > 0.1)
    scan = (1000 * (density - 1)).round().astype("i2")
    scan[0] = -3024  # outside the scanner's circle
    assert relative(opcorr.simulate(scan), opcorr.simulate(density)) < 1e-5
    assert "Hounsfield" in caplog.text
    caplog.clear()
    signed = np.random.default_rng(0).normal(0, 1000, (64, 64))
    assert relative(opcorr.simulate(signed), 1000 * opcorr.simulate(signed / 1000)) < 1e-5
    assert "negative pressure" in caplog.text and "Hounsfield" not in caplog.text


AXES = {"depth": 1e-4 * np.arange(6), "lateral": 1e-4 * np.arange(5)}


@pytest.mark.parametrize(("chosen", "expected"), [("all", [700, 800]), (800, [800])])
def test_ome_channels_carry_their_wavelengths(tmp_path, chosen, expected):
    data = opcorr.simulate(blob(4e-4, 4e-4)).T[..., None, None]
    write_ipasc(tmp_path / "a.h5", np.tile(data, (2, 1)))
    opcorr.reconstruct(
        tmp_path / "a.h5", path := tmp_path / "x.ome.tif", wavelength=chosen, operator="accurate"
    )
    channels = ElementTree.fromstring(tifffile.tiffcomment(path)).iterfind(".//{*}Channel")
    found = [(each.get("Name"), float(each.get("ExcitationWavelength"))) for each in channels]
    assert found == [(f"{nm} nm", nm) for nm in expected]


@pytest.mark.parametrize("suffix", [".nii.gz", ".ome.tif"])
def test_a_learned_map_gets_a_file_beside_the_image(tmp_path, suffix):
    speeds = 1500 + np.arange(30, dtype="f4").reshape(6, 5)
    maps = {"sound_speed": speeds, "sound_speed_determined": speeds > 1510}
    result = Labelled("image", [0 * speeds], None, AXES, maps, dict.fromkeys(maps, tuple(AXES)))
    write_output(tmp_path / f"x{suffix}", result)
    for name, values in maps.items():
        assert np.array_equal(read_images(tmp_path / f"x_{name}{suffix}"), values)
    (mine := tmp_path / f"x_sound_speed{suffix}").write_text("mine")
    with pytest.raises(opcorr.InputError, match="did not write"):
        write_output(tmp_path / f"x{suffix}", result)
    assert mine.read_text() == "mine"
