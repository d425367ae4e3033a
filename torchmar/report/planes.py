"""Three planes of a volume, in their true proportions."""

from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy import ndimage

from torchmar.geometry import VolumeGrid

_SIDES = (384, 1024)  # of a picture, in pixels: the least and the most for the volume's longest side


class Cut(NamedTuple):
    """Along z, y and x: a volume's lengths, and where its planes cross, as shares of those."""

    lengths: tuple[float, ...] = (1.0, 1.0, 1.0)
    at: tuple[float, ...] = (0.5, 0.5, 0.5)

    @classmethod
    def of(cls, grid: VolumeGrid) -> "Cut":
        return cls((grid.slices * grid.slice_mm, *(side * grid.pixel_mm for side in grid.size)))

    def through(self, mask: np.ndarray | None) -> "Cut":
        """The same volume, cut at the deepest point of the slice that has most of the mask."""
        if mask is None or not mask.any():
            return self
        counts = np.count_nonzero(mask, axis=(1, 2))
        fullest = np.flatnonzero(counts >= 0.9 * counts.max())
        number = fullest[len(fullest) // 2]
        row, column = divmod(int(ndimage.distance_transform_edt(mask[number]).argmax()), mask.shape[2])
        return self._replace(at=tuple((np.add((number, row, column), 0.5) / mask.shape).tolist()))

    def voxel(self, shape: tuple[int, ...]) -> tuple[int, int, int]:
        number, row, column = (int(share * side) for share, side in zip(self.at, shape, strict=True))
        return number, row, column

    def planes(self, volume: np.ndarray) -> dict[str, np.ndarray]:
        """The axial, coronal and sagittal plane by their places, with square pixels of one size. z is up."""
        longest = max(volume.shape) * -(-_SIDES[0] // max(volume.shape))
        z, y, x = (max(round(each / max(self.lengths) * min(longest, _SIDES[1])), 1) for each in self.lengths)
        number, row, column = self.voxel(volume.shape)
        return {
            f"slice {number}": _resized(volume[number], y, x),
            f"row {row}": _resized(volume[:, row], z, x),
            f"column {column}": _resized(volume[:, :, column], z, y),
        }


def _resized(plane: np.ndarray, height: int, width: int) -> np.ndarray:
    """A voxel stays a block, so that metal does not spread."""
    how = Image.Resampling.BOX if width < plane.shape[1] or height < plane.shape[0] else Image.Resampling.NEAREST
    return np.asarray(Image.fromarray(np.ascontiguousarray(plane, np.float32)).resize((width, height), how))
