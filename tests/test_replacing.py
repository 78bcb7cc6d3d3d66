"""Every writer replaces only what opcorr wrote, and nobody has changed."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from unittest.mock import patch

import h5py
import numpy as np
import pytest
import scipy.io
import zarr

import opcorr as api
from helpers import DATA, TROUBLES, write_ipasc
from opcorr import InputError
from opcorr.io import atomic
from opcorr.io.labelled import Labelled
from opcorr.io.outputs import SUFFIXES, write_output
from opcorr.io.ownership import mark_of, writing
from scanners import arc, record, write_patato

RING = arc(32, 0, 360)
QUICK = ("--backproject", "--phase", 90, "--latency", 0, "--pixel", 4e-4)
AXES = {"depth": 1e-4 * np.arange(3), "lateral": 1e-4 * np.arange(4)}


def write(path, value=1.0, force=False):
    frames = [np.full((3, 4), value, np.float32)]
    write_output(path, Labelled("image", frames, None, AXES), force=force)


def content(path):
    files = path.rglob("*") if path.is_dir() else [path]
    return {file.relative_to(path): file.read_bytes() for file in files if file.is_file()}


def remove(path):
    shutil.rmtree(path) if path.is_dir() else path.unlink()


@pytest.fixture(scope="module")
def foreign(tmp_path_factory):
    """Each kind of file that a user may have, with an output of the last release."""
    folder, values = tmp_path_factory.mktemp("foreign"), np.ones((8, 4))
    write_patato(folder / "patato.h5", values[None, None], arc(4, 0, 360))
    write_ipasc(folder / "ipasc.h5", values[..., None, None])
    for name, key in {"zea": "data/raw_data", "simpa": "simulations/p", "plain": "image"}.items():
        with h5py.File(folder / f"{name}.h5", "w") as file:
            file[key] = values
    scipy.io.savemat(folder / "verasonics.mat", {"RcvData": values})
    np.savez(folder / "scan.npz", image=values)
    np.save(folder / "scan.npy", values)
    np.savetxt(folder / "scan.csv", values)
    zarr.save_array(folder / "scan.zarr", values)
    (folder / "notes").mkdir()
    (folder / "notes/.hidden").write_text("mine")
    shutil.copytree(DATA / "version-1/data.zarr", folder / "released.zarr")
    return sorted(folder.iterdir())


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_each_format_over_each_kind_of_file(foreign, tmp_path, suffix):
    """Either the file is intact, or opcorr wrote it and nobody has changed it."""
    path, rng = tmp_path / f"x{suffix}", np.random.default_rng(list(suffix.encode()))

    def is_spared():
        before = content(path)
        with pytest.raises(InputError, match=r"did not write|is a folder"):
            write(path, 3.0)
        return content(path) == before

    with patch("matplotlib.figure.Figure.savefig", lambda _, file, **__: file.write(rng.bytes(9))):
        write(path)
        first = content(path)
        write(path, 2.0)
        ours = content(path)
        assert ours != first
        name = sorted(ours)[rng.integers(len(ours))]
        flipped = bytearray(ours[name])
        flipped[rng.integers(len(flipped))] ^= 1
        stamps = (path / name).stat()
        for edited in (flipped, ours[name] + b"\n"):
            (path / name).write_bytes(edited)
            os.utime(path / name, ns=(stamps.st_atime_ns, stamps.st_mtime_ns))
            assert is_spared()
        for source in foreign:  # the mark of our output is still there
            remove(path)
            (shutil.copytree if source.is_dir() else shutil.copy)(source, path)
            assert is_spared(), source
        remove(path)
        shutil.copy(foreign[0], path)
        write(path, force=True)
        assert content(path) != content(foreign[0])
        write(path)
    assert set(tmp_path.iterdir()) == {path, mark_of(path)}


@pytest.mark.parametrize("addition", ["notes.txt", ".git/config", "image/notes.txt"])
def test_a_store_that_was_added_to_is_spared(tmp_path, addition):
    write(store := tmp_path / "x.zarr")
    (store / addition).parent.mkdir(exist_ok=True)
    (store / addition).write_text("mine")
    with pytest.raises(InputError, match="--force"):
        write(store, 2.0)
    assert (store / addition).read_text() == "mine"
    write(store, 2.0, force=True)
    assert zarr.open_array(store / "image")[0, 0] == 2 and not (store / addition).exists()


def test_regions_drawn_in_our_patato_output_are_spared(opcorr):
    write_patato("a.h5", record(RING)[None, None], RING)
    for _ in range(2):
        opcorr("reconstruct", "a.h5", "-o", "x.h5", "--save-instrument", "i.yaml", *QUICK)
    with h5py.File("x.h5", "a") as file:
        file["rois/tumour/0"] = [1, 2, 3]
    assert "--force" in opcorr("reconstruct", "a.h5", "-o", "x.h5", *QUICK, status=1)
    with h5py.File("x.h5") as file:
        assert file["rois/tumour/0"][()].tolist() == [1, 2, 3]


def _save_instrument(path, force):
    api.reconstruct(TROUBLES / "clean.npz", backproject=True, save_instrument=path, force=force)


def _save_model(path, force):
    api.load_model(DATA / "version-1/fitted_linear.safetensors").save(path, force=force)


WRITERS = {
    "x.npy": partial(api.reconstruct, TROUBLES / "clean.npz", backproject=True),
    "y.csv": partial(api.simulate, "balls", operator="approximate"),
    "config.yaml": api.init,
    "scanner.json": _save_instrument,
    "model.safetensors": _save_model,
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_writer_follows_the_rule(tmp_path, monkeypatch, name):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    path, save = tmp_path / "home" / name, partial(WRITERS[name], f"~/{name}")
    save(force=False)
    ours = path.read_bytes()
    path.chmod(0o640)
    save(force=False)
    path.write_bytes(ours + b"# edited")
    with pytest.raises(InputError, match="force=True"):
        save(force=False)
    assert path.read_bytes() == ours + b"# edited"
    save(force=True)
    assert path.read_bytes() == ours and path.stat().st_mode & 0o777 == 0o640
    assert list(tmp_path.iterdir()) == [path.parent]


@pytest.mark.parametrize(
    "command",
    [
        ("simulate", "a.npz", "-o", "a.npz"),
        ("reconstruct", "a.npz", "-o", "symbolic.npz"),
        ("reconstruct", "a.npz", "-o", "hard.npz"),
        ("reconstruct", "hard.npz", "-o", "b.npy", "--sound-speed", "b.npy"),
        ("reconstruct", "c.zarr/a.npz", "-o", "c.zarr"),
        ("init", "--like", "a.npz", "-o", "a.npz"),
    ],
)
def test_force_replaces_no_input(opcorr, command):
    np.savez("a.npz", p=np.eye(8))
    np.save("b.npy", np.full((8, 8), 1500.0))
    Path("symbolic.npz").symlink_to("a.npz")
    Path("hard.npz").hardlink_to("a.npz")
    Path("c.zarr").mkdir()
    shutil.copy("a.npz", "c.zarr")
    before = content(Path())
    assert "would overwrite the input" in opcorr(*command, "--force", status=1)
    assert content(Path()) == before


def test_force_replaces_a_file_but_no_plain_folder_or_pipe(opcorr):
    Path("config.yaml").write_text("name: mine")
    opcorr("init", "--force")
    assert "name: default" in Path("config.yaml").read_text()
    os.mkfifo("pipe")
    for name in (".", "pipe"):
        assert "not a file" in opcorr("init", "-o", name, "--force", status=1)


def test_links_are_followed_and_copies_are_the_users(tmp_path):
    link, real, hard, copy = (tmp_path / f"{name}.npy" for name in ("link", "real", "hard", "copy"))
    link.symlink_to(real)
    write(link)
    hard.hardlink_to(real)
    shutil.copy2(real, copy)
    write(link, 2.0)
    assert link.is_symlink() and [np.load(path)[0, 0] for path in (real, hard)] == [2, 1]
    with pytest.raises(InputError, match="did not write"):
        write(copy)


def test_a_moved_folder_keeps_its_outputs_ours_and_an_empty_file_is_no_loss(tmp_path):
    write(tmp_path / "a/x.npy")
    (tmp_path / "a").rename(tmp_path / "b")
    (tmp_path / "b/empty.npy").touch()
    for path in (tmp_path / "b/x.npy", tmp_path / "b/empty.npy"):
        write(path, 2.0)
        assert np.load(path)[0, 0] == 2


def test_a_read_only_output_needs_force(tmp_path):
    write(path := tmp_path / "x.npy")
    path.chmod(0o444)
    with pytest.raises(InputError, match="read-only"):
        write(path, 2.0)
    write(path, 3.0, force=True)
    assert np.load(path)[0, 0] == 3 and path.stat().st_mode & 0o777 == 0o444


def test_the_refusal_comes_before_the_work_and_again_at_the_write(tmp_path):
    path = tmp_path / "x.npy"
    with pytest.raises(InputError, match="did not write"), writing(path) as draft:
        draft.write_text("ours")
        path.write_text("saved meanwhile")
    with (
        patch("opcorr.api.reconstruction.choose_setup", side_effect=AssertionError),
        pytest.raises(InputError, match="did not write"),
    ):
        api.reconstruct(TROUBLES / "clean.npz", path)
    assert content(tmp_path) == {Path("x.npy"): b"saved meanwhile"}


@pytest.mark.parametrize("name", ["x.npy", "x.zarr"])
def test_writers_of_one_name_all_succeed(tmp_path, name):
    path = tmp_path / name
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(partial(write, path), range(8)))
    write(path, 9.0)
    image = np.load(path) if path.is_file() else zarr.open_array(path / "image")[:]
    assert (image == 9).all() and set(tmp_path.iterdir()) == {path, mark_of(path)}


def test_only_a_dead_writers_draft_is_deleted(tmp_path):
    code = (
        "import sys, pathlib; from opcorr.io.atomic import replacing\n"
        "with replacing(pathlib.Path(sys.argv[1])) as draft:\n"
        "    draft.write_text('half'); print(draft, flush=True); input()"
    )
    command = [sys.executable, "-c", code, tmp_path / "x.npy"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        draft = Path(other.stdout.readline().decode().strip())
        write(tmp_path / "x.npy")
        assert draft.read_text() == "half"
        other.kill()
    atomic._sweep.cache_clear()  # as in a new process
    write(tmp_path / "x.npy")
    assert not draft.parent.exists()


def test_many_writes_read_their_folder_once(tmp_path):
    with patch.object(Path, "glob", autospec=True, side_effect=Path.glob) as glob:
        for index in range(20):
            with atomic.replacing(tmp_path / str(index)) as draft:
                draft.touch()
    assert glob.call_count == 1
