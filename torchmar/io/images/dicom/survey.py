"""Sorting a heap of DICOM files into series, by their headers."""

import collections
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pydicom import Dataset, uid

from torchmar.io.images.dicom.files import frame_count, frame_value, read_header, reading
from torchmar.io.limits import MOST_SLICES, check_image_size
from torchmar.support.errors import InputError, blaming

_CT = (uid.CTImageStorage, uid.EnhancedCTImageStorage, uid.LegacyConvertedEnhancedCTImageStorage)
_AXIAL = 0.8  # the cosine of more than any gantry's tilt


class Frame(NamedTuple):
    """Frames sort by position, then by instance number."""

    position_mm: float
    instance: int
    path: Path
    place: int


@dataclass
class Series:
    uid: str
    number: str
    description: str
    size: tuple[int, int]
    axial: bool
    frames: list[Frame] = field(default_factory=list)


@dataclass
class Survey:
    series: dict[str, Series]  # by the name that --series takes
    skipped: collections.Counter[str]
    damaged: list[str]

    def choose(self, wanted: str | None) -> dict[str, Series]:
        if not self.series:
            found = ", ".join(f"{count} {what}" for what, count in self.skipped.items())
            raise InputError(f"holds no CT slices, only {found}; give the axial images of a CT series")
        if wanted == "all" or (wanted is None and len(self.series) == 1):
            return self.series
        if chosen := {name: series for name, series in self.series.items() if wanted in (name, series.uid)}:
            return chosen
        rows = [
            f"  {name:>4}  {len(series.frames):5} slices of {series.size[0]} × {series.size[1]}"
            f"{'' if series.axial else ', not axial'}  {series.description!r}"
            for name, series in self.series.items()
        ]
        problem = f"holds {len(rows)} CT series" if wanted is None else f"has no series {wanted}"
        raise InputError("\n".join([f"{problem}; choose one of these with --series, or say --series all:", *rows]))


def survey(paths: Iterable[Path]) -> Survey:
    groups: dict[tuple[object, ...], Series] = {}
    found, seen = Survey({}, collections.Counter(), []), set()
    for path in paths:
        try:
            with blaming(path), reading():
                header = read_header(path)
                if other := _other_than_slices(header):
                    found.skipped[other] += 1
                    continue
                key, series = _describe(path, header)
                identity = key, header.get("SOPInstanceUID") or path, series.frames[0][:2]
        except InputError as error:
            found.damaged.append(str(error))
            continue
        if identity in seen:
            found.skipped["duplicate file(s)"] += 1
        elif groups.setdefault(key, series) is not series:
            groups[key].frames += series.frames
        seen.add(identity)
    ordered = sorted(groups.values(), key=lambda series: (series.number.zfill(12), series.uid))
    numbers = [series.number for series in ordered]
    names = numbers if all(numbers) and len(set(numbers)) == len(numbers) else map(str, range(1, len(numbers) + 1))
    found.series = dict(zip(names, ordered, strict=True))
    return found


def _other_than_slices(header: Dataset) -> str | None:
    kind = header.get("SOPClassUID") or header.file_meta.get("MediaStorageSOPClassUID")
    if "Rows" not in header:
        if kind is None or kind in _CT:
            raise ValueError("it ends before its image")
        return "report(s) or other file(s) without an image"
    if "LOCALIZER" in (header.get("ImageType") or ()):
        return "scout(s)"
    if (header.get("Modality") or "CT") != "CT":
        return "image(s) of another modality"
    if header.get("SamplesPerPixel", 1) != 1 or (kind not in _CT and "RescaleIntercept" not in header):
        return "screen capture(s)"
    return None


def _describe(path: Path, header: Dataset) -> tuple[tuple[object, ...], Series]:
    """The file as a series of its own, and what it must share with another file for both to be one stack."""
    check_image_size(size := (int(header.Rows), int(header.Columns)))
    if frame_count(header) > MOST_SLICES:
        raise InputError(f"has {frame_count(header):,} frames, over the limit of {MOST_SLICES:,}")
    cosines = frame_value(header, 0, "PlaneOrientationSequence", "ImageOrientationPatient") or (1, 0, 0, 0, 1, 0)
    normal = np.cross(*np.array(cosines, float).reshape(2, 3))
    number = header.get("SeriesNumber")
    series = Series(
        str(header.get("SeriesInstanceUID", "")),
        "" if number is None else str(number),
        str(header.get("SeriesDescription", "")),
        size,
        bool(abs(normal[2]) > _AXIAL),
    )
    for place in range(frame_count(header)):
        position = frame_value(header, place, "PlanePositionSequence", "ImagePositionPatient") or (0, 0, 0)
        along = float(normal @ np.array(position, float))
        series.frames.append(Frame(along, int(header.get("InstanceNumber") or 0), path, place))
    return (series.uid, size, int(np.abs(normal).argmax())), series
