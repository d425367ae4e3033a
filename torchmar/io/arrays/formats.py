"""The arrays in other people's files. Listing them reads only headers, and nothing is ever unpickled."""

import dataclasses
import functools
import gzip
import math
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np

from torchmar.io.arrays.stored import Arrays, Index, Storage, StoredArray, blocks_of, check_length, mapped, unpacked
from torchmar.support.errors import InputError, parsing

NIFTI_SUFFIXES = (".nii", ".nii.gz")
TIFF_SUFFIXES = (".tif", ".tiff")


def suffix(path: Path) -> str:
    return ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()


def list_arrays(path: Path, kind: str | None = None) -> Arrays:
    """Any of ``SUFFIXES`` but ``.raw``, which has no header. ``kind`` stands in for the file's own suffix."""
    if (kind := kind or suffix(path)) not in _READERS:
        raise InputError(f"is not DICOM, and its name ends in none of {', '.join(SUFFIXES)}; convert or rename it")
    check_not_empty(path)
    with parsing(f"a {kind} file"):
        return _READERS[kind](path)


def check_not_empty(path: Path) -> None:
    if not path.stat().st_size:
        raise InputError("is empty (truncated to 0 bytes); copy it again")


def raw_array(path: Path, shape: tuple[int, ...], dtype: str | None) -> StoredArray:
    """As many blocks of ``shape`` as the file holds. Without ``dtype`` they are little-endian float32."""
    try:
        kind = np.dtype(dtype or "<f4")
    except (TypeError, ValueError, SyntaxError):
        kind = np.dtype(object)
    if kind.kind not in "fiu":
        raise InputError(f"--dtype {dtype} is not a type of number; try uint16, float64, or '>f4' for big-endian")
    size, block = path.stat().st_size, math.prod(shape) * kind.itemsize
    if size == 0 or size % block:
        side = math.isqrt(size // kind.itemsize)
        square = side > 1 and side * side * kind.itemsize == size
        raise InputError(
            f"has {size:,} bytes, but {' × '.join(map(str, shape))} {kind.name} readings take {block:,}; "
            + (f"it may be a {side} × {side} image and not a sinogram" if square else "it may be truncated")
            + ", or else check the scanner and --dtype"
        )
    return mapped(path, (size // block, *shape), kind)


def nifti_bytes(path: Path) -> tuple[Any, Path | IO[bytes]]:
    """nibabel's image, and a file that holds it uncompressed."""
    import nibabel

    image: Any = nibabel.load(path)
    if suffix(path) == ".nii":
        return image, path
    size = image.dataobj.offset + math.prod(image.shape) * image.dataobj.dtype.itemsize
    if size > 1100 * path.stat().st_size:  # no gzip stream shrinks that much
        check_length(path.stat().st_size, size)
    with gzip.open(path) as stream:
        return image, unpacked(blocks_of(stream), size)


def _nifti(path: Path) -> Arrays:
    image, file = nifti_bytes(path)
    proxy = image.dataobj
    stored = mapped(file, proxy.shape, proxy.dtype, proxy.offset, "F")
    return {"": dataclasses.replace(stored, fetch=lambda index: stored.fetch(index) * proxy.slope + proxy.inter)}


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype, int, Literal["C", "F"]]:
    first = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
    shape, fortran, dtype = read(file)
    return shape, dtype, file.tell(), "F" if fortran else "C"


def _npy(path: Path) -> Arrays:
    with path.open("rb") as file:
        header = _npy_header(file)
    if header[1].hasobject:
        raise InputError("holds pickled Python objects, which are never loaded; save a plain array of numbers")
    return {"": mapped(path, *header)}


def _npz(path: Path) -> Arrays:
    @functools.cache
    def member(name: str) -> StoredArray:
        with zipfile.ZipFile(path) as archive, archive.open(name) as stream:
            return mapped(unpacked(blocks_of(stream), archive.getinfo(name).file_size), *headers[name])

    def fetch(name: str, index: Index) -> np.ndarray:
        return member(name).fetch(index)

    def storage(name: str) -> Storage:
        return member(name).storage()

    headers = {}
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as stream:
                    headers[name] = _npy_header(stream)
    return {
        name.removesuffix(".npy"): StoredArray(
            shape, dtype, functools.partial(fetch, name), functools.partial(storage, name)
        )
        for name, (shape, dtype, *_) in headers.items()
        if not dtype.hasobject
    }


def _hdf5(path: Path) -> Arrays:
    from torchmar.io.arrays.hdf5 import list_hdf5

    return list_hdf5(path)


def _matlab(path: Path) -> Arrays:
    from torchmar.io.arrays.matlab import list_matlab

    return list_matlab(path)


def _tiff(path: Path) -> Arrays:
    from torchmar.io.arrays.tiff import list_tiff

    return list_tiff(path)


_READERS: dict[str, Callable[[Path], Arrays]] = {
    ".npy": _npy,
    ".npz": _npz,
    ".mat": _matlab,
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".nxs", ".nx"), _hdf5),
    **dict.fromkeys(TIFF_SUFFIXES, _tiff),
    **dict.fromkeys(NIFTI_SUFFIXES, _nifti),
}
SUFFIXES = (".raw", *_READERS)
