"""Which jobs an edit makes stale, for every key. test_workflow.py checks that Snakemake agrees."""

import hashlib
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from opcorr.config.loading import all_keys
from opcorr.config.settings import Config, DataSet
from opcorr.plan import fingerprints
from opcorr.plan.files import named_scans
from opcorr.stages.task import Task
from plans import small_graph, spec_of

BASE = {"methods": ["uncorrected", "aem", "forward_recursive", "fitted_then_accurate"]}
TIMES = {"timing", "figures", "summary", "seeds"}
SCORES = TIMES | {"evaluate", "claims"}
TUNING = SCORES | {"tune", "export"}
ROUNDS = TUNING | {"train", "iterates"}
DATA = ROUNDS | {"simulate", "aem"}
OPERATORS = DATA | {"calibrate", "fit"}
IMAGES = DATA | {"phantoms"}
CUSTOM = {"operators": {"pair": "custom", "accurate": "a.npy", "approximate": "a.npy"}}
CALIBRATED = TUNING | {"calibrate", "simulate", "unknowns"}
UNKNOWNS = {
    "methods": ["calibrated"],
    "operators": CUSTOM["operators"]
    | {"approximate": "a.py:shifted", "unknowns": {"shift": {"value": 0, "spread": 1}}},
}
OFF_LINE, NO_FIT = OPERATORS - {"fit"}, {"methods": BASE["methods"][:-1]}
RING = NO_FIT | {"geometry": {"arc": [0.003, 0, 360]}}
PICTURES = {"data": {"sets": {"balls": {"kind": "images", "path": "a.npy"}}}}
SCANS = {"data": {"sets": {"balls": {"kind": "measurements", "path": "a.npy"}}}}

