"""A small U-Net as a denoiser ``f(image, strength, withheld)``."""

import itertools

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, interpolate, pad, pixel_shuffle, pixel_unshuffle

WATER_PER_CM = 0.193
_WIDTHS = (32, 32, 48, 48)  # at a half, a quarter, an eighth and a sixteenth of the image's size
_STEP = 2 ** len(_WIDTHS)
_MIRRORS = list(itertools.product([(), (-2,), (-1,), (-2, -1)], [False, True]))  # the axes to flip, and a swap
_INPUTS = 5
_TERMS = 6  # of the predicted error


def _convolution(inputs: int, outputs: int, stride: int = 1) -> nn.Sequential:
    layer = nn.Conv2d(inputs, outputs, 3, stride, padding=1)
    nn.init.kaiming_normal_(layer.weight, 0.1)
    return nn.Sequential(layer, nn.LeakyReLU(0.1))


def _mean(image: Tensor, side: int) -> Tensor:
    return avg_pool2d(pad(image, (side // 2,) * 4, "replicate"), side, 1)


class Network(nn.Module):
    """It predicts the error as a sum of a few images, each with a factor for each pixel.

    They are the strength, the image's bone, its detail, and what the distrusted rays would add. So it learns in a few
    hundred steps where to smooth, to sharpen and to believe those rays. Untrained, it changes nothing.
    """

    def __init__(self) -> None:
        super().__init__()
        pairs = list(itertools.pairwise(_WIDTHS))
        self.first = _convolution(4 * _INPUTS, _WIDTHS[0])
        self.down = nn.ModuleList(nn.Sequential(_convolution(a, b, 2), _convolution(b, b)) for a, b in pairs)
        self.narrow = nn.ModuleList(nn.Conv2d(b, a, 1) for a, b in pairs)
        self.up = nn.ModuleList(_convolution(a, a) for a, _ in pairs)
        self.last = nn.Conv2d(_WIDTHS[0], 4 * _TERMS, 1)
        nn.init.zeros_(self.last.weight)
        nn.init.zeros_(self.last.bias)  # type: ignore[arg-type]

    def forward(self, image: Tensor, strength: Tensor, withheld: Tensor) -> Tensor:
        """Denoises a box around the body.

        In training, the box is flipped or transposed at random. In evaluation, all eight such versions are denoised,
        and their results are averaged.
        """
        dense = (_mean(image.detach()[:, None], 5) > 0.8 * WATER_PER_CM).any(0)[0].nonzero()
        if not len(dense):
            return image
        ends = zip(dense.amin(0).tolist(), dense.amax(0).tolist(), strict=True)
        rows, columns = (slice(max(first - 6, 0), last + 7) for first, last in ends)
        maps = torch.stack([image, strength.expand_as(image), withheld], dim=1)[..., rows, columns] / WATER_PER_CM
        mirrors = [_MIRRORS[torch.randint(len(_MIRRORS), ())]] if self.training else _MIRRORS
        errors = [
            (self._error(maps.flip(axes).mT).mT if swap else self._error(maps.flip(axes))).flip(axes)
            for axes, swap in mirrors
        ]
        result = image.clone()
        result[..., rows, columns] -= WATER_PER_CM * torch.stack(errors).mean(0)
        return result

    def _error(self, maps: Tensor) -> Tensor:
        """In units of water's attenuation."""
        height, width = maps.shape[-2:]
        image, strength, withheld = pad(maps, (0, -width % _STEP, 0, -height % _STEP), "replicate").split(1, dim=1)
        smooth = _mean(image, 3)
        fine, coarse = image - smooth, smooth - _mean(_mean(smooth, 3), 3)
        soft_tissue = torch.tanh(5 * (image - 1))
        scaled = torch.asinh(fine / strength), torch.asinh(withheld / 0.05), (strength / 0.03).log()
        inputs = torch.cat([image - 1, soft_tissue, *scaled], dim=1)
        levels = [self.first(pixel_unshuffle(inputs, 2).contiguous(memory_format=torch.channels_last))]
        for down in self.down:
            levels.append(down(levels[-1]))
        features = levels.pop()
        for narrow, up in zip(self.narrow[::-1], self.up[::-1], strict=True):
            features = up(levels.pop() + interpolate(narrow(features), scale_factor=2))
        bone = 0.1 * (image - 1.1).clamp_min(0)
        terms = torch.cat([strength, bone, fine, coarse, withheld, withheld - _mean(withheld, 7)], dim=1)
        return (pixel_shuffle(self.last(features), 2) * terms).sum(1)[:, :height, :width]
