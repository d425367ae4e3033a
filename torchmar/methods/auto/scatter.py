"""Scatter as a convolution along the detector, ``S(I) = K * (-I log I)``, with ``K = Σ_k a_k G_k``.

The G_k are unit Gaussians an octave apart. An amplitude a_k is negative where the scanner has corrected
too much. The fit's unknowns are the cumulative sums ``a_1 + ... + a_k``.
"""

import math

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchmar.geometry import Beam, ConeBeam
from torchmar.geometry.rays import ray_spacing_mm
from torchmar.kernels.filters import shifted
from torchmar.kernels.fusion import fused
from torchmar.methods.auto.tuning import Tuning

_NEGLIGIBLE = 1e-15  # a Gaussian ends here, before its tail gives denormal numbers, which are very slow


class LineKernel:
    """Convolves by FFT, with zeros past the detector's ends."""

    def __init__(self, geometry: Beam, like: Tensor, widths_mm: tuple[float, ...]) -> None:
        self._bins = geometry.bins
        widths = np.array(widths_mm)[:, None] / ray_spacing_mm(geometry)
        self._length = next_fast_len(self._bins + min(math.ceil(3 * widths.max()), 4 * self._bins), real=True)
        gaussians = _gaussian(2 * np.pi * np.fft.rfftfreq(self._length) * widths)
        self._gaussians = like.new_tensor(gaussians[:, gaussians.any(0)])

    def transform(self, views: Tensor) -> Tensor:
        """``(..., N, views, bins)`` in the form that :meth:`convolve` takes."""
        return torch.fft.rfft(views, n=self._length)[..., : self._gaussians.shape[1]]

    def convolve(self, spectra: Tensor, amplitudes: Tensor) -> Tensor:
        """``(..., N, views, bins)``, for the a_k ``(..., N, 1, scales)``."""
        response = (amplitudes[..., None] * self._gaussians).sum(-2)
        return torch.fft.irfft(spectra * response, n=self._length)[..., : self._bins]


class AreaKernel:
    """The same along both axes of a cone beam's detector, from means of blocks half as wide as the least Gaussian.

    ``dropped_rows`` were cut from the start and the end of the detector, but their rays still scatter into the rows
    that remain. Their source is taken to equal that of the nearest remaining block of rows.
    """

    def __init__(
        self, geometry: ConeBeam, like: Tensor, widths_mm: tuple[float, ...], dropped_rows: tuple[int, int]
    ) -> None:
        self._shape = geometry.shape[1:]
        widths = np.array(widths_mm)[:, None, None] / ray_spacing_mm(geometry)
        self._blocks = []  # for the rows, and for the bins
        self._taps = []  # likewise, each (blocks, scales, pixels)
        axes = self._shape, (widths * geometry.bin_mm / geometry.row_mm, widths), (dropped_rows, (0, 0))
        for size, width, (before, after) in zip(*axes, strict=True):
            block = min(max(int(width.min() / 2), 1), size)
            starts = np.arange(0, size, block)
            counts = np.minimum(starts + block, size) - starts
            distances = (starts + (counts - 1) / 2)[:, None] - np.arange(size)
            taps = _gaussian(distances / width) * counts[:, None]
            for end, dropped in ((0, np.arange(-before, 0)), (-1, np.arange(size, size + after))):
                taps[:, end] += _gaussian((dropped[:, None] - np.arange(size)) / width).sum(1)
            taps /= math.sqrt(2 * math.pi) * width
            self._blocks.append(block)
            self._taps.append(like.new_tensor(taps).transpose(0, 1).contiguous())

    def transform(self, views: Tensor) -> Tensor:
        """``(..., N, views, blocks of rows, scales, bins)``: each Gaussian along the bins."""
        means = avg_pool2d(views.reshape(-1, *self._shape), self._blocks, ceil_mode=True).unflatten(0, views.shape[:-1])
        return (means @ self._taps[1].flatten(1)).unflatten(-1, self._taps[1].shape[1:])

    def convolve(self, along_bins: Tensor, amplitudes: Tensor) -> Tensor:
        weighted = self._taps[0].permute(2, 0, 1) * amplitudes[..., None, None, :]
        return (weighted.flatten(-2) @ along_bins.flatten(-3, -2)).flatten(-2)


def _gaussian(deviations: np.ndarray) -> np.ndarray:
    values = np.exp(-0.5 * deviations**2)
    return np.where(values > _NEGLIGIBLE, values, 0.0)


def kernel_for(
    geometry: Beam, like: Tensor, widths_mm: tuple[float, ...], dropped_rows: tuple[int, int]
) -> LineKernel | AreaKernel:
    if isinstance(geometry, ConeBeam):
        return AreaKernel(geometry, like, widths_mm, dropped_rows)
    return LineKernel(geometry, like, widths_mm)


@fused
def amplitudes(sums: Tensor, tuning: Tuning) -> tuple[Tensor, Tensor]:
    """The a_k from their cumulative sums, and those of the envelope, a kernel in which no terms cancel."""
    each = sums - shifted(sums, -1, -1, 0.0)
    return each, each.abs() + tuning.least_scatter / len(tuning.scatter_mm)


@fused
def sources(baseline: Tensor, shadow: Tensor) -> tuple[Tensor, ...]:
    """``-I log I`` for ``I₀ = exp(-baseline)``, and for ``I = I₀ exp(-shadow)``."""
    return tuple(integral * (-integral).exp() for integral in (baseline, baseline + shadow))


def change(without_metal: Tensor, with_metal: Tensor, shadow: Tensor) -> Tensor:
    """``S(I) - S(I₀) · I / I₀``: the scatter beyond that which a scan without metal has too."""
    return with_metal.addcmul(without_metal, -(-shadow).exp())
