"""What sorting and ordering need from one file's header: the attributes of its series, and of each frame."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import Dataset

from torchmar.io.images.dicom import files, kinds, reduction
from torchmar.io.images.dicom.files import frame_value, number, numbers, values
from torchmar.io.images.dicom.order import Frame
from torchmar.io.images.dicom.structures.study_sets import StructureSet
from torchmar.io.limits import MOST_SLICES, check_image_size
from torchmar.support.errors import InputError

_AXIAL = 0.8  # the cosine of more than any gantry's tilt
_LABELS = (  # each with the functional group that holds it in an enhanced file
    ("FrameContentSequence", "TemporalPositionIndex"),
    ("FrameContentSequence", "TemporalPositionIdentifier"),
    ("CardiacSynchronizationSequence", "NominalPercentageOfCardiacPhase"),
    ("RespiratorySynchronizationSequence", "NominalPercentageOfRespiratoryPhase"),
    ("FrameContentSequence", "StackID"),
    ("FrameContentSequence", "FrameAcquisitionNumber"),
    ("FrameContentSequence", "AcquisitionNumber"),
    ("MultienergyCTCharacteristicsSequence", "MonoenergeticEnergyEquivalent"),
    ("CTXRayDetailsSequence", "KVP"),
    ("FrameContentSequence", "EchoNumbers"),
    ("CTReconstructionSequence", "ConvolutionKernel"),
    ("CardiacSynchronizationSequence", "TriggerTime"),
)


@dataclass
class SeriesAttributes:
    uid: str
    number: str
    description: str
    size: tuple[int, int]
    axial: bool
    pixel_mm: float | None
    units: str | None
    unlikely: bool
    may_be_screen: bool
    mask: bool
    head_last: bool  # whether positions grow towards the head
    frames: list[Frame] = field(default_factory=list)
    corrected_by: str | None = None
    frame_of_reference: str = ""
    structure_sets: tuple[StructureSet, ...] = ()


def plain_number(name: str) -> str:
    return str(int(name)) if re.fullmatch(r"[+-]?[0-9]{1,12}", name) else name


def describe(path: Path, header: Dataset) -> tuple[tuple[object, ...], SeriesAttributes]:
    """The file as a series of its own, and what it must share with another file for both to be one stack."""
    check_image_size(size := (int(header.Rows), int(header.Columns)))
    if (count := files.frame_count(header)) > MOST_SLICES:
        raise InputError(f"has {count:,} frames, over the limit of {MOST_SLICES:,}")
    cosines = numbers(frame_value(header, 0, "PlaneOrientationSequence", "ImageOrientationPatient"))
    normal = np.cross(*np.array(cosines or (1, 0, 0, 0, 1, 0), float).reshape(2, 3))
    name = plain_number("".join(map(str, values(header.get("SeriesNumber")))).strip())
    series = SeriesAttributes(
        str(header.get("SeriesInstanceUID") or ""),
        name if re.fullmatch(r"[\w-]+", name) and name not in ("all", "none") else "",
        str(header.get("SeriesDescription", "")),
        size,
        bool(abs(normal[2]) > _AXIAL),
        files.pixel_size_mm(header, 0),
        files.declared_units(header, 0),
        kinds.is_unlikely(header),
        kinds.may_be_screen(header),
        kinds.is_mask(header),
        bool(normal[2] >= 0),
        [_frame(path, header, place, normal) for place in range(count)],
        reduction.corrected_by(header),
        str(header.get("FrameOfReferenceUID") or ""),
    )
    return (series.uid, size, int(np.abs(normal).argmax()), series.unlikely, series.may_be_screen, series.mask), series


def _frame(path: Path, header: Dataset, place: int, normal: np.ndarray) -> Frame:
    position = numbers(frame_value(header, place, "PlanePositionSequence", "ImagePositionPatient"))
    return Frame(
        float(normal @ np.array(position or (0, 0, 0), float)),
        int(number(header.get("InstanceNumber"), 0)),
        path,
        place,
        tuple(_label(frame_value(header, place, *names)) for names in _LABELS),
        f"{header.get('AcquisitionDate') or ''}{header.get('AcquisitionTime') or ''}",
        number(frame_value(header, place, "PixelMeasuresSequence", "SliceThickness"), 0),
        bool(position),
        plane_of(header, place),
        str(header.get("SOPInstanceUID") or ""),
    )


def plane_of(header: Dataset, place: int) -> tuple[float, ...]:
    """A frame's first pixel, and the steps to the next row and column. It is empty if the header does not say."""
    position = numbers(frame_value(header, place, "PlanePositionSequence", "ImagePositionPatient"))
    cosines = numbers(frame_value(header, place, "PlaneOrientationSequence", "ImageOrientationPatient"))
    spacing = numbers(frame_value(header, place, "PixelMeasuresSequence", "PixelSpacing"))[:2]
    spacing = spacing if spacing and all(spacing) else [files.pixel_size_mm(header, place) or 0.0]
    if not position or len(cosines) != 6:
        return ()
    down, across = abs(spacing[0]), abs(spacing[-1])
    return (*position, *(down * each for each in cosines[3:]), *(across * each for each in cosines[:3]))


def _label(value: Any) -> tuple[float, str]:
    """Numbers sort as numbers."""
    if value is None:
        return 0.0, ""
    found = number(value, np.inf)
    return found, str(value) if found == np.inf else ""
