"""Interpolation across gaps in the readings. ``gaps`` is a boolean mask of the same shape."""

import torch
from torch import Tensor

from torchmar.kernels.smoothing import smooth_area
from torchmar.support.tensors import is_readable, pick, widen

_KEPT = 1e6  # the weight of a reading outside the gaps: beside the smoother's 1, it fixes the curve there


def along_bins(sinogram: Tensor, gaps: Tensor) -> Tensor:
    """Linear interpolation within each view. A view that is all gap comes from the views around it."""
    sinogram, gaps = torch.broadcast_tensors(sinogram, gaps)
    return _along_last_axis(_along_last_axis(sinogram, gaps).mT, gaps.all(-1).unsqueeze(-2)).mT


def along_bins_and_views(sinogram: Tensor, gaps: Tensor) -> Tensor:
    """The mean of both interpolations, each weighted by the inverse square of its gap's width."""
    sinogram, gaps = torch.broadcast_tensors(sinogram, gaps)
    widths = []
    for lines in (gaps, gaps.mT):
        _, before, after = gap_ends(lines)
        widths.append(torch.where(lines.all(-1, keepdim=True), 1e9, (after - before).clamp_min(1)).square())
    share = (widths[0] / (widths[0] + widths[1].mT)).to(sinogram.dtype)
    return along_bins(sinogram, gaps).lerp(along_bins(sinogram.mT, gaps.mT).mT, share)


def along_bins_and_rows(projections: Tensor, gaps: Tensor) -> Tensor:
    """Within each view of ``(..., views, rows, bins)``, where the shorter way across a gap counts more."""
    projections, gaps = torch.broadcast_tensors(projections, gaps)
    known = widen(projections).masked_fill(gaps, 0)
    filled = torch.where(gaps, smooth_area(known, (~gaps).to(known.dtype) * _KEPT).to(projections.dtype), projections)
    lost_views = gaps.flatten(-2).all(-1)
    if is_readable(lost_views) and not lost_views.any():
        return filled
    return _along_last_axis(filled.flatten(-2).mT, lost_views.unsqueeze(-2)).mT.reshape(filled.shape)


def gap_ends(gaps: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Along the last axis: each place, and the nearest ones at or before and at or after it that are in no gap."""
    size = gaps.shape[-1]
    here = torch.arange(size, device=gaps.device, dtype=torch.int32)
    before = torch.where(gaps, -1, here).cummax(-1).values
    return here, before, torch.where(gaps, size, here).flip(-1).cummin(-1).values.flip(-1)


def _along_last_axis(values: Tensor, gaps: Tensor) -> Tensor:
    """A line that is all gap is left alone."""
    size = values.shape[-1]
    here, before, after = gap_ends(gaps)
    left = torch.where(before >= 0, before, torch.where(after < size, after, here))
    right = torch.where(after < size, after, left)
    share = (here - left).to(values.dtype) / (right - left).clamp_min(1)
    low, high = (pick(values, index.long().expand_as(values)) for index in (left, right))
    return torch.where(gaps, low + share * (high - low), values)
