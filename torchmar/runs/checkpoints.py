"""The states of a long reconstruction's loops, in files."""

import time
import zipfile
from collections.abc import Callable
from pathlib import Path

import torch

from torchmar.io.folders import cause_of
from torchmar.solvers.checkpoints import State
from torchmar.support.files import atomic

VERSION = 1
SUFFIX = ".pt"
_EVERY_S, _LONG_S = 30.0, 5.0  # between two saves; a loop whose end is worth keeping


class Checkpoints:
    """A store with one file for each loop. ``key`` must change with anything that the states depend on."""

    def __init__(self, folder: Path, key: str, tell: Callable[[str], None]) -> None:
        self._folder, self._key, self._tell = folder, key, tell
        self._saved, self._began = time.monotonic(), dict[int, float]()
        self._resumed = self._failed = False

    def load(self, slot: int) -> State | None:
        self._began[slot] = time.monotonic()
        if not (path := self._path(slot)).exists():
            return None
        try:
            with zipfile.ZipFile(path) as archive:  # torch does not compare the checksums
                whole = archive.testzip() is None
            stored = torch.load(path, "cpu", weights_only=True) if whole else {}
            state = dict(stored["state"]) if (stored["version"], stored["key"]) == (VERSION, self._key) else None
        except MemoryError:
            raise
        except Exception:  # a damaged file raises almost anything
            state = None
        if state is None:
            self._tell("a checkpoint is damaged or of another version, so that part is done again")
        elif not self._resumed:
            self._resumed = True
            self._tell("resuming from the last checkpoint")
        return state

    def save(self, slot: int, state: Callable[[], State], *, last: bool) -> None:
        now, path = time.monotonic(), self._path(slot)
        long = now - self._began.setdefault(slot, now) >= _LONG_S or path.exists()
        if now - self._saved < _EVERY_S and not (last and long):
            return
        tensors = {name: each.detach().cpu() for name, each in state().items()}
        try:
            with atomic(path) as temporary, temporary.open("wb") as file:
                torch.save({"version": VERSION, "key": self._key, "state": tensors}, file)
        except (OSError, RuntimeError) as error:  # the run itself may still end well
            if not self._failed:
                self._tell(f"warning: a checkpoint cannot be written ({cause_of(error)})")
            self._failed = True
        self._saved = time.monotonic()

    def clear(self) -> None:
        for path in self._folder.glob(f"{self._key}-*{SUFFIX}"):
            path.unlink()

    def _path(self, slot: int) -> Path:
        return self._folder / f"{self._key}-{slot}{SUFFIX}"
