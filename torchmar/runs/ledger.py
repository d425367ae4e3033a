"""What a run has done so far, kept in its folder so that the same command can go on after an interruption."""

import contextlib
import json
import shutil
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from torchmar.io.folders import UNFINISHED
from torchmar.runs.checkpoints import SUFFIX, Checkpoints
from torchmar.support.errors import InputError
from torchmar.support.files import atomic
from torchmar.support.paging import Paged, in_file

_VOLUME = ".raw"


def unfinished_job(folder: Path) -> str | None:
    """The fingerprint of the run that stopped in ``folder``, if one did."""
    return next((path.stem for path in (folder / UNFINISHED).glob("*.job")), None)


class Ledger:
    """Holds the folder's lock until it is closed. What another job left there is discarded."""

    def __init__(self, folder: Path, job: str) -> None:
        self._folder = folder / UNFINISHED
        self._last: dict[tuple[str, str], np.ndarray] = {}  # of the last entry, so that a volume is not held twice
        try:
            self._folder.mkdir(exist_ok=True)
            self._lock = filelock.FileLock(self._folder / "lock", timeout=0)
            self._lock.acquire()
        except filelock.Timeout:
            raise InputError(f"another run is writing to {folder}; wait for it, or choose another --out") from None
        except OSError as error:
            raise InputError(f"cannot write to {folder} ({error.strerror}); choose another --out") from None
        if unfinished_job(folder) != job:
            for path in self._folder.glob("*.*"):
                path.unlink()
            (self._folder / f"{job}.job").touch()
        for path in self._folder.glob(".*.partial*"):
            path.unlink()

    def has(self, key: str) -> bool:
        return (self._folder / f"{key}.npz").exists()

    def put(self, key: str, facts: dict[str, Any], **arrays: Any) -> None:
        """An array that came from :meth:`volume` stays in its own file."""
        paged = {name: (each.shape, each.dtype.str) for name, each in arrays.items() if isinstance(each, Paged)}
        stored: dict[str, Any] = arrays | {name: np.array(json.dumps(form)) for name, form in paged.items()}
        with atomic(self._folder / f"{key}.npz") as temporary:
            np.savez(temporary, facts=np.array(json.dumps(facts)), **stored)
        self._last = {(key, name): array for name, array in arrays.items()}

    def volume(self, key: str, name: str, shape: Sequence[int], dtype: str) -> Paged:
        """An array of the entry that is too large for memory, to be filled part by part."""
        return in_file(self._folder / f"{key}-{name}{_VOLUME}", tuple(shape), dtype)

    def checkpoints(self, key: str, tell: Callable[[str], None]) -> Checkpoints:
        """For the work towards an entry."""
        return Checkpoints(self._folder, key, tell)

    def array(self, key: str, name: str) -> np.ndarray:
        if (key, name) in self._last:
            return self._last[key, name]
        with np.load(self._folder / f"{key}.npz") as file:
            stored = file[name]
        is_volume = stored.dtype.kind == "U" and name != "facts"
        return self.volume(key, name, *json.loads(str(stored))) if is_volume else stored

    def holds(self, key: str, name: str) -> bool:
        with np.load(self._folder / f"{key}.npz") as file:
            return name in file.files

    def facts(self, key: str) -> dict[str, Any]:
        return json.loads(str(self.array(key, "facts")))

    def drop(self, key: str) -> None:
        self._last = {}
        (self._folder / f"{key}.npz").unlink(missing_ok=True)

    def drop_parts(self, key: str, but: str | None = None) -> None:
        """The work towards an entry. With ``but``, its volumes stay, and so do the parts that are named after that."""
        for path in self._folder.glob(f"{key}-*"):
            if but is None or not (path.suffix == _VOLUME or f"{path.stem}-".startswith(f"{but}-")):
                with contextlib.suppress(PermissionError):  # on Windows, while a volume is mapped
                    path.unlink()

    def close(self, *, keep: bool) -> None:
        """A ledger without entries is not worth keeping."""
        self._lock.release()
        if not keep or not any(path.suffix in (".npz", SUFFIX) for path in self._folder.glob("*.*")):
            shutil.rmtree(self._folder, ignore_errors=True)
