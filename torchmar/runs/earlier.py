"""What earlier runs left in a folder. Nothing counts that torchmar cannot be shown to have written."""

import contextlib
import json
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torchmar.io.folders import DICOM_FILES, DICOM_MARK, EVENTS, FAILURES, RECORD, SERIES, STRUCTURES, UNFINISHED

_ALWAYS = ("image.npy", "picture.png")
_HEADER_BYTES = 1 << 16


def earlier_results(top: Path) -> dict[Path, list[Path]]:
    """The files of the run in ``top`` by their run folder, ``top`` last. Other runs below it are not its own."""
    record, found = _record(top) or {}, {}
    if record.get("input") == "folder" or (top / UNFINISHED).is_dir():
        for folder, folders, _ in os.walk(top):
            for name in list(folders):
                inner = _record(below := Path(folder, name)) or {}
                if name[0] == "." or below.is_symlink() or inner.get("input") == "folder" or _is_unfinished(below):
                    folders.remove(name)
                elif inner.get("in_folder", _may_be_part(inner, record)):
                    found[below] = list(_files(below, inner))
    return found | {top: list(_files(top, record))}


def remove(folder: Path, paths: list[Path], top: Path) -> None:
    """And the folders below ``top`` that this empties."""
    for path in paths:
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)
    emptied = [folder / name for name in (*SERIES, STRUCTURES) if any(path.parent == folder / name for path in paths)]
    for each in emptied + [each for each in (folder, *folder.parents) if each != top and each.is_relative_to(top)]:
        with contextlib.suppress(OSError):
            each.rmdir()


def half_written(folder: Path) -> list[Path]:
    """What a killed run left."""
    pattern = f".{'[0-9a-f]' * 32}.partial*"
    return [path for place in ("", *SERIES, STRUCTURES) for path in (folder / place).glob(pattern)]


def _is_unfinished(folder: Path) -> bool:
    return os.path.isdir(folder / UNFINISHED)


def _record(folder: Path) -> dict[str, Any] | None:
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        record = json.loads((folder / RECORD).read_bytes())
        return record if "torchmar" in record["versions"] else None
    return None


def _may_be_part(inner: dict[str, Any], outer: dict[str, Any]) -> bool:
    """The first release did not say whether a run folder is part of another."""
    methods = [each.get("configuration", {}).get("method") for each in (inner, outer)]
    return outer.get("input") == "folder" and "files" not in outer and methods[0] == methods[1]


def _files(folder: Path, record: dict[str, Any]) -> Iterator[Path]:
    """``run.json`` first, so that a folder never looks complete with a file gone."""
    events, names = list(folder.glob(EVENTS)), [RECORD] if record else []
    if "files" in record:
        names += [name for name in record["files"] if Path(name).name == name]
    elif record.get("input") != "folder" and (record or events):
        names += [*_ALWAYS, *(("image.nii", "image.nii.gz") if record.get("input") == "NIfTI volume" else ())]
    if record or _is_unfinished(folder):
        names.append(FAILURES)
    yield from (path for name in names if (path := folder / name).is_file())
    yield from events
    yield from (path for pattern in DICOM_FILES for path in folder.glob(pattern) if _is_derived(path))
    yield from half_written(folder)


def _is_derived(path: Path) -> bool:
    with contextlib.suppress(OSError), path.open("rb") as file:
        return DICOM_MARK.encode() in file.read(_HEADER_BYTES)
    return False
