"""The pixels of an image, and the voxels of a volume."""

import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field

from torchmar.support.description import Count, Description, Integer, Number, Positive, Real, Reals

_Side = Annotated[Count, Field(le=16384)]


def _pair(value: Any) -> Any:
    return value if np.ndim(value) else (value, value)


def _triple(value: Any) -> Any:
    return (*value, 0.0) if np.shape(value) == (2,) else value


class ImageGrid(Description):
    """Square pixels. Row 0 is on top, x points right and y up.

    Args:
        size: pixels along each side, or ``(H, W)``. It reads back as ``(H, W)``.
        pixel_mm: the side of a pixel.
        center_mm: x, y of the image's centre, from the centre of rotation.
    """

    size: Annotated[tuple[_Side, _Side], BeforeValidator(_pair)]
    pixel_mm: Positive
    center_mm: tuple[Number, Number] = (0.0, 0.0)

    if TYPE_CHECKING:

        def __init__(self, *, size: Reals, pixel_mm: Real, center_mm: Reals = (0.0, 0.0)) -> None: ...

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of an image: ``(H, W)``."""
        return self.size

    @property
    def dims(self) -> tuple[int, ...]:
        """The axes of one image in a batch, counted from the end. Its scan's readings have the same."""
        return tuple(range(-len(self.shape), 0))

    @property
    def aspect(self) -> float | None:
        """A pixel's side over the distance between slices, if there are any."""
        return None

    @property
    def radius_mm(self) -> float:
        """How far the farthest corner lies from the centre of rotation."""
        (height, width), (x, y) = self.size, self.center_mm[:2]
        return math.hypot(abs(x) + width * self.pixel_mm / 2, abs(y) + height * self.pixel_mm / 2)

    def coordinates_mm(self) -> tuple[np.ndarray, np.ndarray]:
        """The pixel centres: x as a ``(1, W)`` row and y as an ``(H, 1)`` column."""
        (height, width), (x, y) = self.size, self.center_mm[:2]
        columns, rows = np.arange(width) - (width - 1) / 2, np.arange(height) - (height - 1) / 2
        return x + columns[None, :] * self.pixel_mm, y - rows[:, None] * self.pixel_mm

    def scaled(self, times: float) -> Self:
        """The same grid, so many times as large."""
        return self.replace(pixel_mm=times * self.pixel_mm, center_mm=tuple(times * each for each in self.center_mm))

    def resampled(self, box: Sequence[slice], step: float = 1) -> Self:
        """A range along each axis, which may reach past the edges, in pixels ``step`` times as large."""
        rows, columns = box[-2:]
        x = self.center_mm[0] + (columns.start + columns.stop - self.size[1]) / 2 * self.pixel_mm
        y = self.center_mm[1] - (rows.start + rows.stop - self.size[0]) / 2 * self.pixel_mm
        size = tuple(round((each.stop - each.start) / step) for each in (rows, columns))
        return self.replace(size=size, pixel_mm=self.pixel_mm * step, center_mm=(x, y))


class VolumeGrid(ImageGrid):
    """A stack of :class:`ImageGrid`'s slices. Slice 0 is on top, at the highest z.

    Args:
        slices: volumes are ``(slices, H, W)``.
        slice_mm: the distance between slices.
        center_mm: x, y, z of the volume's centre. z is 0 if it is left out.
    """

    slices: _Side
    slice_mm: Positive
    center_mm: Annotated[tuple[Number, Number, Number], BeforeValidator(_triple)] = (0.0, 0.0, 0.0)  # type: ignore[assignment]

    if TYPE_CHECKING:

        def __init__(
            self, *, size: Reals, pixel_mm: Real, center_mm: Reals = (0.0, 0.0, 0.0), slices: Integer,
            slice_mm: Real,
        ) -> None: ...  # fmt: skip

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a volume: ``(slices, H, W)``."""
        return self.slices, *self.size

    @property
    def aspect(self) -> float:
        return self.pixel_mm / self.slice_mm

    def plane(self) -> ImageGrid:
        """One slice."""
        return ImageGrid(size=self.size, pixel_mm=self.pixel_mm, center_mm=self.center_mm[:2])

    def heights_mm(self) -> np.ndarray:
        """z of each slice."""
        return self.center_mm[2] - (np.arange(self.slices) - (self.slices - 1) / 2) * self.slice_mm

    def corners_mm(self) -> np.ndarray:
        """``(8, 3)``: x, y, z of the outer corners."""
        sides = np.array([self.size[1] * self.pixel_mm, self.size[0] * self.pixel_mm, self.slices * self.slice_mm])
        return self.center_mm + np.array(list(itertools.product((-0.5, 0.5), repeat=3))) * sides

    def scaled(self, times: float) -> Self:
        return super().scaled(times).replace(slice_mm=times * self.slice_mm)

    def resampled(self, box: Sequence[slice], step: float = 1) -> Self:
        plane, (start, stop) = super().resampled(box, step), (box[0].start, box[0].stop)
        z = self.center_mm[2] - (start + stop - self.slices) / 2 * self.slice_mm
        slices = round((stop - start) / step)
        return plane.replace(slices=slices, slice_mm=self.slice_mm * step, center_mm=(*plane.center_mm[:2], z))
