"""A DICOM series as a stack."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import Dataset, uid
from scipy import ndimage

from torchmar.io import folders
from torchmar.io.folders import DICOM, Map, Unwritten, cause_of
from torchmar.io.images.dicom import derived, maps
from torchmar.io.images.dicom.attributes import SeriesAttributes
from torchmar.io.images.dicom.files import read_header, reading
from torchmar.io.images.dicom.frames import PixelReader
from torchmar.io.images.dicom.order import SAME_MM, in_order
from torchmar.io.images.dicom.structures.corrected import CorrectedSeries, Instance
from torchmar.io.images.dicom.structures.rtstruct import write_rtstruct
from torchmar.io.images.dicom.structures.seg import write_seg
from torchmar.io.images.dicom.structures.study_sets import carry_over
from torchmar.io.images.pixels import corrected_already, highest_hu, requantised, rescaled
from torchmar.io.images.placement import LPS, Place
from torchmar.io.stacks import Corrected, Slice, Stack, Structure
from torchmar.support.errors import InputError, Note, blaming
from torchmar.support.files import atomic

_DARKEST_AIR_HU, _AIR_HU = -1024, -1000
_FARTHEST_MM = 10.0  # between slices that show the same anatomy
_OPEN_FILES = 128  # slices may come from several multi-frame files in turn


class DicomSeries(Stack):
    """Its slices phase by phase, in the order of their positions."""

    format = "DICOM series"

    def __init__(self, series: SeriesAttributes, pixel_mm: float | None = None, notes: tuple[str, ...] = ()) -> None:
        self._frames, on_order = in_order(series.frames)
        self._pixel_mm, self.notes, self.declared_units = pixel_mm, (*notes, *on_order), series.units
        self._file, self._head_last = functools.lru_cache(maxsize=_OPEN_FILES)(PixelReader), series.head_last
        self.path, self.leading = self._frames[0].path, (len(self._frames),) if len(self._frames) > 1 else ()
        self.series_uid, self.frame_of_reference = series.uid, series.frame_of_reference
        self._study_sets, self._extended = series.structure_sets, False
        self._written: dict[Path, str] = {}  # the UID of each source file's result
        self._last_written = Dataset()
        with blaming(self.path):
            self.tables = {"image": {"size": series.size, "pixel_mm": self._spacing(series.pixel_mm)}}
        if not series.axial:
            self.notes += ("the slices are not axial, and streaks can be undone only in the plane of the scan",)
        if series.corrected_by:
            self.notes += (corrected_already(series.corrected_by),)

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

    def place(self) -> Place | None:
        """None too where all slices have one position, which is how some anonymisers leave them."""
        distinct = {frame.plane for frame in self._frames}
        if () in distinct or len(distinct) == 1 < len(self):
            return None
        planes = np.reshape([frame.plane for frame in self._frames], (-1, 3, 3)) * LPS
        thickness_mm = max(frame.thickness_mm for frame in self._frames) or float(np.linalg.norm(planes[0, 1]))
        place = Place(self.tables["image"]["size"], planes, thickness_mm, anatomical=True)
        return place if place.is_sound else None

    def heights_mm(self) -> np.ndarray | None:
        """Phases, and slices that repeat a position, follow at the usual step."""
        steps = np.diff([frame.position_mm for frame in self._frames])
        apart = steps > SAME_MM
        if not (usual := np.median(steps[apart]) if apart.any() else self._frames[0].thickness_mm) > 0:
            return None
        return np.r_[0, np.where(apart, steps, usual)].cumsum() * (1 if self._head_last else -1)

    def beside(self, number: int) -> list[int]:
        """Not across a gap, nor from one phase to the next."""
        here = self._frames[number].position_mm
        steps = {other: (self._frames[other].position_mm - here) * (other - number) for other in super().beside(number)}
        return [other for other, step in steps.items() if SAME_MM < step <= _FARTHEST_MM]

    def export(self, folder: Path, corrected: Corrected, method: str) -> None:
        self._written = {}
        self._write(folder / DICOM, corrected, method, None)

    def export_map(self, folder: Path, kind: Map, values: Corrected, method: str) -> None:
        self._write(folder / maps.SERIES[kind].folder, values, method, kind)

    def export_structures(
        self, folder: Path, structures: Sequence[Structure], method: str, *, seg: bool
    ) -> Iterable[str]:
        if not self._written:
            return
        with derived.leniently():
            series = self._corrected(method)
        if series is None:
            lack = "no structures were written, as the series lacks positions, a study or a frame of reference"
            yield lack if seg or self._study_sets else Note(lack)
            return
        messages: list[str] = []
        failures = []

        def attempt(name: str, source: Path, write: Callable[..., list[str] | None], *arguments: object) -> None:
            try:
                with derived.leniently():
                    messages.extend(write(folder / folders.STRUCTURES / f"{name}.dcm", *arguments) or [])
            except Exception as error:  # whatever it is, the other files are still wanted
                failures.append(f"{source}: {folders.STRUCTURES}/{name}.dcm could not be written ({cause_of(error)})")

        writers = {folders.RTSTRUCT: write_rtstruct} | ({folders.SEG: write_seg} if seg else {})
        for count, phase in enumerate(series.phases() if structures else (), 1):
            for name, write in writers.items():
                attempt(name if count == 1 else f"{name}-{count}", self.path, write, phase, structures)
        for count, each in enumerate(self._study_sets, 1):
            attempt(f"{folders.STUDY_SET}-{count}", each.path, carry_over, each, series, self.series_uid)
        yield from messages
        if failures:
            raise Unwritten(*failures)

    def extend_scale(self) -> float:
        """Slope and intercept stay, so that no other pixel changes."""
        self._extended, highest = True, math.inf
        for path in {frame.path for frame in self._frames}:
            with contextlib.suppress(InputError), blaming(path), reading():  # the job reports it
                file = self._file(path)
                highest = min(highest, *(highest_hu(np.dtype(file.type_code), *each) for each in file.rescales))
        return highest

    def _corrected(self, method: str) -> CorrectedSeries | None:
        """What ``export`` wrote, if structures can be placed on it."""
        header, place = self._last_written, self.place()
        if place is None or not header.get("FrameOfReferenceUID") or not header.get("StudyInstanceUID"):
            return None
        many = "PerFrameFunctionalGroupsSequence" in header
        slices = [
            Instance(number, self._written[frame.path], frame.place + 1 if many else None, frame.uid)
            for number, frame in enumerate(self._frames)
            if frame.path in self._written
        ]
        return CorrectedSeries(header, slices, place.part(np.array([each.number for each in slices])), method)

    def _write(self, folder: Path, results: Corrected, method: str, kind: Map | None) -> None:
        """A file for each of the source's. One with a frame that failed is left out."""
        files: dict[Path, dict[int, int]] = {}
        for number, frame in enumerate(self._frames):
            files.setdefault(frame.path, {})[frame.place] = number
        folder.mkdir(exist_ok=True)
        series_uid, failures = uid.generate_uid(None), []
        product = maps.SERIES[kind].product if kind else derived.CORRECTED
        for count, (path, numbers) in enumerate(files.items(), 1):
            if any(results(number) is None for number in numbers.values()):
                continue
            try:
                with atomic(folder / f"{count:06}.dcm") as temporary, derived.leniently():
                    file, header = self._file(path), derived.describe(read_header(path), series_uid, method, product)
                    if self._extended and not kind and file.bits:
                        header.BitsStored, header.HighBit = header.BitsAllocated, header.BitsAllocated - 1
                    frames = (_stored(file, at, results(numbers[at]), kind, header) for at in range(file.count))
                    if kind:
                        maps.relabel(header, kind, file)
                    derived.write(temporary, header, frames, file.tag, Dataset() if kind else file.trailer())
                if not kind:
                    self._written[path], self._last_written = header.SOPInstanceUID, header
            except Exception as error:  # whatever it is, the other files are still wanted
                what = kind.title if kind else "result"
                failures.append(f"{path}: its {what} could not be written as DICOM ({cause_of(error)})")
        if failures:
            raise Unwritten(*failures)

    def _spacing(self, own_mm: float | None) -> float:
        if not (found := self._pixel_mm or own_mm):
            raise InputError("does not give its pixel size; add --pixel-mm")
        return found


def _stored(file: PixelReader, place: int, result: np.ndarray | None, kind: Map | None, header: Dataset) -> np.ndarray:
    assert result is not None
    if kind:
        return maps.stored(result, header, kind, file)
    return requantised(file.read(place), result, *file.rescales[place], header.get("BitsStored"))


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
