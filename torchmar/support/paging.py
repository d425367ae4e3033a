"""Arrays that live in a file, and take memory only for the part that is in use."""

import errno
import math
import mmap
import os
import tempfile
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike

from torchmar.support.errors import InputError
from torchmar.support.files import writing


class Paged(np.ndarray):
    """A memory map of views or slices. Each indexing hands the pages that were used before back to the system.

    Their contents stay in the file. So a loop over its parts never holds the whole, as one over ``np.memmap`` would.
    """

    _map: mmap.mmap | None = None

    def __array_finalize__(self, source: Any) -> None:
        if isinstance(source, Paged) and np.may_share_memory(np.asarray(self), np.asarray(source)):
            self._map = source._map

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array

    def __getitem__(self, index: Any) -> Any:
        if self.ndim == 3 and isinstance(index, tuple) and _is_scattered(index):
            return np.stack([plane[index[1:]].copy() for plane in self])
        self.release()
        part = super().__getitem__(index)
        return np.asarray(part) if isinstance(part, Paged) and (part.ndim < 3 or part._map is None) else part

    def __setitem__(self, index: Any, values: Any) -> None:
        self.release()
        np.asarray(self)[index] = values

    def release(self) -> None:
        if self._map is not None and hasattr(mmap, "MADV_DONTNEED"):
            self._map.madvise(mmap.MADV_DONTNEED)

    def flush(self) -> None:
        """Wait until the disk has all changes."""
        if self._map is not None:
            self._map.flush()


def _is_scattered(index: tuple[Any, ...]) -> bool:
    """Whether it picks a column or a list of rows from every plane, and so would touch most of the pages at once."""
    if not index or not isinstance(index[0], slice) or index[0] != slice(None):
        return False
    is_column = len(index) == 3 and not isinstance(index[2], slice)
    return is_column or any(isinstance(each, list | np.ndarray) for each in index)


def in_file(path: Path, shape: tuple[int, ...], dtype: DTypeLike) -> Paged:
    """The plain bytes of ``path``. A new file holds zeros."""
    with writing(path), path.open("r+b" if path.exists() else "w+b") as file:
        return _mapped(file, shape, dtype)


def temporary(shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> Paged:
    """Zeros, in a nameless file that goes with the array."""
    try:
        with tempfile.TemporaryFile() as file:
            return _mapped(file, shape, dtype)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        size = math.prod(shape) * np.dtype(dtype).itemsize / 1e9
        raise InputError(
            f"a large scan needs another {size:.1f} GB in {tempfile.gettempdir()} ({error.strerror}); set TMPDIR"
        ) from None


def stored(values: np.ndarray) -> Paged:
    """A copy in a temporary file."""
    array = temporary(values.shape, values.dtype)
    array[:] = values
    array.release()
    return array


def release(array: np.ndarray) -> None:
    """Hand back the pages of an array, if it is in a file."""
    if isinstance(array, Paged):
        array.release()


def sampled(volume: np.ndarray, side: int = 256) -> np.ndarray:
    """Every few voxels of a volume that is in a file, so that none of its sides is longer. Any other stays as it is."""
    if not isinstance(volume, Paged):
        return volume
    every = slice(None, None, -(-max(volume.shape) // side))
    return np.stack([plane[every, every].copy() for plane in volume[every]])


def _mapped(file: IO[bytes], shape: tuple[int, ...], dtype: DTypeLike) -> Paged:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if hasattr(os, "posix_fallocate"):  # or a full disk would kill the process when a page is written
        os.posix_fallocate(file.fileno(), 0, size)
    file.truncate(size)
    pages = mmap.mmap(file.fileno(), size)
    array = Paged(shape, dtype, pages)
    array._map = pages
    return array
