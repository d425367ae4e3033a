"""Where an image lies."""

from collections.abc import Sequence

import numpy as np

from torchmar.support.errors import InputError


class Volume2D:
    """Where the image lies: ``center`` is x, y of its middle. Voxels must be square."""

    def __init__(self, center: Sequence[float] = (0.0, 0.0), voxel_size: Sequence[float] = (1.0, 1.0)) -> None:
        if np.shape(center) != (2,) or np.shape(voxel_size) != (2,):
            raise InputError("center and voxel_size are pairs, (x, y); give the image's size to set_size")
        if voxel_size[0] != voxel_size[1]:
            raise InputError(f"voxel_size = {tuple(voxel_size)} is not square; resample the image to square voxels")
        self.center, self.voxel_size, self.height, self.width = center, voxel_size, -1, -1

    def set_size(self, height: int, width: int) -> None:
        self.height, self.width = height, width
