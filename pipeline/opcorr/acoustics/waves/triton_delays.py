"""The GPU kernels of `Delays`, which says what the arrays mean.

They round each travel time to the same slot as the CPU's do. Delay-and-sum adds the detectors in
order. Its adjoint adds whole numbers, whose sum has no order. So two runs agree in every bit.

An image is a volume of one plane. A program takes a brick of voxels, a tile at a time.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from opcorr.acoustics.waves import delay_kernels
from opcorr.operators.matrix import along_axes

SPLIT_BITS, SPLIT = tl.constexpr(delay_kernels.SPLIT_BITS), tl.constexpr(delay_kernels.SPLIT)
# A tile holds four values a thread. With fewer, threads could share a value and each add it.
WARPS, HEIGHT, WIDTH, BINS_AT_ONCE = 4, tl.constexpr(16), tl.constexpr(32), tl.constexpr(512)
BRICKS = {2: (1, 256), 3: (16, 32)}  # planes and rows that are spread together, by the image's axes
TOGETHER = 4  # detectors that a program spreads a brick for
FEWEST_SUMS, MOST_SUMS = 2048, 8192  # bins in a program's shared memory
# The whole numbers that stand for the sum of a brick's magnitudes, and of an image's.
BRICK_UNITS, IMAGE_UNITS = tl.constexpr(2.0**30), tl.constexpr(2.0**56)
GATHER, SPREAD, PULL = map(tl.constexpr, range(3))


@triton.jit
def _between(near: tl.tensor, far: tl.tensor, share: tl.tensor) -> tl.tensor:
    return near + share * (far - near)


@triton.jit
def _cell(index: tl.tensor, stride: tl.tensor, nodes: tl.tensor) -> tl.tuple:
    """The table's nodes before and after a pixel, and how far along it lies."""
    share = tl.div_rn((index % stride).to(tl.float32), stride.to(tl.float32))
    return index // stride, tl.minimum(index // stride + 1, nodes - 1), share


@triton.jit
def _node(
    own: tl.tensor, at: tl.tensor, planes: tl.tuple, size: tl.tensor, IS_VOLUME: tl.constexpr
) -> tl.tensor:
    value = tl.load(own + (planes[0] * size + at))
    if IS_VOLUME:
        value = _between(value, tl.load(own + (planes[1] * size + at)), planes[2])
    return value


@triton.jit
def _slowness(
    table: tl.tuple, detector: tl.tensor, voxel: tl.tuple, IS_VOLUME: tl.constexpr
) -> tl.tensor:
    values, stride, depth, height, width = table
    own, size = values + tl.cast(detector, tl.int64) * depth * height * width, height * width
    planes = _cell(voxel[0], stride, depth)
    upper, lower, down = _cell(voxel[1], stride, height)
    left, right, across = _cell(voxel[2], stride, width)
    above = _node(own, upper * width + left, planes, size, IS_VOLUME)
    above = _between(above, _node(own, upper * width + right, planes, size, IS_VOLUME), across)
    below = _node(own, lower * width + left, planes, size, IS_VOLUME)
    below = _between(below, _node(own, lower * width + right, planes, size, IS_VOLUME), across)
    return _between(above, below, down)


@triton.jit
def _ray(rays: tl.tuple, detector: tl.tensor, voxel: tl.tuple, KIND: tl.constexpr) -> tl.tuple:
    """A tile's bins, the shares of them that go to the next, its weights and its distances."""
    places, table, scale, offset, bins, power = rays
    place = places + 6 * detector
    out = tl.cast(voxel[0], tl.float32) - tl.load(place)
    down = voxel[1].to(tl.float32) - tl.load(place + 1)
    across = voxel[2].to(tl.float32) - tl.load(place + 2)
    distance = tl.sqrt_rn(across * across + (down * down + out * out))
    delay, weight = distance, tl.full(distance.shape, 1, tl.float32)
    if KIND.has_map:
        slowness = _slowness(table, detector, voxel, KIND.is_volume)
        delay, weight = distance * slowness, slowness if KIND.is_volume else tl.sqrt(slowness)
    if KIND.has_directivity:
        ahead = down * tl.load(place + 4) + out * tl.load(place + 3) + across * tl.load(place + 5)
        factor = tl.maximum(ahead, 0.0) / (distance + 1e-6)
        for bit in tl.static_range(4):
            weight = tl.where((power >> bit) & 1 != 0, weight * factor, weight)
            factor *= factor
    last = ((bins - 1) * SPLIT - 1).to(tl.float32)
    slot = tl.minimum(tl.maximum(delay * scale + offset, 0.0), last).to(tl.int32)
    return slot >> SPLIT_BITS, (slot & (SPLIT - 1)).to(tl.float32) * (1 / SPLIT), weight, distance


