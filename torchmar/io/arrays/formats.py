"""The arrays in other people's files. Listing them reads only headers, and nothing is ever unpickled."""

import functools
import math
import zipfile
from pathlib import Path
from typing import IO, Literal

import numpy as np

from torchmar.io.arrays.stored import Arrays, StoredArray, blocks_of, deferred, mapped, unpacked
from torchmar.io.registry import FORMATS, Format, array_suffixes, suffix_of
from torchmar.support.errors import InputError, parsing


def list_arrays(path: Path, suffix: str | None = None) -> Arrays:
    """``suffix`` stands in for the file's own."""
    suffix = suffix or suffix_of(path)
    if (list_them := FORMATS.get(suffix, Format()).arrays) is None:
        raise InputError(
            f"is not DICOM, and its name ends in none of {', '.join(array_suffixes())}; convert or rename it"
        )
    check_not_empty(path)
    with parsing(f"a {suffix} file"):
        return list_them(path)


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


def refuse_raw(path: Path) -> Arrays:
    """Only a scanner gives the shape of a ``.raw`` file, to :func:`raw_array`."""
    raise InputError("has no header to give its shape; save it as .npy or TIFF")


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype, int, Literal["C", "F"]]:
    first = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
    shape, fortran, dtype = read(file)
    return shape, dtype, file.tell(), "F" if fortran else "C"


def list_npy(path: Path) -> Arrays:
    with path.open("rb") as file:
        header = _npy_header(file)
    if header[1].hasobject:
        raise InputError("holds pickled Python objects, which are never loaded; save a plain array of numbers")
    return {"": mapped(path, *header)}


def list_npz(path: Path) -> Arrays:
    def member(name: str) -> StoredArray:
        with zipfile.ZipFile(path) as archive, archive.open(name) as stream:
            return mapped(unpacked(blocks_of(stream), archive.getinfo(name).file_size), *headers[name])

    headers = {}
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as stream:
                    headers[name] = _npy_header(stream)
    return {
        name.removesuffix(".npy"): deferred(shape, dtype, functools.partial(member, name))
        for name, (shape, dtype, *_) in headers.items()
        if not dtype.hasobject
    }
