"""Volumes in the formats of viewers."""

from unittest.mock import patch

import nibabel
import numpy as np
import pytest
import tifffile
from matplotlib.figure import Figure
from PIL import Image

from opcorr.io.labelled import Labelled
from opcorr.io.outputs import write_output


def written(path, stack):
    values = np.random.default_rng(0).random((*map(len, stack.values()), 4, 5, 6), np.float32)
    steps = {"depth": (4, 2e-3), "elevation": (5, -1e-3), "lateral": (6, 0.0)}
    coordinates = {name: first + 2e-4 * np.arange(size) for name, (size, first) in steps.items()}
    write_output(path, Labelled("image", values.reshape(-1, 4, 5, 6), stack, coordinates))
    return values


STACKS = [{}, {"frame": np.arange(2)}, {"frame": np.arange(2), "wavelength": np.arange(3)}]


@pytest.mark.parametrize("stack", STACKS)
@pytest.mark.parametrize("name", ["x.nii", "x.v2.NII.GZ"])
def test_nifti_places_each_voxel(name, stack, tmp_path):
    values, image = written(tmp_path / name, stack), nibabel.load(tmp_path / name)
    np.testing.assert_array_equal(image.get_fdata()[5, 2, 1], values[..., 1, 2, 5])
    np.testing.assert_allclose(image.affine @ [5, 2, 1, 1], [1.0, -0.6, 2.2, 1], atol=1e-6)
    assert image.header.get_xyzt_units()[0] == "mm"


@pytest.mark.parametrize("stack", STACKS)
@pytest.mark.parametrize("name", ["x.ome.tif", "x.tif"])
def test_tiffs_name_their_axes_and_their_scale(name, stack, tmp_path):
    values = written(tmp_path / name, stack)
    with tifffile.TiffFile(tmp_path / name) as file:
        series, wanted = file.series[0], "TC"[: len(stack)] + "ZYX"
        found = series.asarray().transpose([series.axes.index(axis) for axis in wanted])
        np.testing.assert_array_equal(found, values)
        if "ome" in name:
            pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
            assert [pixels[f"PhysicalSize{axis}"] for axis in "XYZ"] == [200.0] * 3
        else:
            assert file.imagej_metadata["spacing"] == pytest.approx(0.2)
            assert file.pages[0].resolution == pytest.approx((5, 5))


def test_a_picture_shows_the_maximum_along_each_axis(tmp_path):
    with patch.object(Figure, "savefig", autospec=True, side_effect=Figure.savefig) as save:
        values = written(tmp_path / "x.png", {})
    panels = save.call_args.args[0].axes[:3]
    for axis, (panel, along) in enumerate(
        zip(panels, ("depth", "elevation", "lateral"), strict=True)
    ):
        np.testing.assert_array_equal(panel.collections[0].get_array(), values.max(axis))
        assert panel.get_title() == f"along {along}"
    assert panels[1].get_ylim() == pytest.approx((2.7, 1.9))  # in mm, with depth downwards
    assert Image.open(tmp_path / "x.png").format == "PNG"
