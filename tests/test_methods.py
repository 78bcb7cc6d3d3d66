import numpy as np
import pytest
import torch
from scipy.optimize import nnls

from helpers import relative
from opcorr import Acoustics
from opcorr.config.settings import Network, Solver
from opcorr.corrections.aem import ErrorModel, error_statistics
from opcorr.corrections.conditioned import Conditioned
from opcorr.corrections.forward import Forward
from opcorr.corrections.forward_adjoint import ForwardAdjoint
from opcorr.corrections.networks import unet
from opcorr.corrections.unrolled import Unrolled
from opcorr.evaluation.trust import diagnose
from opcorr.evaluation.tuning import Validation, descend_grid
from opcorr.operators.base import Diagonal
from opcorr.operators.matrix import MatrixOperator
from opcorr.operators.measures import operator_norm
from opcorr.operators.spaces import Space, probe, with_noise
from opcorr.phantoms.balls import ball
from opcorr.solvers.descent import Descent, start_image
from opcorr.solvers.method import Differentiated, Linear
from opcorr.solvers.regularisers import PseudoHuber, Tikhonov
from opcorr.training.trainer import orthogonalised

CPU = torch.device("cpu")
GRID = Acoustics((10, 9), 12)


def linear(operator):
    return Linear(operator, operator_norm(operator))


def disturbed(family, size=0.05, base=GRID.approximate, **network):
    torch.manual_seed(0)
    method = family(base(), Network(channels=[8, 8], patch=2, **network), 2.0)
    for parameter in method.parameters():
        parameter.data += size * torch.randn_like(parameter)
    return method


def slope(function, x, direction, step=1e-6):
    return float(function(x + step * direction) - function(x - step * direction)) / (2 * step)


def test_regulariser_gradients_match_finite_differences():
    def huber(x):
        down = torch.diff(x, dim=1, append=x[:, -1:])
        right = torch.diff(x, dim=2, append=x[:, :, -1:])
        return (0.01 * ((1 + (down**2 + right**2) / 0.01**2).sqrt() - 1)).sum()

    x, direction = 0.03 * probe((7, 5), CPU, 2).double()[:, None]
    for regulariser, value in ((PseudoHuber(), huber), (Tikhonov(), lambda x: x.square().sum())):
        expected = slope(value, x, direction)
        assert float((regulariser.gradient(x) * direction).sum()) == pytest.approx(expected, 1e-5)


def test_the_l1_term_shrinks_by_its_weight():
    identity = MatrixOperator(torch.eye(12), (3, 4), (3, 4))
    y = probe((3, 4), CPU)
    for solver, shrunk in (
        (Solver(regulariser="l1"), y - 0.2),
        (Solver(regulariser="tikhonov", l1=2), (y - 0.4) / 1.4),
    ):
        x = Descent.configured(solver).solve(Linear(identity, 1.0), y, 0 * y, 0.2, 50).x
        assert relative(x, shrunk.clamp(min=0)) < 1e-5


def test_forward_gradient_matches_finite_differences():
    method = disturbed(Forward).double().requires_grad_(False)
    x, direction = probe(GRID.shape, CPU, 2).double()[:, None]
    y = probe((12, 9), CPU, seed=1).double()
    expected = slope(lambda x: (method.predict(x) - y).square().sum() / 2, x, direction)
    assert float((method.gradient(x, y) * direction).sum()) == pytest.approx(expected, 1e-4)


def test_adjoint_penalty_reaches_the_weights():
    method = disturbed(Forward).double()
    x, y = probe(GRID.shape, CPU).double(), probe((12, 9), CPU, seed=1).double()
    weight = method.on_data.exit.weight
    method.estimates(x, method.predict(x).detach() - y)[1].norm().backward()
    direction, original = torch.randn_like(weight), weight.detach().clone()

    def penalty(value):
        weight.data = value
        return method.pull_back(x, y).norm().detach()

    expected = slope(penalty, original, direction)
    assert float((weight.grad * direction).sum()) == pytest.approx(expected, 1e-4)


@pytest.mark.parametrize("accelerated", [False, True])
def test_descent_finds_the_non_negative_least_squares_solution(accelerated):
    matrix, y = probe((20, 12), CPU)[0], probe((4, 5), CPU, seed=1)
    method = linear(MatrixOperator(matrix, (3, 4), (4, 5)))
    x = Descent(Tikhonov(), accelerated).solve(method, y, torch.zeros(1, 3, 4), 0.5, 800).x
    truth = nnls(np.vstack([matrix, np.eye(12)]), np.append(y, np.zeros(12)))[0]
    assert relative(x.flatten(), truth) < 1e-3


