"""Run folders."""

import json
import time
from pathlib import Path
from typing import Any

import numpy as np

from torchmar.support.errors import InputError
from torchmar.support.files import atomic

VERSION = 1


def claim_folder(out: Path | None, name: str, *, overwrite: bool, results: tuple[str, ...]) -> Path:
    """Make ``out``, or else a new folder under ``runs/``. It must not hold any of ``results``, unless ``overwrite``."""
    try:
        if out is None:
            return _new_folder(Path("runs") / f"{time.strftime('%Y%m%d-%H%M%S')}-{name}")
        if not overwrite and (taken := [result for result in results if (out / result).exists()]):
            raise InputError(f"{out / taken[0]} exists already; choose another --out, or add --overwrite")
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


def write_image(folder: Path, hu: np.ndarray) -> None:
    with atomic(folder / "image.npy") as temporary:
        np.save(temporary, hu.astype(np.float32))


def write_record(folder: Path, record: dict[str, Any]) -> None:
    """``run.json`` goes last, so a folder that has one is complete."""
    with atomic(folder / "run.json") as temporary:
        temporary.write_text(json.dumps({"version": VERSION, **record}, indent=2, ensure_ascii=False) + "\n", "utf-8")
