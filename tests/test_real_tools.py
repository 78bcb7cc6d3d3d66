"""Files that zea, PACFISH, SIMPA, PATATO and k-wave-python write with their own code."""

import os
import subprocess
from pathlib import Path

import numpy as np
import pytest

import opcorr
from helpers import REPOSITORY
from test_layouts import LAYOUTS, error

PYTHON = Path(os.environ.get("TOOLS_PYTHON", REPOSITORY / ".venv-tools/bin/python"))
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not PYTHON.exists(), reason="`make test-slow` installs the tools"),
]


def written(tool, given, path):
    script = REPOSITORY / "tests/tool_writers.py"
    subprocess.run([PYTHON, script, tool, LAYOUTS / given, path], check=True, cwd=path.parent)
    return path


@pytest.mark.parametrize(
    ("tool", "given", "name", "truth"),
    [
        ("zea", "clean_line.npz", "a.hdf5", "truth_line.npz"),
        ("pacfish", "clean_line.npz", "a.hdf5", "truth_line.npz"),
        ("simpa", "clean_plane.npz", "a.hdf5", "truth_plane.npz"),
        ("kwave", "truth_ring.npz", "a.npz", "truth_ring.npz"),
    ],
)
def test_a_tools_own_file_gives_the_true_image(tmp_path, caplog, tool, given, name, truth):
    result = opcorr.reconstruct(written(tool, given, tmp_path / name))
    assert error(result, truth) < 0.15 and "warning" not in caplog.text


def test_patatos_own_file_gives_its_own_pixels_and_a_volume(tmp_path):
    result = opcorr.reconstruct(written("patato", "few_angles.npz", tmp_path / "a.hdf5"))
    assert result.lateral == pytest.approx(np.load(tmp_path / "a.hdf5.npy"), abs=1e-9)
    assert 1e3 * result.elevation == pytest.approx([60, 60.5, 61])
    assert result.image.max(axis=(0, 2)) == pytest.approx(result.image.max(), rel=0.02)
    result.image = result.image[:, 1]
    assert error(result, "truth_ring.npz") < 0.15