def test_more_steps_of_a_stiff_prior_reach_the_same_image_sooner():
    method = Linear(Diagonal(Space((12, 12)), torch.logspace(-1, 0, 144).view(12, 12)), 1.0)
    y = torch.rand(1, 12, 12, generator=torch.Generator().manual_seed(0))

    def solved(prior_steps, steps):
        descent = Descent(PseudoHuber(0.1), restarts=True, prior_steps=prior_steps)
        return descent.solve(method, y, 0 * y, 0.05, steps).x

    exact = solved(1, 600)
    assert (solved(8, 300) - exact).norm() < 1e-4 * exact.norm()
    assert (solved(8, 30) - exact).norm() < (solved(1, 30) - exact).norm() / 3


def test_an_empty_scan_does_not_count_as_diverged():
    plain = linear(Diagonal(Space((3, 3)), torch.ones(())))
    method, empty = Differentiated(lambda x: x - 0.01, plain), torch.zeros(1, 3, 3)
    last = Descent().solve(method, empty, empty, 0.0, 30)
    assert not last.diverged and relative(last.x, empty + 0.01) < 1e-3


def test_a_diverging_image_is_flagged_and_spares_the_others():
    method = linear(GRID.accurate())
    y = GRID.accurate()(probe(GRID.shape, CPU, 2).abs())
    start = start_image(GRID.approximate(), y, 4)
    descent = Descent(Tikhonov(), step_size=0.1)
    last = descent.solve(method, y, start, torch.tensor([0.0, -5.0]), 100)
    assert last.diverged.tolist() == [False, True]
    assert last.x.isfinite().all()
    assert relative(last.x[0], descent.solve(method, y[:1], start[:1], 0.0, 100).x[0]) < 1e-4
    assert Validation(descent, y * torch.nan, start, start, 5).trial(method, 0.0)[0].error == np.inf


@pytest.mark.parametrize("count", [20, 400])
def test_aem_follows_the_dense_formula(count):
    errors = probe((12, 9), CPU, count) * torch.linspace(0.1, 1, 9) + 0.3
    statistics = error_statistics(lambda: errors.split(16), rank=108)
    method = ErrorModel(linear(GRID.approximate()), statistics, sigma=0.2)
    x, y = probe(GRID.shape, CPU, seed=1), probe((12, 9), CPU, seed=2)
    matrix, flat = GRID.approximate().matrix().numpy(), errors.flatten(1).numpy()
    residual = matrix @ x.flatten().numpy() - y.flatten().numpy() + flat.mean(0)
    weighted = 0.04 * np.linalg.solve(np.cov(flat.T) + 0.04 * np.eye(108), residual)
    assert relative(method.gradient(x, y).flatten(), matrix.T @ weighted) < 1e-3


def test_truncated_aem_keeps_the_leading_variances_and_the_trace():
    errors = probe((12, 9), CPU, 300) * 0.01
    errors[:, 0, :3] *= 100
    statistics = error_statistics(lambda: errors.split(64), rank=5)
    spectrum = np.linalg.eigvalsh(np.cov(errors.flatten(1).T))
    assert statistics["basis"].shape == (5, 108)
    assert relative(statistics["variance"][-3:], spectrum[-3:]) < 1e-3
    total = statistics["variance"].sum() + 103 * statistics["floor"]
    assert float(total) == pytest.approx(spectrum.sum(), 1e-3)


@pytest.mark.parametrize("family", [Forward, ForwardAdjoint, Conditioned])
@pytest.mark.parametrize("size", [0.002, 0.01])
def test_the_alignment_bound_holds_and_is_close_near_the_accurate_operator(family, size):
    x, y = probe(GRID.shape, CPU, 32).abs(), probe((12, 9), CPU, 32, seed=1)
    penalty, method = 0.01 * PseudoHuber().gradient(x), disturbed(family, size, GRID.accurate)
    values = diagnose(method, linear(GRID.accurate()), x, y, penalty)
    assert (values["variational_alignment"] >= values["alignment_bound"]).all()
    assert 1 - 40 * size < values["alignment_bound"].min() < 1 - 20 * size


@pytest.mark.parametrize("grid", [GRID, Acoustics((7, 12), 20, dt=4e-8)])
def test_the_block_inverse_is_the_damped_dense_one(grid):
    inverse, unseen = (cheap := grid.approximate()).inverse_and_null_projector(0.01)
    matrix = cheap.matrix().double().numpy()
    identity = np.eye(matrix.shape[1])
    damping = (0.01 * np.linalg.norm(matrix, 2)) ** 2 * identity
    dense = np.linalg.solve(matrix.T @ matrix + damping, matrix.T)
    assert relative(inverse.matrix().T, dense) < 1e-3
    assert relative(unseen.matrix(), identity - dense @ matrix) < 1e-3


