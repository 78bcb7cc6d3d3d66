"""However a scan is saved, it gives the same image or a message that names the cause."""

import re
import subprocess
import sys

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import opcorr
import saved_scans
from helpers import relative
from saved_scans import DATA, GEOMETRY, QUICK, save


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    path = tmp_path_factory.mktemp("plain") / "y.npy"
    np.save(path, DATA)
    return opcorr.reconstruct(path, **GEOMETRY, **QUICK).image


@pytest.mark.parametrize(
    "seeds", [range(30), pytest.param(range(30, 1500), marks=pytest.mark.fuzz)]
)
def test_every_way_of_saving_gives_the_same_image(tmp_path, expected, caplog, seeds):
    for seed in seeds:
        path, options, scale, ambiguous = save(tmp_path, seed)
        if ambiguous:
            with pytest.raises(opcorr.InputError, match=r"looks like (MHz|mm|µs).*[Gg]ive .*--"):
                opcorr.reconstruct(path, **options, **QUICK)
        else:
            image = opcorr.reconstruct(path, **options, **QUICK).image
            assert relative(image / scale, expected) < 2e-3, path.name
    assert "warning" not in caplog.text


@pytest.mark.parametrize(
    ("place", "value", "cause"),
    [
        (176, 14, "number type 14"),
        (176, 200, "number type 200"),
        (145, 8, "match its flags"),
        (156, 1, "ends early"),
    ],
)
def test_a_wrong_tag_in_a_mat_file_is_named(tmp_path, place, value, cause):
    scipy.io.savemat(path := tmp_path / "a.mat", {"p": DATA, "dt": 1e-8})
    damaged = bytearray(path.read_bytes())
    damaged[place] = value
    path.write_bytes(damaged)
    with pytest.raises(opcorr.InputError, match=f"damaged.*{cause}"):
        opcorr.reconstruct(path)


@pytest.mark.parametrize("count", [20, pytest.param(4000, marks=pytest.mark.fuzz)])
def test_damaged_files_end_in_an_image_or_a_message(tmp_path, count):
    command = [sys.executable, saved_scans.__file__, tmp_path, "0", str(count)]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout[-100:] + result.stderr[-3000:]
    assert not re.search("Traceback|Warning", result.stderr)
    assert len(re.findall(" (read|refused)$", result.stdout, re.M)) == count


def test_a_sparse_matrix_with_wrong_columns_is_refused(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", {"p": scipy.sparse.eye(3, format="csc")})
    starts = (np.array([0, 1, 2, last], "i4").tobytes() for last in (3, 0))
    path.write_bytes(path.read_bytes().replace(*starts))
    with pytest.raises(opcorr.InputError, match="damaged"):
        opcorr.reconstruct(path)
