"""The header of one DICOM file, with one frame or many."""

import contextlib
import math
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import pydicom
from pydicom import Dataset, FileDataset, uid
from pydicom.dataelem import RawDataElement
from pydicom.multival import MultiValue

from torchmar.support.errors import parsing

_OTHER_UNITS = re.compile(r"Z_?EFF|EDW?|PCT|%|OD|(10\^?-?\d+ ?|100)?[MU]G ?/? ?(ML|CC|CM\^?3)")  # PS3.3 C.11.1.1.2
_UNIT_CODES = {"mg/ml": "MGML", "mg/cm3": "MGML", "129320": "Z_EFF", "10*23/ml": "ED", "%": "PCT"}  # CID 301


@contextlib.contextmanager
def reading() -> Iterator[None]:
    """Real files break many of the standard's rules, and pydicom's warnings would quote their values."""
    with warnings.catch_warnings(action="ignore"), parsing("a DICOM image"):
        yield


def read_header(file: Path | IO[bytes]) -> FileDataset:
    """Its ``original_encoding`` is the one that was found, whatever the file says."""
    source: Any = file
    header = pydicom.dcmread(source, stop_before_pixels=True, force=True)
    implicit, little = header.original_encoding
    raw = (each for each in header.values() if isinstance(each, RawDataElement) and each.tag.group)
    implicit = next((each.is_implicit_VR for each in raw), implicit)
    header.set_original_encoding(implicit, little, header.original_character_set)
    if not header.file_meta.get("TransferSyntaxUID"):
        header.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian if implicit else uid.ExplicitVRLittleEndian
    return header


def read_whole(path: Path) -> FileDataset:
    """With the pixels, as they are stored."""
    return pydicom.dcmread(path, force=True)


def values(value: Any) -> list[Any]:
    """An attribute's values, be they none, one or many."""
    if isinstance(value, bytes):
        value = value.decode("latin-1").strip("\0 ").split("\\")
    return [each for each in (value if isinstance(value, MultiValue | list) else [value]) if each not in (None, "")]


def with_points(text: str) -> str:
    """Decimal strings as the standard wants them. Some writers follow their locale, or part values with commas."""
    return "\\".join(
        each.replace(",", "\\" if "." in each or each.count(",") > 1 else ".") for each in text.split("\\")
    )


def numbers(value: Any) -> list[float]:
    found = [float(text) for each in values(value) for text in with_points(str(each)).split("\\") if text.strip()]
    if not all(map(math.isfinite, found)):
        raise ValueError("one of its numbers is not finite")
    return found


def number(value: Any, default: float) -> float:
    """For attributes that the image does not depend on, and in which some writers put text."""
    with contextlib.suppress(ValueError, TypeError, IndexError):
        return numbers(value)[0]
    return default


def frame_count(header: Dataset) -> int:
    return int(header.get("NumberOfFrames") or 1)


def frame_value(header: Dataset, frame: int, group: str, name: str) -> Any:
    """An attribute of one frame. Enhanced files keep it in a functional group, of that frame or shared by all."""
    own, shared = (header.get(f"{scope}FunctionalGroupsSequence") or [] for scope in ("PerFrame", "Shared"))
    for groups in ([own[frame]] if frame < len(own) else []) + list(shared):
        for item in groups.get(group) or []:
            if item.get(name) not in (None, ""):
                return item.get(name)
    return None if header.get(name) == "" else header.get(name)


def rescale(header: Dataset, frame: int) -> tuple[float, float]:
    slope, intercept = (
        numbers(frame_value(header, frame, "PixelValueTransformationSequence", f"Rescale{name}")) or [0.0]
        for name in ("Slope", "Intercept")
    )
    return slope[0] or 1.0, intercept[0]


def pixel_size_mm(header: Dataset, frame: int) -> float | None:
    """Pixels that are not square do no harm, since stretching an image keeps its lines straight."""
    spacing = numbers(frame_value(header, frame, "PixelMeasuresSequence", "PixelSpacing"))[:2] or [0.0]
    across_mm = number(header.get("ReconstructionDiameter"), 0)
    return math.sqrt(abs(spacing[0] * spacing[-1])) or across_mm / header.Columns or None


def declared_units(header: Dataset, frame: int) -> str | None:
    """What the values are, if plainly not HU. Vendors write "US", "normalized" and more on ordinary CT."""
    kind = str(frame_value(header, frame, "PixelValueTransformationSequence", "RescaleType") or "").strip().upper()
    if known := _OTHER_UNITS.fullmatch(kind):
        return known[0]
    if kind == "HU":
        return None
    mappings = header.get("RealWorldValueMappingSequence") or [Dataset()]
    codes = frame_value(header, frame, "RealWorldValueMappingSequence", "MeasurementUnitsCodeSequence")
    codes = codes or mappings[0].get("MeasurementUnitsCodeSequence") or [Dataset()]
    return _UNIT_CODES.get(str(codes[0].get("CodeValue")).lower())
