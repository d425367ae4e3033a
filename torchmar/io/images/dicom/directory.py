"""The files that a DICOMDIR lists."""

import functools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pydicom

from torchmar.io.images.dicom.files import reading, values
from torchmar.io.images.dicom.recognition import plain_name
from torchmar.support.errors import InputError


class Listed(NamedTuple):
    path: Path
    series_uid: str
    slice: bool  # whether its records allow for a CT slice


def listed_in(path: Path) -> list[Listed]:
    @functools.cache
    def names_in(folder: Path) -> dict[str, Path]:
        return {plain_name(each.name): each for each in folder.iterdir()} if folder.is_dir() else {}

    def located(parts: list[str]) -> Path:
        """Discs are mounted with names in either case."""
        found = path.parent
        for part in (each for text in parts for each in re.split(r"[/\\]", text)):
            if part == "..":
                raise InputError("lists files outside its folder; give the folder of the images instead")
            found = found / part if (found / part).exists() else names_in(found).get(plain_name(part), found / part)
        return found

    with reading():
        directory = pydicom.dcmread(path)
        records = {record.seq_item_tell: record for record in directory.DirectoryRecordSequence}
        links = ("OffsetOfTheNextDirectoryRecord", "OffsetOfReferencedLowerLevelDirectoryEntity")
        if (
            not records
            or max(each.get(link) or 0 for each in records.values() for link in links) >= path.stat().st_size
        ):
            raise EOFError("its list of files ends early")
        series = {
            place: record
            for record in records.values()
            if record.get("DirectoryRecordType") == "SERIES"
            for place in _below(record, records)
        }
        found = []
        for place, record in records.items():
            if (parts := values(record.get("ReferencedFileID"))) and record.get("RecordInUseFlag") != 0:
                above = series.get(place, {})
                image = record.get("DirectoryRecordType") == "IMAGE" and above.get("Modality", "CT") == "CT"
                scout = "LOCALIZER" in values(record.get("ImageType"))
                found.append(Listed(located(parts), str(above.get("SeriesInstanceUID", "")), image and not scout))
        return found


def _below(record: Any, records: dict[int, Any]) -> Iterator[int]:
    place, seen = record.get("OffsetOfReferencedLowerLevelDirectoryEntity"), set()
    while place in records and place not in seen:
        yield place
        seen.add(place)
        place = records[place].get("OffsetOfTheNextDirectoryRecord")
