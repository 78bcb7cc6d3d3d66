"""What the methods with networks have in common."""

from typing import Self

import torch
from torch import Tensor, nn

from opcorr.corrections.networks import UNet
from opcorr.operators.base import Operator
from opcorr.solvers.method import Linear, Method


def has_bfloat16(device: torch.device) -> bool:
    """Whether it is worth its error: a CPU may only emulate it, and a GPU is quick without it."""
    return device.type == "cpu" and bool(torch.cpu.get_capabilities().get("avx512_bf16", False))


class Learned(Method, nn.Module):
    """Networks around a cheap operator. Subclasses take (base, network settings, |A|)."""

    # Whether pull_back is trained towards A*(Ax - y) and not, as in the paper, towards A* residual.
    learns_full_gradient = False

    def __init__(self, base: Operator, accurate_norm: float) -> None:
        nn.Module.__init__(self)
        self.base = base
        self.lipschitz = accurate_norm**2
        self.in_bfloat16 = False

    @property
    def aids(self) -> tuple[str, ...]:
        """What holds the method's drift back, beyond the paper's form."""
        return ()

    @property
    def linear(self) -> Linear:
        return Linear(self.base, self.lipschitz**0.5)

    def with_precision(self, precision: str) -> Self:
        is_quicker = precision == "auto" and has_bfloat16(self.base.device)
        self.in_bfloat16 = precision == "bfloat16" or is_quicker
        for module in self.modules():
            if isinstance(module, UNet):
                module.in_bfloat16 = self.in_bfloat16
        return self

    def ready(self) -> Self:
        """For reconstructing, with the weights fixed."""
        return self.requires_grad_(False)

    def estimates(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The prediction and the gradient for training, with the residual held fixed."""
        predicted = self.predict(x)
        return predicted, self.pull_back(x, predicted.detach() - y)