@triton.jit
def _tile(shape: tl.tuple, plane: tl.tensor, top: tl.tensor, left: tl.tensor) -> tl.tuple:
    """Its voxels, which stop at the image's edge; their flat indices; and which lie inside."""
    rows, columns = top + tl.arange(0, HEIGHT)[:, None], left + tl.arange(0, WIDTH)[None, :]
    voxel = plane, tl.minimum(rows, shape[1] - 1), tl.minimum(columns, shape[2] - 1)
    inside = (rows < shape[1]) & (columns < shape[2])
    return voxel, (plane * shape[1] + rows) * shape[2] + columns, inside


@triton.jit
def _in_shared_memory(code: tl.constexpr, address: tl.tensor, value: tl.tensor) -> tl.tensor:
    """Triton has no words for shared memory, whose atomics are far quicker than global ones."""
    return tl.inline_asm_elementwise(code, "=r,r,r", [address, value], tl.int32, False, 1)


@triton.jit
def _add(sums: tl.tensor, index: tl.tensor, value: tl.tensor, SUMS: tl.constexpr) -> None:
    """Round values to whole numbers and add them. Those beyond the sums go to a spare one."""
    _in_shared_memory(
        "cvt.rni.s32.f32 $0, $2; red.shared.add.s32 [$1], $0;",
        sums + 4 * tl.minimum(index.to(tl.uint32), SUMS).to(tl.int32),
        value.to(tl.int32, bitcast=True),
    )


@triton.jit
def _spread_brick(
    image: tl.tensor,
    binned: tl.tensor,
    sizes: tl.tuple,
    rays: tl.tuple,
    shape: tl.tuple,
    brick: tl.tuple,
    detectors: tl.tuple,
    KIND: tl.constexpr,
) -> None:
    """Sum a brick in shared memory, in a unit of its own, and add that to the image's sums."""
    front, back, top, bottom, left = brick
    magnitudes = tl.zeros((HEIGHT, WIDTH), tl.float32)
    for plane in range(front, back):
        for row in range(top, bottom, HEIGHT):
            _, at, inside = _tile(shape, plane, row, left)
            magnitudes += tl.abs(tl.load(image + at, inside, 0.0))
    image_size, heaviest = sizes
    size = tl.sum(magnitudes) * tl.maximum(heaviest, 1.0)
    first_bin, bins = tl.program_id(2) * KIND.sums, rays[4]
    sums = _in_shared_memory(tl.constexpr(KIND.declaration), first_bin, first_bin)
    count, some = tl.minimum(bins - first_bin, KIND.sums), tl.arange(0, BINS_AT_ONCE)
    for detector in range(detectors[0], tl.where(size > 1e-37, detectors[1], 0)):
        for start in range(0, count, BINS_AT_ONCE):
            _in_shared_memory("st.shared.s32 [$1], $2;", sums + 4 * (start + some), 0 * some)
        tl.debug_barrier()
        for plane in range(front, back):
            for row in range(top, bottom, HEIGHT):
                voxel, at, inside = _tile(shape, plane, row, left)
                value = tl.load(image + at, inside, 0.0)
                index, later, weight, _ = _ray(rays, detector, voxel, KIND)
                value = value * (1 / size) * BRICK_UNITS * weight
                _add(sums, index - first_bin, value - later * value, KIND.sums)
                _add(sums, index - first_bin + 1, later * value, KIND.sums)
        tl.debug_barrier()
        own = binned + tl.cast(detector, tl.int64) * bins + first_bin
        for start in range(0, count, BINS_AT_ONCE):
            part = _in_shared_memory("ld.shared.s32 $0, [$1];", sums + 4 * (start + some), some)
            whole = part.to(tl.float32) * (size / image_size * (IMAGE_UNITS / BRICK_UNITS))
            is_used = (part != 0) & (start + some < count)
            tl.atomic_add(own + start + some, whole.to(tl.int64), is_used, sem="relaxed")
        tl.debug_barrier()


_COUNTS = ["planes", "rows", "columns", "detectors", "bins", "power", "together"]
_NODES = ["stride", "node_planes", "node_rows", "node_columns"]


