"""A prior from the slices above and below.

With x the blurred coarse corrections and E their errors in HU, the prior's smooth part is moved toward the mean

    (x + Σ_n w_n x_n) / (1 + Σ_n w_n),   w_n = 0.7 · (E² + noise²) / (E_n² + noise²)

These inverse-variance weights are lowered where the slices show different anatomy. As with any prior, only the part of
the difference that lies in the slice's own trace is taken. So nothing that other rays have measured is blurred along z.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmar.kernels.filters import blur, dilate, ramp
from torchmar.methods.image.scale import BONE_HU

_SMOOTH_PIXELS = 0.7  # the blur, which leaves each slice its own noise and finest detail
_WEIGHT = 0.7  # with much more, streaks that alternate along z would change their sign and not go
_NOISE_HU = 100.0  # what even a neighbour without metal is off by
_SAME_HU = 300.0  # a larger difference is anatomy, unless this slice's streaks were that much worse
_BODY_HU = -500.0  # halfway between air and water
_ALIKE_HU = 70.0  # in true neighbours 3/4 of the body differ by less, plus a tenth of their errors


class Neighbour(NamedTuple):
    """On the coarse grid."""

    tissue: Tensor
    metal: Tensor
    error_hu: float


def toward_neighbours(own: Neighbour, others: Sequence[Neighbour]) -> Callable[[Tensor], Tensor] | None:
    """Moves a prior toward the others' tissue. ``None`` if they are not of the same body."""
    if not (others := [other for other in others if _alike(own.tissue, other.tissue, own.error_hu + other.error_hu)]):
        return None
    smooth = blur(own.tissue, _SMOOTH_PIXELS)
    bone, total, weights = ramp(dilate(smooth, 1), *BONE_HU), torch.zeros_like(smooth), torch.zeros_like(smooth)
    for other in others:
        difference = blur(other.tissue, _SMOOTH_PIXELS) - smooth
        same_hu = _SAME_HU + max(own.error_hu - other.error_hu, 0) / 2
        weight = _WEIGHT * (own.error_hu**2 + _NOISE_HU**2) / (other.error_hu**2 + _NOISE_HU**2) * (other.metal == 0)
        weight = weight * (1 - bone * min(other.error_hu / own.error_hu, 1) ** 2)  # bone only from a better slice
        weight = weight / (1 + (dilate(difference.abs(), 1) / same_hu) ** 4)
        total, weights = total + weight * difference, weights + weight
    mean, share = smooth + total / (1 + weights), weights.clamp_max(1)
    return lambda prior: prior + share * (mean - blur(prior, _SMOOTH_PIXELS))


def _alike(one: Tensor, other: Tensor, streaks_hu: float) -> bool:
    if one.shape != other.shape or not (body := (one > _BODY_HU) | (other > _BODY_HU)).any():
        return False
    return bool(blur(one - other, 1.0)[body].abs().quantile(0.75) < _ALIKE_HU + streaks_hu / 10)
