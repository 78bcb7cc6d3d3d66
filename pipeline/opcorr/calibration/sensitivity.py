"""How the left-out samples' misfit depends on the unknowns, when the images follow them.

A small force on the solver shows how its images respond. So this needs no second derivatives, and
holds for any prior and constraint.
"""

import math
from dataclasses import astuple, dataclass

import torch
from torch import Tensor

from opcorr.calibration.left_out import FOLDS
from opcorr.calibration.trials import OnKept, Scans, Trial
from opcorr.operators.spaces import as_real, probe
from opcorr.runtime import progress
from opcorr.solvers.descent import settled

SETTLED = 0.02  # a share of the response
MOST_STEPS, CROWDED_STEPS = 120, 50  # the latter for the curvature of many values
# The forces, as a share of the residual. Where only a weak prior holds an image, a larger one is
# not linear. The second figure keeps the response far above rounding, as a share of the data.
NUDGE, LEAST_NUDGE = 0.005, 1e-4
BLOCK, BLOCKS = 12, 3  # directions whose response is solved for together, and how many times


def _pushed(scans: Scans, trial: Trial, forces: Tensor) -> Tensor:
    """[force, scan, *image_shape]: where each force moves the trial's images."""
    method = scans.method(trial.offsets, trial.images)
    y, kept, start = (torch.cat([v] * len(forces)) for v in (scans.y, scans.kept, trial.images))
    pushing = OnKept(method.operator, kept, method.lipschitz, forces.flatten(0, 1))

    def apart(x: Tensor) -> Tensor:
        data = (method.operator.forward(x) * ~kept).unflatten(0, (len(forces), -1))
        return data[1:] - data[0]

    steps = CROWDED_STEPS if min(len(forces), len(trial.offsets)) > BLOCK else MOST_STEPS
    states = scans.descent.iterate(pushing, y, start, trial.weight, steps)
    return settled(states, (apart, SETTLED)).x.view_as(forces)


def left_out_slope(scans: Scans, trial: Trial) -> Tensor:
    """The gradient by the offsets of half the left-out samples' squared misfit.

    It is the change in the objective's gradient when those samples get a little weight.
    """
    operator, missed = scans.adjustable.at(trial.offsets), NUDGE * trial.residual * ~scans.kept
    force, slopes = operator.pull_back(trial.images, missed), []
    for sign, x in zip((1, -1), _pushed(scans, trial, torch.stack([force, -force])), strict=True):
        residual = (operator.forward(x) - scans.y) * scans.kept + sign * missed
        slopes.append(scans.adjustable.slope(trial.offsets, x, residual))
    return (slopes[0] - slopes[1]) / (2 * NUDGE)


def _flat(data: Tensor) -> Tensor:
    return as_real(data).flatten()


def _responses(scans: Scans, trial: Trial, directions: Tensor, changes: Tensor) -> Tensor:
    """[direction, sample]: what is left of `changes` in the data once the images have followed."""
    size = max(NUDGE * float(trial.residual.norm()), LEAST_NUDGE * float(scans.y.norm()))
    lengths = size / changes.norm(dim=1).clamp(min=size / 1e3)
    forces = [torch.zeros_like(trial.images)]  # the images may not have settled entirely
    for direction, length in zip(directions, lengths, strict=True):
        *ends, distance = scans.adjustable.around(trial.offsets, direction)
        behind, ahead = (end.misfit_gradient(trial.images, scans.y, scans.kept) for end in ends)
        forces.append(length * (ahead - behind) / distance)
    operator, moved = scans.adjustable.at(trial.offsets), _pushed(scans, trial, torch.stack(forces))
    data = torch.stack([_flat(operator.forward(x)) for x in moved])
    return changes + (data[1:] - data[0]) / lengths[:, None]


def direct_changes(scans: Scans, trial: Trial) -> Tensor:
    """[value, sample]: the derivative of the data by each offset, with the images held fixed."""
    changes = scans.adjustable.changes(trial.offsets, trial.images, range(len(trial.offsets)))
    return as_real(changes).flatten(1).nan_to_num(0.0, 0.0, 0.0)


@dataclass(frozen=True)
class Curvature:
    """Of half the left-out samples' squared misfit, by the offsets."""

    matrix: Tensor
    scatter: Tensor  # the covariance of its gradient, in units of the samples' mean variance
    direct: Tensor  # the matrix's diagonal, at all samples and if the images did not follow

    def __add__(self, other: "Curvature") -> "Curvature":
        return Curvature(*map(torch.add, astuple(self), astuple(other)))

    def __mul__(self, factor: float) -> "Curvature":
        return Curvature(*(factor * part for part in astuple(self)))

    def of_other_scans(self, direct: Tensor) -> "Curvature":
        """A guess from their `direct` alone. What is new to them, no image is taken to absorb."""
        like = self * float(direct.sum() / self.direct.sum().clamp(min=1e-300))
        new = torch.diag((direct - 2 * like.direct).clamp(min=0) / FOLDS)
        return Curvature(like.matrix + new, like.scatter + new, direct)


def curvature(scans: Scans, trial: Trial) -> Curvature:
    """Exact for a few dozen values. Among more, block Lanczos seeks what images absorb the most."""
    size, variance = len(trial.offsets), scans.variance(trial)
    changes = direct_changes(scans, trial)
    is_left_out = ~scans.kept.flatten().repeat_interleave(1 + scans.y.is_complex())
    direct = (changes @ changes.T).cpu().double() / FOLDS
    # Once whitened, all directions weigh alike, so that absorption alone tells them apart.
    powers, axes = torch.linalg.eigh(direct)
    scales = (powers.clamp(min=0) + variance).sqrt()
    whitening, colouring = axes / scales, axes * scales
    basis, parts = direct[:, :0], []
    block = probe((size, BLOCK), direct.device)[0].double()
    for _ in progress(range(min(BLOCKS, math.ceil(size / BLOCK))), "measuring the response:"):
        new = torch.linalg.qr(torch.cat([basis, block], 1)).Q[:, basis.shape[1] :]
        basis, directions = torch.cat([basis, new], 1), (whitening @ new).T
        responses = _responses(scans, trial, directions, directions.to(changes) @ changes)
        parts.append(responses[:, is_left_out].cpu().double())
        pulled = (changes @ responses.T).cpu().double() / FOLDS + variance * directions.T
        block = whitening.T @ pulled
    # In all other directions, the images absorb as much as in the first, random ones.
    first = whitening @ basis[:, :BLOCK]
    remaining = parts[0].square().sum() / (first.T @ direct @ first).trace().clamp(min=1e-300)
    others = whitening @ (torch.eye(size) - basis @ basis.T) @ colouring.T
    rest = remaining * others.T @ direct @ others
    responses, inside = torch.cat(parts), colouring @ basis
    pulls = responses * _flat(trial.residual)[is_left_out].cpu().double() / variance**0.5
    matrix, scatter = (inside @ (rows @ rows.T) @ inside.T + rest for rows in (responses, pulls))
    return Curvature(matrix, scatter, FOLDS * direct.diag())
