import json
import shutil

import numpy as np
import pytest
import torch

from helpers import DATA, relative
from opcorr import Acoustics, InputError, load_model
from opcorr.io.stores import Store, write_store
from opcorr.io.tensor_files import load_tensors, save_tensors

VERSION_1 = DATA / "version-1"


@pytest.fixture
def store(tmp_path):
    return shutil.copytree(VERSION_1 / "data.zarr", tmp_path / "data.zarr")


def test_a_version_1_store_opens_whole():
    store = Store(VERSION_1 / "data.zarr")
    assert set(store.arrays) == {"image", "clean", "data", "approximate"}
    truth = Acoustics((16, 16), 16).accurate()(torch.from_numpy(store.read("image")))
    assert relative(store.read("clean"), truth) < 1e-5


@pytest.mark.parametrize("name", ["conditioned_recursive", "forward_adjoint_aem", "fitted_linear"])
def test_a_version_1_model_gives_the_image_it_gave(name):
    model = load_model(VERSION_1 / f"{name}.safetensors")
    image = model.reconstruct(Store(VERSION_1 / "data.zarr").read("data"))
    # bfloat16, where the processor has it, accounts for the tolerance.
    assert relative(image, np.load(VERSION_1 / "images.npz")[name]) < 0.02


def test_a_missing_chunk_is_refused_and_not_read_as_zeros(store):
    (store / "image/c/0/0/0").unlink()
    with pytest.raises(InputError, match=r"data\.zarr is damaged: chunk image/c/0/0/0"):
        Store(store)


@pytest.mark.parametrize(
    "damage", [lambda raw: raw[:-9], lambda raw: raw[:30] + b"x" + raw[31:], lambda raw: b""]
)
@pytest.mark.parametrize("file", ["data/c/0/0/0", "data/zarr.json", "zarr.json"])
def test_a_damaged_store_is_refused_by_name(store, file, damage):
    (store / file).write_bytes(damage((store / file).read_bytes()))
    with pytest.raises(InputError, match=r"data\.zarr is damaged"):
        Store(store).read("data")


def test_newer_formats_are_refused_by_name(store, tmp_path, monkeypatch):
    metadata = json.loads((store / "zarr.json").read_text())
    metadata["attributes"]["format_version"] = 2
    (store / "zarr.json").write_text(json.dumps(metadata))
    with monkeypatch.context() as patch:
        patch.setattr("opcorr.io.records.FORMAT_VERSION", 2)
        save_tensors(tmp_path / "model", {"a": torch.ones(1)}, {})
    for opener, path in ((Store, store), (load_model, tmp_path / "model")):
        with pytest.raises(InputError, match=f"{path.name} has format version 2"):
            opener(path)


@pytest.mark.parametrize(
    "damage", [lambda raw: raw[:-9], lambda raw: raw[:-1] + b"x", lambda raw: raw[:20]]
)
def test_a_damaged_model_is_refused_by_name(tmp_path, damage):
    raw = (VERSION_1 / "fitted_linear.safetensors").read_bytes()
    (tmp_path / "model.safetensors").write_bytes(damage(raw))
    with pytest.raises(InputError, match=r"model\.safetensors is damaged"):
        load_tensors(tmp_path / "model.safetensors")


def test_a_failed_write_leaves_the_old_store_and_nothing_else(store):
    before = Store(store).read("image")
    with (
        pytest.raises(OSError, match="disk"),
        write_store(store, {"image": ("batch", "depth", "lateral")}, {}) as writer,
    ):
        writer.append({"image": np.zeros((1, 2, 2))})
        raise OSError("disk full")
    np.testing.assert_array_equal(Store(store).read("image"), before)
    assert list(store.parent.iterdir()) == [store]


def test_all_zero_blocks_are_stored(tmp_path):
    with write_store(tmp_path / "a.zarr", {"image": ("batch", "depth", "lateral")}, {}) as writer:
        writer.extend({"image": np.zeros((count, 2, 2))} for count in (2, 1))
    assert Store(tmp_path / "a.zarr").read("image").tolist() == [[[0, 0], [0, 0]]] * 3
    assert len(list(tmp_path.glob("a.zarr/image/c/*/0/0"))) == 2
