"""The arrays in a MATLAB file. ``scan.sino`` is named ``scan/sino``, and ``scans{2}`` or ``scans(2)`` ``scans/2``."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from torchmar.io.arrays.hdf5 import list_hdf5
from torchmar.io.arrays.stored import Arrays, StoredArray, absent, in_memory
from torchmar.io.limits import check_loadable
from torchmar.support.errors import InputError, parsing


def list_matlab(path: Path) -> Arrays:
    """Before version 7.3, structs and cells have to be loaded to be listed."""
    if h5py.is_hdf5(path):
        return list_hdf5(path, matlab=True)

    @functools.cache
    def variable(name: str, shape: tuple[int, ...]) -> np.ndarray:
        check_loadable(shape)
        return scipy.io.loadmat(path, variable_names=[name])[name]

    def stored(name: str, shape: tuple[int, ...], kind: str) -> StoredArray:
        return StoredArray(shape, np.dtype(kind), lambda index: variable(name, shape)[index])

    found: Arrays = {}
    for name, shape, kind in scipy.io.whosmat(path):
        if kind.startswith(("double", "single", "int", "uint")):
            found[name] = stored(name, shape, kind)
        elif kind in ("struct", "cell"):
            try:
                with parsing("a MATLAB struct or cell"):
                    found.update(_members(name, variable(name, shape)))
            except InputError as error:  # it may not be the one that is wanted
                found[name] = absent(f"'{name}' {error}")
    return found


def _members(name: str, value: Any) -> Iterator[tuple[str, StoredArray]]:
    if not isinstance(value, np.ndarray) or not value.size:
        return
    if value.dtype.kind in "fiuc":
        yield name, in_memory(value)
    elif value.dtype.hasobject:
        for number, item in enumerate(value.ravel("F"), 1):
            if value.dtype.names is None:
                yield from _members(f"{name}/{number}", item)
            for field in value.dtype.names or ():
                yield from _members(f"{name}/{number}/{field}" if value.size > 1 else f"{name}/{field}", item[field])
