"""The stages, run in this process on small problems."""

import shutil
from unittest.mock import patch

import nibabel
import numpy as np
import pytest
import torch
import xarray
from PIL import Image

from helpers import REPOSITORY, relative
from opcorr import InputError, load_model
from opcorr.config.registry import METHODS
from opcorr.evaluation.results import Result
from opcorr.io.stores import Store
from opcorr.io.tensor_files import load_tensors
from opcorr.phantoms.balls import ball
from opcorr.phantoms.vessels import vessel_image
from opcorr.solvers.descent import Descent
from opcorr.training.trainer import Trainer
from plans import needs, run_job, small_graph, summary_of

pytestmark = pytest.mark.xdist_group("stages")  # some share one run

SPLITS = ("train", "validation", "test")
# Refinement and priors are the same for all, so one method with each stands for the rest.
ACOUSTIC = [name for name, recipe in METHODS.items() if recipe.base != "calibrated"]
EVERY = [name for name in ACOUSTIC if not (METHODS[name].refined or METHODS[name].prior)]
EVERY += ["conditioned_recursive_plus_accurate", "uncorrected_prior"]


@pytest.fixture(scope="module")
def every_method(tmp_path_factory):
    root = tmp_path_factory.mktemp("every_method")
    graph = small_graph(
        methods=EVERY,
        geometry={"depth": 20, "lateral": 18, "samples": 22, "medium": "tissue"},
        transfer=[{"trained_on": "vessels", "dataset": "balls", "method": "aem"}],
    )
    briefly = {"STEPS": 20, "LATER_STEPS": 5, "KERNEL_STEPS": 20, "MAX_BRANCHES": 4}
    with patch.multiple("opcorr.training.fitting", **briefly):
        return graph, root, summary_of(graph, root)


def test_every_method_runs_in_a_heterogeneous_medium(every_method):
    _, _, table = every_method
    assert set(table.index) == set(EVERY)
    assert (table["status"] == "ok").all()
    error = table["rel_l2"]
    assert error["accurate"] == pytest.approx(error["accurate_matrix"])
    assert error["accurate"] < error["fitted_linear"] < error["uncorrected"]
    assert table.loc["aem", ["trained_on", "tuned_on"]].to_numpy().tolist() == [
        ["balls", "balls"],
        ["vessels", "vessels"],
        ["vessels", "balls"],
    ]


def test_curves_go_on_past_the_stop_except_in_a_transfer(every_method):
    graph, root, _ = every_method
    home, transfer = (
        Result(Store(root / graph.evaluate(0, "balls", "aem", origin, origin).output)).found
        for origin in ("balls", "vessels")
    )
    assert home.curve_steps[-1] == graph.config.solver.steps
    assert transfer.curve_steps[-1] == transfer.chosen.steps


def test_only_the_methods_that_say_so_call_the_accurate_operator(every_method):
    graph, root, table = every_method
    calling = set(table.index[table["accurate_calls_per_image"] > 0])
    assert calling == {name for name in EVERY if "accurate" in name}
    y = Store(run_job(graph.simulate(0, "balls", "test"), root)).read("data")
    for job in graph.targets():
        if job.stage == "export":
            model = load_model(run_job(job, root))
            model.accurate = None
            scored = graph.evaluate(0, "balls", job.wildcards["method"], "balls", "balls")
            stored = Store(root / scored.output).read("reconstruction")
            assert relative(model.reconstruct(y, rescale=False), stored) < 0.02


def test_each_row_says_what_aids_it(every_method):
    graph, root, table = every_method
    aided = {name for name in EVERY if METHODS[name].recursive and "unaided" not in name}
    aided -= {name for name in EVERY if METHODS[name].from_calls}
    assert set(table["aids"].dropna().index) == aided
    assert table.loc["forward_recursive", "aids"] == "accurate iterates, a drift filter"
    own = Store(root / graph.iterates(0, "balls", "unaided", 1).output)
    assert len(own) == graph.config.training.trajectories and own.read("usable").all()


@pytest.mark.parametrize("method", ["forward_adjoint_recursive", "forward_adjoint_unaided"])
def test_only_the_aided_networks_get_a_mask(tmp_path, method):
    graph = small_graph(
        methods=[method], network={"architecture": "fast"}, training={"horizons": []}
    )
    tensors, record = load_tensors(
        run_job(graph.train(0, "balls", METHODS[method].family, 0), tmp_path)
    )
    is_aided = "unaided" not in method
    assert ("weights/band" in tensors, record["aids"]) == (is_aided, ["a Fourier mask"] * is_aided)


@pytest.mark.parametrize(
    ("solver", "flagged"),
    [
        ({"lambdas": [1e-5, 1e-3, 1e-1], "steps": 3}, {"λ", "steps"}),
        ({"lambdas": [1e-7, 1e-2, 1e1], "steps": 300}, set()),
    ],
)
def test_a_value_at_the_limit_of_its_search_is_flagged(tmp_path, solver, flagged):
    job = small_graph(solver=solver).tune(0, "balls", "uncorrected", "balls")
    assert set(Store(run_job(job, tmp_path)).record["chosen"]["at_limit"]) == flagged


