"""What the slabs need of the layers' volumes. It is kept on disk, and a slab gets only the slices that it crosses."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchmar.geometry import VolumeGrid
from torchmar.pipeline.large.layers import Layer
from torchmar.pipeline.large.plan import of_slices
from torchmar.preprocess.surroundings import resampled
from torchmar.support import paging


class Guide(NamedTuple):
    """One layer's volumes by name, on its own grid, in 1/cm.

    All methods have ``metal``. ``auto`` also has ``tissue``, ``uncertainty``, and ``correction``: the low frequencies
    by which the tissue differs from FDK of the cleaned views. A layer is ``final`` if it was solved on the image's own
    voxels, from all its readings.
    """

    layer: Layer
    grid: VolumeGrid
    volumes: dict[str, np.ndarray]
    final: bool

    def on_disk(self) -> Self:
        return self._replace(volumes={name: paging.stored(each) for name, each in self.volumes.items()})

    def around(self, part: VolumeGrid) -> Self:
        """With only the slices that are needed to interpolate a part of the image."""
        grid = self.grid
        top, bottom = np.clip((grid.heights_mm()[0] - part.heights_mm()[[0, -1]]) / grid.slice_mm, 0, grid.slices - 1)
        slices = range(math.floor(top), math.ceil(bottom) + 1)
        volumes = {name: each[slices.start : slices.stop] for name, each in self.volumes.items()}
        return self._replace(grid=of_slices(grid, slices), volumes=volumes)


def full_size(guides: Sequence[Guide], name: str, grid: VolumeGrid, first_slice: int, device: torch.device) -> Tensor:
    """A volume on some slices of the image. Each guide is laid over those before it, as far as its layer counts."""
    total = torch.zeros(grid.shape, device=device)
    for guide in guides:
        shares = guide.layer.shares(range(first_slice, first_slice + grid.slices))
        first, last = np.flatnonzero(shares)[[0, -1]].tolist()
        slices = slice(first, last + 1)
        own = torch.tensor(guide.volumes[name]).to(total)
        paging.release(guide.volumes[name])
        volume = resampled(own, guide.grid, of_slices(grid, range(first, last + 1)), fade=False)
        total[slices].lerp_(volume, total.new_tensor(shares[slices, None, None]))
    return total
