"""Saved answers of a slow operator serve again only while the operator still gives them."""

import hashlib
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import opcorr
from helpers import relative
from opcorr.io.stores import Store
from opcorr.operators.external import as_operator
from opcorr.operators.remembered import Remembered
from opcorr.phantoms.balls import ellipses
from plans import run_job, small_graph

SHAPE = (12, 10)
IMAGES = np.array([ellipses(SHAPE, np.random.default_rng(seed)) for seed in range(30)], "f4")
CHEAP = (np.copy, np.copy)
PAIR = """
import numpy as np

def cheap():
    return np.copy, np.copy

def slow():
    gain = np.load("gain.npy")
    def simulate(x):
        with open("calls.txt", "a") as log:
            log.write(".")
        return gain * x
    return simulate
"""


class Simulator:
    def __init__(self, gain=2.0, noise=0.0, seed=0):
        self.gain, self.noise, self.rng, self.calls = gain, noise, np.random.default_rng(seed), 0

    def __call__(self, x):
        self.calls += 1
        return self.gain * x + self.noise * self.rng.normal(size=x.shape)


def answers(simulator, folder, images=IMAGES):
    operator = as_operator(simulator, SHAPE, like=as_operator(CHEAP, SHAPE))
    return Remembered(operator, folder)(torch.from_numpy(images)).numpy()


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def save_flat(folder, images, data):
    """As version 1 of the folder has them, with no batches."""
    folder.mkdir(parents=True, exist_ok=True)
    for x, y in zip(images, data, strict=True):
        key = hashlib.sha256(f"{x.shape}".encode() + x.tobytes()).hexdigest()[:32]
        np.savez(folder / f"{key}-1.npz", data=y, seconds=1.0)


@pytest.fixture(autouse=True)
def briefly(monkeypatch):
    monkeypatch.setattr("opcorr.training.fitting.STEPS", 10)
    monkeypatch.setattr("opcorr.training.fitting.LATER_STEPS", 3)
    monkeypatch.setattr("opcorr.training.fitting.MAX_BRANCHES", 4)
    monkeypatch.setattr("opcorr.training.validating.STEPS", 5)
    monkeypatch.setattr("opcorr.training.finishing.NOISE_LEVELS", ())


def test_an_image_with_more_noise_than_another_is_no_change(tmp_path):
    rng, images = np.random.default_rng(0), IMAGES[[0, 0, 1]]

    def simulator(x):
        return x + rng.normal(0, 0.001 if np.array_equal(x, IMAGES[0]) else 0.05, SHAPE)

    before = answers(simulator, tmp_path, images)
    assert np.array_equal(answers(simulator, tmp_path, images[2:]), before[2:])


@pytest.mark.parametrize("noise", [0, 0.01])
def test_learn_follows_its_simulator_there_and_back_within_its_budget(tmp_path, noise, monkeypatch):
    calls, kept = [], {}
    for seed, gain in enumerate([2, 2, 3, 2]):
        simulator = Simulator(gain, noise, seed)
        model = opcorr.learn(simulator, CHEAP, IMAGES, 32, cache=tmp_path)
        assert relative(model.predict(IMAGES[0]), gain * IMAGES[0]) < 0.01
        assert kept.items() <= (kept := contents(tmp_path)).items()
        calls.append(simulator.calls)
        # Later runs choose other iterates, as they would by rounding with other threads.
        monkeypatch.setattr("opcorr.training.calls.NOISE", 0.02 + 0.01 * seed)
    assert 30 <= calls[0] == calls[2] <= 32 and calls[1] == calls[3] == 2 + bool(noise)


