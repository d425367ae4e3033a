"""What every input comes down to: a stack of slices that are read one at a time."""

import abc
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from torchmar.io.descriptions.scanners import Tables
from torchmar.io.folders import Map
from torchmar.io.images.placement import Place
from torchmar.physics.scan import Scan, Scanner
from torchmar.preprocess.levels import Levels
from torchmar.support.sampling import beside

Corrected = Callable[[int], np.ndarray | None]  # a slice's result, or None if it failed


@dataclass(frozen=True, eq=False)
class Slice:
    """A reconstructed image. ``padding`` marks the pixels that its file declares to hold no reading."""

    hu: np.ndarray
    pixel_mm: float
    padding: np.ndarray | None = None


class Structure(NamedTuple):
    """A region to outline on the results."""

    name: str
    description: str
    colour: tuple[int, int, int]
    mask: Corrected  # of each slice


class Stack(abc.ABC):
    """``format``, ``tables`` and all notes go into reports, so they hold nothing that could identify a patient."""

    format: str
    tables: Tables
    leading: tuple[int, ...]  # the shape of the stack, () for one slice
    path: Path
    scanner: Scanner | None = None  # of sinograms and projections; images have none
    binning: int = 1  # that a cone's projections get as they are read
    levels: Levels | None = None  # the scale that was found for uncalibrated data
    notes: tuple[str, ...] = ()
    declared_units: str | None = None  # what the file's header says that its values are, if not HU
    units: str = "HU"  # of the results
    window: tuple[float, float] | None = None  # for pictures, where the one for soft tissue would not suit
    estimates: Mapping[str, float] = MappingProxyType({})  # what was found once for all slices
    metal_hu: float | None = None  # the value that the user wants for the metal in the results
    series_uid = frame_of_reference = ""  # of a DICOM series

    def __len__(self) -> int:
        return math.prod(self.leading)

    @abc.abstractmethod
    def read(self, number: int) -> tuple[Scan | Slice, list[str]]:
        """One slice, and messages on what was repaired. Here and in ``notes``, all but a ``Note`` are warnings."""

    def origin(self, number: int) -> tuple[Path, int]:
        """The file that holds a slice, and a number for it that changes with any other file that it depends on."""
        return self.path, number

    def export(self, folder: Path, corrected: Corrected, method: str) -> None:  # noqa: B027
        """Write the results in the input's format, if it is a format for images."""

    def export_map(self, folder: Path, kind: Map, values: Corrected, method: str) -> None:  # noqa: B027
        """Write the metal mask or the uncertainty likewise. Many readers take NaN for 0, so it becomes the maximum."""

    def export_structures(
        self, folder: Path, structures: Sequence[Structure], method: str, *, seg: bool
    ) -> Iterable[str]:
        """After ``export``, write structures on its result, if its format has them. Yields notes and warnings."""
        return []

    def extend_scale(self) -> float:
        """Have ``export`` use all the bits of a voxel, and return the highest value in HU that it can then write."""
        return math.inf

    def heights_mm(self) -> np.ndarray | None:
        """How far towards the head each slice lies, if the input says. No two are equal."""
        return None

    def place(self) -> Place | None:
        """Where the voxels of its images lie in space, if the input says."""
        return None

    def beside(self, number: int) -> list[int]:
        """The slices above and below one."""
        return beside(number, self.leading[0], math.prod(self.leading[1:])) if self.leading else []

    def upright(self, image: np.ndarray) -> np.ndarray:
        """A slice as a picture should show it."""
        return image


class Item(NamedTuple):
    """A stack that is not open yet. ``path`` is its file, or the folder of its ``files``."""

    path: Path
    files: tuple[Path, ...]
    open: Callable[[], Stack]
    exports: tuple[str, ...] = ()  # the names of a volume's results
    place: Path = Path()  # of its results, within the run's folder
