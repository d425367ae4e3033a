"""The Gaussians that make up the kernel of the scatter."""

import math

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchmar.geometry import Beam, ConeBeam
from torchmar.geometry.rays import ray_spacing_mm

SCATTER_MM = (4.5, 9.0, 18.0, 36.0)  # at the centre of rotation


class LineBlur:
    """Views ``(2, N, views, bins)`` to ``(2, scales, N, views, bins)``. Nothing lies past the detector's ends."""

    def __init__(self, geometry: Beam, like: Tensor) -> None:
        widths = np.array(SCATTER_MM)[:, None] / ray_spacing_mm(geometry)
        self._length = next_fast_len(geometry.bins + min(math.ceil(3 * widths.max()), 4 * geometry.bins), real=True)
        self._gaussians = like.new_tensor(np.exp(-2 * (np.pi * np.fft.rfftfreq(self._length) * widths) ** 2))

    def __call__(self, views: Tensor) -> Tensor:
        spectra = torch.fft.rfft(views, n=self._length)[:, None] * self._gaussians[:, None, None]
        return torch.fft.irfft(spectra, n=self._length)[..., : views.shape[-1]]


class AreaBlur:
    """The same across both axes of a cone beam's detector, from means of blocks half as wide as the least Gaussian."""

    def __init__(self, geometry: ConeBeam, like: Tensor) -> None:
        self._shape, widths = geometry.shape[1:], np.array(SCATTER_MM)[:, None, None] / ray_spacing_mm(geometry)
        self._blocks, self._spreads = [], []
        for size, width in zip(self._shape, (widths * geometry.bin_mm / geometry.row_mm, widths), strict=True):
            block = min(max(int(width.min() / 2), 1), size)
            starts = np.arange(0, size, block)
            counts = np.minimum(starts + block, size) - starts
            distances = (starts + (counts - 1) / 2)[:, None] - np.arange(size)
            taps = np.exp(-0.5 * (distances / width) ** 2) * counts[:, None] / (math.sqrt(2 * math.pi) * width)
            self._blocks.append(block)
            self._spreads.append(like.new_tensor(taps)[:, None, None])

    def __call__(self, views: Tensor) -> Tensor:
        means = avg_pool2d(views.reshape(-1, *self._shape), self._blocks, ceil_mode=True)
        means = means.unflatten(0, views.shape[:-1])[:, None]
        return (self._spreads[0].mT @ means @ self._spreads[1]).flatten(-2)


def blur_for(geometry: Beam, like: Tensor) -> LineBlur | AreaBlur:
    return AreaBlur(geometry, like) if isinstance(geometry, ConeBeam) else LineBlur(geometry, like)
