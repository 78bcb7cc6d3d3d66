"""Data sets in which each image has a medium of its own, and the models that they train."""

import numpy as np
import pytest
import torch
from scipy.io import savemat

from helpers import relative
from opcorr import Acoustics, InputError, load_model
from opcorr.acoustics.geometry.media import layered_medium, ranges_of, traits_outside
from opcorr.acoustics.geometry.medium import Medium
from opcorr.config.loading import load_config
from opcorr.evaluation import figures
from opcorr.evaluation.results import Result
from opcorr.io.stores import Store
from opcorr.io.tensor_files import load_tensors, under
from opcorr.phantoms.media import read_parameter
from opcorr.plan import preflight
from plans import run_job, small_graph, summary_of

pytestmark = pytest.mark.xdist_group("media")  # some share one run

SPLITS = ("train", "validation", "test")
METHODS = ["accurate", "uncorrected", "travel_time", "travel_time_aem", "medium_recursive"]
METHODS += ["medium_recursive_plus_accurate", "fitted_linear", "forward_recursive"]


def with_media(*layers, **media):
    media = {"train": 3, "validation": 2, "test": 2} | media
    settings = {
        "geometry": {"depth": 16, "lateral": 14, "samples": 16, "sound_speed": 1540},
        "data": {"sets": {"balls": {"train": 12, "media": media}}},
        "training": {"initial_steps": 4, "steps": 2, "trajectories": 6, "batch_size": 2},
        "solver": {"steps": 40, "lambdas": [1e-3], "accurate_calls": 6},
        "aem": {"rank": 8},
        "evaluation": {"curve_points": 2},
    }
    return small_graph(settings, *layers)


def grid_of(media, index):
    maps = {name: media.read(name)[index] for name in ("sound_speed", "density")}
    return Acoustics((16, 14), 16, assumed_speed=1540, **maps)


@pytest.fixture(scope="module")
def patients(tmp_path_factory):
    root = tmp_path_factory.mktemp("patients")
    graph = with_media({"methods": METHODS, "data": {"finer": 2}})
    return graph, root, summary_of(graph, root)


@pytest.mark.slow
def test_seeing_the_medium_helps_and_needs_no_accurate_call(patients):
    table = patients[2]
    error, calls = table["rel_l2"], table["accurate_calls_per_image"]
    assert (table["status"] == "ok").all()
    assert error["medium_recursive"] < error["travel_time"] < error["uncorrected"]
    assert calls["medium_recursive"] == calls["travel_time"] == calls["travel_time_aem"] == 0
    assert calls["medium_recursive_plus_accurate"] == 5
    assert calls["fitted_linear"] > 16  # it is fitted to each medium
    assert (table["seconds_per_image"] > table["setup_seconds"]).all()
    assert table["setup_seconds"].min() > 0


@pytest.mark.slow
def test_speeds_are_compared_where_the_better_method_first_matches_the_other(patients):
    graph, root, table = patients

    def seconds(method, level):
        scores, times = (
            Store(root / stage(0, "balls", method, "balls", "balls").output)
            for stage in (graph.evaluate, graph.timing)
        )
        errors = scores.read("error_by_step").mean(0)
        spared = len(errors) - 1 - np.flatnonzero(errors <= level + 1e-6)[0]
        return times.read("seconds")[0] - spared * times.read("step")[0]

    for method in ("uncorrected", "medium_recursive"):
        level = table.loc[[method, "accurate"], "rel_l2"].max()
        ratio = seconds("accurate", level) / seconds(method, level)
        assert table.loc[method, "speed_up"] == pytest.approx(ratio, 1e-3)
    matched = table["accurate_seconds_to_match"]
    assert matched["uncorrected"] < 0.5 * table.loc["accurate", "seconds_per_image"]
    refined = table.loc["medium_recursive_plus_accurate"]
    assert refined["seconds_to_match"] == refined["seconds_per_image"]


@pytest.mark.slow
def test_no_curve_is_drawn_twice_and_each_time_line_ends_at_its_row(patients):
    graph, root, table = patients
    stages = (graph.evaluate, graph.timing)
    results = {
        method: Result(
            *(Store(root / s(0, "balls", method, "balls", "balls").output) for s in stages)
        )
        for method in ("accurate", "medium_recursive_plus_accurate", "medium_recursive")
    }
    drawn = [line.get_label().split()[0] for line in figures.convergence(results).axes[0].lines]
    assert drawn == ["accurate", "medium_recursive"]
    *_, line, dot = figures.error_against_time(results).axes[0].lines
    row = table.loc["medium_recursive", ["seconds_per_image", "rel_l2"]].to_numpy(float)
    for shown in (line, dot):
        np.testing.assert_allclose(shown.get_xydata()[-1], row, rtol=1e-4)