# key: (new value, the rules that rerun besides settings and report, settings it needs to matter)
EDITS = {
    "name": ("other", set()),
    "seed": (1, IMAGES),
    "extra_seeds": ([1], IMAGES - {"figures", "export", "claims"}),
    "device": ("cuda", None),
    "datasets": (["balls", "vessels"], IMAGES),
    "scans": (["a.npy"], {"reconstruct"}),
    "instruments": (
        {"probe": {"path": "a.npy", "phase": 90}},
        {"instrument", "reconstruct"},
        {"instruments": {"probe": "a.npy"}, "scans": [{"path": "a.npy", "instrument": "probe"}]},
    ),
    "priors": (
        {"probe": {"path": "a.npy", "images": "b.npy"}},
        {"scanner_prior", "reconstruct"},
        {"priors": {"probe": "a.npy"}, "scans": [{"path": "a.npy", "prior": "probe"}]},
    ),
    "methods": ([*BASE["methods"], "accurate"], SCORES | {"tune"}),
    "transfer": (
        [{"trained_on": "vessels", "dataset": "balls", "method": "aem"}],
        IMAGES - {"train", "iterates", "figures", "export"},
    ),
    "overrides": ([{"method": "uncorrected", "solver": {"steps": 3}}], SCORES | {"tune"}),
    "geometry.depth": (20, OPERATORS | IMAGES),
    "geometry.elevation": (8, IMAGES | {"calibrate"}, {"methods": ["aem", "forward_recursive"]}),
    "geometry.lateral": (20, OPERATORS | IMAGES),
    "geometry.samples": (20, OPERATORS),
    "geometry.dx": (2e-4, OPERATORS),
    "geometry.dt": (5e-8, OPERATORS),
    "geometry.sound_speed": (1540, OPERATORS),
    "geometry.density": (1100, OPERATORS),
    "geometry.medium": ("tissue", OPERATORS),
    "geometry.arc": ([0.003, 0, 360], OFF_LINE, NO_FIT),
    "geometry.sensors": (9, OFF_LINE, RING),
    "geometry.detectors": ("a.npy", OFF_LINE, NO_FIT),
    "geometry.centre": ([0, 1e-4], OFF_LINE, RING),
    "operators.pair": ("downsampling", OPERATORS),
    "operators.accurate": ("stepper", OPERATORS),
    "operators.approximate": ("b.npy", OPERATORS, CUSTOM),
    "operators.max_angle": (45, OPERATORS),
    "operators.image_shape": ([3, 3], OPERATORS | IMAGES, CUSTOM),
    "operators.data_shape": ([2, 2], OPERATORS, CUSTOM),
    "operators.bounds": ([0, 2], OPERATORS, CUSTOM),
    "operators.options": ({"angles": 3}, OPERATORS, CUSTOM),
    "operators.unknowns": ({"shift": {"value": 0, "spread": 2}}, CALIBRATED, UNKNOWNS),
    "operators.matrix_limit_mb": (0, OPERATORS, {"operators": {"accurate": "stepper"}}),
    "data.noise": (0.02, DATA),
    "data.finer": (2, DATA),
    "data.sets": ({"vessels": {"train": 9}}, set()),
    "data.sets.balls.kind": ("vessels", IMAGES),
    "data.sets.balls.train": (9, IMAGES),
    "data.sets.balls.validation": (9, TUNING | {"phantoms", "simulate"}),
    "data.sets.balls.test": (9, SCORES | {"phantoms", "simulate"}),
    "data.sets.balls.turn": (True, IMAGES),
    "data.sets.balls.path": ("b.npy", IMAGES, PICTURES),
    "data.sets.balls.shrink": (2, IMAGES, PICTURES),
    "data.sets.balls.min_mean": (0.2, IMAGES, PICTURES),
    "data.sets.balls.invert": (True, IMAGES, PICTURES),
    "data.sets.balls.volumes": (True, IMAGES, PICTURES),
    "data.sets.balls.variable": ("p", IMAGES, PICTURES),
    "data.sets.balls.axes": ("sensor,time", DATA, SCANS),
    "data.sets.balls.dt": (1e-8, DATA, SCANS),
    "data.sets.balls.t0": (1e-7, DATA, SCANS),
    "data.sets.balls.reference_lambda": (0.1, TUNING | {"simulate"}, SCANS),
    "data.sets.balls.media": ({}, DATA | {"media"}),
    "network.architecture": ("paper", ROUNDS),
    "network.channels": ([4], ROUNDS),
    "network.patch": (2, ROUNDS),
    "network.recovery_steps": ([3], ROUNDS, {"methods": ["forward_adjoint_recursive"]}),
    "network.linear_adjoint": (False, ROUNDS, {"methods": ["forward_adjoint_recursive"]}),
    "network.band_limit": (False, ROUNDS, {"methods": ["forward_adjoint_recursive"]}),
    "network.fourier_layer": (False, ROUNDS, {"methods": ["conditioned_recursive"]}),
    "training.horizons": ([5], ROUNDS),
    "training.accurate_calls": (64, TUNING | {"calls", "surrogate"}, {"methods": ["surrogate"]}),
    "training.calibration_scans": (2, TUNING | {"unknowns"}, UNKNOWNS),
    "training.prior_effort": (2, SCORES | {"prior", "export"}, {"methods": ["aem", "aem_prior"]}),
    "training.start_from": ("balls", ROUNDS),
    "training.initial_steps": (5, ROUNDS),
    "training.steps": (5, ROUNDS - {"iterates"}),
    "training.batch_size": (5, ROUNDS),
    "training.optimiser": ("adam", ROUNDS),
    "training.learning_rate": (0.1, ROUNDS),
    "training.decay": (0.5, ROUNDS - {"iterates"}),
    "training.anneal": (False, ROUNDS),
    "training.relative_loss": (False, ROUNDS),
    "training.trajectories": (5, ROUNDS),
    "training.accurate_trajectories": (5, ROUNDS),
    "training.max_drift": (2, ROUNDS),
    "training.iterates": (3, ROUNDS),
    "training.lambda_range": ([0.1, 0.2], ROUNDS),
    "training.precision": ("float32", ROUNDS),
    "solver.kind": ("gradient_descent", ROUNDS),
    "solver.regulariser": ("tikhonov", ROUNDS),
    "solver.constraint": ("none", DATA),
    "solver.l1": (0.5, ROUNDS),
    "solver.delta": (0.1, ROUNDS),
    "solver.step_size": (0.01, ROUNDS),
    "solver.steps": (5, TUNING),
    "solver.lambdas": ([0.5], TUNING),
    "solver.finish_steps": (2, SCORES | {"tune"}),
    "solver.accurate_calls": (5, SCORES | {"tune"}, {"methods": ["aem", "aem_plus_accurate"]}),
    "aem.rank": (5, TUNING | {"aem"}),
    "aem.noise_factors": ([3], TUNING),
    "fitted.columns": (5, SCORES | {"tune", "fit"}),
    "fitted.windows": (3, TUNING | {"fit"}, {"methods": ["fitted_local", "fitted_linear"]}),
    "evaluation.timed_images": (2, TIMES),
    "evaluation.followed_images": (2, SCORES - {"timing"}),
    "evaluation.curve_points": (3, SCORES - {"timing"}),
    "compute.threads": (2, None),
    "compute.shards": (3, None),
    "compute.gpu_model": ("a100", None),
}