# Otherwise each new shape could cost a second of compiling.
@triton.jit(do_not_specialize=[*_COUNTS, *_NODES, "images", "binned", "places", "table", "more"])
def sweep(
    images: tl.tensor,
    binned: tl.tensor,
    more: tl.tensor,
    places: tl.tensor,
    table: tl.tensor,
    scale: tl.tensor,
    offset: tl.tensor,
    planes: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    detectors: tl.tensor,
    bins: tl.tensor,
    power: tl.tensor,
    together: tl.tensor,
    stride: tl.tensor,
    node_planes: tl.tensor,
    node_rows: tl.tensor,
    node_columns: tl.tensor,
    KIND: tl.constexpr,
) -> None:
    """One brick of one image, for some detectors. `more` is as `Rays` passes it for the job."""
    nodes, shape = (table, stride, node_planes, node_rows, node_columns), (planes, rows, columns)
    rays, item = (places, nodes, scale, offset, bins, power), tl.program_id(1).to(tl.int64)
    image, binned = images + item * planes * rows * columns, binned + item * detectors * bins
    groups, across, down = tl.cdiv(detectors, together), tl.cdiv(columns, WIDTH), KIND.rows
    brick, first = tl.program_id(0) // groups, tl.program_id(0) % groups * together
    last, left = tl.minimum(first + together, detectors), brick % across * WIDTH
    top = brick // across % tl.cdiv(rows, down) * down
    front = brick // across // tl.cdiv(rows, down) * KIND.planes
    if KIND.job == SPREAD:
        back, bottom = tl.minimum(front + KIND.planes, planes), tl.minimum(top + down, rows)
        sizes = tl.load(more + item), tl.load(more + tl.num_programs(1))
        span = front, back, top, bottom, left
        _spread_brick(image, binned, sizes, rays, shape, span, (first, last), KIND)
    else:
        voxel, at, inside = _tile(shape, front, top, left)
        total = tl.zeros((HEIGHT, WIDTH), tl.float32)
        for detector in tl.range(first, last, loop_unroll_factor=2):
            index, later, weight, distance = _ray(rays, detector, voxel, KIND)
            own = binned + tl.cast(detector, tl.int64) * bins
            if KIND.job == GATHER:
                total += weight * _between(tl.load(own + index), tl.load(own + index + 1), later)
            else:
                pull = tl.load(own + index) * tl.load(image + at, inside, 0.0) * weight * distance
                pulls = more + tl.cast(detector, tl.int64) * planes * rows * columns
                tl.store(pulls + at, pull, inside)
        if KIND.job == GATHER:
            tl.store(image + at, total, inside)


@dataclass(frozen=True)
class Kind:
    """What a kernel is compiled for."""

    job: int
    has_map: bool
    is_volume: bool
    has_directivity: bool
    planes: int  # of a brick
    rows: int
    sums: int  # bins in a program's shared memory
    declaration: str  # of those


class Rays(NamedTuple):
    places: Tensor
    table: Tensor
    stride: int
    scale: float
    offset: float
    bins: int
    power: int
    shape: tuple[int, ...]

    def kind(self, job: int) -> Kind:
        brick, sums, has_map = (1, HEIGHT.value), MOST_SUMS, bool(self.stride)
        if job == SPREAD:
            brick = BRICKS[len(self.shape)]
            sums = min(max(1 << self.bins.bit_length(), FEWEST_SUMS), MOST_SUMS)
        declaration = f"{{ .shared .align 4 .s32 sums[{sums + 1}]; mov.u32 $0, sums; }}"
        traits = has_map, has_map and len(self.shape) == 3, bool(self.power)
        return Kind(job, *traits, *brick, sums, declaration)

    def _launch(self, job: int, images: Tensor, binned: Tensor, more: Tensor) -> None:
        kind, sizes = self.kind(job), (*(1, *self.shape)[-3:], len(self.places))
        together = len(self.places) if job == GATHER else TOGETHER
        parts = zip(sizes, (kind.planes, kind.rows, WIDTH.value, together), strict=True)
        programs = math.prod(math.ceil(whole / part) for whole, part in parts)
        windows = math.ceil(self.bins / kind.sums) if job == SPREAD else 1
        arguments = images, binned, more, self.places, self.table, self.scale, self.offset
        counts = *sizes, self.bins, self.power, together
        nodes = self.stride, *(1, *self.table.shape[1:])[-3:]
        with torch.cuda.device_of(images):
            # A fused product and sum would round some travel times to another slot than the CPU's.
            sweep[programs, len(images), windows](
                *arguments, *counts, *nodes, kind, num_warps=WARPS, enable_fp_fusion=False
            )

    def spread(self, x: Tensor) -> Tensor:
        """From images to [batch, detector, bin]."""
        sizes = torch.linalg.vector_norm(x.flatten(1), 1, dim=1)
        sums = x.new_zeros(len(x), len(self.places), self.bins, dtype=torch.int64)
        more = torch.cat([sizes, self.table.amax()[None]])
        self._launch(SPREAD.value, x.contiguous(), sums, more)
        return sums.float().mul_(1 / IMAGE_UNITS.value).mul_(sizes[:, None, None])

    def gather(self, binned: Tensor) -> Tensor:
        """The adjoint of `spread`."""
        images = binned.new_empty(len(binned), *self.shape)
        self._launch(GATHER.value, images, binned.contiguous(), images)
        return images

    def table_gradient(self, image: Tensor, slopes: Tensor) -> Tensor:
        """As `slope_kernels.table_gradient`, of an image or a volume."""
        pulls = image.new_empty(len(self.places), *self.shape)
        self._launch(PULL.value, image.contiguous()[None], slopes.contiguous(), pulls)
        tents = []
        for nodes, pixels in zip(self.table.shape[1:], self.shape, strict=True):
            apart = torch.arange(nodes)[:, None] - torch.arange(pixels) / self.stride
            tents.append((1 - apart.abs()).clamp(min=0))
        return along_axes(pulls, tents)
