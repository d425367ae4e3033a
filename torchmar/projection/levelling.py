"""Level rows for the ramp filter. Along a tilted row it would streak every flat top and bottom in the object."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from torchmar.geometry import ConeBeam, poses
from torchmar.support.tensors import Constants, pick

# Below these, interpolating does more harm than the tilt. Where opposite rays count alike, their errors nearly cancel.
_LEAST_TILT, _LEAST_EVEN_TILT = math.radians(0.2), math.radians(2)


def _slopes(beam: ConeBeam) -> np.ndarray:
    """For each view, the rows by which a level line on the detector descends from one bin to the next."""
    _, _, across, down = poses.parts(beam.vectors())
    return -across[:, 2] / down[:, 2]


def needs_levelling(beam: ConeBeam, *, even: bool) -> bool:
    """``even`` says that opposite rays count alike, as in a full turn with a centred detector."""
    tilt = np.abs(_slopes(beam)).max() * beam.row_mm / beam.bin_mm
    return beam.rows > 1 and tilt > (_LEAST_EVEN_TILT if even else _LEAST_TILT)


class Levelling(nn.Module):
    """Shifts each bin's column up or down by cubic interpolation, and back. The outer rows go on past the detector."""

    def __init__(self, beam: ConeBeam) -> None:
        super().__init__()
        self._rows, self._middle, self._alike = beam.rows, (beam.bins - 1) / 2, beam.poses is None
        self._extra = math.ceil(np.abs(_slopes(beam)).max() * self._middle) + 1
        self._constants = Constants({"slopes": _slopes(beam)[:, None, None]})

    def forward(self, projections: Tensor, views: slice) -> Tensor:
        """Projections in level rows, of which there are more."""
        return _shifted(projections, self._descent(projections, views, 0) - self._extra, self._rows + 2 * self._extra)

    def undo(self, level: Tensor, views: slice, before: int) -> Tensor:
        """Back to the detector's rows, when ``before`` bins have been put before the first."""
        return _shifted(level, self._extra - self._descent(level, views, before), self._rows)

    def _descent(self, like: Tensor, views: slice, before: int) -> Tensor:
        bins = torch.arange(like.shape[-1], device=like.device, dtype=like.dtype) - (before + self._middle)
        return self._constants.like(like)["slopes"][slice(1) if self._alike else views] * bins


def _shifted(projections: Tensor, shift: Tensor, rows: int) -> Tensor:
    """Row r of the result is row ``r + shift`` of each column, by Keys' cubic kernel."""
    (height, bins), whole = projections.shape[-2:], shift.floor()
    row = (torch.arange(-1, rows + 2, device=shift.device)[:, None] + whole.long()).clamp(0, height - 1)
    index = (row * bins + torch.arange(bins, device=shift.device)).flatten(-2)
    near = pick(projections.flatten(-2), index.expand(*projections.shape[:-2], -1)).unflatten(-1, (rows + 3, bins))
    t, s = shift - whole, 1 - shift + whole
    weights = -t * s * s / 2, s + t * s * (1 - 1.5 * t), t + t * s * (1 - 1.5 * s), -s * t * t / 2
    result = weights[0] * near[..., :rows, :]
    for tap in (1, 2, 3):
        result = torch.addcmul(result, weights[tap], near[..., tap : tap + rows, :])
    return result
