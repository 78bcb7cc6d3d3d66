"""Putting a method together from its recipe. The accurate operator is never at hand here."""

from collections.abc import Mapping
from dataclasses import dataclass

from torch import Tensor

from opcorr.config.registry import FAMILIES, FITTED, Recipe, resolve
from opcorr.config.settings import Network
from opcorr.corrections.aem import ErrorModel, reweighted
from opcorr.corrections.learned import Learned
from opcorr.io.schemas import Domain
from opcorr.io.tensor_files import under
from opcorr.operators.base import Operator
from opcorr.operators.fitted import kernel_operator
from opcorr.operators.measures import operator_norm, slope_norm
from opcorr.solvers.bounded import uniform_images
from opcorr.solvers.method import Differentiated, Linear, Method


@dataclass(frozen=True)
class Parts:
    """Tensors under `weights/`, `surrogate/`, `fitted/` and `aem/`, and their use."""

    tensors: Mapping[str, Tensor]
    accurate_norm: float
    network: Network
    precision: str = "auto"
    is_linear: bool = True  # the cheap operator
    domain: Domain | None = None


def _base(base: str, approximate: Operator, parts: Parts) -> Operator:
    if base not in FITTED:
        return approximate
    kernel = parts.tensors["fitted/kernel"].numpy()
    return kernel_operator(kernel, approximate.image_shape[0]).to(approximate.device)


def networks(family: str, approximate: Operator, parts: Parts) -> Learned:
    """A family's networks: with the weights in `parts`, or fresh if it has none."""
    base = _base(FAMILIES[family].base, approximate, parts)
    method: Learned = resolve(FAMILIES[family].code)(base, parts.network, parts.accurate_norm)
    if weights := under("weights", parts.tensors):
        method.load_state_dict(weights)
    return method.to(approximate.device).with_precision(parts.precision)


def uncorrected(cheap: Operator, is_linear: bool, domain: Domain | None, norm: float) -> Method:
    """A nonlinear operator's slope is measured in its domain. With none, it is `norm`."""
    if is_linear:
        return Linear(cheap, operator_norm(cheap))
    if domain is None:
        return Differentiated(cheap.forward, Linear(cheap, norm))
    typical = uniform_images(cheap, [domain.background, (domain.low + domain.high) / 2])
    norm = slope_norm(cheap.forward, cheap.pull_back, typical)
    method = Differentiated(cheap.forward, Linear(cheap, norm))
    method.typical = typical
    return method


def with_leftover(method: Method, parts: Parts, noise_factor: float) -> Method:
    """A surrogate, with its leftover error as noise if it has any."""
    return reweighted(method, under("surrogate/leftover", parts.tensors), noise_factor)


def assemble(recipe: Recipe, approximate: Operator, parts: Parts, noise_factor: float) -> Method:
    """`approximate` is the pair's cheap operator for the recipe's base."""
    method: Method
    if recipe.family and recipe.from_calls:
        method = resolve(FAMILIES[recipe.family].code)(
            approximate, under("surrogate", parts.tensors)
        )
        method = method if recipe.aem else with_leftover(method, parts, noise_factor)
    elif recipe.family:
        method = networks(recipe.family, approximate, parts).ready()
    else:
        base = _base(recipe.base, approximate, parts)
        method = uncorrected(base, parts.is_linear, parts.domain, parts.accurate_norm)
    if recipe.aem:
        statistics = {k: v.to(approximate.device) for k, v in under("aem", parts.tensors).items()}
        method = ErrorModel(method, statistics, noise_factor * float(statistics["sigma"]))
    return method
