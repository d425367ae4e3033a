"""Files in a study that were slices, and have too little left to show it."""

import mimetypes
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

_PREAMBLE, _LOOKED_AT = 132, 1 << 16
_OF_SLICES = (".dcm", ".ima", ".dic", ".dicom")
_OF_OTHERS = (
    *(".log", ".ini", ".inf", ".cfg", ".db", ".lock", ".lck", ".tmp", ".bak", ".md", ".md5", ".sha1", ".sha256"),
    *(".done", ".ok", ".flag", ".err", ".out", ".yml", ".yaml", ".toml", ".gz", ".nrrd", ".nii", ".npy", ".npz"),
)
_TYPES = mimetypes.MimeTypes().types_map[True].keys() - {".bin"}  # Python's own list, the same on every machine
_MARKERS = re.compile(r"\W*_*(DICOMDIR|LOCK(FILE)?|VERSION|README|LICEN[CS]E|DONE|SUCCESS|COMPLETED?|ICON|NOTES?)\W*")


def lost_slices(others: Iterable[Path], dicom: list[Path]) -> Iterator[str]:
    """Messages on those of ``others`` that are empty, zero-filled or cut, and by name and place may be slices."""
    folders, shapes = {path.parent for path in dicom}, {_shape(path) for path in dicom}
    numbered = all("#" in shape for shape in shapes)
    for path in others:
        alike = _shape(path) in shapes or path.suffix.lower() in _OF_SLICES
        beside = path.parent in folders and may_be_data(path) and ("#" in _shape(path) or not numbered)
        if (alike or beside) and (fault := fault_of(path, alike=alike)):
            yield f"{path}: {fault}; copy it again, or remove it if it is no slice"


def may_be_data(path: Path) -> bool:
    suffix = path.suffix.lower()
    return not (suffix in _OF_OTHERS or suffix in _TYPES or _MARKERS.fullmatch(path.name.upper()))


def fault_of(path: Path, *, alike: bool = False) -> str | None:
    """``alike`` says that the file is named like a slice, so that any few bytes are the start of one."""
    with path.open("rb") as file:
        start = file.read(_LOOKED_AT)
    if not start:
        return "is empty"
    if len(start) < _PREAMBLE and (alike or b"\0" in start):
        return f"is truncated: it has only {len(start)} bytes"
    return None if start.strip(b"\0") else "is damaged: it is filled with zeros"


def _shape(path: Path) -> str:
    return re.sub(r"\d+", "#", path.name)
