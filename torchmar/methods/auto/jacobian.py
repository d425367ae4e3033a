"""The derivatives of the model's residual, by forward differences that are all taken in one batch.

The unknowns are the scanner's parameters, the logarithm of each implant's attenuation, and the offset of each one's
outline, in that order. Each is scaled by a typical change: its prior's standard deviation, or the units below.
"""

import math

import torch
from torch import Tensor

from torchmar.kernels.fusion import fused
from torchmar.methods.auto.implants import Implants
from torchmar.methods.auto.model import Model, Prediction
from torchmar.methods.auto.rays import Band, Rays
from torchmar.methods.auto.scanner import Parameters

LOG_ATTENUATION_UNIT = 0.4  # a factor of 1.5
OUTLINE_UNIT = 0.6  # fine pixels: the paths are linear in the offset for less than one
_INCREMENT = 0.05  # of a unit: small, yet far above float32's rounding


class Jacobian:
    """``std`` has the unit of each of the scanner's parameters."""

    def __init__(self, model: Model, implants: Implants, std: Tensor) -> None:
        self._model = model
        self._implants = implants
        trials = torch.eye(1 + len(std) + 2 * len(implants.present), device=std.device)
        self._increments = trials[:, None, 1 : 1 + len(std)] * (_INCREMENT * std)  # the first trial has none
        self._densities = std.new_tensor([1, math.exp(_INCREMENT * LOG_ATTENUATION_UNIT)])[:, None, None]

    def __call__(self, vector: Tensor, rays: Rays, band: Band) -> tuple[Prediction, Tensor]:
        """The prediction at the parameters ``vector``, and the derivatives ``(unknowns, N, views, width)``."""
        paths, growth = (band.take_subrays(each) for each in self._implants.paths_cm(rays.views))
        mixtures = self._model.spectral.mixture(self._implants.excess_per_cm * self._densities)
        mixture, denser = mixtures[..., None, None, None].unbind(1)
        metal_cm = (mixture * paths).sum(1)
        prediction = Prediction(self._model, Parameters.of(vector), rays, band, metal_cm)

        changed_cm = torch.cat(_path_changes(mixture, denser, paths, growth), dim=1).add_(metal_cm[:, None])
        residuals = prediction.trial_residuals(Parameters.of(vector + self._increments), changed_cm)
        return prediction, (residuals[1:] - residuals[0]) / _INCREMENT


@fused
def _path_changes(mixture: Tensor, denser: Tensor, paths: Tensor, growth: Tensor) -> tuple[Tensor, Tensor]:
    """What an increment in each implant's attenuation, and in its outline, adds to the paths through the two metals."""
    return (denser - mixture) * paths, mixture * growth * (_INCREMENT * OUTLINE_UNIT)
