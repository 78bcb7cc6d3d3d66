"""The GPU kernel of `Lattice`, with the arrays of `lattice_kernels`."""

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

BLOCK = tl.constexpr(512)  # points a program
_COUNTS = ["points", "width", "first", "last", "detector", "sensors", "step", "steps"]


@triton.jit(do_not_specialize=[*_COUNTS, "older", "now", "following", "traces", "maps", "stencil"])
def advance(
    older: tl.tensor,
    now: tl.tensor,
    following: tl.tensor,
    traces: tl.tensor,
    maps: tl.tensor,
    stencil: tl.tensor,
    points: tl.tensor,
    width: tl.tensor,
    first: tl.tensor,
    last: tl.tensor,
    detector: tl.tensor,
    sensors: tl.tensor,
    step: tl.tensor,
    steps: tl.tensor,
    RADIUS: tl.constexpr,
    FORWARD: tl.constexpr,
) -> None:
    """One step of fields [batch, point], which is zero outside the points `first` to `last`."""
    point, item = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK), tl.program_id(1).to(tl.int64)
    at, kept = item * points + point, (point >= first) & (point < last)
    around = tl.zeros((BLOCK,), tl.float32)
    for aside in tl.static_range(1, RADIUS + 1):
        pairs = tl.load(now + at - aside, kept, 0.0) + tl.load(now + at + aside, kept, 0.0)
        pairs += tl.load(now + at - aside * width, kept, 0.0)
        pairs += tl.load(now + at + aside * width, kept, 0.0)
        around += tl.load(stencil + aside - 1) * pairs
    value = tl.load(maps + point, kept, 0.0) * tl.load(now + at, kept, 0.0)
    value += tl.load(maps + points + point, kept, 0.0) * around - tl.load(older + at, kept, 0.0)
    sample = traces + (item * steps + step) * sensors + (point - detector)
    is_detector = (point >= detector) & (point < detector + sensors)
    if FORWARD:
        tl.store(sample, value, is_detector)
    else:
        value += tl.load(sample, is_detector, 0.0)
    tl.store(following + at, value, point < points)


def march(
    fields: Tensor,
    traces: Tensor,
    maps: Tensor,
    stencil: Tensor,
    spans: np.ndarray,
    place: tuple[int, int],
    forward: bool,
    history: Tensor,
) -> None:
    """As `lattice_kernels.march`."""
    (width, detector), (_, steps, sensors), points = place, traces.shape, fields.shape[1]
    heard = fields[:, detector : detector + sensors]
    (traces[:, 0] if forward else heard).copy_(heard if forward else traces[:, 0])
    older, now, following = torch.zeros_like(fields), fields, torch.empty_like(fields)
    grid = triton.cdiv(points, BLOCK.value), len(fields)
    with torch.cuda.device_of(fields):
        for step, span in enumerate(spans.tolist()):
            if step:
                counts = points, width, *span, detector, sensors, step, steps
                arrays = older, now, following, traces, maps, stencil
                advance[grid](*arrays, *counts, len(stencil), forward, enable_fp_fusion=True)
                older, now, following = now, following, older
            if history.numel():
                history[:, step] = now
    fields.copy_(now)


def correlate(fields: Tensor, adjoints: Tensor, width: int, sums: Tensor) -> None:
    """As `lattice_kernels.correlate`. The adjoint fields are zero outside the spans."""
    now, later = fields[:-1], adjoints[:-1].flip(0)
    for distance, total in enumerate(sums):
        shifts = (sign * distance * side for sign in (-1, 1) for side in (1, width))
        total += (later * sum(now.roll(shift, 1) for shift in shifts)).sum(0)
