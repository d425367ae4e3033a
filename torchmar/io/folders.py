"""Run folders."""

import contextlib
import json
import shutil
import time
import uuid
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchmar.support.errors import InputError
from torchmar.support.files import atomic

VERSION = 1
UNFINISHED, RECORD, FAILURES, EVENTS = ".unfinished", "run.json", "failures.txt", "events.out.tfevents.*.torchmar"
IMAGE, NIFTI, TIFF, UNCORRECTED = "image.npy", "image.nii", "image.tif", "uncorrected.npy"
SERIES = DICOM, DICOM_METAL, DICOM_UNCERTAINTY = "dicom", "metal-dicom", "uncertainty-dicom"
STRUCTURES = "structures"
STRUCTURE_FILES = RTSTRUCT, SEG, STUDY_SET = "rtstruct", "seg", "study"  # each may be followed by a number
DICOM_FILES = (
    *(f"{folder}/{'[0-9]' * 6}.dcm" for folder in SERIES),
    *(f"{STRUCTURES}/{name}{'-' * bool(n)}{'[0-9]' * n}.dcm" for name in STRUCTURE_FILES for n in range(4)),
)
DICOM_MARK = "MAR torchmar"  # how the description of a series that torchmar wrote begins
_RESULTS = (RECORD, IMAGE, UNCORRECTED, "picture.png", NIFTI, "image.nii.gz", FAILURES, *DICOM_FILES)


class Map(NamedTuple):
    """A result beside the image, on the same grid."""

    name: str
    title: str
    dtype: str
    unknown: float  # the value of a slice that has none

    def file_for(self, image: str) -> str:
        """Its file's name, from that of the image's."""
        return image.replace("image", self.name, 1)


METAL = Map("metal", "metal mask", "|u1", 0)
UNCERTAINTY = Map("uncertainty", "uncertainty map", "<f4", np.nan)


class Unwritten(Exception):
    """An export wrote all that it could. Each argument is a message on a file that it could not."""


def cause_of(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{Path(str(error.filename)).name}: {error.strerror}" if error.filename else error.strerror
    return " ".join(str(error).partition("Traceback")[0].split())[:160] or repr(error)


def is_run_folder(folder: Path) -> bool:
    return (folder / UNFINISHED).is_dir() or ((folder / RECORD).is_file() and any(folder.glob("events.out.*")))


def results_in(folder: Path, exports: Sequence[str] = ()) -> Iterator[Path]:
    """The files that a run would replace, ``run.json`` first."""
    maps = (kind.file_for(name) for kind in (METAL, UNCERTAINTY) for name in (IMAGE, NIFTI, *exports))
    return (path for pattern in (*_RESULTS, *exports, *maps) for path in folder.glob(pattern))


@contextlib.contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """A hidden folder within ``folder``, for results until they are all there."""
    (path := folder / f".{uuid.uuid4().hex}.partial").mkdir(parents=True)
    try:
        yield path
    finally:
        shutil.rmtree(path, ignore_errors=True)


def publish(staged: Path, folder: Path) -> list[str]:
    """Move the files of ``staged`` into ``folder``. Returns messages on those that cannot be."""
    failures = []
    for path in sorted(filter(Path.is_file, staged.rglob("*"))):
        target = folder / path.relative_to(staged)
        try:
            target.parent.mkdir(exist_ok=True)
            if target.parent.stat().st_dev == staged.stat().st_dev:
                path.replace(target)
            else:
                with atomic(target) as temporary:
                    shutil.copyfile(path, temporary)
        except OSError as error:
            failures.append(f"{target}: cannot be written ({error.strerror})")
    return failures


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
        with contextlib.suppress(FileExistsError):
            folder.mkdir()
            return folder
        number += 1
        folder = base.with_name(f"{base.name}-{number}")


def write_slices(path: Path, dtype: str, shape: tuple[int, ...], slices: Iterable[np.ndarray]) -> None:
    """A ``.npy`` file, a slice at a time, also of a volume."""
    with atomic(path) as temporary, temporary.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": dtype, "fortran_order": False, "shape": shape})
        for each in slices:
            for plane in each.reshape(-1, *shape[-2:]):
                file.write(plane.astype(dtype).tobytes())


def write_record(folder: Path, record: dict[str, Any]) -> None:
    """``run.json`` goes last, so a folder that has one is complete."""
    with atomic(folder / RECORD) as temporary:
        temporary.write_text(json.dumps({"version": VERSION, **record}, indent=2, ensure_ascii=False) + "\n", "utf-8")
