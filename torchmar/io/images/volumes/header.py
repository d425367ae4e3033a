"""What the header of a volume says, whatever its format."""

import abc
import copy
from pathlib import Path
from typing import IO, Self

import numpy as np

from torchmar.io.folders import Map
from torchmar.io.images.placement import LPS as LPS
from torchmar.io.images.volumes.storage import Part


class Header(abc.ABC):
    """Building it reads no voxels. The first axis of ``shape`` is the fastest."""

    shape: tuple[int, ...]
    dtype: np.dtype
    parts: list[Part]
    results: tuple[str, ...]  # the names of the files that `write` makes
    axes: tuple[int, ...] = (0, 1, 2)  # those that lie in space; any past the end of `shape` has one voxel
    spacing_mm: np.ndarray | None = None  # along `axes`
    affine: np.ndarray | None = None  # from `axes` to right, front and head in mm, if the file places its voxels
    anatomical = True  # False where the file names no directions, and `affine` has those that ITK assumes
    origin_mm = np.zeros(3)  # as ITK counts it, for a file that gives an origin but no directions
    slope, intercept = 1.0, 0.0
    comments = b""  # where `write` says what was done

    def __init__(self, path: Path) -> None:
        self.path = path

    @property
    def files(self) -> tuple[Path, ...]:
        return tuple(dict.fromkeys([self.path, *(part.path for part in self.parts)]))

    def of_map(self, kind: Map) -> Self:
        """For writing a map's plain values with the same geometry, under its own names."""
        twin = copy.copy(self)
        twin.dtype, twin.results = np.dtype(kind.dtype), tuple(map(kind.file_for, self.results))
        twin._retype(floats=twin.dtype.kind == "f")
        return twin

    @abc.abstractmethod
    def _retype(self, *, floats: bool) -> None:
        """Have `write` declare float32 or unsigned bytes, and nothing that scales them."""

    @abc.abstractmethod
    def write(self, folder: Path, voxels: IO[bytes], words: str) -> None:
        """A copy with other ``voxels``. ``words`` say what was done to them."""


def affine_of(steps: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """``steps`` has a row for each axis."""
    return np.r_[np.c_[steps.T, origin], [[0, 0, 0, 1]]]
