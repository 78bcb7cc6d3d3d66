"""Stand-ins for A that are learned from forward calls alone, and whose gradient is exact.

A surrogate is its tensors. A local one has `gain` on Ã, and any of `network/`, a kernel and
`memory/`. That of a nonlinear A has a `background`, and the parts that `Composite` lists.
"""

from collections.abc import Callable, Mapping
from functools import cache

import torch
from torch import Tensor, nn

from opcorr.corrections.branches import Branches, Filters, Side, along_axes, each_branch
from opcorr.corrections.global_terms import KernelTerm, as_data, sample_terms
from opcorr.io.tensor_files import under
from opcorr.operators.base import Adjoint, Operator
from opcorr.operators.calling import UserOperator
from opcorr.operators.fitted import kernel_operator
from opcorr.operators.matrix import MatrixOperator, as_matrix, is_small
from opcorr.operators.plane_blocks import PlaneBlocks, unwrapped_modes
from opcorr.operators.spaces import Space, as_real, from_real, peaks
from opcorr.operators.torch_function import TorchFunction, is_linear
from opcorr.solvers.method import Differentiated, Linear, Method

WIDTH = 16  # of the networks of one sample
# Of the curves of a pixel's value, as shares of the typical peak.
KNOTS, KNOT_WIDTH = torch.linspace(-0.2, 1.3, 16, dtype=torch.float32), 0.1
OFFSET_GAIN = 0.1  # it sets how quickly each sample's own offset learns
SAFE = 1.1  # times the calls' largest contrast: up to there, all images are equally familiar
SPREADS = (0.03, 0.1, 0.3)  # sigmas of the blurs that carry scatter, as shares of an axis


class LinearForm(nn.Module):
    """It starts as Ã: the first branch is the identity, and the others end in maps of zero."""

    def __init__(self, base: Operator, branches: int) -> None:
        super().__init__()
        self.before = Side(base.image_space, branches, wraps=False)
        self.after = Side(base.data_space, branches, wraps=True)
        with torch.no_grad():
            self.before.levels[0][1:].normal_(0, 0.5)
            self.after.taps[1:].normal_(0, 0.1)
            self.before.levels[0][0, 0] = self.after.levels[0][0, 0] = 1

    def around(self, base: Operator) -> Callable[[Tensor], Tensor]:
        """B, with the weights as they are now."""
        return Branches(base, self.before.filters(), self.after.filters())


def _small_network(inputs: int, outputs: int) -> nn.Sequential:
    layers = [nn.Linear(inputs, WIDTH), nn.SiLU(), nn.Linear(WIDTH, WIDTH), nn.SiLU()]
    return nn.Sequential(*layers, nn.Linear(WIDTH, outputs))


@cache
def _blur(size: int, share: float) -> Tensor:
    points = torch.linspace(0, 1, size, dtype=torch.float32)
    weights = torch.exp(-0.5 * ((points[:, None] - points) / share) ** 2)
    return weights / weights.sum(1).max()


