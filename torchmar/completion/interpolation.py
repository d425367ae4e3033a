"""Filling in the metal trace (the paper's Algorithms 2 and 3)."""

import torch
from torch import Tensor, nn

from torchmar.geometry import ConeBeam
from torchmar.kernels.smoothing import smooth_area
from torchmar.projection import Projector
from torchmar.support.errors import InputError
from torchmar.support.tensors import check_shape, is_readable, pick, widen

_KEPT = 1e6  # the weight of a reading outside the trace: beside the smoother's 1, it fixes the curve there


class LI(nn.Module):
    """Linear interpolation across the trace, within each view. Outside the trace the sinogram is kept as it is.

    At the detector's edge the last good reading is repeated. A view that is all trace is interpolated from the views
    around it. Readings inside the trace are never used, so they may be infinite.

    Args:
        rows: for projections ``(..., views, rows, bins)``. They are interpolated along both axes of the detector, and
            the shorter way across the trace counts more.
    """

    rows = False

    def __init__(self, *, rows: bool = False) -> None:
        super().__init__()
        self.rows = rows

    def forward(self, sinogram: Tensor, trace: Tensor) -> Tensor:
        """``sinogram`` and the boolean ``trace`` are ``(..., views, bins)``, or projections."""
        if trace.shape[-2:] != sinogram.shape[-2:]:
            raise InputError(f"the trace has shape {tuple(trace.shape)}, but the sinogram {tuple(sinogram.shape)}")
        sinogram, trace = torch.broadcast_tensors(sinogram, trace.bool())
        if self.rows:
            return _bridge_area(sinogram, trace)
        bridged = _bridge(sinogram, trace)
        return _bridge(bridged.mT, trace.all(-1).unsqueeze(-2)).mT


def interpolation_for(projector: Projector) -> LI:
    """:class:`LI` along the axes of this detector."""
    return LI(rows=isinstance(projector.geometry, ConeBeam))


def fill_gaps(sinogram: Tensor, gaps: Tensor, *, rows: bool = False) -> Tensor:
    """Interpolate across both bins and views, each weighted by the inverse square of its gap's width.

    Projections with ``rows`` have two axes within a view, and are filled as :class:`LI` does.
    """
    sinogram, gaps = torch.broadcast_tensors(sinogram, gaps)
    if rows:
        return _bridge_area(sinogram, gaps)
    widths = []
    for lines in (gaps, gaps.mT):
        _, before, after = gap_ends(lines)
        widths.append(torch.where(lines.all(-1, keepdim=True), 1e9, (after - before).clamp_min(1)).square())
    share = (widths[0] / (widths[0] + widths[1].mT)).to(sinogram.dtype)
    return LI()(sinogram, gaps).lerp(LI()(sinogram.mT, gaps.mT).mT, share)


def _bridge_area(projections: Tensor, gaps: Tensor) -> Tensor:
    known = widen(projections).masked_fill(gaps, 0)
    filled = torch.where(gaps, smooth_area(known, (~gaps).to(known.dtype) * _KEPT).to(projections.dtype), projections)
    lost = gaps.flatten(-2).all(-1)
    if is_readable(lost) and not lost.any():
        return filled
    return _bridge(filled.flatten(-2).mT, lost.unsqueeze(-2)).mT.reshape(filled.shape)


def gap_ends(gaps: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Along the last axis: each place, and the nearest ones at or before and at or after it that are in no gap."""
    size = gaps.shape[-1]
    here = torch.arange(size, device=gaps.device, dtype=torch.int32)
    before = torch.where(gaps, -1, here).cummax(-1).values
    return here, before, torch.where(gaps, size, here).flip(-1).cummin(-1).values.flip(-1)


def _bridge(values: Tensor, gaps: Tensor) -> Tensor:
    """Interpolate along the last axis. A line that is all gap is left alone."""
    size, (here, before, after) = values.shape[-1], gap_ends(gaps)
    left = torch.where(before >= 0, before, torch.where(after < size, after, here))
    right = torch.where(after < size, after, left)
    share = (here - left).to(values.dtype) / (right - left).clamp_min(1)
    low, high = (pick(values, index.long().expand_as(values)) for index in (left, right))
    return torch.where(gaps, low + share * (high - low), values)


class NMAR(nn.Module):
    """Normalised interpolation (Meyer et al. 2010): :class:`LI` of the sinogram over the prior's projection.

    With b the sinogram, p that projection and c the offset, the trace gets ``LI((b + c) / (p + c)) · (p + c) − c``.

    Args:
        offset: a line integral added to both before they are divided. Without it, metal at the skin divides by
            nearly zero. Where the prior's projection is small beside it, the difference is interpolated instead.
    """

    def __init__(self, projector: Projector, *, offset: float = 1.0) -> None:
        super().__init__()
        if not offset > 0:
            raise InputError(f"offset = {offset} should be above 0, or rays through air divide by zero")
        self.projector, self.offset, self.interpolate = projector, offset, interpolation_for(projector)

    def forward(self, sinogram: Tensor, trace: Tensor, prior: Tensor) -> Tensor:
        """``prior`` is any image ``(..., H, W)``, or volume, in 1/cm without metal. Gradients reach it."""
        check_shape(sinogram, self.projector.sinogram_shape, "sinogram")
        check_shape(trace.float(), self.projector.sinogram_shape, "trace")
        trace, expected = trace.bool(), self.projector(widen(prior)).clamp_min(0) + self.offset
        ratio = torch.where(trace, 1.0, (torch.where(trace, 0.0, sinogram) + self.offset) / expected)
        return torch.where(
            trace, (self.interpolate(ratio, trace) * expected - self.offset).to(sinogram.dtype), sinogram
        )
