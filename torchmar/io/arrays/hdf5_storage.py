"""Whether all of an HDF5 dataset is there. The library gives a fill value for what is not, and says nothing."""

import contextlib
import itertools
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py

from torchmar.io.arrays.stored import Storage, check_length, run_of
from torchmar.support.errors import InputError

_DEEPEST = 16  # virtual datasets over virtual datasets
_FEW_SOURCES, _BYTES_AT_ONCE = 32, 8 << 20
_Box = tuple[tuple[int, ...], tuple[int, ...]]  # the first and the last index along each axis
_Hyperslab = tuple[tuple[int, ...], ...]  # start, count, stride, block


def inspect(dataset: h5py.Dataset, plugins: set[int], box: _Box | None = None, depth: int = 0) -> Storage:
    """Refuses a dataset with holes in ``box``. ``plugins`` gains the numbers of the plug-in filters that it needs."""
    path, layout = Path(dataset.file.filename), dataset.id.get_create_plist()
    filters = (layout.get_filter(number)[0] for number in range(layout.get_nfilters()))
    plugins.update(code for code in filters if code >= h5py.h5z.FILTER_RESERVED and code != h5py.h5z.FILTER_LZF)
    if dataset.is_virtual:
        return _virtual(dataset, plugins, depth)
    if dataset.chunks:
        _check_chunks(dataset, box)
    elif dataset.external:
        _check_raw_files(dataset)
    elif dataset.size and not dataset.id.get_storage_size():
        raise InputError(f"'{dataset.name}' was never written; export it again")
    return Storage(dataset.chunks or run_of(dataset.shape), (path,))


