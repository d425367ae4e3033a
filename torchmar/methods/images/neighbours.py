"""What the slices above and below say about a slice.

Their drafts stand in for part of its prior, where they show the same anatomy. As with any prior, only the part of the
difference that lies in the slice's own trace is taken. So nothing is blurred along z that other rays have measured.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmar.support.filters import blur, dilate, ramp

Q = dict(share=1.0, same=200.0, base=100.0, sg=0.7, far=0.7, vs=0.5)
_BONE_HU = (200.0, 400.0)
_BODY_HU, _ALIKE_HU = -500.0, (60.0, 120.0)


class Neighbour(NamedTuple):
    """On the coarse grid."""

    tissue: Tensor
    metal: Tensor
    error_hu: float  # about how strong the streaks were that had to be guessed away


def advice(own: Neighbour, others: Sequence[Neighbour]) -> Callable[[Tensor], Tensor] | None:
    """Moves a prior toward the others' tissue. ``None`` if they are not of the same body."""
    if not (others := [other for other in others if _alike(own.tissue, other.tissue)]):
        return None
    variance, smooth = own.error_hu**2 + Q["base"] ** 2, blur(own.tissue, Q["sg"])
    bone = ramp(dilate(smooth, 1), *_BONE_HU)
    total, weights = torch.zeros_like(smooth), torch.zeros_like(smooth)
    for other in others:
        difference = blur(other.tissue, Q["sg"]) - smooth
        same_hu = Q["same"] + Q["vs"] * max(own.error_hu - other.error_hu, 0)
        weight = Q["far"] * variance / (other.error_hu**2 + Q["base"] ** 2) * (other.metal == 0)
        weight = weight * (1 - bone * min(other.error_hu**2 / max(own.error_hu, 1) ** 2, 1))
        weight = weight / (1 + (dilate(difference.abs(), 1) / same_hu) ** 4)
        total, weights = total + weight * difference, weights + weight
    goal, share = smooth + total / (1 + weights), Q["share"] * weights.clamp_max(1)
    return lambda prior: prior + share * (goal - blur(prior, Q["sg"]))


def _alike(one: Tensor, other: Tensor) -> bool:
    if one.shape != other.shape or not (body := (one > _BODY_HU) | (other > _BODY_HU)).any():
        return False
    return bool(blur(one - other, 1.0)[body].abs().quantile(0.75) < _ALIKE_HU[0])
