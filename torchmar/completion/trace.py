"""The rays that meet metal."""

import torch
from torch import Tensor, nn

from torchmar.projection import Projector
from torchmar.support.filters import dilate

_GRAZE = 1e-3  # of a pixel: less than this is rounding


class MetalTrace(nn.Module):
    """A metal mask ``(..., H, W)`` to the boolean mask ``(..., views, bins)`` of rays that touch it.

    In a cone beam it maps volumes to projections.

    Args:
        margin_bins: widens the trace on each side, in rows too, for the blur of the focal spot and the detector.
    """

    def __init__(self, projector: Projector, *, margin_bins: int = 2) -> None:
        super().__init__()
        self.projector, self.margin_bins = projector, margin_bins
        self._least_cm = _GRAZE * projector.grid.pixel_mm / 10

    def forward(self, metal: Tensor) -> Tensor:
        touched = self.projector(metal.detach().to(torch.float32)) > self._least_cm
        return dilate(touched, self.margin_bins, dims=self.projector.grid.dims[1:])
