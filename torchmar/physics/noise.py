"""The noise of a scan, measured on the scan."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmar.geometry import Beam, ImageGrid
from torchmar.geometry.rays import ray_spacing_mm
from torchmar.kernels.filters import blur
from torchmar.support.tensors import item_median, masked_median

# The median size of a second difference of unit Gaussian noise, whose variance is 1 + 4 + 1.
_SECOND_DIFFERENCE = 0.6745 * math.sqrt(6)
_BOWTIE_BINS = 8.0  # a Gaussian's σ: the dose varies no faster than this across the detector
_FLOOR = 1e-4  # the least standard deviation of a line integral, so that noiseless data get finite weights
_CORRECTION_SLOPE = 1.1  # water correction stretches the noise of a ray through a body by about this
_FBP_GAIN = 0.53  # of image_noise's formula, with the Shepp-Logan window


class Noise(NamedTuple):
    """A ray of relative intensity I has a line integral of variance ``quantum / I + electronic / I² + floor``.

    ``quantum`` is ``(..., 1, bins)``, for a bowtie gives each bin its own dose. The others are ``(..., 1, 1)``.
    """

    quantum: Tensor
    electronic: Tensor
    floor: Tensor

    def variance(self, measured: Tensor) -> Tensor:
        """Of rays whose ``-log(I / I0)`` was ``measured``."""
        inverse = _inverse_intensity(measured)
        return (self.quantum + self.electronic * inverse) * inverse + self.floor


def measure_noise(residual: Tensor, measured: Tensor, usable: Tensor, photons: float | None) -> Noise:
    """From the differences between neighbouring views. What the pixel grid cannot express counts as noise too.

    With Δ² the second difference along the views, ``(Δ² residual / (0.6745 √6))²`` has a ray's variance as its median.
    Each bin's ``quantum`` is the median of that times I. ``electronic`` is the same median for the intensity itself,
    less ``quantum · I``, over the rays within e² of the darkest.

    Args:
        residual: sinograms less the projections of rough images.
        measured: ``-log(I / I0)``.
        usable: the rays that miss the metal. The electronics' noise shows in the darkest of all rays.
        photons: the count in air, if it is known. Then only what the counts leave unexplained is estimated.
    """
    zero = torch.zeros_like(residual[..., :1, :1])
    if residual.shape[-2] < 3:
        return Noise(zero.expand_as(residual[..., :1, :]), zero, zero + _FLOOR**2)
    inverse, usable = (
        _inverse_intensity(measured)[..., 1:-1, :],
        usable[..., :-2, :] & usable[..., 1:-1, :] & usable[..., 2:, :],
    )
    variance = (residual.diff(n=2, dim=-2) / _SECOND_DIFFERENCE).square()
    quantum, seen = masked_median(variance / inverse, usable, -2), usable.any(-2, keepdim=True)
    quantum = blur(torch.where(seen, quantum, masked_median(quantum, seen)).sqrt(), _BOWTIE_BINS, dims=(-1,)).square()
    floor = zero
    if photons is not None:
        counted = torch.full_like(quantum, _CORRECTION_SLOPE**2 / photons)
        quantum, floor = counted, item_median((quantum - counted) * inverse, usable).clamp_min(0)
    darkest = inverse > inverse.amax((-2, -1), keepdim=True) / math.e**2
    intensity_variance = ((-measured).exp().diff(n=2, dim=-2) / _SECOND_DIFFERENCE).square()
    electronic = item_median(intensity_variance - quantum / inverse, darkest).clamp_min(0)
    # The darkest rays also change as an edge moves across them, so the estimate is held to their quantum noise.
    electronic = electronic.minimum(item_median(quantum / inverse, darkest))
    return Noise(quantum, electronic, floor + _FLOOR**2)


def log_bias(variance: Tensor) -> Tensor:
    """``E[−log I] + log E[I] ≈ variance / 2``, to second order. That fails at a few counts, so it stops at 0.1."""
    return (variance / 2).clamp_max(0.1)


def _inverse_intensity(measured: Tensor) -> Tensor:
    """``1 / I``, from smoothed line integrals so that a ray's own noise does not set its weight."""
    return blur(measured, 1.0).clamp(-5, 30).exp()


def image_noise(beam: Beam, grid: ImageGrid) -> float:
    """About how much noise, in 1/cm, rays of unit noise leave in an FBP image that has the grid's resolution.

    It is ``0.53 √(Δ / (views · r³))``, for rays Δ cm apart and a resolution of r cm. That is Δ, or a pixel over 1.6.
    """
    spacing_cm = ray_spacing_mm(beam) / 10
    resolution_cm = max(spacing_cm, grid.pixel_mm / 16)
    return _FBP_GAIN * math.sqrt(spacing_cm / (beam.views * resolution_cm**3))
