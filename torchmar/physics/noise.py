"""The noise of a scan, measured on the scan."""

import math

import torch
from torch import Tensor

from torchmar.geometry import Beam, ImageGrid
from torchmar.geometry.rays import ray_spacing_mm
from torchmar.support.filters import blur

_MEDIAN_OF_NORMAL = 0.6745  # of its absolute value
_BOWTIE_BINS = 8.0
_FLOOR = 1e-4
_CORRECTION_SLOPE = 1.1  # water correction stretches the noise of a ray through a body by about this
_FBP_GAIN = 0.53  # with the Shepp-Logan window


def ray_variance(residual: Tensor, measured: Tensor, usable: Tensor, photons: float | None) -> Tensor:
    """The variance of each line integral ``(views, bins)``, as that of counting photons.

    Each bin's dose is found from the differences between neighbouring views, so a bowtie is allowed for. What the
    pixel grid cannot express counts as noise too.

    Args:
        residual: the sinogram less the projection of a rough image.
        measured: ``-log(I / I0)``.
        usable: the rays to learn from.
        photons: the count in air, if it is known. Then only what the counts leave unexplained is estimated.
    """
    growth = (blur(measured, 1.0).clamp(-5, 30) / 2).exp()
    if len(residual) < 3:
        return torch.full_like(residual, _FLOOR**2)
    scatter = (residual.diff(n=2, dim=0) / growth[1:-1]).abs() / (6**0.5 * _MEDIAN_OF_NORMAL)
    in_air = torch.where(usable[:-2] & usable[1:-1] & usable[2:], scatter, torch.nan).nanmedian(0).values
    in_air = torch.where(in_air.isnan(), in_air.nanmedian().nan_to_num(), in_air)
    variance = (blur(in_air, _BOWTIE_BINS, dims=(-1,)) * growth).square()
    if photons is not None:
        counted = (_CORRECTION_SLOPE * growth).square() / photons
        variance = counted + torch.where(usable, variance - counted, torch.nan).nanmedian().nan_to_num().clamp_min(0)
    return variance + _FLOOR**2


def image_noise(beam: Beam, grid: ImageGrid, ray_noise: float) -> float:
    """About how much noise, in 1/cm, rays with that noise leave in an FBP image that has the grid's resolution."""
    spacing_cm = ray_spacing_mm(beam) / 10
    resolution_cm = max(spacing_cm, grid.pixel_mm / 16)
    return _FBP_GAIN * ray_noise * math.sqrt(spacing_cm / (beam.views * resolution_cm**3))
