"""A scanner, and one scan from it."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from pydantic import field_validator

from torchmar.geometry import Beam, ImageGrid, Layout
from torchmar.physics.calibration import DataFormat
from torchmar.support.description import Description, Number
from torchmar.support.errors import InputError


class Stored(Description):
    """How a scan's files differ from its readings: ``[geometry] axis``, and ``[data] scale`` and ``offset``.

    A reading is ``offset + scale · stored``. With a horizontal axis, a view's right edge is turned to the top.
    """

    axis: Literal["vertical", "horizontal"] = "vertical"
    scale: Number = 1.0
    offset: Number = 0.0

    @field_validator("scale")
    @classmethod
    def _keeps_the_readings(cls, scale: float) -> float:
        if not scale:
            raise ValueError("should not be 0")
        return scale

    def readings(self, values: np.ndarray) -> np.ndarray:
        """Of views ``(..., height, width)``, or with a vertical axis, of any array."""
        if (self.scale, self.offset) != (1, 0):
            values = np.float32(self.offset) + np.float32(self.scale) * values
        return np.rot90(values, axes=(-2, -1)) if self.axis == "horizontal" else values


@dataclass(frozen=True)
class Scanner:
    """The three tables of a scanner file. ``find_center`` stands for ``center_bin = "auto"``.

    ``binning`` is applied to a cone's ``geometry`` and its projections as they are read, so a :class:`Scan`'s is 1.
    Its ``unbinned`` is then the scanner that the file described, in whose units advice is given.
    ``stored`` holds the keys ``axis``, ``scale`` and ``offset``, which likewise apply only as files are read.
    """

    geometry: Beam
    image: ImageGrid
    data: DataFormat
    find_center: bool = field(default=False, kw_only=True)
    binning: int = field(default=1, kw_only=True, repr=False)
    unbinned: "Scanner | None" = field(default=None, kw_only=True, repr=False, compare=False)
    stored: Stored = field(default=Stored(), kw_only=True, repr=False)

    def __post_init__(self) -> None:
        Layout(self.geometry, self.image)  # refuses a source inside the image


def as_stated(scanner: Scanner) -> Scanner:
    """In the units of its file, with any centre that has been found since."""
    if (stated := scanner.unbinned) is None:
        return scanner
    if not stated.find_center or scanner.find_center:
        return stated
    centre = round((scanner.geometry.central_bin + 0.5) * stated.binning - 0.5, 2)
    return replace(stated, geometry=stated.geometry.replace(center_bin=centre), find_center=False)


@dataclass(frozen=True, eq=False)
class Scan:
    """A sinogram ``(..., views, bins)``, or projections ``(..., views, rows, bins)``, with all that they need.

    A simulated scan also has ``truth_hu``, the object at the reference energy, and ``truth_metal``, the share of each
    pixel that is metal. They serve for reporting errors, and no method sees them.
    """

    sinogram: np.ndarray
    scanner: Scanner
    truth_hu: np.ndarray | None = None
    truth_metal: np.ndarray | None = None

    def __post_init__(self) -> None:
        rays, pixels = self.scanner.geometry.shape, self.scanner.image.shape
        if self.sinogram.shape[-len(rays) :] != rays:
            views, bins = rays[0], f"{rays[1]} rows of {rays[2]}" if len(rays) == 3 else rays[1]
            raise InputError(
                f"the sinogram has shape {self.sinogram.shape}, but the scanner has {views} views of {bins} bins; "
                "check that it is the right scanner"
            )
        for truth in (self.truth_hu, self.truth_metal):
            if truth is not None and truth.shape[-len(pixels) :] != pixels:
                raise InputError(f"the truth has shape {truth.shape}, but the image is {pixels}")
