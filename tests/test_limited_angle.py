"""examples/limited_angle.py, on the Helsinki Tomography Challenge's files."""

import runpy
import subprocess
import sys

import numpy as np
import pytest
from scipy.io import loadmat, savemat

import opcorr
from helpers import REPOSITORY, SHARED, needs_shared, relative

SCRIPT = REPOSITORY / "examples" / "limited_angle.py"
EXAMPLE = runpy.run_path(str(SCRIPT))


def test_the_projector_gives_the_chords_of_a_disc():
    degrees, centre, radius = np.array([0, 37.5, 200]), 9 + 5j, 20  # as right + up i, in mm
    axis = (np.arange(256) - 127.5) * EXAMPLE["WIDTH"] / 256
    image = abs(axis - 1j * axis[:, None] - centre) < radius
    turn = np.exp(1j * np.radians(degrees))[:, None]
    source, bins = -410.66j * turn, ((np.arange(140) - 69.5) * 0.8 + 143.08j) * turn
    apart = ((centre - source) * abs(bins - source) / (bins - source)).imag
    chords = 2 * np.sqrt((radius**2 - apart**2).clip(0))
    assert relative(EXAMPLE["projector"](degrees, 256, 140) @ image.ravel(), chords.ravel()) < 0.02


def test_a_span_has_an_exact_adjoint():
    assert opcorr.dot_test(EXAMPLE["Span"](9)) < 1e-5


@pytest.mark.parametrize(
    ("angles", "data"),
    [
        (np.arange(9) / 2, np.ones((9, 500))),
        (np.arange(9), np.ones((9, 560))),
        (np.arange(9) / 2, np.full((9, 560), np.nan)),
        ("text", np.ones((9, 560))),
    ],
)
def test_other_files_are_refused(tmp_path, angles, data):
    scan = {"sinogram": data, "parameters": {"angles": angles}}
    savemat(file := tmp_path / "scan.mat", {"CtDataLimited": scan})
    with pytest.raises(opcorr.InputError, match=r"scan\.mat"):
        EXAMPLE["read_scan"](file)


@pytest.mark.slow
@needs_shared("others/htc2022")
def test_a_measured_disc_from_angles_that_pass_a_full_turn(tmp_path):
    folder, rows = SHARED / "others/htc2022", np.arange(680, 741) % 720
    whole = loadmat(folder / "htc2022_ta_full.mat", simplify_cells=True)["CtDataFull"]
    scan = {"sinogram": whole["sinogram"][rows], "parameters": {"angles": rows / 2}}
    savemat(file := tmp_path / "cut.mat", {"CtDataLimited": scan})
    flags = ["--out", tmp_path / "masks", "--priors", tmp_path, "--effort", "0.1"]
    subprocess.run([sys.executable, SCRIPT, file, *flags], check=True)
    truth = loadmat(folder / "htc2022_ta_full_recon_fbp_seg.mat")["reconFullFbpSeg"]
    assert np.corrcoef(np.load(tmp_path / "masks/cut.npy").ravel(), truth.ravel())[0, 1] > 0.8
