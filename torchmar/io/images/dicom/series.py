"""A DICOM series as a stack."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import uid
from scipy import ndimage

from torchmar.io.images.dicom import derived
from torchmar.io.images.dicom.files import read_header, reading
from torchmar.io.images.dicom.frames import Frames
from torchmar.io.images.dicom.order import in_order
from torchmar.io.images.dicom.survey import Series
from torchmar.io.images.pixels import requantised, rescaled
from torchmar.io.runs.folders import DICOM, Unwritten, cause_of
from torchmar.io.stacks import Corrected, Slice, Stack
from torchmar.support.errors import InputError, blaming
from torchmar.support.files import atomic

_DARKEST_AIR_HU, _AIR_HU = -1024, -1000
_OPEN_FILES = 128  # slices may come from several multi-frame files in turn


class DicomSeries(Stack):
    """Its slices phase by phase, in the order of their positions."""

    format = "DICOM series"

    def __init__(self, series: Series, pixel_mm: float | None = None, notes: tuple[str, ...] = ()) -> None:
        self._frames, on_order = in_order(series.frames)
        self._pixel_mm, self.notes, self.declared_units = pixel_mm, (*notes, *on_order), series.units
        self._file = functools.lru_cache(maxsize=_OPEN_FILES)(Frames)
        self.path, self.leading = self._frames[0].path, (len(self._frames),) if len(self._frames) > 1 else ()
        with blaming(self.path):
            self.tables = {"image": {"size": series.size, "pixel_mm": self._spacing(series.pixel_mm)}}
        if not series.axial:
            self.notes += ("the slices are not axial, and streaks can be undone only in the plane of the scan",)

    def origin(self, number: int) -> tuple[Path, int]:
        return self._frames[number].path, self._frames[number].place

    def read(self, number: int) -> tuple[Slice, list[str]]:
        path, place = self.origin(number)
        with blaming(path), reading():
            file = self._file(path)
            if file.has_table:
                raise InputError("gives its values through a lookup table; export it with a rescale slope instead")
            stored = file.read(place)
            hu = rescaled(stored, *file.rescales[place])
            return Slice(hu, self._spacing(file.sizes_mm[place]), _padding(*file.padding, stored, hu)), []

    def export(self, folder: Path, corrected: Corrected, method: str) -> None:
        """A file for each of the source's. One with a frame that failed is left out."""
        files: dict[Path, dict[int, int]] = {}
        for number, frame in enumerate(self._frames):
            files.setdefault(frame.path, {})[frame.place] = number
        (folder / DICOM).mkdir(exist_ok=True)
        series_uid, failures = uid.generate_uid(None), []
        for count, (path, numbers) in enumerate(files.items(), 1):
            if any(corrected(number) is None for number in numbers.values()):
                continue
            try:
                with atomic(folder / DICOM / f"{count:06}.dcm") as temporary, derived.leniently():
                    file, header = self._file(path), derived.describe(read_header(path), series_uid, method)
                    frames = (_stored(file, place, corrected(numbers[place])) for place in range(file.count))
                    derived.write(temporary, header, frames, file.tag, file.trailer())
            except Exception as error:  # whatever it is, the other files are still wanted
                failures.append(f"{path}: its result could not be written as DICOM ({cause_of(error)})")
        if failures:
            raise Unwritten(*failures)

    def _spacing(self, own_mm: float | None) -> float:
        if not (found := self._pixel_mm or own_mm):
            raise InputError("does not give its pixel size; add --pixel-mm")
        return found


def _stored(file: Frames, place: int, hu: np.ndarray | None) -> np.ndarray:
    assert hu is not None
    return requantised(file.read(place), hu, *file.rescales[place], file.bits)


def _padding(value: Any, limit: Any, stored: np.ndarray, hu: np.ndarray) -> np.ndarray | None:
    if not isinstance(value, int):
        return None
    # Files often give these with the wrong sign, but with the right bits.
    ends = np.array([value, limit if isinstance(limit, int) else value]).astype(stored.dtype)
    declared = (stored >= ends.min()) & (stored <= ends.max())
    labels, _ = ndimage.label(declared)
    at_border = np.isin(labels, np.r_[labels[0], labels[-1], labels[:, 0], labels[:, -1]])
    # A value that dark streaks or clipped metal have too does not make those padding.
    return declared & ((hu < _DARKEST_AIR_HU) | (at_border & (hu > _AIR_HU)))
