import numpy as np
import pylops
import pytest
import scipy.io
import scipy.sparse
import torch
from scipy.sparse.linalg import aslinearoperator

from helpers import REPOSITORY, relative
from opcorr import Acoustics, InputError, dot_test, load_model
from opcorr.config.yaml_files import read_yaml
from opcorr.io.stores import Store
from opcorr.operators.external import as_operator
from opcorr.plan import preflight
from plans import run_job, small_graph, summary_of

MATRIX = np.random.default_rng(0).normal(size=(14, 30))
TENSOR = torch.tensor(MATRIX, dtype=torch.float32)
FACTORIES = """
import numpy as np

def blur(shape, gain=1):
    def apply(x):
        return gain * (x + np.roll(x, 1, 0) + np.roll(x, -1, 0))
    return apply, apply

def identity(gain=1):
    return (lambda x: 3 * gain * x), (lambda y: 3 * gain * y)

def wrong_adjoint():
    return (lambda x: np.roll(x, 1, 0)), (lambda y: np.roll(y, 1, 0))

def by_autograd(shape):
    import torch

    def apply(x):
        return x + torch.roll(x, 1, 0) + torch.roll(x, -1, 0)

    def transposed(y):
        x = torch.zeros(shape, requires_grad=True)
        return torch.autograd.grad(apply(x), x, y)[0]

    return apply, transposed

def in_double(shape):
    import torch

    torch.set_default_dtype(torch.float64)
    mix = sum(torch.eye(shape[0]).roll(shift, 0) for shift in (-1, 0, 1))
    return (lambda x: torch.mm(mix, x)), (lambda y: torch.mm(mix.T, y))

def broken():
    return 1 / 0
"""


def custom(folder, accurate, approximate="identity", **settings):
    source = folder / f"operators_of_{folder.name}.py"
    source.write_text(FACTORIES)
    pair = {
        "pair": "custom",
        "accurate": f"{source}:{accurate}",
        "approximate": f"{source}:{approximate}",
    }
    return small_graph({"operators": pair}, **settings)


@pytest.mark.parametrize(
    "source",
    [
        MATRIX,
        TENSOR,
        scipy.sparse.coo_array(MATRIX),
        aslinearoperator(MATRIX),
        pylops.MatrixMult(MATRIX),
        (lambda x: MATRIX @ x.ravel(), lambda y: MATRIX.T @ y),
        (lambda x: torch.mv(TENSOR, x.flatten()), lambda y: torch.mv(TENSOR.T, y)),
    ],
    ids=["numpy", "torch", "sparse", "scipy", "pylops", "numpy functions", "torch functions"],
)
def test_every_form_gives_the_same_operator(source):
    operator = as_operator(source, (5, 6), (2, 7))
    assert operator.data_shape == (2, 7)
    assert relative(operator.matrix(), MATRIX) < 1e-6
    assert dot_test(operator) < 1e-5


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat", ".mtx"])
def test_matrix_files(tmp_path, suffix):
    path, sparse = tmp_path / f"a{suffix}", scipy.sparse.csc_array(MATRIX)
    {
        ".npy": lambda: np.save(path, MATRIX),
        ".npz": lambda: scipy.sparse.save_npz(path, sparse),
        ".mat": lambda: scipy.io.savemat(path, {"A": sparse}),
        ".mtx": lambda: scipy.io.mmwrite(path, sparse),
    }[suffix]()
    graph = small_graph(
        geometry={"depth": 5, "lateral": 6},
        operators={"pair": "custom", "accurate": str(path), "approximate": str(path)},
    )
    data = Store(run_job(graph.simulate(0, "balls", "test"), tmp_path))
    assert relative(data.read("clean"), data.read("image").reshape(4, -1) @ MATRIX.T) < 1e-5


@pytest.mark.parametrize(
    ("factory", "message"),
    [
        ("wrong_adjoint", r"operators\.accurate fails the dot test"),
        ("broken", r"operators\.accurate .*ZeroDivisionError.*line \d+"),
        ("absent", "has no function 'absent'"),
    ],
)
def test_a_bad_operator_is_refused_before_training(tmp_path, factory, message):
    with pytest.raises(InputError, match=message):
        run_job(custom(tmp_path, factory).train(0, "balls", "forward", 0), tmp_path / "run")
    assert not list(tmp_path.glob("run/**/*.safetensors"))


def test_start_and_step_size_follow_the_operators_scale(tmp_path):
    errors = []
    for gain in (1, 100):
        graph = custom(
            tmp_path,
            "blur",
            methods=["accurate", "forward"],
            operators={"options": {"gain": gain}},
            solver={"lambdas": [0]},
        )
        errors.append(summary_of(graph, tmp_path / str(gain))["rel_l2"])
    assert errors[0]["accurate"] == pytest.approx(errors[1]["accurate"], 1e-3)
    assert errors[0]["forward"] == pytest.approx(errors[1]["forward"], 0.1)


@pytest.fixture
def default_dtype():
    yield torch.set_default_dtype
    torch.set_default_dtype(torch.float32)


