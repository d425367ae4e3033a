"""The series to work on among a folder's files, and what is missing from them."""

import collections
import contextlib
from pathlib import Path
from typing import NamedTuple

from torchmar.io.images.dicom import missing
from torchmar.io.images.dicom.attributes import SeriesAttributes
from torchmar.io.images.dicom.directory import Listed, listed_in
from torchmar.io.images.dicom.recognition import is_named_dicomdir, may_be_dicom
from torchmar.io.images.dicom.survey import survey
from torchmar.support.errors import InputError, blaming


class Study(NamedTuple):
    series: dict[str, SeriesAttributes]
    skipped: collections.Counter[str]
    damaged: list[str]


def study_in(source: Path, dicom: list[Path], others: list[Path], wanted: str | None) -> Study:
    """Of a folder or a file. A DICOMDIR in a folder only tells what should be there."""
    listed = []
    for path in filter(is_named_dicomdir, dicom):
        with contextlib.suppress(InputError, OSError):
            listed += listed_in(path)
    return _study(source, [path for path in dicom if not is_named_dicomdir(path)], others, listed, wanted)


def study_of(dicomdir: Path, wanted: str | None) -> Study:
    with blaming(dicomdir):
        listed = listed_in(dicomdir)
    present = [each.path for each in listed if each.path.is_file() and may_be_dicom(each.path)]
    return _study(dicomdir, present, [], listed, wanted)


def _study(source: Path, dicom: list[Path], others: list[Path], listed: list[Listed], wanted: str | None) -> Study:
    found, read = survey(dicom), set(dicom)
    unread = [each for each in listed if each.slice and each.path not in read]
    absent = {each.path: (each.series_uid, fault) for each in unread if (fault := _fault(each.path))}
    damaged = [*found.damaged, *missing.lost_slices((path for path in others if path not in absent), dicom)]
    if not (found.series or found.masks) and (faults := damaged + [message for _, message in absent.values()]):
        raise InputError(faults[0])
    with blaming(source):
        chosen = found.choose(wanted)
    uids = {"", *(series.uid for series in chosen.values())}
    damaged += [message for uid, message in absent.values() if wanted in (None, "all") or uid in uids]
    return Study(chosen, found.skipped, damaged)


def _fault(path: Path) -> str | None:
    if path.is_file() and may_be_dicom(path):  # left out by --pattern, or found by another path
        return None
    fault = (missing.fault_of(path, alike=True) or "is not DICOM") if path.is_file() else "is missing"
    return f"{path}: {fault}, though the DICOMDIR lists it; copy the study again"