def test_the_bound_holds_along_every_trajectory(every_method):
    graph, root, _ = every_method
    best = {}
    for job in graph.summary().inputs["results"]:
        result = Store(root / job.output)
        alignment, bound = result.read("variational_alignment"), result.read("alignment_bound")
        assert not (alignment < bound - 1e-4).any()
        best[job.wildcards["method"]] = np.nanmax(bound)
    # Below zero it says nothing, so some methods must come near enough to A for it to bite.
    assert best["accurate"] == pytest.approx(1, abs=1e-3)
    assert 0.4 < best["fitted_local"] < 1 and 0.3 < best["medium_recursive"] < 1


def test_xarray_opens_the_stores(every_method):
    graph, root, _ = every_method
    data = xarray.open_zarr(root / graph.simulate(0, "balls", "test").output)
    assert data["data"].dims == ("batch", "time", "sensor")
    assert data.attrs["format_version"] == 1
    assert data.attrs["settings"]["noise"] == 0.01
    sigma = (data["data"] - data["clean"]).std(["time", "sensor"]) / data["clean"].max(
        ["time", "sensor"]
    )
    assert sigma.to_numpy() == pytest.approx(0.01, rel=0.15)


@pytest.mark.parametrize("has_unknowns", [False, True])
def test_test_images_reach_only_the_evaluation(has_unknowns):
    def splits_behind(job):
        return {job.wildcards.get("split")}.union(*map(splits_behind, needs(job)))

    graph = small_graph(methods=ACOUSTIC)
    if has_unknowns:
        factory = f"{REPOSITORY / 'tests' / 'misaligned.py'}:frames"
        operators = {"pair": "custom", "accurate": factory, "approximate": factory}
        operators["unknowns"] = {"shifts": {"value": 0, "spread": 1}}
        graph = small_graph(methods=[n for n in METHODS if n not in ACOUSTIC], operators=operators)
    for job in graph.jobs:
        if job.stage in (
            "aem",
            "train",
            "iterates",
            "linearity",
            "unknowns",
            "calls",
            "surrogate",
            "tune",
            "export",
        ):
            assert "test" not in splits_behind(job)


def test_only_forward_adjoint_iterates_leave_the_range_of_the_cheap_adjoint(tmp_path):
    graph = small_graph(operators={"pair": "downsampling"}, training={"initial_steps": 60})
    y = torch.from_numpy(Store(run_job(graph.simulate(0, "balls", "test"), tmp_path)).read("data"))
    outside = {}
    for name in ("forward_recursive", "forward_adjoint_recursive"):
        model = load_model(run_job(graph.export("balls", name), tmp_path))
        states = list(Descent().iterate(model.method, y, model.start(y), 0.0, 30))
        assert not torch.equal(states[0].x, states[-1].x)
        outside[name] = max(float(state.x[:, :, 1::2].max()) for state in states)
    assert outside["forward_recursive"] == 0
    assert outside["forward_adjoint_recursive"] > 0.2


@pytest.mark.parametrize("medium", ["given", "flat_tissue"])
def test_fitted_linear_closes_the_gap(tmp_path, medium):
    graph = small_graph(
        methods=["accurate", "uncorrected", "fitted_linear"],
        geometry={"medium": medium},
        solver={"steps": 100},
    )
    assert summary_of(graph, tmp_path).loc["fitted_linear", "gap_closed"] >= 0.98


@pytest.mark.slow
def test_a_diverged_method_is_reported_and_stops_nothing(tmp_path, monkeypatch):
    step = Trainer.step

    def ruinous(trainer, batch, index):
        losses = step(trainer, batch, index)
        trainer.method.fourier.blocks.data.fill_(torch.nan)
        return losses

    monkeypatch.setattr(Trainer, "step", ruinous)
    graph = small_graph(methods=["uncorrected", "forward_adjoint_recursive"])
    table = summary_of(graph, tmp_path)
    assert table["status"].tolist() == ["ok", "diverged"]
    assert table["rel_l2"].isna().tolist() == [False, True]
    assert "<td>diverged</td>" in run_job(graph.report(), tmp_path).read_text()


@pytest.mark.parametrize("count", [2, 5])
def test_results_do_not_depend_on_the_shard_count(tmp_path, count):
    graph = small_graph(
        data={"sets": {"balls": {"train": 150, "test": 20}}}, training={"trajectories": 40}
    )
    jobs = [graph.simulate(0, "balls", "train"), graph.iterates(0, "balls", "conditioned", 1)]
    for job in [*jobs, graph.evaluate(0, "balls", "uncorrected", "balls", "balls")]:
        whole = Store(run_job(job, tmp_path))
        expected = {name: whole.read(name) for name in whole.arrays}
        shutil.rmtree(whole.path)
        joined = Store(run_job(job, tmp_path, graph.shards(job, count)))
        for name, values in expected.items():
            np.testing.assert_array_equal(joined.read(name), values)
            assert joined.arrays[name].chunks == whole.arrays[name].chunks