def test_a_change_where_the_images_are_empty_is_found(tmp_path):
    images, gain = IMAGES * (np.arange(10) > 0), np.full(SHAPE, 2.0)
    opcorr.learn(Simulator(gain), CHEAP, images, 32, cache=tmp_path)
    gain[:, 0] = 5
    opcorr.learn(changed := Simulator(gain), CHEAP, images, 32, cache=tmp_path)
    assert 28 <= changed.calls <= 32


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(st.lists(st.tuples(st.integers(1, 3), st.sets(st.integers(0, 7), min_size=1)), max_size=6))
def test_any_history_gives_todays_answers(tmp_path_factory, history):
    folder = tmp_path_factory.mktemp("calls")
    for gain, picks in history:
        images, simulator = IMAGES[list(picks)], Simulator(gain)
        assert np.array_equal(answers(simulator, folder, images), gain * images)
        assert simulator.calls <= len(images) + 1  # once, to learn that it has no noise


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("gain", "noise"), [(2, 0.02), (2.4, 0.02), (2, 0.002)])
def test_noise_is_no_change_but_another_gain_or_less_noise_is(tmp_path, gain, noise, seed):
    before = answers(Simulator(2, 0.02, seed), tmp_path, IMAGES[:6])
    after = answers(simulator := Simulator(gain, noise, 100 + seed), tmp_path, IMAGES[:6])
    if (gain, noise) == (2, 0.02):
        assert np.array_equal(before, after) and simulator.calls == 2
    else:
        assert np.std(after - gain * IMAGES[:6]) == pytest.approx(noise, rel=0.1)


def test_a_flat_folder_serves_and_a_users_files_do_not_count(tmp_path):
    save_flat(tmp_path, IMAGES, 2 * IMAGES)
    np.savez(tmp_path / "scan-1.npz", data=IMAGES)
    with pytest.raises(opcorr.InputError, match=" 30 earlier call"):
        answers(lambda x: 1 / 0, tmp_path)
    assert np.array_equal(answers(simulator := Simulator(), tmp_path), 2 * IMAGES)
    assert simulator.calls == 1


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Makes a job again, as after --forcerun calibrate. Gives its gain and the calls it made."""
    monkeypatch.chdir(tmp_path)
    (source := tmp_path / f"pair_of_{tmp_path.name}.py").write_text(PAIR)
    pair = {"pair": "custom", "approximate": f"{source}:cheap", "accurate": f"{source}:slow"}
    graph = small_graph(
        operators=pair | {"image_shape": list(SHAPE)},
        data={"sets": {"balls": {"kind": "ellipses", "train": 30}}},
        training={"accurate_calls": 32},
    )

    def forced(gain, *job):
        np.save("gain.npy", gain)
        Path("calls.txt").write_text("")
        for made in [*tmp_path.glob("results/*/seed-0"), *tmp_path.glob("results/*/*.zarr")]:
            shutil.rmtree(made)
        store = Store(run_job(getattr(graph, job[0])(0, "balls", *job[1:]), tmp_path))
        assert relative(store.read("clean"), gain * store.read("image")) < 1e-6
        return len(Path("calls.txt").read_text()), store

    return forced


def test_a_forced_run_pays_only_for_a_changed_simulator(run):
    calls = [run(gain, "calls", "surrogate", 0)[0] for gain in (2, 2, 3, 2)]
    assert calls[2] <= calls[0] <= 32 and calls[1] == calls[3] == 4  # one for each batch in use


def test_a_run_takes_over_the_calls_under_an_old_fingerprint(run, tmp_path):
    paid, store = run(2, "simulate", "test")
    shutil.rmtree(calls := next(tmp_path.glob("results/*/calls")))
    for name, gain in (("a" * 20, 7), ("b" * 20, 2), ("c" * 20, 7)):
        save_flat(calls / name, store.read("image"), gain * store.read("image"))
    (calls / "latest").write_text("b" * 20)
    assert (paid, run(2, "simulate", "test")[0]) == (4, 1)


def test_answers_serve_in_another_layout_of_the_data(tmp_path):
    answers(Simulator(), tmp_path)
    flat, simulator = (120,), Simulator()
    operator = as_operator(simulator, SHAPE, flat, like=as_operator(CHEAP, SHAPE, flat))
    found = Remembered(operator, tmp_path)(torch.tensor(IMAGES))
    assert np.array_equal(found, 2 * IMAGES.reshape(len(IMAGES), -1)) and simulator.calls == 1


def test_an_answer_that_was_cut_short_is_asked_for_again(tmp_path):
    answers(Simulator(), tmp_path)
    damaged = min(tmp_path.rglob("*.npz"))
    damaged.write_bytes(damaged.read_bytes()[:100])
    assert np.array_equal(answers(simulator := Simulator(), tmp_path), 2 * IMAGES)
    assert simulator.calls == 2


def test_a_cache_must_be_a_folder(tmp_path):
    (file := tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(opcorr.InputError, match="not a folder"):
        opcorr.learn(Simulator(), CHEAP, IMAGES, calls=16, cache=file)
