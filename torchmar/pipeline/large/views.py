"""FDK in little memory, of any part of the volume. Only a few views, and the rows that see that part, are held."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchmar.geometry import ConeBeam, VolumeGrid, poses
from torchmar.kernels.filters import pooled
from torchmar.preprocess.scans import blocks_of_views
from torchmar.preprocess.truncation import Extrapolation, wide_detector
from torchmar.projection import Projector
from torchmar.projection.fdk import FDK

_MARGIN = 3  # rows, as far as interpolation reaches
_FDK_BLUR = 0.3  # in squared pixels: a little under the variance of two linear interpolations, in A and in FDK


@dataclass(frozen=True, eq=False)
class Views:
    """Water-corrected readings ``(views, rows, bins)``. Truncated ones are extrapolated just before they are filtered.

    Attributes:
        beam: the detector with the bins that are extrapolated.
        rows: those of the beam that ``readings`` holds.
        long_body: whether the top and the bottom row go on past the detector, as in :class:`LongBodyFDK`.
    """

    readings: np.ndarray | Tensor
    beam: ConeBeam
    rows: range
    extrapolation: Extrapolation | None
    long_body: bool

    @classmethod
    def of(
        cls,
        readings: np.ndarray | Tensor,
        beam: ConeBeam,
        water_per_cm: float,
        backend: str,
        *,
        long_body: bool = False,
    ) -> Self:
        ends = torch.cat([torch.as_tensor(readings[views])[..., [0, -1]] for views in blocks_of_views(beam.shape)])
        wide, bins = wide_detector(beam, ends, water_per_cm)
        extrapolation = None if wide is beam else Extrapolation(readings, wide, bins, water_per_cm, backend)
        return cls(readings, wide, range(beam.rows), extrapolation, long_body)

    def seeing(self, grid: VolumeGrid) -> Self:
        """Without the rows that :meth:`fdk` does not need for that grid, or for a part of it."""
        rows, first = rows_for(self.beam, grid, _MARGIN), self.rows.start
        rows = range(max(rows.start, first), min(rows.stop, self.rows.stop))
        return replace(self, readings=self.readings[:, rows.start - first : rows.stop - first], rows=rows)

    def fdk(
        self,
        grid: VolumeGrid,
        window: str,
        backend: str,
        device: torch.device,
        views: slice = slice(None),
        binning: int = 1,
    ) -> Tensor:
        """The volume in 1/cm, from some views that stand for all, with the detector's pixels binned."""
        held = self.seeing(grid)
        rows = rows_for(self.beam, grid, _MARGIN, past=self.beam.rows // 2) if self.long_body else held.rows
        rows = range(rows.start, rows.start + -(-len(rows) // binning) * binning)
        nearest = torch.tensor(np.clip(rows, held.rows[0], held.rows[-1]) - held.rows.start)
        beam = self.beam.resampled((rows.start, rows.stop), (0, -(-self.beam.bins // binning) * binning), binning)

        def fetch(_: Tensor, some: slice) -> Tensor:
            values = torch.as_tensor(held.readings[some])
            if self.extrapolation is not None:
                values = self.extrapolation(values, some, held.rows.start)
            return pooled(values if rows == held.rows else values[:, nearest], binning).to(device)

        chosen = range(beam.views)[views]
        unread = torch.empty((), device=device).expand(len(chosen), *beam.shape[1:])
        return FDK(Projector(beam, grid, backend=backend), window).to(device)(unread, chosen, fetch)


def blurred_as_by_fdk(volume: Tensor, beam: ConeBeam, grid: VolumeGrid) -> Tensor:
    """In place, ``x + σ² x″ / 2`` along each axis, for the variance σ² of FDK's blur."""
    scale = beam.source_to_center_mm / beam.source_to_detector_mm
    ratios = scale * beam.row_mm / grid.slice_mm, *(scale * beam.bin_mm / grid.pixel_mm,) * 2
    for dim, ratio in zip(grid.dims, ratios, strict=True):
        steps = volume.diff(dim=dim).mul_(_FDK_BLUR * min(ratio, 1) ** 2 / 2)
        volume.narrow(dim, 0, steps.shape[dim]).add_(steps)
        volume.narrow(dim, 1, steps.shape[dim]).sub_(steps)
        del steps
    return volume


def rows_for(beam: ConeBeam, grid: VolumeGrid, margin: int, past: int = 0) -> range:
    """The rows that FDK filters for a grid, with a margin. They may reach so many ``past`` the detector's ends."""
    vectors = beam.vectors()
    where = vectors, beam.rows, beam.bins, grid.corners_mm()
    landing = np.array([poses.locate(*where, curved=curved)[0] for curved in {False, beam.detector == "arc"}])
    _, _, across, down = poses.parts(vectors)
    margin += math.ceil(np.abs(across[:, 2] / down[:, 2]).max() * beam.bins)  # a level line crosses a tilted detector
    while True:
        first = min(max(math.floor(landing.min()) - margin, -past), max(beam.rows - 2, 0))
        stop = max(min(math.ceil(landing.max()) + 1 + margin, beam.rows + past), min(2, beam.rows))
        # Compared with only a few rows, a measured orbit's wobble would count as a helix, so more are taken.
        if stop - first >= beam.rows or not poses.why_not_circular(vectors, stop - first):
            return range(first, stop)
        margin = 2 * margin + 1
