"""The pixel grid of an image."""

import math
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from torchmar.support.description import Count, Description, Number, Positive

_Side = Annotated[Count, Field(le=16384)]


def _pair(value: Any) -> Any:
    return value if np.ndim(value) else (value, value)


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

    @property
    def radius_mm(self) -> float:
        """How far the farthest corner lies from the centre of rotation."""
        (height, width), (x, y) = self.size, self.center_mm
        return math.hypot(abs(x) + width * self.pixel_mm / 2, abs(y) + height * self.pixel_mm / 2)

    def coordinates_mm(self) -> tuple[np.ndarray, np.ndarray]:
        """The pixel centres: x as a ``(1, W)`` row and y as an ``(H, 1)`` column."""
        (height, width), (x, y) = self.size, self.center_mm
        columns, rows = np.arange(width) - (width - 1) / 2, np.arange(height) - (height - 1) / 2
        return x + columns[None, :] * self.pixel_mm, y - rows[:, None] * self.pixel_mm