@pytest.mark.parametrize("is_linear", [True, False])
def test_the_unrolled_adjoint_is_linear_if_asked(is_linear):
    method = disturbed(Unrolled, 0.1, linear_adjoint=is_linear).requires_grad_(False)
    x, first, second = probe(GRID.shape, CPU), *(probe((12, 9), CPU, seed=s) for s in (1, 2))
    summed = method.pull_back(x, first) + method.pull_back(x, second)
    assert (relative(method.pull_back(x, first + second), summed) < 1e-4) == is_linear


@pytest.mark.parametrize("is_linear", [True, False])
def test_unrolled_networks_see_no_more_than_the_papers(is_linear):
    method = disturbed(Unrolled, 0.1, linear_adjoint=is_linear).requires_grad_(False)
    left, _, right = torch.linalg.svd(method.base.matrix())
    x, residual = probe(GRID.shape, CPU).abs(), probe((12, 9), CPU, seed=1)
    for index, is_seen in ((0, True), (-1, False)):
        other_x, other_residual = x + right[index].view_as(x), residual + left.T[index].view(12, 9)
        changes = [
            relative(method.predict(other_x), method.predict(x)),
            relative(method.pull_back(other_x, other_residual), method.pull_back(x, residual)),
        ]
        assert min(changes) > 1e-2 if is_seen else max(changes) < 1e-4


@pytest.mark.parametrize("precision", ["float32", "bfloat16"])
def test_a_sparse_image_is_recovered_from_its_cheap_data(precision):
    cheap, rng = Acoustics((24, 24)).approximate(), np.random.default_rng(0)
    x = torch.from_numpy(rng.random((4, 24, 24)) < 0.02).float()
    method = Unrolled(cheap, Network(), 2.0).with_precision(precision)
    linear_guess = method.inverse.adjoint(cheap(x))
    assert relative(linear_guess, x) > 0.5
    assert relative(method.recovered(cheap(x), linear_guess, 100)[0], x) < 0.1


def test_the_alignment_bound_is_tight_for_the_accurate_operator():
    accurate = linear(GRID.accurate())
    values = diagnose(accurate, accurate, probe(GRID.shape, CPU), probe((12, 9), CPU, seed=1))
    for name in ("alignment", "variational_alignment", "alignment_bound"):
        assert float(values[name]) == pytest.approx(1)


@pytest.mark.parametrize("architecture", ["fast", "paper"])
@pytest.mark.parametrize("shape", [(1, 37), (17, 5), (32, 32)])
def test_networks_of_any_shape_keep_their_items_apart(architecture, shape):
    torch.manual_seed(0)
    signal, network = probe(shape, CPU, 2), unet(Network(architecture=architecture), Space(shape))
    with torch.no_grad():
        result, alone = network(signal), network(signal[1:])
    assert result.shape == signal.shape and relative(alone, result[1:]) < 1e-4
    assert torch.equal(result, signal) == (architecture == "fast")  # it starts as the identity


def test_muon_orthogonalises():
    for shape in ((8, 30), (30, 8)):
        values = torch.linalg.svdvals(orthogonalised(probe(shape, CPU, 3)))
        assert values.min() > 0.6 and values.max() < 1.25


def test_grid_walk_finds_the_minimum_even_from_a_diverged_start():
    grid = list(range(11))
    assert descend_grid(lambda _, value: abs(value - 1), [1], grid) == (1, 1)
    assert descend_grid(lambda _, v: abs(v - 9) if v > 7 else np.inf, [1], grid) == (1, 9)
    assert descend_grid(lambda a, b: 9 * abs(a - b) + abs(a - 2), grid, grid) == (2, 2)


@pytest.mark.parametrize("weight", [1e-4, 1e-3, 1e-2, 1e-1])
def test_a_lost_trial_stops_early_and_a_winning_one_does_not(weight):
    grid = Acoustics((24, 24))
    rng, method, steps = np.random.default_rng(0), linear(grid.accurate()), []
    truth = torch.from_numpy(np.stack([ball((24, 24), rng) for _ in range(4)]))
    y = with_noise(method.predict(truth), 0.01, rng)
    descent = Descent(on_step=lambda: steps.append(1))
    images = Validation(descent, y, start_image(method.operator, y, None), truth, 300)
    alone, taken = images.trial(method, weight)[0], len(steps)
    assert images.trial(method, weight, to_beat=1.01 * alone.error)[0].error == alone.error
    steps.clear()
    assert images.trial(method, weight, to_beat=alone.error / 10)[0].error >= alone.error
    assert len(steps) < taken
