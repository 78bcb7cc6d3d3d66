"""`Delays` in plain torch, one detector at a time."""

import torch
from torch.nn import functional as fn

from opcorr.acoustics.waves.delay_kernels import SPLIT


def _slowness(delays, detector):
    if not delays.stride:
        return torch.ones(())
    table, shape = delays.table[detector], delays.image_shape
    size = [(nodes - 1) * delays.stride + 1 for nodes in table.shape]
    mode = "bilinear" if len(shape) == 2 else "trilinear"
    fine = fn.interpolate(table[None, None], size, mode=mode, align_corners=True)[0, 0]
    return fine[tuple(map(slice, shape))].flatten()


def spread(delays, x):
    shape, bins = delays.image_shape, delays.data_shape[1]
    voxels = torch.cartesian_prod(*(torch.arange(float(n)) for n in (1, *shape)[-3:]))
    pixels, traces = (x * delays.pixel_gain).flatten(1), []
    for detector, place in enumerate(delays.places):
        rays, slowness = voxels - place[:3], _slowness(delays, detector)
        distance = rays.norm(dim=1)
        cosine = (rays @ place[3:]).clamp(min=0) / (distance + 1e-6)
        values = pixels * slowness ** ((len(shape) - 1) / 2) * cosine**delays.directivity
        slot = (distance * slowness * delays.scale + delays.offset).long()
        slot = slot.clamp(0, (bins - 1) * SPLIT - 1)
        later = values * (slot % SPLIT) / SPLIT
        trace = x.new_zeros(len(x), bins).index_add(1, slot // SPLIT, values - later)
        traces.append(trace.index_add(1, slot // SPLIT + 1, later))
    return torch.stack(traces, 1) * delays.detector_gain


def gather(delays, y):
    x = torch.zeros(len(y), *delays.image_shape, requires_grad=True)
    return torch.autograd.grad(spread(delays, x), x, y)[0]
