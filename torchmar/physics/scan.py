"""A scanner, and one scan from it."""

from dataclasses import dataclass, field, replace

import numpy as np

from torchmar.geometry import Beam, ImageGrid, Layout
from torchmar.physics.calibration import DataFormat
from torchmar.support.errors import InputError


@dataclass(frozen=True)
class Scanner:
    """The three tables of a scanner file. ``find_center`` stands for ``center_bin = "auto"``.

    ``binning`` is applied to a cone's ``geometry`` and its projections as they are read, so a :class:`Scan`'s is 1.
    Its ``unbinned`` is then the scanner that the file described, in whose units advice is given.
    """

    geometry: Beam
    image: ImageGrid
    data: DataFormat
    find_center: bool = field(default=False, kw_only=True)
    binning: int = field(default=1, kw_only=True, repr=False)
    unbinned: "Scanner | None" = field(default=None, kw_only=True, repr=False, compare=False)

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
