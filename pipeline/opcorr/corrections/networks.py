"""The networks. A U-Net maps a signal, and any context of its shape, to the corrected signal."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional as fn

from opcorr.config.settings import Network
from opcorr.operators.base import Shape
from opcorr.operators.blocks import filter_blocks, lateral_basis


def _padded(images: Tensor, multiple: int) -> Tensor:
    rows, columns = images.shape[-2:]
    return fn.pad(images, (0, -columns % multiple, 0, -rows % multiple))


def _rms(batch: Tensor) -> Tensor:
    return (batch.square().mean((-2, -1), keepdim=True) + 1e-30).sqrt()


def _conv(inputs: int, outputs: int, size: int, gain: float = 1.0, stride: int = 1) -> nn.Conv2d:
    layer = nn.Conv2d(inputs, outputs, size, stride, padding=(size - 1) // 2)
    nn.init.normal_(layer.weight, std=gain / (inputs * size**2) ** 0.5)
    assert layer.bias is not None
    nn.init.zeros_(layer.bias)
    return layer


class UNet(nn.Module):
    in_bfloat16 = False

    def autocast(self, like: Tensor) -> torch.autocast:
        return torch.autocast(like.device.type, torch.bfloat16, enabled=self.in_bfloat16)


class _Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = _conv(width, width, 3), _conv(width, width, 3, gain=0.3)

    def forward(self, features: Tensor) -> Tensor:
        result: Tensor = self.second(self.first(features).relu_()).add_(features)
        return result


class FastUNet(UNet):
    """A small residual U-Net that starts as the identity and commutes with positive scaling.

    Folding patches of pixels into channels gives few, wide feature maps, which a CPU convolves
    quickly. Two coordinate channels tell it where it is: the artefacts depend on position.
    """

    def __init__(self, inputs: int, widths: list[int], patch: int) -> None:
        super().__init__()
        self.patch, self.multiple = patch, patch * 2 ** (len(widths) - 1)
        self.entry = _conv(inputs * patch**2 + 2, widths[0], 3)
        self.encoders = nn.ModuleList(map(_Residual, widths))
        self.decoders = nn.ModuleList(map(_Residual, widths[:-1]))
        self.downs = nn.ModuleList(_conv(a, b, 2, stride=2) for a, b in pairwise(widths))
        self.ups = nn.ModuleList(_conv(b, 4 * a, 1) for a, b in pairwise(widths))
        self.exit = _conv(widths[0], patch**2, 3, gain=0.0)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, signal: Tensor, *context: Tensor) -> Tensor:
        stack = torch.stack([signal, *context], 1)
        scale = _rms(stack)
        folded = fn.pixel_unshuffle(_padded(stack / scale, self.multiple), self.patch)
        axes = (
            torch.linspace(-1.5, 1.5, size, device=signal.device, dtype=signal.dtype)
            for size in folded.shape[2:]
        )
        place = torch.stack(torch.meshgrid(*axes, indexing="ij")).expand(len(signal), -1, -1, -1)
        features = torch.cat([folded, place], 1).contiguous(memory_format=torch.channels_last)
        with self.autocast(signal):
            skips = [self.encoders[0](self.entry(features))]
            for down, encoder in zip(self.downs, self.encoders[1:], strict=True):
                skips.append(encoder(down(skips[-1])))
            features = skips.pop()
            for up, decoder in zip(self.ups[::-1], self.decoders[::-1], strict=True):
                features = decoder(skips.pop() + fn.pixel_shuffle(up(features), 2))
            change = fn.pixel_shuffle(self.exit(features), self.patch)
        return signal + scale[:, 0] * change[:, 0, : signal.shape[1], : signal.shape[2]]


def _double_conv(inputs: int, outputs: int) -> nn.Sequential:
    gain = 2**0.5
    return nn.Sequential(
        _conv(inputs, outputs, 5, gain), nn.ReLU(), _conv(outputs, outputs, 5, gain), nn.ReLU()
    )


class PaperUNet(UNet):
    """Lunz et al.: two 5x5 convolutions a block, average pooling, transposed convolutions."""

    def __init__(self, inputs: int, widths: list[int]) -> None:
        super().__init__()
        self.multiple = 2 ** (len(widths) - 1)
        rising = widths[:0:-1]
        self.entry = nn.Sequential(_conv(inputs, widths[0], 5, 2**0.5), nn.ReLU())
        self.encoders = nn.ModuleList(_double_conv(a, b) for a, b in pairwise(widths))
        self.ups = nn.ModuleList(
            nn.ConvTranspose2d(a, b, 2, stride=2) for a, b in pairwise([widths[-1], *rising])
        )
        self.decoders = nn.ModuleList(
            _double_conv(width + skip, width)
            for width, skip in zip(rising, widths[-2::-1], strict=True)
        )
        last = widths[min(1, len(widths) - 1)]
        self.exit = nn.Sequential(_conv(last, widths[0], 5), nn.ReLU(), _conv(widths[0], 1, 5, 0.1))

    def forward(self, signal: Tensor, *context: Tensor) -> Tensor:
        with self.autocast(signal):
            skips = [self.entry(_padded(torch.stack([signal, *context], 1), self.multiple))]
            for encoder in self.encoders:
                skips.append(encoder(fn.avg_pool2d(skips[-1], 2)))
            features = skips.pop()
            for up, decoder in zip(self.ups, self.decoders, strict=True):
                features = decoder(torch.cat([up(features), skips.pop()], 1))
            result: Tensor = self.exit(features)
        return result[:, 0, : signal.shape[1], : signal.shape[2]].float()


class FourierLayer(nn.Module):
    """A learned linear map from images to data: one matrix for each lateral frequency.

    It reaches across the whole image, which convolutions do poorly, and has an exact transpose.
    """

    basis: Tensor

    def __init__(self, image_shape: Shape, samples: int, gain: float) -> None:
        super().__init__()
        depth, lateral = image_shape
        self.register_buffer("basis", lateral_basis(lateral, 2 * lateral), persistent=False)
        self.blocks = nn.Parameter(torch.zeros(lateral + 1, samples, depth, dtype=torch.float32))
        self.gain = gain / lateral

    def forward(self, x: Tensor) -> Tensor:
        return self.gain * filter_blocks(x, self.basis, self.blocks.mT)

    def transposed(self, y: Tensor) -> Tensor:
        return self.gain * filter_blocks(y, self.basis, self.blocks)


def unet(settings: Network, inputs: int = 1) -> UNet:
    if settings.architecture == "paper":
        return PaperUNet(inputs, settings.channels or [16, 32, 64, 64, 64]).float()
    return FastUNet(inputs, settings.channels or [48, 64], settings.patch).float()
