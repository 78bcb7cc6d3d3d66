"""Adam, and Muon for convolution kernels.

torch's optimiser classes load its compiler, which takes longer than a small round of training. Its
Muon also takes matrices only, and always computes in bfloat16, which many processors emulate.
"""

from collections import defaultdict
from typing import Any, Protocol

import torch
from torch import Tensor, nn
from torch.optim.adam import adam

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


class Optimiser(Protocol):
    state: list[dict[str, Tensor]]  # for each parameter; restored in place

    def step(self, rate: float) -> None: ...


def _slope(parameter: nn.Parameter) -> Tensor:
    return torch.zeros_like(parameter) if parameter.grad is None else parameter.grad


class Adam:
    def __init__(self, parameters: list[nn.Parameter], second_decay: float) -> None:
        self.parameters, self.second_decay = parameters, second_decay
        self.state = [
            {"step": torch.zeros((), dtype=torch.float32)}
            | {name: torch.zeros_like(parameter) for name in ("exp_avg", "exp_avg_sq")}
            for parameter in parameters
        ]

    @torch.no_grad()
    def step(self, rate: float) -> None:
        means, squares, steps = (
            [state[name] for state in self.state] for name in ("exp_avg", "exp_avg_sq", "step")
        )
        slopes = list(map(_slope, self.parameters))
        usual: dict[str, Any] = {
            "amsgrad": False,
            "maximize": False,
            "weight_decay": 0,
            "eps": 1e-8,
        }
        usual |= {"beta1": MOMENTUM, "beta2": self.second_decay, "foreach": True}
        adam(list(self.parameters), slopes, means, squares, [], steps, lr=rate, **usual)


class Muon:
    """Nesterov momentum, with each kernel's update orthogonalised."""

    def __init__(self, kernels: list[nn.Parameter], dtype: torch.dtype) -> None:
        self.kernels, self.dtype = kernels, dtype
        self.state = [{"momentum": torch.zeros_like(kernel)} for kernel in kernels]

    @torch.no_grad()
    def step(self, rate: float) -> None:
        by_shape = defaultdict(list)
        for kernel, state in zip(self.kernels, self.state, strict=True):
            slope = _slope(kernel)
            ahead = slope.lerp(state["momentum"].lerp_(slope, 1 - MOMENTUM), MOMENTUM)
            by_shape[kernel.shape].append((kernel, ahead.movedim(1, -1).flatten(1)))
        for (outputs, inputs, *window), pairs in by_shape.items():
            updates = orthogonalised(torch.stack([ahead for _, ahead in pairs]).to(self.dtype))
            size = rate * ADAM_RMS * max(updates.shape[1:]) ** 0.5
            for (kernel, _), update in zip(pairs, updates, strict=True):
                shaped = update.reshape(outputs, *window, inputs).movedim(-1, 1)
                kernel.mul_(1 - rate * WEIGHT_DECAY).sub_(shaped, alpha=size)
