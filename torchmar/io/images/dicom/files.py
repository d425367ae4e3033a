"""Reading one DICOM file, with one frame or many."""

import contextlib
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom import Dataset, uid

from torchmar.support.errors import InputError, parsing

_FIRST_GROUPS = (b"\x02\x00", b"\x08\x00")
_OTHER_UNITS = re.compile(r"Z_?EFF|EDW?|PCT|%|OD|(10\^?-?\d+ ?|100)?[MU]G ?/? ?(ML|CC|CM\^?3)")  # PS3.3 C.11.1.1.2
_UNIT_CODES = {"mg/ml": "MGML", "mg/cm3": "MGML", "129320": "Z_EFF", "10*23/ml": "ED", "%": "PCT"}  # CID 301


@contextlib.contextmanager
def reading() -> Iterator[None]:
    """Real files break many of the standard's rules, and pydicom's warnings would quote their values."""
    with warnings.catch_warnings(action="ignore"), parsing("a DICOM image"):
        yield


def is_dicom(path: Path) -> bool:
    """By its marker, or for old files that have none, by its first tag or its name."""
    with path.open("rb") as file:
        start = file.read(132)
    bare = start[:2] in _FIRST_GROUPS and start[2:4] in (b"\0\0", b"\1\0", b"\5\0", b"\x08\0", b"\x16\0")
    return start[128:] == b"DICM" or path.suffix.lower() in (".dcm", ".ima") or (bare and path.suffix != ".raw")


def read_header(path: Path, *, pixels: bool = False) -> Dataset:
    header = pydicom.dcmread(path, stop_before_pixels=not pixels, force=True)
    if "TransferSyntaxUID" not in header.file_meta:
        implicit = header.original_encoding[0]
        header.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian if implicit else uid.ExplicitVRLittleEndian
    return header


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
        frame_value(header, frame, "PixelValueTransformationSequence", f"Rescale{name}")
        for name in ("Slope", "Intercept")
    )
    return float(slope or 1), float(intercept or 0)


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


def read_frame(path: Path, header: Dataset, frame: int) -> np.ndarray:
    """The stored values. Of a file with many frames only this one is read, where the encoding allows."""
    syntax = header.file_meta.TransferSyntaxUID
    try:
        decoders = pydicom.pixels.get_decoder(syntax)
    except NotImplementedError:
        raise InputError(f"is compressed as {syntax.name}, which cannot be read; export it uncompressed") from None
    # Pillow and GDCM offer to read this syntax, but only at 8 bits.
    if syntax == uid.JPEGExtended12Bit and header.BitsStored > 8 and "pylibjpeg" not in decoders.available_plugins:
        raise InputError(f"is compressed as {syntax.name}; to read it, run: pip install pylibjpeg pylibjpeg-libjpeg")
    if not decoders.is_available:
        raise InputError(
            f"is compressed as {syntax.name}; to read it, run: pip install python-gdcm pylibjpeg pylibjpeg-openjpeg"
        )
    seekable = frame_count(header) > 1 and header.preamble is not None and not syntax.is_deflated
    return pydicom.pixels.pixel_array(path if seekable else read_header(path, pixels=True), index=frame)