@pytest.mark.slow
def test_the_splits_share_no_medium(patients):
    graph, root, _ = patients
    speeds = [Store(root / graph.media(0, "balls", s).output).read("sound_speed") for s in SPLITS]
    assert len(np.unique(np.concatenate(speeds), axis=0)) == 7


@pytest.mark.slow
def test_data_come_from_the_finer_grid_and_iterates_know_their_medium(patients):
    graph, root, _ = patients
    media = Store(root / graph.media(0, "balls", "train").output)
    data = Store(root / graph.simulate(0, "balls", "train").output)
    assert data.read("medium").tolist() == [0] * 4 + [1] * 4 + [2] * 4
    grid, x = grid_of(media, 2), torch.from_numpy(data.read("image", 11, 12))
    clean = data.read("clean", 11, 12)
    assert relative(clean, grid.finer(2)(x)) < 0.005 < 0.02 < relative(clean, grid.stepper()(x))
    iterates = Store(root / graph.iterates(0, "balls", "medium", 1).output)
    assert len(set(iterates.read("medium"))) > 1
    for index, x, exact in zip(
        *map(iterates.read, ("medium", "iterate", "iterate_data")), strict=True
    ):
        assert relative(exact, grid_of(media, index).stepper()(torch.from_numpy(x))) < 0.01


@pytest.mark.parametrize("method", ["medium_recursive", "travel_time_aem", "forward_recursive"])
@pytest.mark.slow
def test_an_exported_model_works_in_the_medium_that_it_is_given(patients, method):
    graph, root, _ = patients
    grid = grid_of(Store(root / graph.media(0, "balls", "test").output), 1)
    model = load_model(run_job(graph.export("balls", method), root), acoustics=grid)
    model.accurate = None
    y = Store(root / graph.simulate(0, "balls", "test").output).read("data", 2)
    scored = Store(root / graph.evaluate(0, "balls", method, "balls", "balls").output)
    assert relative(model.reconstruct(y, rescale=False), scored.read("reconstruction", 2)) < 0.02


@pytest.mark.slow
def test_only_the_medium_correction_moves_to_another_grid(patients):
    graph, root, _ = patients
    with pytest.raises(InputError, match="trained for another grid"):
        load_model(run_job(graph.export("balls", "travel_time_aem"), root), acoustics=Acoustics())
    with pytest.raises(InputError, match="trained for one medium"):
        load_model("balls", acoustics=Acoustics())
    source = run_job(graph.export("balls", "medium_recursive"), root)
    larger = with_media(
        {"name": "larger", "geometry": {"depth": 18}},
        {"training": {"start_from": str(source), "initial_steps": 0}},
    )
    carried = under(
        "weights", load_tensors(run_job(larger.train(0, "balls", "medium", 0), root))[0]
    )
    for name, weights in under("weights", load_tensors(source)[0]).items():
        assert torch.equal(carried[name], weights.float()) and weights.any()
    with pytest.raises(InputError, match=r"training\.start_from: .* has other networks"):
        run_job(larger.train(0, "balls", "forward", 0), root)


def test_a_folder_of_maps_is_split_by_file(tmp_path):
    folder = tmp_path / "my 'media' $HOME"
    folder.mkdir()
    speeds = [np.full((16, 14), 1500.0 + index) for index in range(7)]
    for index, speed in enumerate(speeds[:5]):
        np.savez(folder / f"{index}.npz", sound_speed=speed, density=speed - 500)
    savemat(folder / "5.mat", {"medium": {"sound_speed": speeds[5], "density": 1005.0}})
    for name in ("6.npy", "copy.npy"):
        np.save(folder / name, speeds[6])
    graph = with_media(path=str(folder), train=9)
    preflight.check(graph.config)
    stores = [Store(run_job(graph.media(0, "balls", split), tmp_path)) for split in SPLITS]
    found = [
        pair
        for s in stores
        for pair in zip(*(s.read(n)[:, 0, 0] for n in sorted(s.arrays)), strict=True)
    ]
    assert sorted(found) == sorted([(1000 + n, 1500 + n) for n in range(6)] + [(1000, 1506)])


