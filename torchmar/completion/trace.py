"""The rays that meet metal."""

import torch
from torch import Tensor, nn

from torchmar.geometry import ConeBeam
from torchmar.kernels.filters import dilate
from torchmar.projection import Projector

_GRAZE = 1e-3  # of a pixel's side: a shorter path through metal is rounding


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
        beam, self._larger = projector.geometry, None
        if isinstance(beam, ConeBeam) and margin_bins:  # metal just past the detector's edge has a margin too
            beam = beam.resampled((-margin_bins, beam.rows + margin_bins), (-margin_bins, beam.bins + margin_bins))
            self._larger = Projector(beam, projector.grid, backend=projector.backend)

    def forward(self, metal: Tensor) -> Tensor:
        """``A · metal > 0``, widened by the margin. ``metal`` is boolean, or each pixel's share of metal."""
        metal, margin = metal.detach().to(torch.float32), self.margin_bins
        if self._larger is None:
            return dilate(self.projector(metal) > self._least_cm, margin, dims=(-1,))
        return dilate(self._larger(metal) > self._least_cm, margin)[..., margin:-margin, margin:-margin].contiguous()
