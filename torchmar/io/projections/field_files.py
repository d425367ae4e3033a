"""Flat and dark fields in files of their own."""

import collections
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from torchmar.io.arrays import formats
from torchmar.io.arrays.stored import Index, StoredArray, mapped, stacked
from torchmar.io.images import volumes
from torchmar.io.projections.fields import FlatOrDarkField, ScanAxes
from torchmar.io.projections.view_formats import pages_of, view_format
from torchmar.io.registry import format_of, suffix_of
from torchmar.support.errors import InputError, blaming, parsing

_WORDS = {
    "flat": re.compile(r"(flat|white|bright)(field)?s?|ff|ref(hst)?|io|ob|openbeam"),
    "dark": re.compile(r"dark(field|end|hst)?s?|df|di"),
}


def words(name: str) -> list[str]:
    return [word.lower() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)]


def role_in(some: Iterable[str]) -> str | None:
    """``"flat"`` or ``"dark"``, by the last of the words that says either."""
    roles = [role for word in some for role, pattern in _WORDS.items() if pattern.fullmatch(word)]
    return roles[-1] if roles else None


def files_of(path: Path, role: str) -> list[Path]:
    """The file, or a folder's files. Where their names tell flats from darks, only those of ``role``."""
    if not path.exists():
        raise InputError(f"{path}: no such file, nor an array of that name in the input; check --{role}")
    if not path.is_dir():
        return [path]
    files = sorted(file for file in path.iterdir() if _is_readable(file) and file.name[0] != ".")
    files = [file for file in files if format_of(file).arrays] or files
    roles = {file: role_in(words(file.stem)) for file in files}
    if not (files := [file for file in files if roles[file] == role] or [file for file in files if not roles[file]]):
        raise InputError(f"{path}: holds no file that could be a {role} field; check the path")
    return files


def _is_readable(path: Path) -> bool:
    return bool(format_of(path).arrays or view_format(path))


def without_fields(top: Path, paths: Sequence[Path], *given: str | Path | None) -> list[Path]:
    """Without the fields that were ``given``. Of a folder of fields that is ``top`` itself, only those so named."""
    named = {Path(name).resolve() for name in given if name}

    def is_field(path: Path) -> bool:
        inside = path.parent.resolve() in named and (path.parent != top or role_in(words(path.stem)))
        return bool(inside) or path.resolve() in named

    return [path for path in paths if not (named and is_field(path))]


def fields_in(files: Sequence[Path], role: str, scan_axes: ScanAxes, dtype: str | None) -> list[FlatOrDarkField]:
    """Files of one shape are exposures of one field."""
    alike: dict[tuple[int, ...], dict[Path, StoredArray]] = collections.defaultdict(dict)
    for path in files:
        with blaming(path), parsing(f"a {role} field"):
            array = _only_array(path, scan_axes, dtype, alone=len(files) == 1)
            array.storage()
            alike[array.shape][path] = array
    fields = []
    for group in alike.values():
        with blaming(next(iter(group))), parsing(f"a {role} field"):
            several = len(group) > 1 and not all(len(array.shape) > 2 < array.shape[0] for array in group.values())
            arrays = [stack_of(group)] if several else group.values()
            fields += [FlatOrDarkField(array, role, scan_axes, stack=several) for array in arrays]
    return fields


def stack_of(arrays: dict[Path, StoredArray]) -> StoredArray:
    """Files of one shape as one array, without their axes of length 1 but for the last two."""
    paths, shape = list(arrays), next(iter(arrays.values())).shape
    spare = next((axis for axis, side in enumerate(shape[:-2]) if side > 1), len(shape[:-2]))
    index: Index = (0,) * spare + (slice(None),) * (len(shape) - spare)

    def read(number: int) -> np.ndarray:
        with blaming(paths[number].name), parsing("an image"):
            return arrays[paths[number]].fetch(index)

    return stacked((len(paths),), shape[spare:], np.result_type(*{array.dtype for array in arrays.values()}), read)


def _only_array(path: Path, scan_axes: ScanAxes, dtype: str | None, *, alone: bool) -> StoredArray:
    if suffix_of(path) == ".raw":
        views, bins = (scan_axes.planes.shape[axis] for axis in scan_axes.planes.axes)
        lines = formats.raw_array(path, (bins,), dtype)
        frames, rest = divmod(lines.shape[0], scan_axes.rows)
        if rest or scan_axes.rows == 1 or (lines.shape[0] == views and not scan_axes.by_view):
            return lines
        return mapped(path, (frames, scan_axes.rows, bins), lines.dtype)
    if format_of(path).holds_projections:
        stored = volumes.voxels_of(volumes.header_of(path))
        return StoredArray(stored.shape[::-1], stored.dtype, lambda index: stored.fetch(index[::-1]).T)
    if view_format(path) and not (alone and format_of(path).arrays):
        return pages_of(path)
    if len(held := set(formats.list_arrays(path).values())) != 1:
        raise InputError(f"holds {len(held)} arrays; a flat or dark field's file should hold one")
    return held.pop()
