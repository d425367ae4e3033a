"""The arrays in other people's files. Listing them reads only headers, and nothing is ever unpickled."""

import functools
import gzip
import math
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np

from torchmar.io.arrays.stored import Index, StoredArray, check_length, mapped, unpacked
from torchmar.io.limits import check_loadable
from torchmar.support.errors import InputError, parsing

NIFTI_SUFFIXES = (".nii", ".nii.gz")
Arrays = dict[str, StoredArray]  # a format that holds one array names it ""


def suffix(path: Path) -> str:
    return ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()


def list_arrays(path: Path, kind: str | None = None) -> Arrays:
    """Any of ``SUFFIXES`` but ``.raw``, which has no header. ``kind`` stands in for the file's own suffix."""
    if (kind := kind or suffix(path)) not in _READERS:
        raise InputError(f"is not DICOM, and its name ends in none of {', '.join(SUFFIXES)}; convert or rename it")
    with parsing(f"a {kind} file"):
        return _READERS[kind](path)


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
        return image, unpacked(stream, size)


def _nifti(path: Path) -> Arrays:
    image, file = nifti_bytes(path)
    proxy = image.dataobj
    stored = mapped(file, proxy.shape, proxy.dtype, proxy.offset, "F")
    return {"": StoredArray(stored.shape, stored.dtype, lambda index: stored.fetch(index) * proxy.slope + proxy.inter)}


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
            return mapped(unpacked(stream, archive.getinfo(name).file_size), *headers[name])

    def fetch(name: str, index: Index) -> np.ndarray:
        return member(name).fetch(index)

    headers = {}
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as stream:
                    headers[name] = _npy_header(stream)
    return {
        name.removesuffix(".npy"): StoredArray(shape, dtype, functools.partial(fetch, name))
        for name, (shape, dtype, *_) in headers.items()
        if not dtype.hasobject
    }


def _hdf5(path: Path, *, matlab: bool = False) -> Arrays:
    import h5py

    def fetch(name: str, index: Index) -> np.ndarray:
        with h5py.File(path, "r") as file:
            return np.asarray(file[name][index[::-1]]).T if matlab else np.asarray(file[name][index])

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            found[name] = StoredArray(item.shape[:: -1 if matlab else 1], item.dtype, functools.partial(fetch, name))

    found: Arrays = {}
    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return found


def _matlab(path: Path) -> Arrays:
    import h5py
    import scipy.io

    if h5py.is_hdf5(path):  # version 7.3, which stores the axes in reverse
        return _hdf5(path, matlab=True)

    @functools.cache
    def variable(name: str, shape: tuple[int, ...]) -> np.ndarray:
        check_loadable(shape)
        return scipy.io.loadmat(path, variable_names=[name])[name]

    def stored(name: str, shape: tuple[int, ...], kind: str) -> StoredArray:
        return StoredArray(shape, np.dtype(kind), lambda index: variable(name, shape)[index])

    numeric = ("double", "single", "int", "uint")
    return {name: stored(name, shape, kind) for name, shape, kind in scipy.io.whosmat(path) if kind.startswith(numeric)}


def _tiff(path: Path) -> Arrays:
    import tifffile

    with tifffile.TiffFile(path) as file:
        first: Any = file.pages[0]
        pages, page_shape, dtype = len(file.pages), first.shape, first.dtype
        whole = file.series[0]
        shape, offset, order = whole.shape, whole.dataoffset, file.byteorder
        alone = len(file.series) == 1
    if alone and offset is not None:
        return {"": mapped(path, shape, dtype.newbyteorder(order), offset)}

    def page(number: int) -> np.ndarray:
        check_loadable(page_shape)
        try:
            return tifffile.imread(path, key=number).reshape(page_shape)
        except Exception as error:  # tifffile has no one exception for a missing codec
            if isinstance(error, ImportError) or "imagecodecs" in str(error):
                raise InputError("is compressed; to read it, run: pip install imagecodecs") from None
            raise

    def fetch(index: Index) -> np.ndarray:
        if isinstance(index[0], int):
            return page(index[0])[index[1:]]
        return np.stack([page(number)[index[1:]].copy() for number in range(pages)])

    check_length(pages * math.prod(page_shape) * dtype.itemsize, math.prod(shape) * dtype.itemsize)
    return {"": StoredArray((pages, *page_shape), dtype, fetch)}


_READERS: dict[str, Callable[[Path], Arrays]] = {
    ".npy": _npy,
    ".npz": _npz,
    ".mat": _matlab,
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".nxs"), _hdf5),
    **dict.fromkeys((".tif", ".tiff"), _tiff),
    **dict.fromkeys(NIFTI_SUFFIXES, _nifti),
}
SUFFIXES = (".raw", *_READERS)
