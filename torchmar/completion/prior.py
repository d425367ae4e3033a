"""NMAR's prior image."""

import torch
from torch import Tensor, nn

from torchmar.kernels.filters import blur, ramp
from torchmar.physics.materials import attenuation

_TRANSITION_HU = 50.0  # to each side of a threshold: about the noise of a smoothed image


class TissuePrior(nn.Module):
    """Makes air 0, makes soft tissue and metal uniform soft tissue, and keeps bone. Images are in 1/cm.

    Classes blend within 50 HU of each threshold, so the prior is continuous in the image.

    Args:
        air_hu, bone_hu: the thresholds.
        smoothing_pixels: a Gaussian that keeps noise from being classed as bone.
        water_per_cm: the value that is 0 HU. By default, water at 70 keV.
        volume: images are ``(..., slices, H, W)``, and are smoothed across slices too.
    """

    _dims: tuple[int, ...] = (-2, -1)

    def __init__(
        self,
        *,
        air_hu: float = -500.0,
        bone_hu: float = 300.0,
        smoothing_pixels: float = 1.0,
        water_per_cm: float | None = None,
        volume: bool = False,
    ) -> None:
        super().__init__()
        self._dims = (-3, -2, -1) if volume else (-2, -1)
        self.air_hu, self.bone_hu, self.smoothing_pixels = air_hu, bone_hu, smoothing_pixels
        self.water_per_cm = water_per_cm or float(attenuation("water"))
        self.soft_per_cm = self.water_per_cm * float(attenuation("soft-tissue") / attenuation("water"))

    def forward(self, image: Tensor, metal: Tensor) -> Tensor:
        """The prior of an ``image``, with soft tissue where the mask ``metal`` of the same shape is true.

        Elsewhere it is ``body · soft + bone · (x − soft)``, for x the smoothed image and soft the attenuation of soft
        tissue. ``body`` and ``bone`` rise from 0 to 1 as x passes ``air_hu`` and ``bone_hu``.
        """
        metal = metal.bool()
        smooth = blur(torch.where(metal, self.soft_per_cm, image), self.smoothing_pixels, self._dims)
        hu = (smooth / self.water_per_cm - 1) * 1000
        body, bone = (ramp(hu, level - _TRANSITION_HU, level + _TRANSITION_HU) for level in (self.air_hu, self.bone_hu))
        return torch.where(metal, self.soft_per_cm, body * self.soft_per_cm + bone * (smooth - self.soft_per_cm))
