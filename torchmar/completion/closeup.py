"""The part of a cone scan that matters for a few voxels. Metal fills little of a volume, and of its projections."""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchmar.geometry import ConeBeam, VolumeGrid
from torchmar.projection import Projector
from torchmar.support.tensors import last


def box_around(mask: Tensor, margin: int) -> tuple[slice, ...]:
    """The voxels from the first to the last that any volume of a batch has marked, and so many more."""
    volume, box = mask.reshape(-1, *mask.shape[-3:]).any(0), []
    for axis, side in enumerate(volume.shape):
        marked = volume.movedim(axis, 0).flatten(1).any(1).nonzero()[:, 0].tolist() or [0]
        box.append(slice(max(marked[0] - margin, 0), min(marked[-1] + 1 + margin, side)))
    return tuple(box)


def shadow_rows(beam: ConeBeam, grid: VolumeGrid, margin: int) -> slice:
    """The rows that see the grid in some view, and so many more. There is always one."""
    rows = beam.locate(grid.corners_mm())[0]
    first = min(max(math.floor(rows.min()) - margin, 0), beam.rows - 1)
    return slice(first, max(min(math.ceil(rows.max()) + 1 + margin, beam.rows), first + 1))


def of_rows(beam: ConeBeam, rows: slice) -> ConeBeam:
    return beam if rows.stop - rows.start == beam.rows else beam.resampled((rows.start, rows.stop), (0, beam.bins))


class CloseUp(NamedTuple):
    """A projector for a box of voxels, some views, and the rows that see it."""

    projector: Projector
    box: tuple[slice, ...]
    views: list[int]
    rows: slice

    @classmethod
    def of(cls, projector: Projector, mask: Tensor, views: list[int], margin: int) -> Self:
        beam, box = projector.geometry, box_around(mask, margin)
        grid = projector.grid.resampled(box)
        assert isinstance(beam, ConeBeam)
        assert isinstance(grid, VolumeGrid)
        beam = ConeBeam(rows=beam.rows, bins=beam.bins, detector=beam.detector, poses=beam.vectors()[views])
        rows = shadow_rows(beam, grid, margin)
        return cls(Projector(of_rows(beam, rows), grid, backend=projector.backend), box, views, rows)

    def rays(self, projections: Tensor) -> Tensor:
        return projections[..., self.rows, :].index_select(-3, torch.tensor(self.views, device=projections.device))

    def voxels(self, volume: Tensor) -> Tensor:
        return volume[last(*self.box)]
