"""Reading an array slice by slice, at the cost of one pass however it is stored."""

import itertools
import math
import os
import shutil
import tempfile
import weakref
from collections.abc import Collection
from typing import IO

import numpy as np

from torchmar.io.arrays.stored import Index, StoredArray, unpacking
from torchmar.io.limits import check_loadable
from torchmar.support.errors import InputError

_TILE_BYTES = 8 << 20
_Corner = tuple[int, ...]


class Slicer:
    """Fetches, as float32, slices that span ``axes`` and have one place along each other axis.

    Where a stored block reaches over several slices, as a compressed view does, the array is cut into tiles of whole
    blocks. A tile is unpacked when it is first needed, and put into a temporary file slice by slice.
    """

    def __init__(self, array: StoredArray, axes: Collection[int]) -> None:
        block, self.files = array.storage()
        if array.dtype.kind not in "fiu":
            raise InputError(f"holds {array.dtype}, not real numbers")
        self._array, self._axes, shape = array, sorted(axes), array.shape
        self._across = [axis for axis in range(len(shape)) if axis not in axes]
        self._tile = tile = list(map(min, block or (1,) * len(shape), shape))
        self._direct = all(tile[axis] == 1 for axis in self._across)
        for axis in self._axes if tile[0] > tile[-1] else self._axes[::-1]:  # along the fastest axis first
            times = max(1, _TILE_BYTES // (math.prod(tile) * array.dtype.itemsize))
            tile[axis] = min(shape[axis], tile[axis] * times)
        # A small tile of whole slices needs no file.
        whole = all(tile[axis] == shape[axis] for axis in axes)
        self._in_memory = whole and math.prod(tile) * array.dtype.itemsize <= _TILE_BYTES
        size = math.prod(shape) * array.dtype.itemsize
        self.lacks_room = not (self._direct or self._in_memory) and size > shutil.disk_usage(tempfile.gettempdir()).free
        self._held: dict[_Corner, np.ndarray] = {}
        self._filed: dict[_Corner, tuple[int, tuple[int, ...], np.dtype] | Exception] = {}
        self._file: IO[bytes] | None = None

    def fetch(self, index: Index) -> np.ndarray:
        if self._direct or self.lacks_room:
            return np.asarray(self._array.fetch(index), np.float32)
        shape, tile = self._array.shape, self._tile
        starts = [
            range(0, side, step) if isinstance(place, slice) else [place - place % step]
            for place, side, step in zip(index, shape, tile, strict=True)
        ]
        within = tuple(place % step for place, step in zip(index, tile, strict=True) if not isinstance(place, slice))
        values = np.empty([shape[axis] for axis in self._axes], np.float32)
        for corner in itertools.product(*starts):
            part = self._from_memory(corner)[within] if self._in_memory else self._from_file(corner, within)
            values[tuple(slice(corner[axis], corner[axis] + tile[axis]) for axis in self._axes)] = part
        return values

    def _unpacked(self, corner: _Corner) -> np.ndarray:
        check_loadable(tuple(self._tile))
        box = tuple(slice(start, start + step) for start, step in zip(corner, self._tile, strict=True))
        return np.ascontiguousarray(self._array.fetch(box).transpose(self._across + self._axes))

    def _from_memory(self, corner: _Corner) -> np.ndarray:
        if corner not in self._held:
            self._held = {corner: self._unpacked(corner)}
        return self._held[corner]

    def _from_file(self, corner: _Corner, within: tuple[int, ...]) -> np.ndarray:
        if self._file is None:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        if corner not in self._filed:
            self._filed[corner] = self._append(self._file, corner)
        if isinstance(entry := self._filed[corner], Exception):
            raise entry.with_traceback(None)
        (offset, shape, dtype), number = entry, 0
        for place, side in zip(within, shape, strict=False):
            number = number * side + place
        size = math.prod(part := shape[len(within) :]) * dtype.itemsize
        self._file.seek(offset + number * size)
        return np.frombuffer(self._file.read(size), dtype).reshape(part)

    def _append(self, file: IO[bytes], corner: _Corner) -> tuple[int, tuple[int, ...], np.dtype] | Exception:
        try:
            tile = self._unpacked(corner)
            with unpacking(tile.nbytes):
                offset = file.seek(0, os.SEEK_END)
                file.write(tile.data)
                file.flush()
        except Exception as error:  # kept, or a damaged tile would be unpacked again for each slice
            return error
        return offset, tile.shape, tile.dtype
