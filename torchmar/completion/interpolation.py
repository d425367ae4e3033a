"""Filling in the metal trace (the paper's Algorithms 2 and 3)."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchmar.projection import Projector, filling
from torchmar.support.errors import InputError
from torchmar.support.tensors import check_shape, widen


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
        return (filling.along_bins_and_rows if self.rows else filling.along_bins)(sinogram, trace.bool())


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
        self.projector = projector
        self.offset = offset

    def forward(self, sinogram: Tensor, trace: Tensor, prior: Tensor) -> Tensor:
        """``prior`` is any image ``(..., H, W)``, or volume, in 1/cm without metal. Gradients reach it."""
        check_shape(sinogram, self.projector.sinogram_shape, "sinogram")
        check_shape(trace.float(), self.projector.sinogram_shape, "trace")
        projection = self.projector(widen(prior))
        return normalised(self.projector.space.interpolate, sinogram, trace.bool(), projection, self.offset)


def normalised(
    interpolate: Callable[[Tensor, Tensor], Tensor], sinogram: Tensor, trace: Tensor, projection: Tensor, offset: float
) -> Tensor:
    """:class:`NMAR`'s formula, from the prior's ``projection``."""
    expected = projection.clamp_min(0) + offset
    ratio = torch.where(trace, 1.0, (torch.where(trace, 0.0, sinogram) + offset) / expected)
    filled = interpolate(ratio, trace) * expected - offset
    return torch.where(trace, filled.to(sinogram.dtype), sinogram)
