"""A scanner, and one scan from it."""

from dataclasses import dataclass, field

import numpy as np

from torchmar.geometry import Beam, ImageGrid, Layout
from torchmar.physics.calibration import DataFormat
from torchmar.support.errors import InputError


@dataclass(frozen=True)
class Scanner:
    """The three tables of a scanner file. ``find_center`` stands for ``center_bin = "auto"``."""

    geometry: Beam
    image: ImageGrid
    data: DataFormat
    find_center: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        Layout(self.geometry, self.image)  # refuses a source inside the image


@dataclass(frozen=True, eq=False)
class Scan:
    """A sinogram ``(..., views, bins)`` with all that is needed to reconstruct it.

    A simulated scan also has ``truth_hu``, the object at the reference energy, and ``truth_metal``, the share of each
    pixel that is metal. They serve for reporting errors, and no method sees them.
    """

    sinogram: np.ndarray
    scanner: Scanner
    truth_hu: np.ndarray | None = None
    truth_metal: np.ndarray | None = None

    def __post_init__(self) -> None:
        if self.sinogram.shape[-2:] != self.scanner.geometry.shape:
            views, bins = self.scanner.geometry.shape
            raise InputError(
                f"the sinogram has shape {self.sinogram.shape}, but the scanner has {views} views of {bins} bins; "
                "check that it is the right scanner"
            )
        for truth in (self.truth_hu, self.truth_metal):
            if truth is not None and truth.shape[-2:] != self.scanner.image.size:
                raise InputError(f"the truth has shape {truth.shape}, but the image is {self.scanner.image.size}")
