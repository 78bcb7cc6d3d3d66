"""The networks. A U-Net maps a signal, and any context of its shape, to the corrected signal."""

import math
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as fn

from opcorr.config.fields import Shape
from opcorr.config.settings import Network
from opcorr.operators.blocks import filter_blocks, lateral_basis
from opcorr.operators.plane_blocks import unwrapped_modes
from opcorr.operators.spaces import Space, as_real, from_real, per_item

CONVOLUTIONS: dict[int, Any] = {1: nn.Conv1d, 2: nn.Conv2d, 3: nn.Conv3d}
TRANSPOSED: dict[int, Any] = {1: nn.ConvTranspose1d, 2: nn.ConvTranspose2d, 3: nn.ConvTranspose3d}
POOLS: dict[int, Any] = {1: fn.avg_pool1d, 2: fn.avg_pool2d, 3: fn.avg_pool3d}
LAYOUTS = {1: torch.contiguous_format, 2: torch.channels_last, 3: torch.channels_last_3d}


class Channels(NamedTuple):
    """What a network takes and gives. A complex signal is two channels."""

    inputs: int
    outputs: int = 1
    axes: int = 2


def as_channels(signal: Tensor) -> Tensor:
    return as_real(signal).movedim(-1, 1) if signal.is_complex() else signal[:, None]


def shaped_like(signal: Tensor, channels: Tensor) -> Tensor:
    cropped = channels[:, :, *map(slice, signal.shape[1:])].to(signal.real.dtype)
    return from_real(cropped.movedim(1, -1), signal) if signal.is_complex() else cropped[:, 0]


def places_in(features: Tensor) -> Tensor:
    """One channel for each axis, which holds the coordinate along it."""
    axes = (
        torch.linspace(-1.5, 1.5, size, device=features.device, dtype=features.dtype)
        for size in features.shape[2:]
    )
    place = torch.stack(torch.meshgrid(*axes, indexing="ij"))
    return place.expand(len(features), *place.shape)


def _padded(features: Tensor, multiple: int) -> Tensor:
    return fn.pad(features, [n for size in features.shape[:1:-1] for n in (0, -size % multiple)])


def _folded(features: Tensor, patch: int) -> Tensor:
    """Patches as channels. torch has this for two axes only."""
    if features.ndim == 4:
        return fn.pixel_unshuffle(features, patch)
    for axis in range(2, features.ndim):
        features = features.unflatten(axis, (-1, patch)).movedim(axis + 1, 2).flatten(1, 2)
    return features


def _unfolded(features: Tensor, patch: int) -> Tensor:
    if features.ndim == 4:
        return fn.pixel_shuffle(features, patch)
    for axis in reversed(range(2, features.ndim)):
        features = features.unflatten(1, (-1, patch)).movedim(2, axis + 1).flatten(axis, axis + 1)
    return features