def _check_chunks(dataset: h5py.Dataset, box: _Box | None) -> None:
    wanted = math.prod(-(-side // chunk) for side, chunk in zip(dataset.shape, dataset.chunks, strict=True))
    if (written := dataset.id.get_num_chunks()) >= wanted:
        return
    if box is not None:
        starts = (range(low - low % step, high + 1, step) for low, high, step in zip(*box, dataset.chunks, strict=True))
        if all(dataset.id.get_chunk_info_by_coord(corner).size for corner in itertools.product(*starts)):
            return
    raise InputError(
        f"{wanted - written:,} of the {wanted:,} chunks of '{dataset.name}' were never written, so data are missing; "
        "export it again"
    )


def _check_raw_files(dataset: h5py.Dataset) -> None:
    left, prefix = dataset.nbytes, _from_origin(os.environ.get("HDF5_EXTFILE_PREFIX", ""), dataset)
    for name, offset, size in dataset.external:
        if left and not Path(prefix, name).is_file():
            raise InputError(f"'{dataset.name}' is kept in the file {name}, which is missing; restore it")
        if left:
            check_length(Path(prefix, name).stat().st_size, offset + min(size, left))
        left -= min(size, left)


def _virtual(dataset: h5py.Dataset, plugins: set[int], depth: int) -> Storage:
    if depth > _DEEPEST:
        raise InputError(f"the virtual dataset '{dataset.name}' is its own source; export it again")
    covered = h5py.h5s.create_simple(dataset.shape)
    covered.select_none()
    block, files = (1,) * dataset.ndim, [Path(dataset.file.filename)]
    for slabs, file, name, selection in _mappings(dataset):
        for slab in slabs:
            covered.select_hyperslab(*slab, op=h5py.h5s.SELECT_OR)
        with _source(dataset, file, name) as source:
            needed = sum(math.prod(count) * math.prod(sides) for _, count, _, sides in slabs)
            box = None if _is_whole(selection) or _is_unlimited(selection) else selection.get_select_bounds()
            if source.size < needed or (box and any(map(int.__ge__, box[1], source.shape))):
                raise InputError(f"its source {file} is smaller than the virtual dataset needs; copy it again")
            try:
                storage = inspect(source, plugins, box, depth + 1)
            except InputError as error:
                raise (error if depth else InputError(f"in its source {file}, {error}")) from None
            # Opening a source is slow, so even a contiguous one is read a frame at a time.
            own = storage.block if source.chunks or source.is_virtual else source.shape[-2:]
        block = tuple(map(max, block, ((1,) * dataset.ndim + (own or ()))[-dataset.ndim :]))
        files += storage.files
    if (lacking := dataset.size - covered.get_select_npoints()) > 0:
        raise InputError(
            f"{lacking:,} of the {dataset.size:,} values of the virtual dataset '{dataset.name}' are mapped to no "
            "source, so data are missing; export it again"
        )
    if len(files) > _FEW_SOURCES:  # opening it takes time for each source, so several are read at once
        block = (block[0] * max(1, _BYTES_AT_ONCE // (math.prod(block) * dataset.dtype.itemsize)), *block[1:])
    return Storage(block, tuple(dict.fromkeys(files)))


def _mappings(dataset: h5py.Dataset) -> Iterator[tuple[list[_Hyperslab], str, str, Any]]:
    """Each source's place in the dataset, its file and name, and the selection in it."""
    layout = dataset.id.get_create_plist()
    for item in range(layout.get_virtual_count()):  # one at a time: closing a file takes time for each open selection
        place, selection = layout.get_virtual_vspace(item), layout.get_virtual_srcspace(item)
        file, name = layout.get_virtual_filename(item), layout.get_virtual_dsetname(item)
        slabs = _hyperslabs(place, dataset.shape)
        if _is_unlimited(place) and "%b" in file + name:  # a source for each block, named by its number
            start, count, stride, block = slabs[0]
            for number, steps in enumerate(itertools.product(*map(range, count))):
                corner = tuple(first + step * gap for first, step, gap in zip(start, steps, stride, strict=True))
                names = (text.replace("%b", str(number)).replace("%%", "%") for text in (file, name))
                yield [(corner, (1,) * len(count), stride, block)], next(names), next(names), selection
        elif slabs:
            yield slabs, file.replace("%%", "%"), name.replace("%%", "%"), selection


def _hyperslabs(space: Any, shape: tuple[int, ...]) -> list[_Hyperslab]:
    ones = (1,) * len(shape)
    if _is_whole(space):
        return [((0,) * len(shape), ones, ones, shape)]
    if space.get_select_type() == h5py.h5s.SEL_NONE:
        return []
    if not space.is_regular_hyperslab():
        return [(tuple(low), ones, ones, tuple(high - low + 1)) for low, high in space.get_select_hyper_blocklist()]
    start, stride, count, block = space.get_regular_hyperslab()
    count = tuple(
        min(n, -(-(side - first) // gap)) for n, side, first, gap in zip(count, shape, start, stride, strict=True)
    )
    block = tuple(min(n, side - first) for n, side, first in zip(block, shape, start, strict=True))
    return [(start, count, stride, block)] if min(*count, *block) > 0 else []


def _is_whole(space: Any) -> bool:
    return space.get_select_type() == h5py.h5s.SEL_ALL


def _is_unlimited(space: Any) -> bool:
    regular = space.get_select_type() == h5py.h5s.SEL_HYPERSLABS and space.is_regular_hyperslab()
    return regular and any(h5py.h5s.UNLIMITED in part for part in space.get_regular_hyperslab())


@contextlib.contextmanager
def _source(dataset: h5py.Dataset, file: str, name: str) -> Iterator[h5py.Dataset]:
    """It is looked for where the library looks, in the same order."""
    own, path = Path(dataset.file.filename), Path(file)
    prefixes = filter(None, _from_origin(os.environ.get("HDF5_VDS_PREFIX", ""), dataset).split(os.pathsep))
    folders = [*map(Path, prefixes), own.parent, Path(), own.resolve().parent]
    places = [path, *(f / path.name for f in folders)] if path.is_absolute() else [f / path for f in folders]
    if (found := own if file == "." else next(filter(Path.is_file, places), None)) is None:
        raise InputError(f"the source file {file} of the virtual dataset '{dataset.name}' is missing; restore it")
    try:
        opened = h5py.File(found, "r")
    except OSError:
        raise InputError(f"its source file {file} is truncated, damaged or unreadable; copy it again") from None
    with opened:
        if not isinstance(source := opened.get(name), h5py.Dataset):
            raise InputError(f"the source '{name}' of a virtual dataset is missing from {found.name}; restore it")
        yield source


def _from_origin(prefix: str, dataset: h5py.Dataset) -> str:
    return prefix.replace("${ORIGIN}", str(Path(dataset.file.filename).parent))
