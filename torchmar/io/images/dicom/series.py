"""A DICOM series as a stack."""

import functools
import math
from pathlib import Path

import numpy as np
from pydicom import Dataset, uid
from scipy import ndimage

from torchmar.io.images.dicom import derived
from torchmar.io.images.dicom.files import (
    declared_units,
    frame_count,
    frame_value,
    read_frame,
    read_header,
    reading,
    rescale,
)
from torchmar.io.images.dicom.survey import Series
from torchmar.io.images.pixels import requantised, rescaled
from torchmar.io.runs.folders import DICOM
from torchmar.io.stacks import Corrected, Slice, Stack
from torchmar.support.errors import InputError, blaming
from torchmar.support.files import atomic

_DARKEST_AIR_HU, _AIR_HU = -1024, -1000


class DicomSeries(Stack):
    """Its slices in the order of their positions."""

    format = "DICOM series"

    def __init__(self, series: Series, pixel_mm: float | None = None, notes: tuple[str, ...] = ()) -> None:
        self._frames, self._pixel_mm, self.notes = sorted(series.frames), pixel_mm, notes
        self._header = functools.lru_cache(maxsize=1)(read_header)  # the frames of one file share theirs
        self.path, self.leading = self._frames[0].path, (len(self._frames),) if len(self._frames) > 1 else ()
        with blaming(self.path), reading():
            self.tables = {"image": {"size": series.size, "pixel_mm": self._spacing(self._header(self.path), 0)}}
            self.declared_units = declared_units(self._header(self.path), self._frames[0].place)
        if not series.axial:
            self.notes += ("the slices are not axial, and streaks can be undone only in the plane of the scan",)

    def origin(self, number: int) -> tuple[Path, int]:
        return self._frames[number].path, self._frames[number].place

    def read(self, number: int) -> tuple[Slice, list[str]]:
        path, place = self.origin(number)
        with blaming(path), reading():
            header = self._header(path)
            if header.get("ModalityLUTSequence"):
                raise InputError("gives its values through a lookup table; export it with a rescale slope instead")
            stored = read_frame(path, header, place)
            hu = rescaled(stored, *rescale(header, place))
            return Slice(hu, self._spacing(header, place), _padding(header, stored, hu)), []

    def export(self, folder: Path, corrected: Corrected, method: str) -> None:
        """A file for each of the source's. One with a frame that failed is left out."""
        files: dict[Path, dict[int, int]] = {}
        for number, frame in enumerate(self._frames):
            files.setdefault(frame.path, {})[frame.place] = number
        (folder / DICOM).mkdir(exist_ok=True)
        series_uid = uid.generate_uid(None)
        for count, (path, numbers) in enumerate(files.items(), 1):
            if any(corrected(number) is None for number in numbers.values()):
                continue

            def frame_at(place: int, path: Path = path, numbers: dict[int, int] = numbers) -> np.ndarray:
                header, hu = self._header(path), corrected(numbers[place])
                assert hu is not None
                stored = read_frame(path, header, place)
                return requantised(stored, hu, *rescale(header, place), header.BitsStored)

            with atomic(folder / DICOM / f"{count:06}.dcm") as temporary, derived.leniently():
                header = derived.describe(read_header(path), series_uid, method)
                derived.write(temporary, header, map(frame_at, range(frame_count(header))))

    def _spacing(self, header: Dataset, place: int) -> float:
        """Pixels that are not square do no harm, since stretching an image keeps its lines straight."""
        spacing = frame_value(header, place, "PixelMeasuresSequence", "PixelSpacing")
        own = math.sqrt(abs(spacing[0] * spacing[1])) if spacing else None
        if not (found := self._pixel_mm or own or (header.get("ReconstructionDiameter") or 0) / header.Columns):
            raise InputError("does not give its pixel size; add --pixel-mm")
        return float(found)


def _padding(header: Dataset, stored: np.ndarray, hu: np.ndarray) -> np.ndarray | None:
    if not isinstance(value := header.get("PixelPaddingValue"), int):
        return None
    # Files often give these with the wrong sign, but with the right bits.
    limit = header.get("PixelPaddingRangeLimit")
    ends = np.array([value, limit if isinstance(limit, int) else value]).astype(stored.dtype)
    declared = (stored >= ends.min()) & (stored <= ends.max())
    labels, _ = ndimage.label(declared)
    at_border = np.isin(labels, np.r_[labels[0], labels[-1], labels[:, 0], labels[:, -1]])
    # A value that dark streaks or clipped metal have too does not make those padding.
    return declared & ((hu < _DARKEST_AIR_HU) | (at_border & (hu > _AIR_HU)))
