"""Muon for convolution kernels.

torch's own takes matrices only, and always computes in bfloat16, which many processors emulate.
"""

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor, nn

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


class Muon(torch.optim.Optimizer):
    """Nesterov momentum, with each kernel's update orthogonalised."""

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
