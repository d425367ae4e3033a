"""Where the slices of a page lie in space, and which way up they are shown."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from torchmar.geometry import ImageGrid, VolumeGrid
from torchmar.io.images.placement import Place
from torchmar.io.images.sides import sides_of
from torchmar.io.stacks import Stack
from torchmar.report.pictures import Sides


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """``count`` slices of one ``size``. What the input does not say is ``None``.

    Args:
        pixel_mm: from row to row, and from column to column.
        heights_mm: of each slice, towards the head.
        planes: of the slices as they are shown, in the form of ``Place.planes``. They may lack z, and NaN is unknown.
        flipped: a slice is shown with its last row on top.
        ordered: the slices follow each other in space, so that side views can be cut from them.
    """

    count: int
    size: tuple[int, int]
    pixel_mm: tuple[float, float] | None = None
    heights_mm: np.ndarray | None = None
    planes: np.ndarray | None = None
    sides: Sides = dataclasses.field(default_factory=dict)
    flipped: bool = False
    ordered: bool = True

    @classmethod
    def of_table(cls, image: Mapping[str, Any], count: int) -> Self:
        """In a scanner's coordinates, from its ``[image]``. A cone scan's table gives its own number of slices."""
        grid = VolumeGrid(**image) if "slices" in image else ImageGrid(**image)
        pixel_mm = grid.pixel_mm, grid.pixel_mm
        if isinstance(grid, VolumeGrid):
            return cls(grid.slices, grid.size, pixel_mm, grid.heights_mm(), Place.of_grid(grid).planes)
        x, y = grid.coordinates_mm()
        plane = [[x[0, 0], y[0, 0]], [0, -grid.pixel_mm], [grid.pixel_mm, 0]]
        return cls(count, grid.size, pixel_mm, planes=np.tile(plane, (count, 1, 1)))

    @classmethod
    def of_stack(cls, stack: Stack) -> Self:
        """In its file's coordinates, where it has some."""
        plain = cls.of_table(stack.tables["image"], len(stack))
        if "slices" in stack.tables["image"]:
            return plain
        flipped = bool(stack.upright(np.arange(2)[:, None])[0, 0])
        layout = dataclasses.replace(plain, heights_mm=stack.heights_mm(), sides=sides_of(stack), flipped=flipped)
        if (place := stack.place()) is None:
            return layout
        planes = (
            np.array([[1, plain.size[0] - 1, 0], [0, -1, 0], [0, 0, 1]]) @ place.planes if flipped else place.planes
        )
        # --pixel-mm may have replaced the file's pixel size, but not its proportions.
        row_mm, column_mm = place.pixel_mm * stack.tables["image"]["pixel_mm"] / np.sqrt(place.pixel_mm.prod())
        return dataclasses.replace(layout, pixel_mm=(float(row_mm), float(column_mm)), planes=planes)

    def spread_over(self, numbers: np.ndarray, count: int) -> Self:
        """As the slices of these ``numbers`` in a longer stack. The others get heights in between, and no position."""
        heights, planes = None, None
        if self.heights_mm is not None and self.count > 1:
            trend = np.polyval(np.polyfit(numbers, self.heights_mm, 1), range(count))
            heights = trend + np.interp(range(count), numbers, self.heights_mm - trend[numbers])
        if self.planes is not None:
            planes = np.full((count, *self.planes.shape[1:]), np.nan)
            planes[numbers] = self.planes
        return dataclasses.replace(self, count=count, heights_mm=heights, planes=planes)

    def heights(self) -> np.ndarray:
        """Where they are unknown, slice 0 is on top, and the slices are a pixel apart."""
        return -np.arange(self.count) * (self.pixel_mm or (1.0,))[0] if self.heights_mm is None else self.heights_mm

    def order(self) -> np.ndarray:
        """The slices' numbers by their heights, up or down as the first and the last run."""
        heights = self.heights()
        return np.argsort(heights if heights[0] < heights[-1] else -heights)

    def plane(self, number: int) -> list[list[float]] | None:
        if self.planes is None or np.isnan(self.planes[number]).any():
            return None
        return self.planes[number].round(6).tolist()
