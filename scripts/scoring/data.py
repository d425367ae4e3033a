"""The scans that are not part of the repository."""

import importlib.util
import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from filelock import FileLock

import torchmar
from torchmar.io.images.slices import read_slice


class UnavailableError(Exception):
    """A case needs a file or a package that is not here. The scorecard skips it, and says why."""


class Case(NamedTuple):
    """A scan with its truth. Its data set may also give an uncorrected image, and a mask to score by."""

    title: str
    scan: torchmar.Scan
    image_hu: np.ndarray | None = None
    mask: np.ndarray | None = None


@dataclass(frozen=True)
class Data:
    """``folder`` holds the scans, and its parent the scripts that run XCIST. What those make is kept in ``cache``."""

    folder: Path
    cache: Path

    def path(self, pattern: str) -> Path:
        return self.paths(pattern)[0]

    def paths(self, pattern: str) -> list[Path]:
        if not (found := sorted(self.folder.glob(pattern))):
            raise UnavailableError(f"{self.folder / pattern.split('/')[0]} is missing, or not whole")
        return found

    def anatomy(self, seed: int) -> tuple[str, np.ndarray, float]:
        """The name, the image in HU and the pixel size of one of the slices without metal."""
        slices = self.paths("anatomy/*.dcm")
        path = slices[seed % len(slices)]
        hu, pixel_mm = read_slice(path)
        assert pixel_mm is not None
        return path.stem, hu, pixel_mm

    def scanned_by_xcist(self, script: str, seed: int) -> Path:
        """The truth file of a seed's case, with its scan and scanner beside it. It is scanned on first use."""
        folder, program = self.cache / f"{script}_{seed}", self.folder.parent / f"{script}.py"
        self.cache.mkdir(parents=True, exist_ok=True)
        with FileLock(folder.with_suffix(".lock")):
            if not folder.exists():
                if not program.exists():
                    raise UnavailableError(f"{program} is missing")
                require("gecatsim")
                with tempfile.TemporaryDirectory(dir=self.cache) as scratch:
                    command = [sys.executable, str(program.resolve()), f"{scratch}/case", str(seed)]
                    one_thread = os.environ | {"OMP_NUM_THREADS": "1"}
                    done = subprocess.run(command, capture_output=True, text=True, env=one_thread)
                    if done.returncode:
                        raise RuntimeError(f"{program} failed on seed {seed}:\n{done.stderr[-2000:]}")
                    Path(scratch, "case").rename(folder)
        return next(folder.glob("*_truth.npz"))


def require(package: str) -> None:
    if importlib.util.find_spec(package) is None:
        raise UnavailableError(f'{package} is not installed; pip install ".[dev]" brings it')
