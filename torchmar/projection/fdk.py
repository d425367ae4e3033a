"""Filtered backprojection of a circular cone beam (Feldkamp, Davis and Kress 1984)."""

import math
from collections.abc import Callable
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from torchmar.geometry import ConeBeam, Layout, VolumeGrid, poses
from torchmar.projection import operators
from torchmar.projection.cone_weights import ConeWeights
from torchmar.projection.levelling import Levelling, needs_levelling
from torchmar.projection.projector import Projector
from torchmar.projection.ramp import RampFilter
from torchmar.support.errors import InputError
from torchmar.support.tensors import is_plain_cpu, widen

_BLOCK = 1 << 23  # filtered pixels that are backprojected at a time; or an eighth of the volume, if that is more
_CACHED = 1 << 18  # pixels that a CPU filters at a time, so that they stay in its cache


class FDK(nn.Module):
    """``f(x) = Σ_views (D / L)² · (h ∗ w p)(u, v)``, in blocks of views, so that little is held beside p and f.

    p are the projections, w the :class:`ConeWeights`, and h the ramp filter along level rows. (u, v) is where the
    point x lands. L is its depth from the source and D the detector's; on an arc, L is its distance in the fan's plane.
    """

    def __init__(self, projector: Projector, window: str) -> None:
        super().__init__()
        beam, grid = cast(ConeBeam, projector.geometry), cast(VolumeGrid, projector.grid)
        if reason := beam.why_not_circular():
            raise InputError(f"FDK needs a circular scan, but {reason}; use the method wpsart-tv or wpsart-pics")
        self.filter, self.weights = RampFilter(beam, grid.radius_mm, window), ConeWeights(beam)
        self.levelling = Levelling(beam) if needs_levelling(beam, even=self.weights.even) else None
        self._rows = slice(None)
        if self.levelling is None:
            self._rows = _shadow(beam, grid)
            beam = beam.resampled((self._rows.start, self._rows.stop), (0, beam.bins))
        self._layout = Layout(beam.padded(self.filter.before, self.filter.after), grid).to_text()
        self._views, self._voxels, self._backend = beam.views, math.prod(grid.shape), projector.backend

    def forward(
        self, projections: Tensor, views: range, prepare: Callable[[Tensor, slice], Tensor] | None = None
    ) -> Tensor:
        """The volume from the projections ``(..., views, rows, bins)`` of some views, which stand for all.

        ``prepare`` is given a few projections and their views just before they are filtered, and may add bins.
        """
        volume, pixels, scale = None, projections.shape[-2] * self.filter.bins, self._views / len(views)
        block = max(max(_BLOCK, self._voxels // 8) // pixels, 1)
        step = max(_CACHED // pixels, 1) if is_plain_cpu(projections) else block

        def filtered(few: Tensor, their: range) -> Tensor:
            where = slice(their.start, their.stop, their.step)
            return self._filtered(few if prepare is None else prepare(few, where), where, scale)

        for some, chosen in _split(projections, views, block):
            ready = torch.cat([filtered(*part) for part in _split(some, chosen, step)], dim=-3)
            indices = [chosen.start, chosen.stop, chosen.step]
            volume = operators.add_backprojection(volume, ready, self._layout, indices, self._backend)
            del ready
        return cast(Tensor, volume)

    def _filtered(self, projections: Tensor, views: slice, scale: float) -> Tensor:
        weighted = self.weights(widen(projections[..., self._rows, :]), views, self._rows)
        if self.levelling is None:
            return self.filter(weighted, scale)
        return self.levelling.undo(self.filter(self.levelling(weighted, views), scale), views, self.filter.before)


def _split(projections: Tensor, views: range, step: int) -> list[tuple[Tensor, range]]:
    return [(part, views[n * step : (n + 1) * step]) for n, part in enumerate(projections.split(step, -3))]


def _shadow(beam: ConeBeam, grid: VolumeGrid) -> slice:
    """The rows that the volume lands on. On an arc it reaches no further than on the flat detector that touches it."""
    where = beam.vectors(), beam.rows, beam.bins, grid.corners_mm()
    rows = np.array([poses.locate(*where, curved=curved)[0] for curved in (False, beam.detector == "arc")])
    low, high = np.clip([rows.min() - 1, rows.max() + 2], 0, beam.rows - 1)
    return slice(int(low), int(high) + 1)
