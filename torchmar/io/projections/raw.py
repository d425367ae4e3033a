"""A cone's views as they are stored, for when there is no scanner yet."""

import math
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from torchmar.io.arrays import formats
from torchmar.io.arrays.slicing import Slicer
from torchmar.io.arrays.stored import Planes, StoredArray
from torchmar.io.images import volumes
from torchmar.io.projections import view_formats, views
from torchmar.io.projections.members import Members
from torchmar.io.reader import Reader
from torchmar.io.registry import format_of, suffix_of
from torchmar.io.walking import walk
from torchmar.support.errors import InputError, blaming, parsing


@dataclass(frozen=True)
class RawViews:
    """``fields`` are the files of the flat and dark fields that lie with a folder's views."""

    path: Path
    array: StoredArray
    axes: tuple[int, int, int]  # of the array: those of the views, of a view's height and of its width
    fields: dict[str, list[Path]] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        """``(views, height, width)``."""
        return tuple(self.array.shape[axis] for axis in self.axes)

    def read(self, numbers: range | list[int] | None = None) -> np.ndarray:
        """Some views or all, ``(views, height, width)`` in float32."""
        numbers = range(self.shape[0]) if numbers is None else numbers
        values = np.empty((len(numbers), *self.shape[1:]), np.float32)
        with blaming(self.path), parsing("a stack of views"):
            slicer, planes = Slicer(self.array, self.axes[1:]), Planes(self.array.shape, self.axes[1:])
            for place, number in enumerate(numbers):
                values[place] = planes.oriented(slicer.fetch(planes.index(number)))
        return values

    def mean_field(self, role: str) -> np.ndarray | None:
        """``(height, width)``: the ``"flat"`` or ``"dark"`` field, if there is one."""
        frames = []
        for path in self.fields.get(role, ()):
            with blaming(path), parsing(f"a {role} field"):
                pages = view_formats.pages_of(path) if view_formats.view_format(path) else None
                values = (pages or next(iter(formats.list_arrays(path).values()))).whole()
                if values.shape[-2:] != self.shape[1:]:
                    raise InputError(f"has shape {values.shape}, and the views {self.shape[1:]}; replace or remove it")
                frames.append(values.reshape(-1, *self.shape[1:]).mean(0, dtype=np.float32))
        return np.mean(frames, axis=0) if frames else None


def open_raw(path: Path, *, key: str | None = None, pattern: str | None = None) -> RawViews:
    """A folder with a file for each view, or a file with them all. No pixels are read yet."""
    with blaming(path):
        return _folder(path, pattern) if path.is_dir() else _file(path, key)


def _folder(path: Path, pattern: str | None) -> RawViews:
    files = views.candidates(walk(path, Reader(pattern=pattern)).files)
    count = max(map(len, views.grouped(files)), default=0)
    found = views.series_in(path, files, (count, 0, 0))[0] if count else []
    if len(found := [series for series in found if 2 * len(series.views) > count]) != 1:
        raise InputError(
            f"holds {len(found) or 'no'} series of {views.VIEW_FILES}; give the folder of one, or a file with all views"
        )
    return RawViews(path, views.stack_of_views(found[0].views)[0], (0, 1, 2), found[0].fields)


def _file(path: Path, key: str | None) -> RawViews:
    """The axes are taken in the order that is usual for the format."""
    if format_of(path).holds_projections:
        held = {"": volumes.voxels_of(volumes.header_of(path))}
    else:
        held = {"": view_formats.pages_of(path)} if view_formats.is_only_a_view(path) else formats.list_arrays(path)
    largest = max((each.shape for each in held.values() if len(_long(each.shape)) == 3), key=math.prod, default=None)
    array = Members(held, key, lambda shape: shape == largest, (), "views, rows and bins").array
    if len(long := _long(array.shape)) != 3:
        raise InputError(f"has shape {array.shape}, which is not a stack of views; give all views of one cone scan")
    order = (2, 1, 0) if volumes.suffix(path) else (2, 0, 1) if suffix_of(path) == ".mat" else (0, 1, 2)
    return RawViews(path, array, (long[order[0]], long[order[1]], long[order[2]]))


def _long(shape: tuple[int, ...]) -> list[int]:
    return [axis for axis, side in enumerate(shape) if side > 1]