def jobs_of(*layers):
    jobs = small_graph(BASE, *layers).jobs
    return {(job.output.parts[2:], job.fingerprint): job for job in jobs}


@cache
def unedited():
    return jobs_of()


def stale(before, after):
    return [job for key, job in after.items() if key not in before]


def nested(key, value):
    for part in reversed(key.split(".")):
        value = {part: value}
    return value


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("a", "b"):
        np.save(f"{name}.npy", np.eye(3))
    (tmp_path / "a.py").write_text("")


def test_the_table_covers_every_key():
    keys = {*all_keys(Config), *(f"data.sets.balls.{name}" for name in DataSet.model_fields)}
    assert set(EDITS) == {
        key for key in keys if "." in key or not any(k.startswith(f"{key}.") for k in keys)
    }


@pytest.mark.parametrize("key", EDITS)
def test_an_edit_reruns_exactly_what_it_affects(key):
    value, rules, *context = EDITS[key]
    changed = stale(
        jobs_of(*context) if context else unedited(), jobs_of(*context, nested(key, value))
    )
    assert {job.stage for job in changed} == (
        set() if rules is None else rules | {"settings", "report"}
    )


@pytest.mark.parametrize(
    ("split", "rules"),
    [("train", DATA), ("validation", TUNING | {"simulate"}), ("test", SCORES | {"simulate"})],
)
def test_the_number_of_media_matters_to_its_split_alone(split, rules):
    before, after = (jobs_of(nested(f"data.sets.balls.media.{split}", n)) for n in (2, 3))
    assert {job.stage for job in stale(before, after)} == rules | {"media", "settings", "report"}


def test_one_more_horizon_trains_just_that_round():
    changed = stale(unedited(), jobs_of(nested("training.horizons", [4, 9])))
    rounds = [(job.stage, job.wildcards["round"]) for job in changed if "round" in job.wildcards]
    assert rounds == [("iterates", "2"), ("train", "2")]


@pytest.mark.parametrize(
    ("edit", "wildcard", "new"),
    [
        ({"datasets": ["balls", "vessels"]}, "dataset", "vessels"),
        ({"methods": [*BASE["methods"], "accurate"]}, "method", "accurate"),
        ({"extra_seeds": [3]}, "seed", "3"),
    ],
)
def test_an_addition_leaves_the_rest_alone(edit, wildcard, new):
    assert {job.wildcards.get(wildcard, new) for job in stale(unedited(), jobs_of(edit))} == {new}


@pytest.mark.parametrize(
    ("context", "rules"),
    [
        (CUSTOM, OPERATORS),
        (nested("geometry.density", "a.npy"), OPERATORS),
        (PICTURES, IMAGES),
        (SCANS, DATA),
        (nested("data.sets.balls.media.path", "a.npy"), DATA | {"media"}),
        (nested("training.start_from", "a.npy"), ROUNDS),
        (NO_FIT | nested("geometry.detectors", "a.npy"), OFF_LINE),
        ({"scans": ["a.npy"]}, {"reconstruct"}),
    ],
)
def test_an_edited_input_file_counts(context, rules):
    before = jobs_of(context)
    np.save("a.npy", np.eye(3))
    assert not stale(before, jobs_of(context))
    np.save("a.npy", 2 * np.eye(3))
    assert {job.stage for job in stale(before, jobs_of(context))} == rules | {"report"}


