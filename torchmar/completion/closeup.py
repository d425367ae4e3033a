"""The part of a scan that matters for a few pixels. Metal fills little of an image, and of a cone's rows."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchmar.projection import Projector
from torchmar.support.tensors import last


def _box_around(mask: Tensor, axes: int, margin: int) -> tuple[slice, ...]:
    """The bounding box of what any image of a batch has marked, with a margin in pixels."""
    image, box = mask.reshape(-1, *mask.shape[-axes:]).any(0), []
    for axis, side in enumerate(image.shape):
        marked = image.movedim(axis, 0).flatten(1).any(1).nonzero()[:, 0].tolist() or [0]
        box.append(slice(max(marked[0] - margin, 0), min(marked[-1] + 1 + margin, side)))
    return tuple(box)


class CloseUp(NamedTuple):
    """A projector for a box of pixels and some views. Of a cone it has only the ``rows`` that see the box."""

    projector: Projector
    box: tuple[slice, ...]
    views: list[int]
    rows: slice

    @classmethod
    def of(cls, projector: Projector, mask: Tensor, views: list[int], margin: int) -> Self:
        """Around a mask, with a margin in pixels and in rows."""
        box = _box_around(mask, len(projector.image_shape), margin)
        grid = projector.grid.resampled(box)
        some_views = Projector(projector.geometry.of_views(views), grid, backend=projector.backend)
        beam, rows = some_views.space.rows_through(grid, margin)
        return cls(Projector(beam, grid, backend=projector.backend), box, views, rows)

    def rays(self, readings: Tensor) -> Tensor:
        views = torch.tensor(self.views, device=readings.device)
        return readings[..., self.rows, :].index_select(-len(self.box), views)

    def pixels(self, image: Tensor) -> Tensor:
        return image[last(*self.box)]