def _conv(
    axes: int, inputs: int, outputs: int, size: int, *, gain: float = 1, stride: int = 1
) -> Any:
    layer = CONVOLUTIONS[axes](inputs, outputs, size, stride, padding=(size - 1) // 2)
    nn.init.normal_(layer.weight, std=gain / (inputs * size**axes) ** 0.5)
    nn.init.zeros_(layer.bias)
    return layer


class UNet(nn.Module):
    in_bfloat16 = False
    plane: Shape = ()  # that the signal's last axis runs over, as in a `Space`

    def corrected(self, signal: Tensor, *context: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, signal: Tensor, *context: Tensor) -> Tensor:
        if not self.plane:
            return self.corrected(signal, *context)
        return self.corrected(signal.unflatten(-1, self.plane), *context).flatten(-2)

    def autocast(self, like: Tensor) -> torch.autocast:
        return torch.autocast(like.device.type, torch.bfloat16, enabled=self.in_bfloat16)


class _Residual(nn.Module):
    def __init__(self, axes: int, width: int) -> None:
        super().__init__()
        self.first = _conv(axes, width, width, 3)
        self.second = _conv(axes, width, width, 3, gain=0.3)

    def forward(self, features: Tensor) -> Tensor:
        return self.second(self.first(features).relu_()).add_(features)


class FastUNet(UNet):
    """A small residual U-Net that starts as the identity and commutes with positive scaling.

    Folding patches of pixels into channels gives few, wide feature maps, which a CPU convolves
    quickly. Coordinate channels tell it where it is: the artefacts depend on position.
    One that `is_local` has neither those nor biases, so it treats all places and contrasts alike.
    """

    def __init__(
        self, channels: Channels, widths: list[int], patch: int, is_local: bool = False
    ) -> None:
        super().__init__()
        inputs, outputs, axes = channels
        conv, residual = partial(_conv, axes), partial(_Residual, axes)
        if axes == 3:  # a cube of that side would hold more values than the network is wide
            patch = math.ceil(patch / 2)
        self.patch, self.layout, self.is_local = patch, LAYOUTS[axes], is_local
        self.multiple = patch * 2 ** (len(widths) - 1)
        self.entry = conv(inputs * patch**axes + axes * (not is_local), widths[0], 3)
        self.encoders = nn.ModuleList(map(residual, widths))
        self.decoders = nn.ModuleList(map(residual, widths[:-1]))
        self.downs = nn.ModuleList(conv(a, b, 2, stride=2) for a, b in pairwise(widths))
        self.ups = nn.ModuleList(conv(b, 2**axes * a, 1) for a, b in pairwise(widths))
        self.exit = conv(widths[0], outputs * patch**axes, 3, gain=0.0)
        for layer in self.modules():
            if is_local and isinstance(layer, CONVOLUTIONS[axes]):
                layer.register_parameter("bias", None)
        self.to(memory_format=self.layout)  # type: ignore[call-overload]

    def corrected(self, signal: Tensor, *context: Tensor) -> Tensor:
        inputs = list(map(as_channels, (signal, *context)))
        scales = [per_item((x.square().flatten(1).mean(1) + 1e-30).sqrt(), x) for x in inputs]
        stack = torch.cat([x / scale for x, scale in zip(inputs, scales, strict=True)], 1)
        return signal + scales[0][:, 0] * shaped_like(signal, self.change(stack))

    def change(self, stack: Tensor) -> Tensor:
        """The output channels for some input channels, with any padding still on."""
        features = _folded(_padded(stack, self.multiple), self.patch)
        features = features if self.is_local else torch.cat([features, places_in(features)], 1)
        with self.autocast(stack):
            skips = [self.encoders[0](self.entry(features.contiguous(memory_format=self.layout)))]
            for down, encoder in zip(self.downs, self.encoders[1:], strict=True):
                skips.append(encoder(down(skips[-1])))
            features = skips.pop()
            for up, decoder in zip(self.ups[::-1], self.decoders[::-1], strict=True):
                features = decoder(skips.pop() + _unfolded(up(features), 2))
            return _unfolded(self.exit(features), self.patch)


class PaperUNet(UNet):
    """Lunz et al.: two 5x5 convolutions a block, average pooling, transposed convolutions."""

    def __init__(self, channels: Channels, widths: list[int]) -> None:
        super().__init__()
        inputs, outputs, axes = channels
        conv, rising = partial(_conv, axes, size=5, gain=2**0.5), widths[:0:-1]

        def block(a: int, b: int) -> nn.Sequential:
            return nn.Sequential(conv(a, b), nn.ReLU(), conv(b, b), nn.ReLU())

        self.multiple, self.pool = 2 ** (len(widths) - 1), POOLS[axes]
        self.entry = nn.Sequential(conv(inputs, widths[0]), nn.ReLU())
        self.encoders = nn.ModuleList(block(a, b) for a, b in pairwise(widths))
        self.ups = nn.ModuleList(
            TRANSPOSED[axes](a, b, 2, stride=2) for a, b in pairwise([widths[-1], *rising])
        )
        self.decoders = nn.ModuleList(
            block(width + skip, width) for width, skip in zip(rising, widths[-2::-1], strict=True)
        )
        last = widths[min(1, len(widths) - 1)]
        self.exit = nn.Sequential(
            conv(last, widths[0], gain=1), nn.ReLU(), conv(widths[0], outputs, gain=0.1)
        )

    def corrected(self, signal: Tensor, *context: Tensor) -> Tensor:
        stack = torch.cat(list(map(as_channels, (signal, *context))), 1)
        with self.autocast(signal):
            skips = [self.entry(_padded(stack, self.multiple))]
            for encoder in self.encoders:
                skips.append(encoder(self.pool(skips[-1], 2)))
            features = skips.pop()
            for up, decoder in zip(self.ups, self.decoders, strict=True):
                features = decoder(torch.cat([up(features), skips.pop()], 1))
            return shaped_like(signal, self.exit(features))


class FourierLayer(nn.Module):
    """A learned linear map from images to data: one matrix for each lateral frequency.

    It reaches across the whole image, which convolutions do poorly, and has an exact transpose.
    """

    def __init__(self, image_shape: Shape, samples: int, gain: float) -> None:
        super().__init__()
        depth, lateral = image_shape
        self.basis = nn.Buffer(lateral_basis(lateral, 2 * lateral), persistent=False)
        self.blocks = nn.Parameter(torch.zeros(lateral + 1, samples, depth, dtype=torch.float32))
        self.gain = gain / lateral

    def forward(self, x: Tensor) -> Tensor:
        return self.gain * filter_blocks(x, self.basis, self.blocks.mT)

    def transposed(self, y: Tensor) -> Tensor:
        return self.gain * filter_blocks(y, self.basis, self.blocks)


class PlaneFourierLayer(nn.Module):
    """The same from volumes to a plane of sensors, with one matrix for each wavenumber."""

    def __init__(self, image_shape: Shape, samples: int, gain: float) -> None:
        super().__init__()
        self.modes, self.gain = unwrapped_modes(image_shape[1:]), gain
        shape = len(self.modes.wavenumbers), samples, image_shape[0]
        self.blocks = nn.Parameter(torch.zeros(shape, dtype=torch.float32))

    def forward(self, x: Tensor) -> Tensor:
        return self.gain * self.modes.filtered(x, self.blocks.mT)

    def transposed(self, y: Tensor) -> Tensor:
        return self.gain * self.modes.filtered(y, self.blocks).unflatten(-1, self.modes.plane)


def unet(settings: Network, signal: Space, *context: Space) -> UNet:
    counts = [1 + space.is_complex for space in (signal, *context)]
    channels = Channels(sum(counts), counts[0], len(signal.unfolded))
    network: UNet
    if settings.architecture == "paper":
        network = PaperUNet(channels, settings.channels or [16, 32, 64, 64, 64])
    else:
        network = FastUNet(channels, settings.channels or [48, 64], settings.patch)
    network.plane = signal.plane
    return network.float()
