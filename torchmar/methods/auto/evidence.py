"""One scan's rays, and how far each can be believed."""

import math

import torch
from torch import Tensor

from torchmar.physics.calibration import Calibration, Measurement
from torchmar.physics.noise import image_noise, ray_variance
from torchmar.projection import Projector
from torchmar.support.filters import dilate

_FULL_TRUST = 0.016  # a ray with this much noise has trust 1, so noisier ones are averaged with their neighbours
# TV's last strength, as a share of the noise that such rays leave in the image, or all of a quiet scan's.
_STRENGTH = 0.45
_BODY = 0.3  # of the longest path


class Evidence:
    """Measured from the scan and a rough image of it. Only ``sinogram`` passes gradients.

    Attributes:
        sinogram: water-corrected, less the bias of taking the logarithm of a noisy count.
        trace: the rays that meet metal.
        noise: of a typical ray through the body.
        strength: how hard TV should pull at the end, in 1/cm.
    """

    def __init__(
        self, projector: Projector, calibration: Calibration, data: Measurement, trace: Tensor, rough: Tensor
    ) -> None:
        self.trace, self._dark = trace, data.weights == 0
        with torch.no_grad():
            clear, measured = ~dilate(self.trace, 1), calibration.correction.inverse(data.corrected)
            self.variance = ray_variance(data.corrected - projector(rough), measured, clear, calibration.photons)
            body = clear & (data.corrected > _BODY * (data.corrected * clear).max())
            self.noise = math.sqrt(self.variance[body].median() if body.any() else self.variance.median())
        self.sinogram = data.corrected - (self.variance / 2).clamp_max(0.1)
        self.image_noise = image_noise(projector.geometry, projector.grid, self.noise)
        self.strength = self.image_noise * min(_STRENGTH * _FULL_TRUST / self.noise, 1)

    def trust(self, unusable: Tensor, doubt: Tensor | float = 0.0) -> Tensor:
        """For :func:`smooth_by_trust`. ``doubt`` is a variance on top of the noise."""
        return torch.where(unusable | self._dark, 0.0, _FULL_TRUST**2 / (self.variance + doubt))

    def eagerness(self, noise_levels: float) -> float:
        """The factor on trust that gives trust 1 to rays that many times as noisy as a typical one."""
        return max(noise_levels * self.noise / _FULL_TRUST, 1) ** 2
