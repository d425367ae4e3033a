"""The part of a scan that matters for a few pixels. Metal fills little of an image, and of a cone's rows."""

import math
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchmar.geometry import ConeBeam, VolumeGrid
from torchmar.projection import Projector
from torchmar.support.tensors import last


def _box_around(mask: Tensor, axes: int, margin: int) -> tuple[slice, ...]:
    """The bounding box of what any image of a batch has marked, with a margin in pixels."""
    image, box = mask.reshape(-1, *mask.shape[-axes:]).any(0), []
    for axis, side in enumerate(image.shape):
        marked = image.movedim(axis, 0).flatten(1).any(1).nonzero()[:, 0].tolist() or [0]
        box.append(slice(max(marked[0] - margin, 0), min(marked[-1] + 1 + margin, side)))
    return tuple(box)


def shadow_rows(beam: ConeBeam, grid: VolumeGrid, margin: int) -> slice:
    """The rows that see the grid in some view, and so many more. There is always one."""
    rows = beam.locate(grid.corners_mm())[0]
    first = min(max(math.floor(rows.min()) - margin, 0), beam.rows - 1)
    return slice(first, max(min(math.ceil(rows.max()) + 1 + margin, beam.rows), first + 1))


def of_rows(beam: ConeBeam, rows: slice) -> ConeBeam:
    """The same beam with only these rows of its detector."""
    return beam if rows.stop - rows.start == beam.rows else beam.resampled((rows.start, rows.stop), (0, beam.bins))


class CloseUp(NamedTuple):
    """A projector for a box of pixels and some views. Of a cone it has only the ``rows`` that see the box."""

    projector: Projector
    box: tuple[slice, ...]
    views: list[int]
    rows: slice

    @classmethod
    def of(cls, projector: Projector, mask: Tensor, views: list[int], margin: int) -> Self:
        """Around a mask, with a margin in pixels and in rows."""
        beam, box, rows = projector.geometry, _box_around(mask, len(projector.image_shape), margin), slice(None)
        grid = projector.grid.resampled(box)
        if isinstance(beam, ConeBeam) and isinstance(grid, VolumeGrid):
            beam = ConeBeam(rows=beam.rows, bins=beam.bins, detector=beam.detector, poses=beam.vectors()[views])
            beam = of_rows(beam, rows := shadow_rows(beam, grid, margin))
        else:
            fields = beam.model_dump(exclude={"views", "start_deg", "arc_deg", "angles_deg"})
            beam = type(beam)(**fields, angles_deg=np.degrees(beam.view_angles()[views]).tolist())
        return cls(Projector(beam, grid, backend=projector.backend), box, views, rows)

    def rays(self, readings: Tensor) -> Tensor:
        views = torch.tensor(self.views, device=readings.device)
        return readings[..., self.rows, :].index_select(-len(self.box), views)

    def pixels(self, image: Tensor) -> Tensor:
        return image[last(*self.box)]
