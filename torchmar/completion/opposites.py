"""Lost readings, from the rays that measured the same lines from the other side.

A fan measures the line of ray (b, γ) again as (b + π − 2γ, −γ). Across the edge of an implant's shadow, that ray is
closer than an interpolation between neighbours. Elsewhere the interpolation has less noise, so the two are averaged.
"""

import numpy as np
import torch
from torch import Tensor

from torchmar.geometry import Beam, ConeBeam
from torchmar.support.tensors import pick

_WIDEST_STEP = 2.5  # times the usual one: a wider gap between two views was not scanned


def from_opposites(readings: Tensor, lost: Tensor, beam: Beam) -> tuple[Tensor, Tensor]:
    """Of ``(..., views, bins)`` whose ``lost`` readings are interpolated. It also returns those with no opposite."""
    if isinstance(beam, ConeBeam) or min(beam.shape) < 2:
        return readings, lost
    angles = beam.view_angles() % (2 * np.pi)
    order = np.argsort(angles)
    order, ring = np.append(order, order[0]), np.append(angles[order], angles[order[0]] + 2 * np.pi)
    steps = np.diff(ring)
    wanted = (angles[:, None] + np.pi - 2 * beam.fan_angles() - ring[0]) % (2 * np.pi) + ring[0]
    view = (np.searchsorted(ring, wanted, "right") - 1).clip(0, len(steps) - 1)
    later = (wanted - ring[view]) / steps[view].clip(1e-12)
    mirrored = 2 * beam.central_bin - np.arange(beam.bins)
    left = np.floor(mirrored).astype(int).clip(0, beam.bins - 2)
    right = mirrored - left
    usual = np.median(steps[steps > 1e-9])
    measured = (steps[view] < _WIDEST_STEP * usual) & (right >= 0) & (right <= 1)

    lost = lost.expand_as(readings)
    usable, opposite = lost & torch.as_tensor(measured, device=lost.device), torch.zeros_like(readings)
    for views, view_share in ((order[view], 1 - later), (order[view + 1], later)):
        for bins, bin_share in ((left, 1 - right), (left + 1, right)):
            index = torch.as_tensor((views * beam.bins + bins).ravel(), device=lost.device)
            index = index.expand(*readings.shape[:-2], -1)
            value, also_lost = (pick(each.flatten(-2), index).reshape(readings.shape) for each in (readings, lost))
            share = torch.as_tensor(view_share * bin_share, dtype=readings.dtype, device=readings.device)
            opposite = opposite + share * value
            usable = usable & ~(also_lost & (share > 0.01))
    return torch.where(usable, (readings + opposite) / 2, readings), lost & ~usable
