"""What the slices above and below say about a slice.

The drafts are averaged where they show the same anatomy, the more trusted the weaker their streaks were, and that mean
stands in for the smooth part of the prior. As with any prior, only the part of the difference that lies in the slice's
own trace is taken. So nothing that other rays have measured is blurred along z.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmar.support.filters import blur, dilate, ramp

_SMOOTH_PIXELS = 0.7
_WEIGHT = 0.7  # of a neighbour with the same streaks. Much more would turn a band's sign, and not remove it
_NOISE_HU = 100.0  # what even a neighbour without metal is off by
_SAME_HU = 300.0  # a larger difference is anatomy, unless this slice's streaks were that much worse
_BONE_HU = (150.0, 300.0)
_BODY_HU, _ALIKE_HU = -500.0, 70.0  # in neighbours, 3/4 of the body differ by less, plus a tenth of the streaks


class Neighbour(NamedTuple):
    """On the coarse grid."""

    tissue: Tensor
    metal: Tensor
    error_hu: float


def advice(own: Neighbour, others: Sequence[Neighbour]) -> Callable[[Tensor], Tensor] | None:
    """Moves a prior toward the others' tissue. ``None`` if they are not of the same body."""
    if not (others := [other for other in others if _alike(own.tissue, other.tissue, own.error_hu + other.error_hu)]):
        return None
    smooth = blur(own.tissue, _SMOOTH_PIXELS)
    bone, total, weights = ramp(dilate(smooth, 1), *_BONE_HU), torch.zeros_like(smooth), torch.zeros_like(smooth)
    for other in others:
        difference = blur(other.tissue, _SMOOTH_PIXELS) - smooth
        same_hu = _SAME_HU + max(own.error_hu - other.error_hu, 0) / 2
        weight = _WEIGHT * (own.error_hu**2 + _NOISE_HU**2) / (other.error_hu**2 + _NOISE_HU**2) * (other.metal == 0)
        weight = weight * (1 - bone * min(other.error_hu / own.error_hu, 1) ** 2)  # bone yields only to a better slice
        weight = weight / (1 + (dilate(difference.abs(), 1) / same_hu) ** 4)
        total, weights = total + weight * difference, weights + weight
    goal, share = smooth + total / (1 + weights), weights.clamp_max(1)
    return lambda prior: prior + share * (goal - blur(prior, _SMOOTH_PIXELS))


def _alike(one: Tensor, other: Tensor, streaks_hu: float) -> bool:
    if one.shape != other.shape or not (body := (one > _BODY_HU) | (other > _BODY_HU)).any():
        return False
    return bool(blur(one - other, 1.0)[body].abs().quantile(0.75) < _ALIKE_HU + streaks_hu / 10)
