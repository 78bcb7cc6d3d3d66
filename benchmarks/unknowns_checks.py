"""How far `opcorr.calibrate` can be trusted, on the problems of unknowns_bench.py.

    python benchmarks/unknowns_checks.py FIRST LAST [found|stated|numpy ...]

found   The bench itself, with the share of the values that lie within twice their uncertainty.
stated  The true values are given as the stated ones: by how much does the image's error rise?
numpy   `ct` with only its axis unknown, from a torch function and from a sparse matrix.
"""

import sys
import time

import numpy as np
import torch
from scipy import sparse

import opcorr
from unknowns_bench import PROBLEMS, N, ct, least_error


def calibrated(problem, factory=None):
    began = time.process_time()
    model = opcorr.calibrate(
        factory or problem.factory, problem.data, problem.unknowns, image_shape=(N, N)
    )
    return model, time.process_time() - began


def error_with(problem, values):
    return least_error(problem.factory(**values), problem.data, problem.images)


def found(seeds):
    within = []
    for name, draw in PROBLEMS.items():
        shares, seconds, own = [], [], []
        for seed in seeds:
            model, spent = calibrated(problem := draw(np.random.default_rng(seed)))
            stated = {key: value for key, (value, _) in problem.unknowns.items()}
            true, given, ours = (
                error_with(problem, values) for values in (problem.true, stated, model.parameters)
            )
            shares.append((given - ours) / (given - true))
            seconds.append(spent)
            for key, value in problem.true.items():
                own += list(
                    np.ravel(abs(model.parameters[key] - value) < 2 * model.uncertainty[key])
                )
        within += own
        print(
            f"{name}: median {np.median(shares):.0%} of the gap, least {min(shares):.0%}, "
            f"{min(seconds):.0f} to {max(seconds):.0f} CPU s; {sum(own)} of {len(own)} within",
            flush=True,
        )
    print(f"{np.mean(within):.0%} of {len(within)} values lie within twice their uncertainty")


def stated(seeds):
    for name, draw in PROBLEMS.items():
        rises = []
        for seed in seeds:
            problem = draw(np.random.default_rng(seed))
            given = {key: (problem.true[key], entry[1]) for key, entry in problem.unknowns.items()}
            values = calibrated(problem._replace(unknowns=given))[0].parameters
            is_kept = all(np.array_equal(values[key], problem.true[key]) for key in values)
            rise = (
                0
                if is_kept
                else error_with(problem, values) / error_with(problem, problem.true) - 1
            )
            rises.append("kept" if is_kept else f"{rise:+.1%}")
        print(f"{name}, stated truly: {', '.join(rises)}", flush=True)


def ct_matrix(centre, slips):
    """The bench's bilinear projector."""
    turn = (np.arange(40) * np.pi / 40 + slips)[:, None, None]
    ray, along = np.arange(60.0)[:, None] - 29.5 - centre, np.arange(N) - (N - 1) / 2
    across = (ray * np.cos(turn) - along * np.sin(turn)).ravel() + (N - 1) / 2
    down = (ray * np.sin(turn) + along * np.cos(turn)).ravel() + (N - 1) / 2
    rows = np.floor(down) + np.array([0, 0, 1, 1])[:, None]
    columns = np.floor(across) + np.array([0, 1, 0, 1])[:, None]
    weights = (1 - abs(down - rows)) * (1 - abs(across - columns))
    inside = (np.minimum(rows, columns) >= 0) & (np.maximum(rows, columns) < N)
    rays = np.broadcast_to(np.arange(len(down)) // N, rows.shape)[inside]
    pixels = (rows * N + columns)[inside].astype(int)
    return sparse.csr_array((weights[inside], (rays, pixels)), (40 * 60, N * N))


def numpy(seeds):
    for seed in seeds:
        problem = ct(np.random.default_rng(seed))
        slips, true = problem.true["slips"], problem.true["centre"]

        def in_torch(centre, problem=problem, slips=slips):
            return problem.factory(centre, slips)

        def in_numpy(centre, slips=slips):
            matrix = ct_matrix(centre, slips)
            return lambda x: (matrix @ x.ravel()).reshape(40, 60), lambda y: matrix.T @ y.ravel()

        only_axis = problem._replace(unknowns={"centre": problem.unknowns["centre"]})
        for factory in (in_torch, in_numpy):
            model, spent = calibrated(only_axis, factory)
            error, uncertainty = model.parameters["centre"] - true, model.uncertainty["centre"]
            print(
                f"ct {seed}, {factory.__name__}: off by {error:+.3f} ± {uncertainty:.3f} pixels, "
                f"in {spent:.0f} CPU s",
                flush=True,
            )


if __name__ == "__main__":
    torch.set_num_threads(1)
    for check in (found, stated, numpy):
        if check.__name__ in (sys.argv[3:] or [check.__name__]):
            check(range(int(sys.argv[1]), int(sys.argv[2]) + 1))