@pytest.mark.slow
def test_autograd_adjoints_and_float64_give_the_plain_operators_results(tmp_path, default_dtype):
    methods = ["accurate", "aem", "forward", "conditioned_recursive", "fitted_linear"]
    small = {"methods": methods, "training": {"trajectories": 4, "batch_size": 4}}
    errors = [
        summary_of(custom(tmp_path, name, **small), tmp_path / name)["rel_l2"]
        for name in ("blur", "by_autograd", "in_double")
    ]
    assert errors[1].to_numpy() == pytest.approx(errors[0].to_numpy(), rel=0.05)
    assert errors[2].to_numpy() == pytest.approx(errors[0].to_numpy(), rel=0.3)


@pytest.mark.parametrize("gain", [1e-12, 1e12, 1e-25])
def test_an_operator_of_extreme_norm_works_in_the_users_unit(tmp_path, gain):
    graph = custom(
        tmp_path,
        "blur",
        methods=["accurate", "aem", "forward"],
        operators={"options": {"gain": gain}},
    )
    table = summary_of(graph, tmp_path)
    assert (table["status"] == "ok").all() and table["rel_l2"].max() < 0.25
    scaled = (lambda x: 3 * gain * x,) * 2
    model = load_model(run_job(graph.export("balls", "forward"), tmp_path), approximate=scaled)
    image = Store(tmp_path / graph.phantoms(0, "balls", "test").output).read("image")[0]
    data = gain * (image + np.roll(image, 1, 0) + np.roll(image, -1, 0))
    assert relative(model.reconstruct(data), image) < 0.25


@pytest.mark.parametrize("default", [torch.float32, torch.float64])
def test_built_in_operators_take_any_number_type(default_dtype, default):
    default_dtype(default)
    grid = Acoustics((8, 8), 8, sound_speed=np.linspace(1400, 1600, 64).reshape(8, 8))
    x = torch.tensor(np.random.default_rng(0).normal(size=(2, 8, 8)))
    for operator in (
        grid.accurate(),
        grid.approximate(),
        grid.travel_time(),
        as_operator(np.eye(64), (8, 8), (8, 8)),
    ):
        expected, both = operator.forward(x.float()), torch.complex(x, x.flip(0))
        assert operator.forward(x).dtype == operator.adjoint(x).dtype == torch.float64
        assert relative(operator.forward(both), expected + 1j * expected.flip(0)) < 1e-5
        assert (
            relative(operator.as_scipy() @ both[0].numpy().ravel(), operator(both)[0].ravel())
            < 1e-5
        )
        assert dot_test(operator) < 1e-4
    model, y = load_model("balls"), Acoustics().accurate()(torch.ones(1, 64, 64))
    assert model.reconstruct(y.double(), steps=3).max() > 0.5
    for data in (y * (1 + 1j), y.numpy() * 1j):
        with pytest.raises(InputError, match="complex values"):
            model.reconstruct(data)


def test_the_matrix_limit_goes_by_the_datas_shape(tmp_path):
    def checked(data_shape):
        limit = {"data_shape": data_shape, "matrix_limit_mb": 2}
        graph = custom(tmp_path, "blur", methods=["accurate_matrix"], operators=limit)
        preflight.check(graph.config)

    checked([2, 3])
    with pytest.raises(InputError, match="accurate_matrix needs 22 MB"):
        checked([100, 100])


def test_a_model_keeps_its_precision(tmp_path, monkeypatch):
    monkeypatch.setattr("opcorr.corrections.learned.has_bfloat16", lambda device: True)
    path = run_job(
        small_graph(training={"precision": "float32"}).export("balls", "forward"), tmp_path
    )
    assert not load_model(path).method.in_bfloat16 and load_model("balls").method.in_bfloat16


def test_a_model_file_never_imports_code(tmp_path):
    path = run_job(custom(tmp_path, "blur").export("balls", "aem"), tmp_path)
    with pytest.raises(InputError, match="pass approximate="):
        load_model(path)
    model = load_model(path, approximate=(lambda x: 3 * x, lambda y: 3 * y))
    assert model.reconstruct(np.ones((24, 24))).mean() == pytest.approx(1 / 3, abs=0.1)


@pytest.mark.slow
def test_the_ct_example_beats_its_uncorrected_operator(tmp_path, monkeypatch):
    monkeypatch.chdir(REPOSITORY)
    assert len((REPOSITORY / "examples" / "ct.py").read_text().splitlines()) < 60
    graph = small_graph(
        read_yaml(REPOSITORY / "examples" / "ct.yaml"),
        methods=["uncorrected", "conditioned_recursive"],
        geometry={"depth": 20, "lateral": 20},
        operators={"options": {"angles": 15, "bins": 29}, "data_shape": [15, 29]},
        data={"sets": {"vessels": {"train": 128, "validation": 8}}},
        training={"horizons": [20, 40], "initial_steps": 100, "steps": 150},
        solver={"steps": 40},
    )
    error = summary_of(graph, tmp_path)["rel_l2"]
    assert error["conditioned_recursive"] < 0.95 * error["uncorrected"]
