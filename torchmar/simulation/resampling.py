"""Slices and masks of metal, from their own pixels to a scanner's."""

from collections.abc import Sequence

import numpy as np

from torchmar.geometry import ImageGrid
from torchmar.support.errors import InputError

AIR_HU = -1000.0


def onto(values: np.ndarray, own: ImageGrid, grid: ImageGrid, outside: float = 0.0) -> np.ndarray:
    """Images ``(..., H, W)`` on another grid: averaged over its pixels, or interpolated linearly if they are finer."""
    if own == grid:
        return values
    width = max(own.pixel_mm, grid.pixel_mm)
    across, down = (
        ((own.pixel_mm + width) / 2 - np.abs(new.reshape(-1, 1) - old.ravel())).clip(0, own.pixel_mm) / width
        for old, new in zip(own.coordinates_mm(), grid.coordinates_mm(), strict=True)
    )
    return down.astype(np.float32) @ (values - outside).astype(np.float32) @ across.T.astype(np.float32) + outside


def centred_on(grid: ImageGrid, shape: Sequence[int], pixel_mm: float | None = None) -> ImageGrid:
    """A grid of this shape in the middle of another. Without a pixel size it is as large as fits."""
    fitting = grid.pixel_mm * min(new / old for new, old in zip(grid.size, shape, strict=True))
    return grid.replace(size=shape, pixel_mm=fitting if pixel_mm is None else pixel_mm)


def finer(grid: ImageGrid, times: int) -> ImageGrid:
    """The same field, with each pixel or voxel split so many times along each axis."""
    return grid.resampled([slice(0, side) for side in grid.shape], 1 / times)


def coarser(values: np.ndarray, times: int) -> np.ndarray:
    """The mean of each block of a slice or a volume."""
    blocks = [count for side in values.shape for count in (side // times, times)]
    return values.reshape(blocks).mean(tuple(range(1, len(blocks), 2)))


def fineness(mask: np.ndarray, grid: ImageGrid) -> int:
    """How many times finer than the grid a mask of metal is. A mask that is not one is refused."""
    times = mask.shape[-1] // grid.size[1] if mask.ndim else 0
    if not times or mask.shape != tuple(times * side for side in grid.shape):
        raise InputError(
            f"metal_mask has shape {mask.shape}; it should have the image's, {grid.shape}, or a whole multiple of that"
        )
    return times
