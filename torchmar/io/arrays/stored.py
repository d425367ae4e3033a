"""Arrays that stay on disk until a slice of them is wanted."""

import contextlib
import errno
import functools
import math
import os
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Literal, NamedTuple, NoReturn

import numpy as np

from torchmar.io.limits import MOST_SLICES, check_loadable
from torchmar.support.errors import InputError

Index = tuple[int | slice, ...]
BLOCK_BYTES = 1 << 20


class Storage(NamedTuple):
    block: tuple[int, ...] | None = None  # the shape of what is read as a whole, such as a compressed chunk
    files: tuple[Path, ...] = ()  # those that it is in, if they may be others than the one that lists it


@dataclass(frozen=True, eq=False)
class StoredArray:
    """``storage`` refuses an array whose data are missing. ``units`` and ``axes`` are as its file declares them."""

    shape: tuple[int, ...]
    dtype: np.dtype
    fetch: Callable[[Index], np.ndarray]
    storage: Callable[[], Storage] = Storage
    units: str = ""
    axes: str = ""
    fault: str | None = None  # why it cannot even be listed

    @property
    def view_axes(self) -> list[int]:
        """The axes that the file declares to count angles."""
        return [axis for axis, name in enumerate(self.axes.split(":")) if name in ("theta", "rotation_angle")]

    def whole(self) -> np.ndarray:
        check_loadable(self.shape)
        return self.fetch((slice(None),) * len(self.shape))


Arrays = dict[str, StoredArray]  # a format that holds one array names it ""; an array may have several names


@dataclass(frozen=True)
class Planes:
    """The slices of an array of ``shape`` whose rows and columns run along ``axes``, counted from 0."""

    shape: tuple[int, ...]
    axes: tuple[int, int]

    def __post_init__(self) -> None:
        if not 0 < (count := math.prod(self.leading)) <= MOST_SLICES:
            raise InputError(f"has {count:,} slices, and a file may have 1 to {MOST_SLICES:,}; split or check it")

    @property
    def leading(self) -> tuple[int, ...]:
        return tuple(side for axis, side in enumerate(self.shape) if axis not in self.axes and side != 1)

    def index(self, number: int) -> Index:
        where = np.unravel_index(number, [1 if axis in self.axes else side for axis, side in enumerate(self.shape)])
        return tuple(slice(None) if axis in self.axes else int(place) for axis, place in enumerate(where))

    def oriented(self, plane: np.ndarray) -> np.ndarray:
        """From the stored order of the two axes to rows and columns, or back."""
        return plane.T if self.axes[0] > self.axes[1] else plane


def check_length(found: int, wanted: int) -> None:
    if found < wanted:
        raise InputError(f"is truncated: it has {found:,} bytes, and its header needs {wanted:,}; copy it again")


def run_of(shape: tuple[int, ...], order: Literal["C", "F"] = "C") -> tuple[int, ...]:
    """The block of a plain array: all of its fastest axis."""
    long = [axis for axis, side in enumerate(shape) if side > 1]
    return tuple(side if axis in (long[-1:] if order == "C" else long[:1]) else 1 for axis, side in enumerate(shape))


def absent(fault: str) -> StoredArray:
    """Stands for an array that a file names and does not have."""

    def refuse(*_: object) -> NoReturn:
        raise InputError(fault)

    return StoredArray((), np.dtype(float), refuse, refuse, fault=fault)


def stacked(
    leading: tuple[int, ...], shape: tuple[int, ...], dtype: np.dtype, read: Callable[[int], np.ndarray]
) -> StoredArray:
    """Pages or files of one ``shape``, each of which is read as a whole."""
    numbers = np.arange(math.prod(leading)).reshape(leading)

    def fetch(index: Index) -> np.ndarray:
        chosen, within = np.asarray(numbers[index[: len(leading)]]), index[len(leading) :]
        values = np.empty(chosen.shape + np.broadcast_to(0, shape)[within].shape, dtype)
        for place, number in np.ndenumerate(chosen):
            values[place] = read(int(number))[within]
        return values

    return StoredArray(leading + shape, dtype, fetch, lambda: Storage((1,) * len(leading) + shape))


def mapped(
    file: Path | IO[bytes], shape: tuple[int, ...], dtype: np.dtype, offset: int = 0, order: Literal["C", "F"] = "C"
) -> StoredArray:
    """Plain bytes in a file. Each fetch maps it anew, so that what was read does not stay in memory."""
    source: Any = file
    array = StoredArray(
        shape,
        dtype,
        lambda index: np.array(np.memmap(source, dtype, "r", offset, shape, order)[index]),
        lambda: Storage(run_of(shape, order)),
    )
    if not isinstance(file, Path):
        weakref.finalize(array, file.close)
    size = file.stat().st_size if isinstance(file, Path) else os.fstat(file.fileno()).st_size
    check_length(size, offset + math.prod(shape) * dtype.itemsize)
    return array


def in_memory(values: np.ndarray) -> StoredArray:
    return StoredArray(values.shape, values.dtype, lambda index: values[index].copy())


def deferred(shape: tuple[int, ...], dtype: np.dtype, unpack: Callable[[], StoredArray]) -> StoredArray:
    """An array that is unpacked once, when it is first needed."""
    array = functools.cache(unpack)
    return StoredArray(shape, dtype, lambda index: array().fetch(index), lambda: array().storage())


def blocks_of(stream: Any) -> Iterator[bytes]:
    return iter(functools.partial(stream.read, BLOCK_BYTES), b"")


@contextlib.contextmanager
def unpacking(size: int) -> Iterator[None]:
    """Around writing ``size`` bytes to the temporary folder. A lack of room there is no fault of the input."""
    folder = tempfile.gettempdir()
    if size > shutil.disk_usage(folder).free:
        raise InputError(f"unpacks to {size:,} bytes, more than is free in {folder}; set TMPDIR")
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise InputError(f"cannot be unpacked into {folder} ({error.strerror}); set TMPDIR") from None


def unpacked(blocks: Iterable[bytes], size: int) -> IO[bytes]:
    """A nameless temporary file with the ``size`` bytes of a compressed stream, which is slow to seek in."""
    with unpacking(size), contextlib.ExitStack() as on_failure:
        file = on_failure.enter_context(tempfile.TemporaryFile())
        file.writelines(blocks)
        file.flush()
        on_failure.pop_all()  # `mapped` closes it along with its array
    return file
