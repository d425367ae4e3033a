"""The SynDeepLesion data set of InDuDoNet, OSCNet and their kin, in the folders in which it is published::

test/testmask.npy                       (512, 512, implants)
test/test_640geo_dir.txt                a line for each slice: PATIENT/SLICE/gt.h5
test/test_640geo/PATIENT/SLICE/gt.h5    the truth
test/test_640geo/PATIENT/SLICE/N.h5     the scan with implant N
"""

import os
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from torchmar.datasets.pairs import Metal, Pairs
from torchmar.io.arrays import formats
from torchmar.io.descriptions.scanners import load_scanner
from torchmar.support.errors import InputError, blaming, parsing, warn

TRUTH = "gt.h5"
_SINOGRAMS = {"sinogram": "ma_sinogram", "trace": "metal_trace", "li_sinogram": "LI_sinogram"}
_IMAGES = {"uncorrected": "ma_CT", "li_image": "LI_CT"}


class SynDeepLesion(Pairs):
    """Each slice of SynDeepLesion with each of its implants, in the files' own numbers, where water is 0.192.

    A trace, an LI sinogram or an image that a file lacks is computed. ``names`` are like ``"000376_16_02/299/0"``.

    Args:
        folder: the one with ``test_640geo`` and ``testmask.npy``, the one above it, or one within it.
        split: ``"test"`` or ``"train"``.
    """

    _margin_bins = 0

    def __init__(self, folder: str | os.PathLike[str], split: str = "test") -> None:
        if split not in ("test", "train"):
            raise InputError(f'split = {split!r:.60} should be "test" or "train"')
        if not (root := Path(folder).absolute()).is_dir():
            raise InputError(f"{folder}: no such folder; check the path")
        root = root / split if (root / split).is_dir() else root
        self.scanner = load_scanner("syndeeplesion")
        self._top = root / f"{split}_640geo" if (root / f"{split}_640geo").is_dir() else root
        self._masks = _masks(root, split)
        self.names = []
        for truth in _truths(self._top, root / f"{split}_640geo_dir.txt"):
            numbers = sorted(int(path.stem) for path in truth.parent.glob("*.h5") if path.stem.isdecimal())
            if numbers and numbers[-1] >= len(self._masks):
                raise InputError(
                    f"{truth.parent}: has implant {numbers[-1]}, but {split}mask has only {len(self._masks)}; "
                    "check the split"
                )
            self.names += [(truth.parent.relative_to(self._top) / str(number)).as_posix() for number in numbers]
        if not self.names:
            raise InputError(f"{folder}: holds no {TRUTH} with scans such as 0.h5 beside it; check the path")

    def _arrays(self, index: int) -> dict[str, Any]:
        path, grid = self._top / f"{self.names[index]}.h5", self.scanner.image
        shapes = dict.fromkeys(_SINOGRAMS, self.scanner.geometry.shape) | dict.fromkeys([*_IMAGES, "truth"], grid.size)
        arrays = _read(path, _SINOGRAMS | _IMAGES, shapes) | _read(path.with_name(TRUTH), {"truth": "image"}, shapes)
        return arrays | {"mask": resized(self._implant(index), grid.size[0])}

    def _implant(self, index: int) -> np.ndarray:
        return self._masks[int(self.names[index].rpartition("/")[2])]

    def _metal(self, index: int, mask: np.ndarray) -> Metal:
        """Counted in whole pixels, the test implants fall into the five groups of the papers' tables."""
        whole = resized(self._implant(index), len(mask), Image.Resampling.NEAREST) > 0.5
        return Metal(self._implant(index), float(whole.sum()) * self.scanner.image.pixel_mm**2)


def resized(image: np.ndarray, size: int, how: Image.Resampling = Image.Resampling.BILINEAR) -> np.ndarray:
    """As the data set resizes its slices and implants."""
    return np.array(Image.fromarray(image.astype(np.float32)).resize((size, size), how))


def _masks(root: Path, split: str) -> np.ndarray:
    """``(implants, 512, 512)``, from the folder or from one of those that a slice's folder lies in."""
    places = (folder / f"{split}mask.{kind}" for folder in (root, *root.parents[:3]) for kind in ("npy", "npz"))
    if (path := next(filter(Path.is_file, places), None)) is None:
        raise InputError(f"{root}: has no {split}mask.npy; put the data set's masks there, or check the split")
    with blaming(path), parsing("the implants' masks"):
        masks = next(iter(formats.list_arrays(path).values())).whole()
        if masks.ndim != 3 or masks.shape[0] != masks.shape[1]:
            raise InputError(f"has shape {masks.shape}, not (512, 512, implants); copy it again")
        return np.ascontiguousarray(np.moveaxis(masks, -1, 0))


def _truths(top: Path, listing: Path) -> list[Path]:
    """In the order of the data set's list. Without one, all that there are."""
    if not listing.is_file():
        return sorted(top.rglob(TRUTH))
    with blaming(listing), parsing("a list of slices"):
        lines = listing.read_text("utf-8-sig").replace("\\", "/").splitlines()
    listed = [top / line.strip().lstrip("/") for line in lines if line.strip()]
    if absent := [path for path in listed if not path.is_file()]:
        warn(f"{listing}: {len(absent)} of its {len(listed)} slices are missing and left out, such as {absent[0]}")
    return [path for path in listed if path.is_file()]


def _read(path: Path, names: dict[str, str], shapes: dict[str, tuple[int, ...]]) -> dict[str, np.ndarray]:
    """Those of the named arrays that the file has. It must have the first."""
    import h5py

    with blaming(path), parsing("an HDF5 file"), h5py.File(path, "r") as file:
        if (needed := next(iter(names.values()))) not in file:
            raise InputError(f"has no array '{needed}'; copy the file again from the data set")
        arrays = {key: np.asarray(file[name], np.float32) for key, name in names.items() if name in file}
        for key, array in arrays.items():
            if array.shape != shapes[key]:
                raise InputError(f"'{names[key]}' has shape {array.shape}, not {shapes[key]}; give the 640geo files")
    return arrays
