"""Finding the metal."""

import torch
from torch import Tensor, nn

from torchmar.completion.interpolation import LI
from torchmar.completion.trace import MetalTrace
from torchmar.physics.materials import attenuation
from torchmar.projection import FBP, Projector
from torchmar.support.filters import dilate, erode
from torchmar.support.tensors import widen

_SHADOW = 0.6  # about log 2: a ray along the edge of opaque metal loses half its photons
_SECTORS = 24
_VIEWS_IN_SECTOR = 8
_ROUNDS = 3
_PEAK = 4 / 3  # of the threshold. Enamel reaches the threshold; even thin titanium peaks above this.


class MetalSegmentation(nn.Module):
    """Water-corrected sinograms ``(..., views, bins)`` to boolean metal masks ``(..., H, W)``.

    A bright streak passes any threshold, but only metal casts a shadow in every direction. So of the bright pixels,
    those are kept whose rays stand well above the interpolated sinogram in each sector of views. Metal too thin for
    that is then found by threshold, in an image that is free of the thick metal's streaks. The mask is a decision,
    and so a constant for autograd.

    Args:
        threshold_hu: nothing darker is metal, but for small holes within it.
        water_per_cm: the value that is 0 HU. By default, water at 70 keV.
    """

    def __init__(
        self, projector: Projector, *, threshold_hu: float = 3000.0, water_per_cm: float | None = None
    ) -> None:
        super().__init__()
        self.projector, self.fbp, self.trace, self.interpolate = projector, FBP(projector), MetalTrace(projector), LI()
        water = water_per_cm or float(attenuation("water"))
        self._threshold, self._peak = (water * (1 + hu / 1000) for hu in (threshold_hu, threshold_hu * _PEAK))

    def forward(self, sinogram: Tensor, image: Tensor | None = None) -> Tensor:
        """``image`` is the sinogram's FBP, if the caller already has it."""
        sinogram = widen(sinogram.detach())
        image = self.fbp(sinogram) if image is None else image.detach()
        thick = erode(dilate(self._bright(image), 2), 2)  # starved metal reconstructs with dark rings inside
        for _ in range(_ROUNDS):  # a smaller mask has a narrower trace, and so a truer baseline
            thick = thick & (self._least_shadow(sinogram - self.interpolate(sinogram, self.trace(thick))) > _SHADOW)
        rest = self.fbp(self.interpolate(sinogram, self.trace(thick)))
        return thick | (self._bright(rest) & (rest > dilate(rest, 2) / 3) & (image > self._threshold))

    def _bright(self, image: Tensor) -> Tensor:
        """Above the threshold, and near a pixel that teeth do not reach."""
        return (image > self._threshold) & dilate(image > self._peak, 3)

    def _least_shadow(self, excess: Tensor) -> Tensor:
        """For each pixel, the mean excess of its rays in the sector of views where that is least."""
        count = excess.shape[-2]
        sectors, least = min(_SECTORS, count), excess.new_full((), torch.inf)
        for sector in range(sectors):
            views = slice(
                sector * count // sectors, (sector + 1) * count // sectors, max(count // sectors // _VIEWS_IN_SECTOR, 1)
            )
            some = excess[..., views, :]
            total, weight = self.projector.adjoint(torch.stack([some, torch.ones_like(some)]), views=views)
            least = least.minimum(torch.where(weight > 0, total / weight, torch.inf))
        return torch.where(least.isinf(), 0.0, least)
