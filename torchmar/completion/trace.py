"""The rays that meet metal."""

import torch
from torch import Tensor

from torchmar.geometry import ConeBeam
from torchmar.kernels.filters import dilate
from torchmar.projection import Projector
from torchmar.support.pickling import Operator

_GRAZE = 1e-3  # of a pixel's side: a shorter path through metal is rounding


class MetalTrace(Operator):
    """A metal mask ``(..., H, W)`` to the boolean mask ``(..., views, bins)`` of rays that touch it.

    In a cone beam it maps volumes to projections.

    Args:
        margin_bins: widens the trace on each side, in rows too, for the blur of the focal spot and the detector.
    """

    def __init__(self, projector: Projector, *, margin_bins: int = 2) -> None:
        super().__init__()
        self.projector = projector
        self.margin_bins = margin_bins
        self._build()

    def _derive(self) -> None:
        beam, grid, margin = self.projector.geometry, self.projector.grid, self.margin_bins
        self._least_cm = _GRAZE * grid.pixel_mm / 10
        self._larger: Projector | None = None
        if isinstance(beam, ConeBeam) and margin:  # metal just past the detector's edge has a margin too
            beam = beam.resampled((-margin, beam.rows + margin), (-margin, beam.bins + margin))
            self._larger = Projector(beam, grid, backend=self.projector.backend)

    def forward(self, metal: Tensor) -> Tensor:
        """``A · metal > 0``, widened by the margin. ``metal`` is boolean, or each pixel's share of metal."""
        metal, margin = metal.detach().to(torch.float32), self.margin_bins
        if self._larger is None:
            return dilate(self.projector(metal) > self._least_cm, margin, dims=(-1,))
        return dilate(self._larger(metal) > self._least_cm, margin)[..., margin:-margin, margin:-margin].contiguous()
