import re

import numpy as np
import pytest

from helpers import REPOSITORY
from opcorr import InputError
from opcorr.config.loading import all_keys, load_config, section_for
from opcorr.config.settings import Config
from opcorr.config.template import commented_yaml
from opcorr.config.yaml_files import read_yaml
from opcorr.plan import preflight, resources
from opcorr.stages.slices import Wildcards
from plans import small_graph

TEXT = "# µs\nname: no\nseed: 010\ndata:\n  noise: 1e-3\t# low\nsolver:\n"


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "latin-1"])
def test_files_mean_what_their_authors_meant(tmp_path, encoding, newline):
    (tmp_path / "c.yaml").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    config = load_config(read_yaml(tmp_path / "c.yaml"))
    assert (config.name, config.seed, config.data.noise) == ("no", 10, 0.001)


def test_nested_command_line_values_arrive_as_text():
    training = {"anneal": "false", "horizons": ["3"], "learning_rate": "1e-3"}
    config = load_config({"training": training, "solver": {"step_size": "null"}})
    assert config.training.anneal is False
    assert config.training.horizons == [3]
    assert (config.training.learning_rate, config.solver.step_size) == (0.001, None)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("data: {nosie: 1}", "data.nosie: unknown key; did you mean 'noise'"),
        ("noise: 0.1", "did you mean 'data.noise'"),
        ("data: {sets: {balls: {trian: 5}}}", "data.sets.balls.trian: .* did you mean 'train'"),
        ("seed: 1\nname: a\nseed: 2", "duplicate key 'seed', on lines 1 and 3"),
        ("data: {noise: loud}", "data.noise: .*valid number"),
        ("data: {noise: true}", "data.noise: "),
        ("data: {noise: -1}", "data.noise: .*greater than or equal to 0"),
        ("data: {noise: nan}", "data.noise: "),
        ("data: 3", "data: "),
        ("- a list", "key: value"),
        ("a: [", "line 1"),
        ("a: &a [*a]", "with its aliases written out"),
        (
            "a0: &a0 1\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 9}]\n" for n in range(10)),
            "with its aliases written out",
        ),
        ("solver: {lambdas: []}", "solver.lambdas: "),
        ("methods: [forwad]", "did you mean 'forward'"),
        ("methods: [aem, aem]", "methods: 'aem' is listed twice"),
        ("datasets: [vesels]", "datasets: .* did you mean 'vessels'"),
        ("name: ../up", "name: .*cannot name a folder"),
        ("name: a $b", "name: .*cannot name a folder"),
        ("name: reference", "name: results/reference/"),
        ("geometry: {depth: 100000}", "geometry.depth: .*512"),
        ("geometry: {depth: 512, lateral: 512, samples: 4096}", "past the limit"),
        ("geometry: {dx: 0.1}", "geometry.dx: .*looks like mm"),
        ("geometry: {sound_speed: absent.npy}", "geometry.sound_speed: absent.npy: No such file"),
        ("geometry: {medium: tissue}\noperators: {accurate: block}", "operators.accurate: block"),
        (
            "operators: {pair: custom, accurate: 'absent:f', approximate: a.npy}",
            "accurate: no module",
        ),
        ("datasets: [a]\ndata: {sets: {a: {path: absent}}}", "data.sets.a.path: no file or folder"),
        ("overrides: [{solver: {stpes: 1}}]", "overrides.0.solver.stpes: .*'steps'"),
        (
            "solver: {step_size: 0.6, lambdas: [1e-4]}",
            r"solver.step_size: 0.6 is unstable; with \|A\|",
        ),
        ("solver: {step_size: 0.2, lambdas: [0.1]}", "solver.step_size: .*lambda up to 0.1"),
    ],
)
def test_mistakes_are_named_with_their_key(tmp_path, text, message):
    (tmp_path / "c.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        preflight.check(load_config(read_yaml(tmp_path / "c.yaml")))


def test_a_map_of_the_wrong_shape_is_refused_before_any_job(tmp_path):
    np.save(tmp_path / "c.npy", np.full((3, 3), 1500))
    with pytest.raises(InputError, match=r"geometry: sound_speed: the map has shape \(3, 3\)"):
        preflight.check(small_graph(geometry={"sound_speed": str(tmp_path / "c.npy")}).config)


def test_the_template_comments_every_key_and_reads_back(tmp_path):
    config = load_config({"name": "007", "solver": {"lambdas": [1e-7]}})
    text = commented_yaml(config)
    (tmp_path / "c.yaml").write_text(text)
    assert load_config(read_yaml(tmp_path / "c.yaml")) == config
    for key in all_keys(Config):
        assert re.search(rf"# .+\n *{key.split('.')[-1]}:", text)


@pytest.mark.parametrize("preset", sorted(REPOSITORY.glob("workflow/presets/*.yaml")), ids=str)
def test_presets_are_valid_and_named_after_themselves(preset):
    config = load_config(read_yaml(preset))
    preflight.check(config)
    assert config.name == preset.stem


def test_the_paper_preset_has_the_papers_step_counts():
    config = load_config(read_yaml(REPOSITORY / "workflow/presets/paper.yaml"))
    cases = [("balls", "aem"), ("vessels", "forward"), ("vessels", "aem")]
    assert [section_for(config, "solver", *case)["steps"] for case in cases] == [4000, 250, 20000]
    last = [
        section_for(config, "training", name, "forward")["horizons"][-1] for name in config.datasets
    ]
    assert last == [3600, 324]


def test_resources_grow_with_the_problem():
    needs = []
    for side in (64, 256):
        config = load_config({"geometry": dict.fromkeys(("depth", "lateral", "samples"), side)})
        job = Wildcards(dataset="balls", family="forward", round=1)
        needs.append([f("train", config, job) for f in (resources.memory_mb, resources.minutes)])
    assert needs[0][0] < 4000
    assert (np.array(needs[1]) > needs[0]).all()


def test_conda_users_get_the_same_dependencies():
    import tomllib

    project = tomllib.loads((REPOSITORY / "pyproject.toml").read_text())["project"]
    conda = set(read_yaml(REPOSITORY / "environment.yml")["dependencies"])
    assert {re.sub("^torch", "pytorch", name) for name in project["dependencies"]} <= conda