class NonlinearForm(LinearForm):
    """The branches, between curves of each pixel's value and a network of each sample's.

    That network also sees wide blurs of its own first layers, which is how it learns scatter.
    """

    units: Tensor  # an image's typical peak, and the size of what Ã misses
    whitening: Tensor  # of the branches' data, with a last row for their mean

    def __init__(self, base: Operator, branches: int, lowest: float = 0.0) -> None:
        """`lowest` is the least of the images' values, if they are signed."""
        super().__init__(base, branches)
        self.lowest = lowest
        parts, axes = 1 + base.data_space.is_complex, len(base.data_shape)
        self.blurs = [(share, count) for share in SPREADS for count in sorted({1, axes})]
        # Each branch takes a share of a pixel: at first all of it, or what lies above a level.
        levels = torch.linspace(0, 1, branches + 1)[:-1, None]
        self.curves = nn.Parameter(((levels < KNOTS) | (levels == 0)).float())
        self.sources = _small_network(branches * parts + axes, len(self.blurs))
        self.of_sample = _small_network(branches * parts + axes + len(self.blurs), parts)
        self.mix = nn.Parameter(torch.zeros(branches * parts + axes + len(self.blurs), parts))
        self.offset = nn.Parameter(torch.zeros(*base.data_shape, parts))
        self.register_buffer("units", torch.ones(2))
        self.register_buffer("whitening", torch.eye(branches * parts + 1, branches * parts))
        with torch.no_grad():
            self.before.levels[0].mul_(0.2)[1:, 0] += 1
            self.before.levels[0][0, 0] = self.after.levels[0][:, 0] = 1
            self.after.taps.mul_(0.2)
            for weights in self.of_sample[-1].parameters():
                weights.zero_()
        self.float()

    def _branches(self, base: Operator, before: Filters, after: Filters, x: Tensor) -> Tensor:
        """[item, *data_shape, branch]."""
        value = x.abs() if x.is_complex() else x
        level = (value[..., None] - self.lowest) / (self.units[0] - self.lowest)
        nearness = (-(((level - KNOTS.to(level)) / KNOT_WIDTH) ** 2)).softmax(-1)
        shares = (nearness @ self.curves.T).movedim(-1, 1)
        return after.gathered(
            each_branch(base.forward, before.spread(x[:, None] * shares))
        ).movedim(1, -1)

    @torch.no_grad()
    def adapt(self, base: Operator, images: Tensor, data: Tensor) -> None:
        """Scale the network's inputs and output to some calls. It learns several times as fast."""
        self.units[0] = peaks(images).median()
        branches = self._branches(base, self.before.filters(), self.after.filters(), images)
        self.units[1] = (data - branches[..., 0]).abs().square().mean().sqrt()
        samples = as_real(branches).reshape(-1, self.whitening.shape[1]).double()
        variances, axes = torch.linalg.eigh(samples.T.cov())
        matrix = axes * (variances + 1e-3 * variances.max()).rsqrt() @ axes.T
        self.whitening.copy_(torch.cat([matrix, -samples.mean(0, keepdim=True) @ matrix]))

    def around(self, base: Operator) -> Callable[[Tensor], Tensor]:
        before, after, shape = self.before.filters(), self.after.filters(), base.data_shape
        axes = (torch.linspace(-1, 1, size).to(self.mix) for size in shape)
        place = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1)

        def predict(x: Tensor) -> Tensor:
            data = self._branches(base, before, after, x)
            seen = (
                as_real(data).reshape(len(x), *shape, -1) @ self.whitening[:-1] + self.whitening[-1]
            )
            seen = torch.cat([seen, place.expand(len(x), *place.shape)], -1)
            spread = [
                along_axes(source, [_blur(size, share) for size in shape[-count:]])
                for source, (share, count) in zip(
                    self.sources(seen).unbind(-1), self.blurs, strict=True
                )
            ]
            seen = torch.cat([seen, torch.stack(spread, -1)], -1)
            change = self.of_sample(seen) + seen @ self.mix + OFFSET_GAIN * self.offset
            return data[..., 0] + self.units[1] * from_real(change.squeeze(-1), data)

        return predict


def form_in(tensors: Mapping[str, Tensor], base: Operator) -> LinearForm | None:
    if not (weights := under("network", tensors)):
        return None
    with torch.random.fork_rng(devices=[]):
        branches, lowest = len(weights["before.taps"]), float(tensors.get("lowest", 0.0))
        is_curved = "units" in weights
        form = NonlinearForm(base, branches, lowest) if is_curved else LinearForm(base, branches)
    form.load_state_dict(weights)
    return form.to(base.device).requires_grad_(False)


def _local(cheap: Operator, tensors: Mapping[str, Tensor]) -> Method:
    base = float(tensors["gain"]) * cheap
    norm, operator = float(tensors.get("norm", 1.0)), base
    if form := form_in(tensors, base):
        function = form.around(base)
        if not isinstance(function, Operator):
            return Differentiated(function, Linear(base, norm))
        operator = function.to(base.device)
    if "plane_kernel" in tensors:  # as `kernel` below, along both axes of a plane
        blocks = PlaneBlocks(tensors["plane_kernel"], unwrapped_modes(base.data_space.plane))
        operator = operator + blocks.to(base.device)
    if "kernel" in tensors:  # a convolution along the last axis, and any matrix along the first
        kernel = tensors["kernel"].cpu().numpy()
        operator = operator + kernel_operator(kernel, base.image_shape[0]).to(base.device)
    if memory := under("memory", tensors):  # of low rank: what the other parts missed in the calls
        components, spaces = Space((len(memory["images"]),)), (base.image_space, base.data_space)
        reading, writing = (
            MatrixOperator(_rows(memory[name], space), space, components).to(base.device)
            for name, space in zip(("images", "data"), spaces, strict=True)
        )
        operator = operator + Adjoint(writing) @ reading
    return Linear(operator, norm)


def _numbers(parts: Tensor, space: Space) -> Tensor:
    """A complex value is stored as two real ones."""
    return torch.view_as_complex(parts.contiguous()) if space.is_complex else parts


