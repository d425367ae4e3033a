"""The corrected series as its structures see it, and what all files of structures share."""

import contextlib
import copy
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pydicom
from pydicom import Dataset, uid
from pydicom.filebase import DicomFileLike
from pydicom.filewriter import write_dataset
from pydicom.tag import ItemDelimiterTag, ItemTag, SequenceDelimiterTag, Tag

import torchmar
from torchmar.io.images.dicom.derived import Product, item_of, renew
from torchmar.io.images.placement import LPS, Place
from torchmar.io.stacks import Structure
from torchmar.support.files import atomic

_PATIENT_GROUPS = (0x0010, 0x0012)
_REQUIRED = (  # of the patient, the study and the frame of reference, if only as empty values
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "StudyInstanceUID", "StudyDate", "StudyTime"),
    *("ReferringPhysicianName", "StudyID", "AccessionNumber", "FrameOfReferenceUID", "PositionReferenceIndicator"),
)
_OPTIONAL = ("SpecificCharacterSet", "StudyDescription", "TimezoneOffsetFromUTC", "SeriesNumber")
_STUDY_CLASS = "1.2.840.10008.3.1.2.3.1"  # retired, but it is how planning systems refer to a study
_UNDEFINED = 0xFFFFFFFF


class Instance(NamedTuple):
    """A corrected slice."""

    number: int  # in the stack
    uid: str
    frame: int | None  # counted from 1, in a multi-frame file
    source_uid: str


@dataclass(frozen=True)
class CorrectedSeries:
    """``header`` is that of one of its files, and ``place`` has a plane for each of ``slices``."""

    header: Dataset
    slices: list[Instance]
    place: Place
    method: str

    def phases(self) -> Iterator["CorrectedSeries"]:
        """Contours of two phases would lie in the same planes, so each phase needs structures of its own."""
        phases = self.place.phases()
        for phase in range(phases.max() + 1):
            chosen = np.flatnonzero(phases == phase)
            yield CorrectedSeries(self.header, [self.slices[at] for at in chosen], self.place.part(chosen), self.method)

    def masks(self, structure: Structure) -> Iterator[tuple[Instance, np.ndarray, np.ndarray]]:
        """Each slice that has some of the structure, its plane in DICOM's axes, and its mask."""
        for each, plane in zip(self.slices, self.place.planes, strict=True):
            if (mask := structure.mask(each.number)) is not None and mask.any():
                yield each, plane * LPS, mask

    def reference(self, to: Instance) -> Dataset:
        item = item_of(ReferencedSOPClassUID=self.header.SOPClassUID, ReferencedSOPInstanceUID=to.uid)
        if to.frame:
            item.ReferencedFrameNumber = to.frame
        return item

    def references(self) -> list[Dataset]:
        """To each whole file."""
        return [self.reference(each._replace(frame=None)) for each in {at.uid: at for at in self.slices}.values()]

    def frame_of_reference(self) -> Dataset:
        """The item by which a structure set names the series that it is drawn on."""
        series = item_of(SeriesInstanceUID=self.header.SeriesInstanceUID, ContourImageSequence=self.references())
        study = item_of(ReferencedSOPClassUID=_STUDY_CLASS, ReferencedSOPInstanceUID=self.header.StudyInstanceUID)
        study.RTReferencedSeriesSequence = [series]
        return item_of(FrameOfReferenceUID=self.header.FrameOfReferenceUID, RTReferencedStudySequence=[study])

    def new_header(self, sop_class: str, modality: str, product: Product, *, implicit: bool) -> Dataset:
        """For a file in a new series of the same patient, study and frame of reference."""
        header = item_of(**dict.fromkeys(_REQUIRED), SOPClassUID=sop_class, Modality=modality, InstanceNumber=1)
        for tag, _ in list(self.header.items()):
            if tag.group in _PATIENT_GROUPS or pydicom.datadict.keyword_for_tag(tag) in _REQUIRED + _OPTIONAL:
                header.add(copy.deepcopy(self.header[tag]))
        header.Manufacturer = header.ManufacturerModelName = "torchmar"
        header.SoftwareVersions = torchmar.__version__
        renew(header, uid.generate_uid(None), self.method, product, implicit=implicit)
        return header


class Stream:
    """The rest of a file, whose elements must come in the order of their tags. pydicom would want all in memory."""

    def __init__(self, file: Any, header: Dataset) -> None:
        self._file, self._characters = DicomFileLike(file), header.get("SpecificCharacterSet") or "iso8859"
        self._file.is_little_endian, self._file.is_implicit_VR = True, header.file_meta.TransferSyntaxUID.is_implicit_VR

    def add(self, elements: Dataset) -> None:
        write_dataset(self._file, elements, self._characters)

    def add_bytes(self, keyword: str, length: int, parts: Iterable[bytes]) -> None:
        self._start(keyword, b"OB", length + length % 2)
        for part in parts:
            self._file.write(part)
        self._file.write(bytes(length % 2))

    def add_items(self, keyword: str, items: Iterable[Dataset]) -> None:
        with self.sequence(keyword):
            for each in items:
                with self.item():
                    self.add(each)

    @contextlib.contextmanager
    def sequence(self, keyword: str) -> Iterator[None]:
        self._start(keyword, b"SQ", _UNDEFINED)
        yield
        self._start(SequenceDelimiterTag, None, 0)

    @contextlib.contextmanager
    def item(self) -> Iterator[None]:
        self._start(ItemTag, None, _UNDEFINED)
        yield
        self._start(ItemDelimiterTag, None, 0)

    def _start(self, tag: int | str, kind: bytes | None, length: int) -> None:
        self._file.write_tag(Tag(tag))
        if kind and not self._file.is_implicit_VR:
            self._file.write(kind + bytes(2))
        self._file.write_UL(length)


@contextlib.contextmanager
def streaming(path: Path, header: Dataset) -> Iterator[Stream]:
    """A file that starts with ``header``. It appears only if the block ends well."""
    path.parent.mkdir(exist_ok=True)
    with atomic(path) as temporary, temporary.open("wb") as file:
        pydicom.dcmwrite(file, header, enforce_file_format=True)
        yield Stream(file, header)
