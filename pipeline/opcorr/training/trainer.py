"""The losses, and one round of optimiser steps on them."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Adam, Optimizer

from opcorr.corrections.learned import Learned
from opcorr.io.tensor_files import Tensors, nest, under
from opcorr.operators.base import Operator
from opcorr.operators.pairs import Pair
from opcorr.operators.spaces import norms

WARM_UP_STEPS = 20
COOL_DOWN = 0.7  # the share of a round over which the learning rate falls
MUON_MIN_WIDTH = 17  # narrower kernels, such as the last one, do better with Adam
MOMENTUM = 0.9
WEIGHT_DECAY = 0.01
ADAM_RMS = 0.2  # updates are scaled to Adam's typical size, so one learning rate serves both
NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)


def orthogonalised(matrices: Tensor) -> Tensor:
    """Push the singular values of a batch of matrices towards 1."""
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalised(matrices.mT).mT
    result = matrices / torch.linalg.matrix_norm(matrices, keepdim=True).clamp(min=1e-12)
    linear, cubic, quintic = NEWTON_SCHULZ
    for _ in range(5):
        gram = result @ result.mT
        polynomial = torch.baddbmm(gram, gram, gram, beta=cubic, alpha=quintic)
        result = torch.baddbmm(result, polynomial, result, beta=linear)
    return result


class Muon(Optimizer):
    """Nesterov momentum, with each kernel's update orthogonalised.

    torch's own takes matrices only, and always computes in bfloat16, which many processors emulate.
    """

    def __init__(self, kernels: list[nn.Parameter], dtype: torch.dtype) -> None:
        super().__init__(kernels, {"lr": 0.0})
        self.kernels, self.dtype = kernels, dtype

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        by_shape, rate = defaultdict(list), self.param_groups[0]["lr"]
        for kernel in self.kernels:
            if (slope := kernel.grad) is not None:
                momentum = self.state[kernel].setdefault("momentum", torch.zeros_like(kernel))
                ahead = slope.lerp(momentum.lerp_(slope, 1 - MOMENTUM), MOMENTUM)
                by_shape[kernel.shape].append((kernel, ahead.movedim(1, -1).flatten(1)))
        for (outputs, inputs, *window), pairs in by_shape.items():
            updates = orthogonalised(torch.stack([ahead for _, ahead in pairs]).to(self.dtype))
            size = rate * ADAM_RMS * max(updates.shape[1:]) ** 0.5
            for (kernel, _), update in zip(pairs, updates, strict=True):
                shaped = update.reshape(outputs, *window, inputs).movedim(-1, 1)
                kernel.mul_(1 - rate * WEIGHT_DECAY).sub_(shaped, alpha=size)


def optimisers_for(networks: nn.Module, kind: str, in_bfloat16: bool) -> dict[str, Optimizer]:
    """Adam, and for the kind `muon` that one for the wide kernels."""
    kernels: list[nn.Parameter] = []
    others: list[nn.Parameter] = []
    convolved = {layer.weight for layer in networks.modules() if hasattr(layer, "kernel_size")}
    for parameter in networks.parameters():
        wide = parameter in convolved and len(parameter) >= MUON_MIN_WIDTH
        (kernels if wide and kind == "muon" else others).append(parameter)
    adam = Adam([{"params": others}], betas=(0.9, 0.99 if kind == "muon" else 0.999), foreach=True)
    dtype = torch.bfloat16 if in_bfloat16 else torch.float32
    return {"adam": adam} | ({"muon": Muon(kernels, dtype)} if kernels else {})


@dataclass(frozen=True)
class Schedule:
    """One round. It depends on no later round, so adding one retrains nothing."""

    steps: int
    learning_rate: float
    anneal: bool = True
    relative_loss: bool = True
    optimiser: str = "muon"

    def rate(self, step: int) -> float:
        if not self.anneal:
            return self.learning_rate
        cooling = (1 - step / self.steps) / COOL_DOWN
        return self.learning_rate * min((step + 1) / WARM_UP_STEPS, 1, cooling)


def losses(
    method: Learned, accurate: Operator, batch: Mapping[str, Tensor], relative: bool
) -> Tensor:
    """The mean forward and adjoint loss: norms of each sample's error, not squared."""
    exact, y = batch["iterate_data"], batch["data"]
    predicted, gradient = method.estimates(batch["iterate"], y)
    residual = predicted.detach() - y
    if method.learns_full_gradient:
        # The true gradient all but vanishes at a solution, so it cannot set the scale.
        target, size = batch["iterate_gradient"], norms(residual) * method.lipschitz**0.5 / 4
    else:
        target = accurate.adjoint(residual)
        size = norms(target)
    errors = torch.stack([norms(predicted - exact), norms(gradient - target)])
    if relative:
        sizes = torch.stack([norms(exact), size])
        errors = errors / (sizes + 1e-3 * sizes.mean(1, keepdim=True))
    return errors.mean(1)


class Trainer:
    def __init__(self, method: Learned, accurate: Operator, schedule: Schedule) -> None:
        self.method, self.accurate, self.schedule = method, accurate, schedule
        self.optimisers = optimisers_for(method, schedule.optimiser, method.in_bfloat16)

    def step(self, batch: Mapping[str, Tensor], index: int) -> Tensor:
        """Take step `index` of the round, and return its two losses."""
        return self.step_over([(Pair(self.accurate, self.method.base), batch)], index)

    def step_over(self, parts: Sequence[tuple[Pair, Mapping[str, Tensor]]], index: int) -> Tensor:
        """The same, for a batch whose parts each have operators of their own."""
        self.method.zero_grad()
        shares, size = [], sum(len(batch["data"]) for _, batch in parts)
        for pair, batch in parts:
            self.method.base = pair.approximate
            values = losses(self.method, pair.accurate, batch, self.schedule.relative_loss)
            share = values * (len(batch["data"]) / size)
            share.sum().backward()
            shares.append(share.detach())
        sizes = [
            torch.nn.utils.clip_grad_norm_(parameters, 1.0, foreach=True)
            for network in self.method.children()
            if (parameters := list(network.parameters()))
        ]
        if torch.stack(sizes).isfinite().all():  # one overflow must not ruin the weights
            for optimiser in self.optimisers.values():
                optimiser.param_groups[0]["lr"] = self.schedule.rate(index)
                optimiser.step()
        return torch.stack(shares).sum(0)

    def state(self) -> Tensors:
        tensors = nest("weights", self.method.state_dict())
        for name, optimiser in self.optimisers.items():
            for index, values in optimiser.state_dict()["state"].items():
                tensors |= nest(f"{name}/{index}", values)
        return tensors

    def restore(self, tensors: Tensors) -> None:
        self.method.load_state_dict(under("weights", tensors))
        for name, optimiser in self.optimisers.items():
            indices = range(len(optimiser.param_groups[0]["params"]))
            state = {index: under(f"{name}/{index}", tensors) for index in indices}
            stepped = {index: values for index, values in state.items() if values}
            optimiser.load_state_dict(optimiser.state_dict() | {"state": stepped})
