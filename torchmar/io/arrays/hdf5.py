"""The arrays in an HDF5 file, under every name that leads to them. MATLAB 7.3 files are such files."""

import collections
import contextlib
import functools
import importlib
import os
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchmar.io.arrays import hdf5_storage
from torchmar.io.arrays.stored import Arrays, Index, Storage, StoredArray, absent
from torchmar.support.errors import InputError

_MOST_VISITS = 16  # to one group; links among groups can give it any number of names
_MOST_CELLS = 10_000


def list_hdf5(path: Path, *, matlab: bool = False) -> Arrays:
    """MATLAB stores the axes in reverse, and the items of its cells and struct arrays by reference."""
    found: Arrays = {}
    known: dict[tuple[str, int], StoredArray] = {}
    visits: collections.Counter[tuple[str, int]] = collections.Counter()

    def visit(item: Any, name: str, address: str, above: tuple[tuple[str, int], ...]) -> None:
        identity = os.path.realpath(item.file.filename), h5py.h5o.get_info(item.id).addr
        if identity in above or visits[identity] >= _MOST_VISITS:
            return
        if isinstance(item, h5py.Group):
            visits[identity] += 1
            for key in item:
                if not isinstance(key, str) or (matlab and key.startswith("#")):
                    continue
                if (child := _follow(item, key)) is None:
                    found[f"{name}/{key}"[1:]] = absent(_dangling(f"{name}/{key}", item.get(key, getlink=True)))
                else:
                    visit(child, f"{name}/{key}", f"{address}/{key}", (*above, identity))
        elif not isinstance(item, h5py.Dataset) or item.shape is None:
            return
        elif matlab and h5py.check_ref_dtype(item.dtype):
            visits[identity] += 1
            owner, _, field = name.rpartition("/")
            for number, reference in enumerate(item[()].flat if item.size <= _MOST_CELLS else (), 1):
                place = f"{name}/{number}" if "MATLAB_class" in item.attrs else f"{owner}/{number}/{field}"
                if reference:
                    child = item.file[reference]
                    visit(child, place, child.name, (*above, identity))
        elif not (matlab and (_text(item, "MATLAB_class") == "char" or "MATLAB_empty" in item.attrs)):
            found[name[1:]] = known.setdefault(identity, _stored(path, address, item, -1 if matlab else 1))

    with h5py.File(path, "r") as file:
        visit(file["/"], "", "", ())
    return found


def _follow(group: h5py.Group, key: str) -> Any:
    try:
        return group[key]
    except (KeyError, OSError, RuntimeError):
        if isinstance(group.get(key, getlink=True), h5py.HardLink):
            raise
        return None


def _dangling(name: str, link: Any) -> str:
    target = f"'{link.path}'" + (f" in {link.filename}" if isinstance(link, h5py.ExternalLink) else "")
    return f"'{name}' is a link to {target}, which is missing or unreadable; restore it"


def _text(dataset: h5py.Dataset, attribute: str) -> str:
    with contextlib.suppress(OSError, TypeError, KeyError):
        parts = np.ravel(dataset.attrs[attribute]).tolist()
        return ":".join(part.decode(errors="replace") if isinstance(part, bytes) else str(part) for part in parts)
    return ""


def _stored(path: Path, address: str, dataset: h5py.Dataset, step: int) -> StoredArray:
    plugins: set[int] = set()

    @functools.cache
    def storage() -> Storage:
        with h5py.File(path, "r") as file:
            block, files = hdf5_storage.inspect(file[address], plugins)
        if plugins:
            with contextlib.suppress(ImportError):
                importlib.import_module("hdf5plugin")  # which registers its filters
        return Storage(block and block[::step], files)

    def fetch(index: Index) -> np.ndarray:
        storage()
        with h5py.File(path, "r") as file:
            try:
                values = np.asarray(file[address][index[::step]])
            except OSError:
                if plugins:
                    raise InputError(_filter_fault(plugins)) from None
                raise
        return values if step == 1 else values.T

    units = _text(dataset, "units") or _text(dataset, "unit")
    return StoredArray(dataset.shape[::step], dataset.dtype, fetch, storage, units, _text(dataset, "axes"))


def _filter_fault(plugins: set[int]) -> str:
    if lacking := [code for code in plugins if not h5py.h5z.filter_avail(code)]:
        return f"is compressed with the HDF5 plug-in filter {lacking[0]}; to read it, run: pip install hdf5plugin"
    return (
        f"is truncated or damaged: the plug-in filter {min(plugins)} cannot unpack it; copy it again, "
        "or run: pip install hdf5plugin --upgrade"
    )
