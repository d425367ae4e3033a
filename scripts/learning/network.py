"""A small U-Net as a denoiser ``f(image, strength)``."""

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, pad, pixel_shuffle, pixel_unshuffle

WATER_PER_CM = 0.193
_WIDTHS = (32, 40, 48, 48)  # at a half, a quarter, an eighth and a sixteenth of the image's size


def _convolutions(inputs: int, outputs: int, stride: int = 1) -> nn.Sequential:
    first = nn.Conv2d(inputs, outputs, 3, stride, padding=1)
    return nn.Sequential(first, nn.LeakyReLU(0.1), nn.Conv2d(outputs, outputs, 3, padding=1), nn.LeakyReLU(0.1))


class Network(nn.Module):
    """It predicts the error in units of ``strength``. Untrained, it predicts none."""

    def __init__(self) -> None:
        super().__init__()
        finer, coarser = _WIDTHS[:-1], _WIDTHS[1:]
        self.first = _convolutions(4 * 4, _WIDTHS[0])
        self.down = nn.ModuleList(map(_convolutions, finer, coarser, [2] * len(finer)))
        self.narrow = nn.ModuleList(nn.Conv2d(wide, width, 1) for width, wide in zip(finer, coarser, strict=True))
        self.up = nn.ModuleList(
            nn.Sequential(nn.Conv2d(width, width, 3, padding=1), nn.LeakyReLU(0.1)) for width in finer
        )
        for layer in self.modules():
            if isinstance(layer, nn.Conv2d):
                nn.init.kaiming_normal_(layer.weight, 0.1)
        self.last = nn.Conv2d(_WIDTHS[0], 4, 3, padding=1, bias=False)
        nn.init.zeros_(self.last.weight)

    def forward(self, image: Tensor, strength: Tensor) -> Tensor:
        """In training it sees each image mirrored or turned at random, since there are few patients."""
        both = torch.stack([image, strength.expand_as(image)], dim=1)
        *flips, swap = (torch.rand(3) < 0.5 * self.training).tolist()
        axes = [axis for axis, flip in zip((-2, -1), flips, strict=True) if flip]
        both = both.flip(axes)
        error = self._error(both.mT).mT if swap else self._error(both)
        return image - strength * error.flip(axes)

    def _error(self, both: Tensor) -> Tensor:
        height, width = both.shape[-2:]
        step = 2 ** len(_WIDTHS)
        image, strength = pad(both / WATER_PER_CM, (0, -width % step, 0, -height % step), "replicate").split(1, dim=1)
        detail = image - nn.functional.avg_pool2d(pad(image, (1, 1, 1, 1), "replicate"), 3, 1)
        soft_tissue = torch.tanh(5 * (image - 1))
        inputs = torch.cat([image - 1, soft_tissue, torch.asinh(detail / strength), (strength / 0.03).log()], dim=1)
        levels = [self.first(pixel_unshuffle(inputs, 2).contiguous(memory_format=torch.channels_last))]
        for down in self.down:
            levels.append(down(levels[-1]))
        features = levels.pop()
        for narrow, up in zip(self.narrow[::-1], self.up[::-1], strict=True):
            features = up(levels.pop() + interpolate(narrow(features), scale_factor=2))
        return pixel_shuffle(self.last(features), 2)[:, 0, :height, :width]