def test_an_edit_to_what_a_users_module_imports_counts(tmp_path):
    (tmp_path / "mine.py").write_text("from helper import make")
    context = {"operators": CUSTOM["operators"] | {"accurate": "mine:make"}}
    (tmp_path / "helper.py").write_text("make = 1")
    before = jobs_of(context)
    (tmp_path / "helper.py").write_text("make = 2")
    assert {job.stage for job in stale(before, jobs_of(context))} == OPERATORS | {"report"}


@pytest.mark.parametrize(
    ("module", "rules"),
    [
        ("evaluation/figures.py", {"figures", "toy"}),
        ("evaluation/report.py", set()),
        ("evaluation/tuning.py", TUNING),
        ("training/trainer.py", ROUNDS),
        ("corrections/forward.py", ROUNDS),
        ("phantoms/balls.py", IMAGES | {"toy"}),
        ("acoustics/waves/uniform.py", OPERATORS),
        ("phantoms/vessels.py", None),
        ("cli.py", None),
    ],
)
def test_an_edit_to_code_reruns_the_stages_that_use_it(monkeypatch, module, rules):
    before, content_hash = unedited(), fingerprints.content_hash
    with monkeypatch.context() as patch:
        patch.setattr(
            fingerprints,
            "content_hash",
            lambda path: "new" if path.match(module) else content_hash(path),
        )
        fingerprints.code_of.cache_clear()
        changed = stale(before, jobs_of())
    fingerprints.code_of.cache_clear()
    assert {job.stage for job in changed} == (set() if rules is None else rules | {"report"})


def test_a_users_file_is_read_again_only_when_it_has_changed(monkeypatch):
    read, content_hash = [], fingerprints.content_hash
    monkeypatch.setattr(fingerprints, "SETTLED_NS", -1e9)
    monkeypatch.setattr(fingerprints, "content_hash", lambda p: read.append(p) or content_hash(p))
    files = [Path("a.npy"), Path("b.npy")]
    before = fingerprints.remembered_hashes(files)
    assert fingerprints.remembered_hashes(files) == before and read == files
    np.save("b.npy", np.eye(4))
    after = fingerprints.remembered_hashes(files)
    assert (after[0], after[1] != before[1], read[2:]) == (before[0], True, files[1:])


def test_hashing_one_more_file_adds_one_line_and_a_later_run_reads_no_file(monkeypatch):
    monkeypatch.setattr(fingerprints, "SETTLED_NS", -1e9)
    fingerprints.KNOWN_HASHES.parent.mkdir(parents=True)
    fingerprints.KNOWN_HASHES.write_text("cut short\n")
    hashes = [fingerprints.remembered_hashes([Path(name)])[0] for name in ("a.npy", "b.npy")]
    assert hashes == [hashlib.sha256(Path("a.npy").read_bytes()).hexdigest()[:20]] * 2
    assert fingerprints.KNOWN_HASHES.read_text().count("\n") == 3
    fingerprints._known_hashes.cache_clear()
    monkeypatch.setattr(fingerprints, "content_hash", None)
    assert fingerprints.remembered_hashes([Path("a.npy"), Path("b.npy")]) == hashes


@pytest.mark.parametrize("seed", range(5))
def test_each_scan_gets_the_first_free_name_in_any_case(seed):
    stems = np.random.default_rng(seed).choice(["a", "A", "a-2", "A-3", "a-2-2", "b"], 30)
    expected = []
    for index, stem in enumerate(stems):
        Path(f"{index:02}").mkdir()
        Path(f"{index:02}/{stem}.npy").touch()
        offers = [stem, *(f"{stem}-{number}" for number in range(2, 40))]
        expected.append(next(n for n in offers if n.lower() not in map(str.lower, expected)))
    assert list(named_scans(Config(scans=["*/*.npy"]))) == expected


def test_a_stage_cannot_read_a_key_that_its_rule_does_not_name():
    job = small_graph(data={"sets": {"a.b": {"kind": "balls"}}}).phantoms(0, "a.b", "test")
    task = Task(job.stage, spec_of(job, Path()))
    assert (task.dataset.test, task.config.geometry.depth) == (64, 24)
    for section, key in (
        (task.dataset, "train"),
        (task.config.geometry, "dx"),
        (task.config, "aem"),
    ):
        assert not hasattr(section, key)
