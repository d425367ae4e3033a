"""Run folders."""

import json
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchmar.support.errors import InputError
from torchmar.support.files import atomic

VERSION = 1
UNFINISHED, DICOM = ".unfinished", "dicom"
_RESULTS = (
    *("run.json", "image.npy", "picture.png", "image.nii", "image.nii.gz", "failures.txt"),
    f"{DICOM}/{'[0-9]' * 6}.dcm",
)


def is_run_folder(folder: Path) -> bool:
    return (folder / UNFINISHED).is_dir() or ((folder / "run.json").is_file() and any(folder.glob("events.out.*")))


def results_in(folder: Path) -> Iterator[Path]:
    """The files that a run would replace, ``run.json`` first."""
    return (path for pattern in _RESULTS for path in folder.glob(pattern))


def clear(folder: Path) -> None:
    """Remove an earlier run's results, and the files that a killed one left half written."""
    for path in [*results_in(folder), *folder.glob(".*.partial*"), *folder.glob(f"{DICOM}/.*.partial*")]:
        path.unlink()


def claim_folder(out: Path | None, name: str, *, overwrite: bool, results: Iterable[Path | str]) -> Path:
    """Make ``out``, or else a new folder under ``runs/``. It must not hold any of ``results``, unless ``overwrite``."""
    try:
        if out is None:
            return _new_folder(Path("runs") / f"{time.strftime('%Y%m%d-%H%M%S')}-{name}")
        if not overwrite and (taken := next((result for result in results if (out / result).exists()), None)):
            raise InputError(f"{out / taken} exists already; choose another --out, or add --overwrite")
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {error.filename} ({error.strerror}); choose another --out") from None
    return out


def _new_folder(base: Path) -> Path:
    base.parent.mkdir(exist_ok=True)
    folder, number = base, 1
    while True:
        try:
            folder.mkdir()
        except FileExistsError:
            number += 1
            folder = base.with_name(f"{base.name}-{number}")
        else:
            return folder


def write_images(folder: Path, shape: tuple[int, ...], slices: Iterable[np.ndarray]) -> None:
    """``image.npy``, a slice at a time."""
    with atomic(folder / "image.npy") as temporary, temporary.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": shape})
        for hu in slices:
            file.write(hu.astype("<f4").tobytes())


def write_record(folder: Path, record: dict[str, Any]) -> None:
    """``run.json`` goes last, so a folder that has one is complete."""
    with atomic(folder / "run.json") as temporary:
        temporary.write_text(json.dumps({"version": VERSION, **record}, indent=2, ensure_ascii=False) + "\n", "utf-8")