@pytest.mark.parametrize(
    ("maps", "message"),
    [
        ([np.full((16, 14), 1500.0)] * 3, "1 distinct file"),
        ([np.full((5, 5), 1500.0 + n) for n in range(3)], r"0\.npy.*\(5, 5\)"),
    ],
)
def test_bad_maps_are_refused_before_any_job(tmp_path, maps, message):
    for index, values in enumerate(maps):
        np.save(tmp_path / f"{index}.npy", values)
    with pytest.raises(InputError, match=rf"media\.path.*{message}"):
        preflight.check(with_media(path=str(tmp_path)).config)


def test_a_later_bad_map_is_named_by_its_job(tmp_path):
    for index, speed in enumerate((1500.0, 1510.0, np.nan)):
        np.save(tmp_path / f"{index}.npy", np.full((16, 14), speed))
    with pytest.raises(InputError, match=r"2\.npy"):
        for split in SPLITS:
            run_job(with_media(path=str(tmp_path / "*.npy")).media(0, "balls", split), tmp_path)


FACTORIES = """
import numpy as np

def accurate(shape, medium=1.0, finer=1):
    return np.eye(shape[0] * shape[1]) * medium * finer

def cheap(shape):
    return np.eye(shape[0] * shape[1])
"""


def test_a_users_factory_gets_each_items_parameter(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "by_item.py").write_text(FACTORIES)
    for index in range(7):
        np.save(f"gain{index}.npy", [1.0 + index])
    pair = {"pair": "custom", "accurate": "by_item:accurate", "approximate": "by_item:cheap"}
    settings = {"operators": pair | {"data_shape": [16, 14]}, "data": {"finer": 3}}
    settings["geometry"] = {"sound_speed": 1500}
    graph = with_media(settings, path="gain*.npy")
    data = Store(run_job(graph.simulate(0, "balls", "train"), tmp_path))
    gains = Store(tmp_path / graph.media(0, "balls", "train").output).read("medium")
    expected = 3 * gains[data.read("medium"), None] * data.read("image")
    assert len(np.unique(gains)) == 3 and relative(data.read("clean"), expected) < 0.005
    unaware = {"name": "unaware", "operators": {"accurate": "by_item:cheap"}}
    graph = with_media(settings, unaware, path="gain*.npy")
    with pytest.raises(InputError, match="no parameter `medium`"):
        run_job(graph.simulate(0, "balls", "train"), tmp_path)


@pytest.mark.parametrize("shape", [(), (1,), (1, 3), (2, 1, 3)])
def test_a_parameter_keeps_its_files_shape(tmp_path, shape):
    np.save(tmp_path / "a.npy", values := np.random.default_rng(0).random(shape))
    read = read_parameter(tmp_path / "a.npy")["medium"]
    assert read.shape == shape and read == pytest.approx(values)


def test_a_parameter_is_read_past_a_tables_notes(tmp_path):
    (tmp_path / "a.csv").write_text("temperature,37\n\n7,2,3\n4,5,6\n")
    assert read_parameter(tmp_path / "a.csv")["medium"].tolist() == [[7, 2, 3], [4, 5, 6]]


MEDIA = {"data": {"sets": {"balls": {"media": {}}}}}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (MEDIA | {"methods": ["fitted_aem"]}, "a fit for every training medium"),
        (MEDIA | {"operators": {"accurate": "block"}}, "only in one uniform medium"),
        (MEDIA | {"operators": {"pair": "downsampling"}}, "pair has no media"),
        ({"methods": ["medium_recursive"], "geometry": {"arc": [0.01, 0, 90]}}, "needs a line"),
        ({"data": {"finer": 2}, "operators": {"pair": "downsampling"}}, "no finer grid"),
    ],
)
def test_settings_that_cannot_work_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        load_config(settings)


def test_new_layers_are_familiar_at_any_size_and_bone_is_not():
    rng = np.random.default_rng(0)
    ranges = ranges_of(layered_medium((64, 64), rng) for _ in range(100))
    assert not any(
        traits_outside(Medium(**layered_medium((n, n), rng)), ranges) for n in range(40, 140, 5)
    )
    maps = layered_medium((64, 64), rng)
    maps["sound_speed"][30:36, 30:36] = 2800
    assert "a sound speed of 2800" in traits_outside(Medium(**maps), ranges)[0]
    speckle = Medium(rng.uniform(1450, 1600, (64, 64)))
    assert "sum of reflections" in traits_outside(speckle, ranges)[0]