def test_seeds_are_summarised_together(tmp_path):
    graph = small_graph(methods=["uncorrected"], extra_seeds=[7])
    errors = summary_of(graph, tmp_path)["rel_l2"]
    row = np.genfromtxt(run_job(graph.seeds(), tmp_path), delimiter=",", names=True)
    assert errors.nunique() == row["seeds"] == 2
    assert row["rel_l2_mean"] == pytest.approx(errors.mean(), 1e-4)


def test_training_carries_the_optimiser_into_the_next_round(tmp_path):
    tensors, _ = load_tensors(run_job(small_graph().train(0, "balls", "forward", 1), tmp_path))
    assert tensors["adam/0/step"] == 30
    assert tensors["history"][:, 0].tolist() == [0] * 20 + [1] * 10


def test_an_input_from_other_settings_is_refused(tmp_path):
    run_job(small_graph().simulate(0, "balls", "train"), tmp_path)
    with pytest.raises(InputError, match="made with other settings"):
        run_job(small_graph(data={"noise": 0.5}).aem(0, "balls", "aem"), tmp_path)


def test_balls_are_as_specified():
    rng = np.random.default_rng(0)
    images = np.array([ball((64, 64), rng) for _ in range(300)])
    peaks, areas = images.max(axis=(1, 2)), (images > 0).sum(axis=(1, 2))
    centres = (images > 0).sum(axis=2) @ np.arange(64) / areas
    assert 0.75 <= peaks.min() < 0.76 and 0.99 < peaks.max() <= 1
    assert areas.mean() == pytest.approx(36 * np.pi, abs=1)
    assert 6.8 < centres.min() < 8 and 55 < centres.max() < 56.2


def test_vessels_are_scaled_varied_and_turned(tmp_path):
    rng = np.random.default_rng(0)
    images = np.array([vessel_image((64, 48), rng) for _ in range(40)])
    assert (images.max(axis=(1, 2)) == 1).all() and images.min() == 0
    assert images.mean(axis=(1, 2)).max() > 4 * images.mean(axis=(1, 2)).min()
    graph = small_graph(datasets=["vessels"])
    train, test = (
        Store(run_job(graph.phantoms(0, "vessels", s), tmp_path)).read("image")
        for s in ("train", "test")
    )
    assert len(train) == 64
    np.testing.assert_array_equal(train[1], np.rot90(train[0]))
    assert not any(np.array_equal(a, b) for a in train for b in test)


def test_no_source_image_feeds_two_splits(tmp_path):
    folder = tmp_path / "my 'images' $HOME"
    folder.mkdir()
    for source in range(8):
        image = np.zeros((96, 96), np.uint8)
        image[np.arange(96) % 48 < 2 * (source + 2)] = 255  # the band's height names the source
        for copy in ("a", "b"):
            Image.fromarray(image).save(folder / f"{source}{copy}.png")
    graph = small_graph(
        datasets=["mine"], data={"sets": {"mine": {"path": str(folder), "shrink": 2}}}
    )
    tiles = [Store(run_job(graph.phantoms(0, "mine", s), tmp_path)).read("image") for s in SPLITS]
    sources = [set(split[:, :, 0].sum(axis=1).round()) for split in tiles]
    assert sum(map(len, tiles)) == 8 * 4
    assert sum(map(len, sources)) == len(set.union(*sources)) == 8


@pytest.mark.parametrize(("shrink", "rows"), [(None, 12), (1, 6), (2, 3)])
def test_a_set_of_ct_images_is_brought_to_the_runs_pixels(tmp_path, shrink, rows):
    """Each has a band of water 1.2 mm high, on pixels of 0.4 x 0.2 mm."""
    for source in range(3):
        scan = np.full((64, 32), -1000, np.int16)
        scan[:, :3] = source
        image = nibabel.Nifti1Image(scan, np.diag([0.2, 0.4, 1, 1]))
        image.to_filename(tmp_path / f"{source}.nii.gz")
    mine = {"kind": "images", "path": str(tmp_path / "*.nii.gz"), "shrink": shrink}
    graph = small_graph(datasets=["mine"], data={"sets": {"mine": mine}})
    tiles = Store(run_job(graph.phantoms(0, "mine", "test"), tmp_path)).read("image")
    assert tiles[0, :, 0].sum() == pytest.approx(rows, rel=0.02)


@pytest.mark.slow
def test_training_from_measurements_alone(tmp_path):
    simulated = Store(run_job(small_graph().simulate(0, "balls", "train"), tmp_path / "source"))
    np.save(tmp_path / "scans.npy", 1e4 * simulated.read("data").transpose(0, 2, 1))
    scans = {
        "kind": "measurements",
        "path": str(tmp_path / "scans.npy"),
        "axes": "frame,sensor,time",
    }
    graph = small_graph(
        datasets=["scans"],
        methods=["uncorrected", "conditioned_recursive"],
        data={"sets": {"scans": scans}},
        training={"initial_steps": 100, "steps": 100, "horizons": [30]},
        solver={"steps": 40},
    )
    table = summary_of(graph, tmp_path / "run")
    assert set(table["truth"]) == {"accurate reconstruction"}
    assert table.loc["conditioned_recursive", "rel_l2"] < 0.8 * table.loc["uncorrected", "rel_l2"]
