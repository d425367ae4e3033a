"""Ellipses, with exact line integrals, and implants."""

import math
from typing import TYPE_CHECKING, Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from torchmar.geometry import Beam, ImageGrid
from torchmar.physics.materials import Metal
from torchmar.simulation.solids import Solid, ellipsoid
from torchmar.support.description import Description, Number, Positive, Real, Reals


class Ellipse(Description):
    center_mm: tuple[Number, Number]
    radii_mm: tuple[Positive, Positive]
    angle_deg: Number = 0.0

    def chords_cm(self, beam: Beam) -> np.ndarray:
        """``(views, bins)``: each ray's length inside, ``2ab √(r² - s²) / r²`` (Kak and Slaney 1988, chapter 3).

        s is the ray's distance from the centre, and ``r² = a² cos²θ + b² sin²θ`` for its normal at θ from the axis a.
        """
        normal_x, normal_y, offset = beam.lines()
        (a, b), (along, across) = self.radii_mm, self._turned(normal_x, normal_y)
        extent = (a * along) ** 2 + (b * across) ** 2
        distance = offset - normal_x * self.center_mm[0] - normal_y * self.center_mm[1]
        return 0.2 * a * b * np.sqrt(np.maximum(extent - distance**2, 0)) / extent

    def coverage(self, grid: ImageGrid, samples: int = 1) -> np.ndarray:
        """``(H, W)``: the share of each pixel inside, from ``samples``² points. One sample is the pixel's centre."""
        x, y = grid.coordinates_mm()
        x, y, reach = x - self.center_mm[0], y - self.center_mm[1], max(self.radii_mm) + grid.pixel_mm
        rows, columns = np.abs(y[:, 0]) <= reach, np.abs(x[0]) <= reach
        shifts = ((np.arange(samples) + 0.5) / samples - 0.5) * grid.pixel_mm
        hits = np.zeros((rows.sum(), columns.sum()))
        for shift_x in shifts:
            for shift_y in shifts:
                along, across = self._turned(x[:, columns] + shift_x, y[rows] + shift_y)
                hits += (along / self.radii_mm[0]) ** 2 + (across / self.radii_mm[1]) ** 2 <= 1
        result = np.zeros(grid.size)
        result[np.ix_(rows, columns)] = hits / samples**2
        return result

    def _turned(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cos, sin = math.cos(math.radians(self.angle_deg)), math.sin(math.radians(self.angle_deg))
        return x * cos + y * sin, y * cos - x * sin


class Implant(Ellipse):
    """An ellipse of metal. For a cone beam it is an ellipsoid, or with ``length_mm`` a cylinder.

    Args:
        center_mm: x (right) and y (up), from the centre of rotation. In a volume z may follow, and is 0 otherwise.
        radii_mm: the two half-axes. The first lies along x before turning. An ellipsoid's third, along z, is by
            default the second. A cylinder's are those of its cross-section, the level one first.
        angle_deg: turns it anticlockwise.
        metal: ``"titanium"``, ``"steel"``, ``"gold"`` or another of docs/physics.md.
        length_mm: of a cylinder, whose axis lies along x before turning.
        elevation_deg: raises that axis, or the first half-axis, towards +z. At 90 a cylinder is upright.
    """

    center_mm: Annotated[tuple[Number, ...], Field(min_length=2, max_length=3)]  # type: ignore[assignment]
    radii_mm: Annotated[tuple[Positive, ...], Field(min_length=2, max_length=3)]  # type: ignore[assignment]
    metal: Metal = "titanium"
    length_mm: Positive | None = None
    elevation_deg: Number = 0.0

    if TYPE_CHECKING:

        def __init__(
            self, *, center_mm: Reals, radii_mm: Reals, angle_deg: Real = 0.0, metal: str = "titanium",
            length_mm: Real | None = None, elevation_deg: Real = 0.0,
        ) -> None: ...  # fmt: skip

    @model_validator(mode="after")
    def _check_cylinder(self) -> Self:
        if self.length_mm and len(self.radii_mm) == 3:
            raise ValueError("with length_mm an implant is a cylinder, so give two radii_mm, for its cross-section")
        return self

    @property
    def is_flat(self) -> bool:
        """Whether it says nothing of a third dimension."""
        return len(self.center_mm) == len(self.radii_mm) == 2 and not self.length_mm and not self.elevation_deg

    def solid(self) -> Solid:
        radii = (self.length_mm / 2, *self.radii_mm) if self.length_mm else (*self.radii_mm, self.radii_mm[1])[:3]
        shape = ellipsoid((*self.center_mm, 0.0)[:3], radii, {self.metal: 1.0}, self.angle_deg, self.elevation_deg)
        return shape._replace(is_cylinder=self.length_mm is not None)