def _rows(parts: Tensor, space: Space) -> Tensor:
    """The matrix that takes real inner products with some items."""
    return _numbers(parts, space).conj().resolve_conj().flatten(1)


class Composite(Differentiated):
    """A nonlinear stand-in: `gain` times Ã, an `offset`, and any of these corrections.

    - `local/` is a local surrogate around Ã's derivative, which it replaces.
    - `terms/` is each sample's mixture of `sample_terms`.
    - `nearby/` is a `KernelTerm`.

    The first two work on the image's contrast to its `background`, which in the calls was at most
    `reach`. The derivative of a nonlinear Ã is the matrix `slope`.
    """

    def __init__(self, cheap: Operator, tensors: Mapping[str, Tensor]) -> None:
        self.cheap, self.gain = cheap, float(tensors["gain"])
        super().__init__(self._predict, Linear(self.gain * cheap, float(tensors.get("norm", 1.0))))
        tensors = {name: values.to(cheap.device) for name, values in tensors.items()}
        self.background, self.reach = tensors["background"], tensors["reach"]
        self.offset = _numbers(tensors["offset"], cheap.data_space)
        self.typical = _numbers(tensors["typical"], cheap.image_space)
        self.terms = under("terms", tensors)
        self.slope = slope_in(tensors, cheap)
        self.local = _local(self.slope, own) if (own := under("local", tensors)) else None
        self.nearby = KernelTerm(own) if (own := under("nearby", tensors)) else None
        self.of_background = cheap.forward(self.background.expand_as(self.typical[:1]))

    def _predict(self, x: Tensor) -> Tensor:
        contrast = x - self.background
        if self.local and self.slope is self.cheap:  # then Ã x cancels, but for its background
            data = self.local.predict(contrast) + self.gain * self.of_background + self.offset
            return data + self.nearby(self.cheap.forward(x), x) if self.nearby else data
        data = self.gain * (cheap_data := self.cheap.forward(x)) + self.offset
        if self.local:
            data = data + self.local.predict(contrast) - self.gain * self.slope.forward(contrast)
        if self.terms:
            slope = self.slope if "second_order" in self.terms else None
            mixed = (sample_terms(cheap_data, contrast, slope) * self.terms["mixture"]).sum(1)
            data = data + as_data(mixed + self.terms["offset"], data)
        return data + self.nearby(cheap_data, x) if self.nearby else data

    def novelty(self, x: Tensor) -> dict[str, Tensor]:
        signs = {"contrast": (peaks(x - self.background).flatten() / self.reach).clamp(min=SAFE)}
        if self.nearby:
            signs["distance"] = self.nearby.distance(self.cheap.forward(x), x)
        return signs


def slope_in(tensors: Mapping[str, Tensor], cheap: Operator) -> Operator:
    if "slope" not in tensors:
        return cheap
    entries = _numbers(tensors["slope"], cheap.data_space)
    return MatrixOperator(entries, cheap.image_space, cheap.data_space).to(cheap.device)


def surrogate(cheap: Operator, tensors: Mapping[str, Tensor]) -> Method:
    return Composite(cheap, tensors) if "background" in tensors else _local(cheap, tensors)


def described(tensors: Mapping[str, Tensor]) -> str:
    """A surrogate's parts, in words."""
    names = {
        "terms/second_order": "second-order terms",
        "local/gain": "local branches",
        "network/before.taps": "local branches",
        "kernel": "a convolution",
        "plane_kernel": "a convolution",
        "memory/images": "a matrix of low rank",
        "nearby/weights": "a kernel on the calls",
    }
    return " and ".join(words for name, words in names.items() if name in tensors) or "a gain"


def batched(cheap: Operator) -> Operator:
    """As its matrix, if it is small and made of a user's functions, which are slow to call."""
    is_users = any(isinstance(part, UserOperator | TorchFunction) for part in cheap.modules())
    if is_users and is_small(cheap) and is_linear(cheap):
        return as_matrix(cheap).to(cheap.device)
    return cheap


@torch.no_grad()
def quick_surrogate(cheap: Operator, tensors: Mapping[str, Tensor]) -> Method:
    """The same as `surrogate`, in the form that is quickest for many steps."""
    method = surrogate(batched(cheap), tensors)
    if isinstance(method, Linear) and is_small(cheap) and under("network", tensors):
        return Linear(as_matrix(method.operator).to(cheap.device), method.lipschitz**0.5)
    return method
