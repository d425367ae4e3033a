"""A volume's axial slices as a stack."""

import math
import re
import tempfile
from pathlib import Path

import numpy as np

from torchmar.io.arrays.stored import Planes
from torchmar.io.folders import Map
from torchmar.io.images.pixels import corrected_already, highest_hu, requantised, rescaled
from torchmar.io.images.placement import Place
from torchmar.io.images.volumes.header import Header
from torchmar.io.images.volumes.orientation import axial_cut
from torchmar.io.images.volumes.storage import blocks, open_voxels
from torchmar.io.limits import check_image_size
from torchmar.io.registry import format_of
from torchmar.io.stacks import Corrected, Slice, Stack
from torchmar.support.errors import InputError, blaming, parsing

_MOST = float(np.finfo(np.float32).max)
_CORRECTED = "Metal artifact reduction by torchmar"


class Volume(Stack):
    def __init__(self, header: Header, pixel_mm: float | None = None) -> None:
        self._header, self.path, self.format, shape = header, header.path, format_of(header.path).name, header.shape
        if len(shape) < 2 or min(shape) < 1 or header.dtype.kind not in "fiu":
            raise InputError(f"holds {header.dtype} of shape {shape}, not CT images")
        self._cut = cut = axial_cut(header)
        rows, columns = header.axes[cut.rows], header.axes[cut.columns]
        check_image_size(size := (shape[rows], shape[columns]))
        self._planes, self.notes = Planes(shape, (rows, columns)), cut.notes
        self._stored = open_voxels(header.parts, shape, header.dtype)
        spacing = header.spacing_mm
        own = math.nan if spacing is None else math.sqrt(spacing[cut.rows] * spacing[cut.columns])
        if not pixel_mm and not 0 < own < math.inf:
            own = 1.0
            self.notes += ("the file gives no pixel size, so 1 mm was assumed; --pixel-mm sets it",)
        if re.search(rf"{_CORRECTED} (?!fbp\b)".encode(), header.comments):
            self.notes += (corrected_already("torchmar"),)
        self.pixel_mm = pixel_mm or own
        self.leading, self.tables = self._planes.leading, {"image": {"size": size, "pixel_mm": self.pixel_mm}}

    def read(self, number: int) -> tuple[Slice, list[str]]:
        with blaming(self.path), parsing(f"a readable {self.format}"):
            stored = self._planes.oriented(self._stored.fetch(self._planes.index(number)))
        return Slice(rescaled(stored, self._header.slope, self._header.intercept), self.pixel_mm), []

    def origin(self, number: int) -> tuple[Path, int]:
        """A (z, y, x) array counts from the end, lest a run resume with slices that were cut the other way."""
        return self.path, number - len(self) if self._cut.rows < self._cut.columns else number

    def upright(self, image: np.ndarray) -> np.ndarray:
        return image[::-1] if self._cut.front_last else image

    def place(self) -> Place | None:
        """None too for an array that was taken for (z, y, x), against its header."""
        header, cut = self._header, self._cut
        if header.affine is None or cut.rows < cut.columns:
            return None
        across, steps = 3 - cut.rows - cut.columns, header.affine[:3].T
        axis = header.axes[across]
        flat = axis >= len(header.shape)
        ranks = np.array([0 if flat else self._planes.index(number)[axis] for number in range(len(self))])
        planes = steps[[3, cut.rows, cut.columns]] + ranks[:, None, None] * np.outer([1, 0, 0], steps[across])
        unset = np.array_equal(np.abs(header.affine), np.eye(4))  # as libraries write an array that has no geometry
        thickness_mm = math.inf if flat else float(np.linalg.norm(steps[across]))
        place = Place(self.tables["image"]["size"], planes, thickness_mm, header.anatomical and not unset)
        return place if place.is_sound and (flat or np.linalg.det(steps[:3])) else None

    def heights_mm(self) -> np.ndarray | None:
        """The volumes of a file with more axes follow each other."""
        header, across = self._header, 3 - self._cut.rows - self._cut.columns
        spacing, axis = header.spacing_mm, header.axes[across]
        if spacing is None or len(spacing) < 3 or not 0 < spacing[across] < math.inf or axis >= len(header.shape):
            return None
        sides = [1 if each in self._planes.axes else side for each, side in enumerate(header.shape)]
        ranks = np.arange(len(self)).reshape(*sides[:axis], *sides[axis + 1 :], sides[axis])
        return np.moveaxis(ranks, -1, axis).ravel() * spacing[across] * (-1 if self._cut.head_first else 1)

    def extend_scale(self) -> float:
        return highest_hu(self._header.dtype, self._header.slope, self._header.intercept)

    def export_map(self, folder: Path, kind: Map, values: Corrected, method: str) -> None:
        header = self._header.of_map(kind)
        with tempfile.TemporaryFile(dir=folder) as file:
            file.truncate(math.prod(header.shape) * header.dtype.itemsize)
            for number in range(len(self)):
                if (plane := values(number)) is None:
                    plane = np.full(self.tables["image"]["size"], kind.unknown, kind.dtype)
                if plane.any():
                    voxels = np.memmap(file, header.dtype, "r+", 0, header.shape, "F")
                    voxels[self._planes.index(number)] = self._planes.oriented(np.nan_to_num(plane, nan=_MOST))
            header.write(folder, file, f"{kind.title.capitalize()} by torchmar {method}")

    def export(self, folder: Path, corrected: Corrected, method: str) -> None:
        """A copy of the file, with its header and scaling, in which only the changed voxels are replaced.

        A slice that failed stays as it was.
        """
        header = self._header
        with tempfile.TemporaryFile(dir=folder) as copy:
            copy.writelines(blocks(header.parts, header.shape, header.dtype))
            copy.flush()
            for number in range(len(self)):
                if (hu := corrected(number)) is not None:
                    index, hu = self._planes.index(number), self._planes.oriented(hu)
                    voxels = np.memmap(copy, header.dtype, "r+", 0, header.shape, "F")
                    stored = np.array(voxels[index])
                    if (new := requantised(stored, hu, header.slope, header.intercept)) is not stored:
                        voxels[index] = new
            header.write(folder, copy, f"{_CORRECTED} {method}")
