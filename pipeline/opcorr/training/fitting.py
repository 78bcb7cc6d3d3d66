"""Fitting a local surrogate to the calls. Held-out calls decide which parts it keeps."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from scipy.fft import dctn, idctn
from scipy.ndimage import gaussian_filter
from torch import Tensor
from torch.optim import Adam

from opcorr.corrections.aem import leftover_statistics, noise_sigma_of
from opcorr.corrections.surrogate import LinearForm, NonlinearForm, surrogate
from opcorr.io.schemas import Behaviour
from opcorr.io.tensor_files import Tensors, nest, under
from opcorr.operators.base import Operator
from opcorr.operators.blocks import shares_columns
from opcorr.operators.fitted import least_squares_kernel, least_squares_plane_kernel
from opcorr.operators.matrix import is_small
from opcorr.operators.measures import operator_norm, slope_norm
from opcorr.operators.spaces import as_real, in_double, inner, norms, peaks, per_item
from opcorr.runtime import Progress
from opcorr.solvers.method import Linear
from opcorr.training.allowance import Allowance
from opcorr.training.calls import Calls
from opcorr.training.trainer import Schedule

log = logging.getLogger(__name__)

STEPS, LATER_STEPS = 400, 200
RATE = 0.03
NONLINEAR_STEPS = 2.5  # times as many
SMALL, NONLINEAR_BATCH = 512, 4  # the nonlinear form is slow, unless it has so few values
# As shares of the rate: the nonlinear form's maps and convolutions must not disturb its network.
SIDES_PACE, NETWORK_PACE = 0.02, 0.5
BATCH_VALUES, MAX_BATCH = 2**16, 8
FIRST_BRANCHES, MAX_BRANCHES = 4, 16
MAX_BRANCH_VALUES = 2**20  # over all branches of one image; it bounds the time of a step
GOOD = (0.001, 0.005)  # an error is low enough between these, at 3% of the uncorrected one
WORTH_IT = 0.85  # a further part has to leave less than this share of the error
FIRST_FIT, LATER_FIT = 0.25, 0.07  # shares of the allowance
# The share after which no branch is added, by whether tuning can use the surrogate's matrix.
GROWING = {False: 0.25, True: 0.4}
KERNEL_STEPS, MAX_KERNEL_VALUES = 150, 2**23
MAX_PLANE_VALUES = 2**26  # over all calls
PIXELS_A_CALL = 16  # with more, the calls span too little of the images' space to remember
NEIGHBOURHOOD = 1.2  # the sigma, in entries of the kernel, over which powers are averaged


def _by_offset(blocks: Tensor, side: int) -> np.ndarray:
    """From [pair of wavenumbers, time, depth] to [offset, offset, time, depth]."""
    rows, columns = np.triu_indices(side)
    square = np.empty((side, side, *blocks.shape[1:]), np.float32)
    square[rows, columns] = square[columns, rows] = blocks.cpu().numpy()
    return np.asarray(idctn(square, 1, axes=(0, 1)))


def denoised_plane_kernel(images: Tensor, data: Tensor, steps: int) -> Tensor:
    """A plane's kernel with less noise, where A is not quite shift-invariant.

    What varies along the plane acts as noise on a fitted kernel. Fits to two halves of the calls
    show how much there is at each offset, time and depth, and a Wiener gain takes it out.
    """
    side = max(images.shape[2:]) + 1
    whole, even, odd = (
        _by_offset(least_squares_plane_kernel(images[calls], data[calls], steps), side)
        for calls in (slice(None), slice(0, None, 2), slice(1, None, 2))
    )
    signal = gaussian_filter(even * odd, NEIGHBOURHOOD).clip(min=0)
    noise = gaussian_filter((even - odd) ** 2, NEIGHBOURHOOD) / 4
    kept = whole * signal / (signal + noise).clip(min=np.finfo(np.float32).tiny)
    return torch.from_numpy(dctn(kept, 1, axes=(0, 1))[np.triu_indices(side)]).to(images)


@dataclass
class Fitting:
    cheap: Operator
    calls: Calls
    held_out: Calls
    behaviour: Behaviour
    noise: float  # of the data to come, as a share of their peak
    allowance: Allowance
    history: list[float] = field(default_factory=list)  # the loss of each optimiser step

    def __post_init__(self) -> None:
        """A is linear if there are probes, so any mixture of calls is a call too."""
        images, data, is_probe = self.calls
        images, data = images.clone(), data.clone()
        for values in (images, data) if is_probe.sum() > 1 else ():
            values[is_probe] -= values[is_probe].mean(0)
        self.calls = Calls(images, data, is_probe)

    @torch.no_grad()
    def applied(self, predict: Callable[[Tensor], Tensor], images: Tensor) -> Tensor:
        return torch.cat([predict(x) for x in images.split(self.batch)])

    def missed(self, predict: Callable[[Tensor], Tensor], calls: Calls) -> Tensor:
        return calls.data - self.applied(predict, calls.images)

    def error_of(self, predict: Callable[[Tensor], Tensor]) -> float:
        """On the held-out calls, without the share that A's own noise explains."""
        missed = norms(self.missed(predict, self.held_out)) / _sizes(self.held_out.data)
        error = float(missed.mean().nan_to_num(math.inf))
        return math.sqrt(max(error**2 - self.behaviour.noise**2, (error / 4) ** 2))

    def error(self, tensors: Tensors) -> float:
        return self.error_of(surrogate(self.cheap, tensors).predict)

    @property
    def noise_share(self) -> float:
        """The norm of the noise, as a share of the data's."""
        data = self.held_out.data
        return (
            float(self.noise * (peaks(data).flatten() / _sizes(data)).mean())
            * data[0].numel() ** 0.5
        )

    @property
    def size(self) -> int:
        return max(self.cheap.image_space.size, self.cheap.data_space.size)

    @property
    def batch(self) -> int:
        return min(max(BATCH_VALUES // self.size, 2), MAX_BATCH)

    @cached_property
    def plain(self) -> Tensors:
        """Ã alone, with the sign and the size of A."""
        data = in_double(self.calls.data)
        cheap = data - self.missed(self.cheap.forward, self.calls)
        gain = (data.norm() / cheap.norm()).copysign(overlap := inner(cheap, data).sum())
        if self.cheap.data_space.plane:  # the waves that Ã lacks are left to the kernel
            gain = overlap / cheap.norm() ** 2
        return {"gain": gain.float().cpu()}

    @cached_property
    def good(self) -> float:
        return float(np.clip(0.03 * self.error(self.plain), *GOOD))

    @torch.enable_grad()
    def _trained(self, kind: type[LinearForm], branches: int, earlier: Tensors) -> Tensors:
        gain, (images, data, _) = (earlier or self.plain)["gain"], self.calls
        base, known = float(gain) * self.cheap, under("network", earlier)
        lowest = earlier.get("lowest", _lowest(images))
        form = (
            LinearForm(base, branches)
            if kind is LinearForm
            else NonlinearForm(base, branches, float(lowest))
        )
        form.to(base.device)
        for name, values in form.state_dict().items():
            if name in known:  # new branches start beside the known ones
                values[*map(slice, known[name].shape)] = known[name]
        if isinstance(form, NonlinearForm) and not known:
            form.adapt(base, images[:MAX_BATCH], data[:MAX_BATCH])
        is_later = _branches(earlier) == branches
        steps, rate = (LATER_STEPS, RATE / 3) if is_later else (STEPS, RATE)
        steps = steps if kind is LinearForm else round(NONLINEAR_STEPS * steps)
        sides = [*form.before.parameters(), *form.after.parameters()]
        others = [weights for weights in form.parameters() if weights not in set(sides)]
        paces, sizes = (1.0 if kind is LinearForm else SIDES_PACE, NETWORK_PACE), _sizes(data)
        adam = Adam([{"params": sides}, {"params": others}], betas=(0.9, 0.99), foreach=True)
        batch = (
            self.batch
            if kind is LinearForm or self.size <= SMALL
            else min(self.batch, NONLINEAR_BATCH)
        )

        def loss_with_gradient(picks: Tensor | slice = slice(batch)) -> Tensor:
            form.zero_grad()
            loss = (norms(form.around(base)(images[picks]) - data[picks]) / sizes[picks]).mean()
            loss.backward()
            return loss

        share = LATER_FIT if is_later else FIRST_FIT
        schedule = Schedule(self.allowance.granted(steps, loss_with_gradient, share), rate)
        progress = Progress(schedule.steps, f"fitting {branches} branches")
        for step in range(schedule.steps):
            progress.advance()
            loss = loss_with_gradient(torch.randperm(len(images))[:batch])
            for group, pace in zip(adam.param_groups, paces, strict=True):
                group["lr"] = pace * schedule.rate(step)
            adam.step()
            self.history.append(float(loss.detach()))
        tensors = {"gain": gain, "lowest": lowest} | nest("network", form.state_dict())
        log.info("%d branches: held-out error %.4f", branches, self.error(tensors))
        return tensors

    def with_network(self, kind: type[LinearForm], earlier: Tensors) -> Tensors:
        """The first round settles the number of branches. Later ones go on from there."""
        if _branches(earlier):
            return self._trained(kind, _branches(earlier), earlier)
        return self.grown(kind, self.first_network(kind))

    def first_network(self, kind: type[LinearForm]) -> Tensors:
        return self._trained(kind, FIRST_BRANCHES, {})

    def grown(self, kind: type[LinearForm], best: Tensors) -> Tensors:
        """With its branches doubled for as long as that pays."""
        # Later rounds still halve the error. More branches seldom help the nonlinear form.
        enough = max(2 * self.good, 0 if kind is LinearForm else 0.1 * self.error(self.plain))
        most = min(MAX_BRANCHES, MAX_BRANCH_VALUES / self.size)
        while (error := self.error(best)) > enough and 2 * _branches(best) <= most:
            if self.allowance.spent > GROWING[kind is LinearForm and is_small(self.cheap)]:
                break
            # A nonlinear form's network mixes all branches, so it starts afresh.
            known = best if kind is LinearForm else {}
            larger = self._trained(kind, 2 * _branches(best), known)
            if not self.error(larger) < WORTH_IT * error:
                break
            best = larger
        return best

    def with_kernel(self, tensors: Tensors) -> Iterator[Tensors]:
        """What is left, as a convolution along the last axis: first a symmetric one, then any."""
        if not (self.cheap.data_space.plane or shares_columns(self.cheap)):
            return
        depth, values = self.cheap.image_shape[0], self.cheap.data_space.size
        missed = self.missed(surrogate(self.cheap, tensors).predict, self.calls)
        if self.cheap.data_space.plane:
            if 4 * len(missed) > depth and len(missed) * self.size <= MAX_PLANE_VALUES:
                # Unless A is shift-invariant, a close fit is noisy.
                for fit, steps in ((denoised_plane_kernel, 6), (least_squares_plane_kernel, 60)):
                    yield tensors | {"plane_kernel": fit(self.calls.images, missed, steps)}
            return
        for unknowns in (depth, 2 * depth) if 2 * depth * values <= MAX_KERNEL_VALUES else ():
            if len(missed) > unknowns:
                kernel = least_squares_kernel(
                    self.calls.images, missed, KERNEL_STEPS, unknowns == depth
                )
                yield tensors | {"kernel": kernel}

    def with_memory(self, tensors: Tensors) -> Iterator[Tensors]:
        """What is left, as the smallest matrix that nearly explains it; for several `nearly`."""
        images = self.calls.images
        if self.cheap.image_space.size > PIXELS_A_CALL * len(images):
            return
        missed = self.missed(surrogate(self.cheap, tensors).predict, self.calls)
        sizes = _sizes(images)
        images, missed = (as_real(v / per_item(sizes, v)) for v in (images, missed))
        rows = images.flatten(1).double()
        gram = rows @ rows.T
        for ridge in (1e-1, 1e-2, 1e-3, 1e-4):
            duals = torch.linalg.solve(gram + ridge * torch.eye(len(gram)).to(gram), rows).float()
            yield tensors | nest("memory", {"images": duals.view_as(images), "data": missed})

    def _improved(
        self, tensors: Tensors, *additions: Callable[[Tensors], Iterable[Tensors]]
    ) -> Tensors:
        for addition in additions:
            if (error := self.error(tensors)) > self.good:
                best = min(addition(tensors), key=self.error, default=tensors)
                tensors = best if self.error(best) < 0.95 * error else tensors
        return tensors

    def _linear_parts(self, earlier: Tensors) -> Tensors:
        # Where A is shift-invariant the kernel is exact, also for the waves that Ã lacks.
        terms = (self.with_kernel, self.with_memory)
        alone = self.plain if _branches(earlier) else self._improved(self.plain, *terms)
        # In a volume, branches are slow: they must gain clearly, and are tried only once.
        is_volume = len(self.cheap.image_shape) == 3
        if self.error(alone) <= self.good or (is_volume and earlier and not _branches(earlier)):
            return alone
        branches = self._improved(self.with_network(LinearForm, earlier), *terms)
        needed = (WORTH_IT if is_volume else 1.0) * self.error(alone)
        return branches if self.error(branches) < needed else alone

    def linear(self, earlier: Tensors) -> Tensors:
        """The finished surrogate of a linear A."""
        tensors = min(self._linear_parts(earlier), self.plain, key=self.error)
        images, _, is_probe = self.calls
        missed = self.missed(surrogate(self.cheap, tensors).predict, self.calls)
        if "memory/images" in tensors:  # it fits its own calls, but would not have foreseen them
            own = inner(tensors["memory/images"], as_real(images)) / _sizes(images)
            missed = missed / per_item((1 - own).clamp(min=1e-4), missed)
        return self.finished(tensors, missed[~is_probe])

    @torch.no_grad()
    def finished(self, tensors: Tensors, errors: Tensor) -> Tensors:
        """With its `norm`, and with the statistics of its `errors` on the calls as `leftover/`."""
        if isinstance(method := surrogate(self.cheap, tensors), Linear):
            norm = 1.02 * operator_norm(method.operator)
        else:
            assert method.typical is not None
            norm = slope_norm(method.predict, method.pull_back, method.typical)
        leftover = leftover_statistics(errors, noise_sigma_of(self.held_out.data, self.noise))
        return (
            tensors | {"norm": torch.tensor(norm, dtype=torch.float32)} | nest("leftover", leftover)
        )


def _branches(tensors: Tensors) -> int:
    return len(tensors.get("network/before.taps", ()))


def _sizes(batch: Tensor) -> Tensor:
    sizes = norms(batch)
    return sizes + 1e-3 * sizes.mean()


def _lowest(images: Tensor) -> Tensor:
    """Of real images, if it is below zero."""
    return (images.abs() if images.is_complex() else images).min().clamp(max=0).cpu()
