"""A prior from the slices above and below.

With x the blurred coarse corrections and E their errors in HU, the prior's smooth part is moved toward the mean

    (x + Σ_n w_n x_n) / (1 + Σ_n w_n),   w_n = (E² + least_error²) / (E_n² + least_error²)

These inverse-variance weights are lowered where the slices show different anatomy. As with any prior, only the part of
the difference that lies in the slice's own trace is taken. So nothing that other rays have measured is blurred along z.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmar.kernels.filters import blur, dilate, ramp
from torchmar.methods.image.scale import AIR_HU
from torchmar.methods.image.tuning import Tuning
from torchmar.methods.image.virtual_scan import SUBPIXEL_BLUR


class Neighbour(NamedTuple):
    """A slice on the coarse grid."""

    tissue: Tensor
    metal: Tensor
    error_hu: float


def toward_neighbours(own: Neighbour, others: Sequence[Neighbour], tuning: Tuning) -> Callable[[Tensor], Tensor] | None:
    """A function that moves a prior toward the others' tissue. ``None`` if they are not of the same body."""
    if not (others := [other for other in others if _alike(own, other, tuning)]):
        return None
    smooth = blur(own.tissue, SUBPIXEL_BLUR)  # which leaves each slice its own noise and finest detail
    bone = ramp(dilate(smooth, 1), *tuning.bone_hu)
    total = weights = torch.zeros_like(smooth)
    for other in others:
        difference = blur(other.tissue, SUBPIXEL_BLUR) - smooth
        precision = (own.error_hu**2 + tuning.least_error_hu**2) / (other.error_hu**2 + tuning.least_error_hu**2)
        weight = precision * (other.metal == 0)
        weight = weight * (1 - bone * min(other.error_hu / own.error_hu, 1) ** 2)  # bone only from a better slice
        same_hu = tuning.same_hu + max(own.error_hu - other.error_hu, 0) / 2
        weight = weight / (1 + (dilate(difference.abs(), 1) / same_hu) ** 4)
        total = total + weight * difference
        weights = weights + weight
    mean = smooth + total / (1 + weights)
    return lambda prior: prior + weights.clamp_max(1) * (mean - blur(prior, SUBPIXEL_BLUR))


def _alike(one: Neighbour, other: Neighbour, tuning: Tuning) -> bool:
    if one.tissue.shape != other.tissue.shape or not (body := one.tissue.maximum(other.tissue) > AIR_HU / 2).any():
        return False
    differences = blur(one.tissue - other.tissue, 1.0)[body].abs()
    return bool(differences.quantile(0.75) < tuning.alike_hu + (one.error_hu + other.error_hu) / 10)
