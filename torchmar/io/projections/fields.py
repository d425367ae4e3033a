"""Flat and dark fields: which axes of one are exposures and which are the scan's rows. They are read row by row."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchmar.io.arrays.slicing import Slicer
from torchmar.io.arrays.stored import Planes, StoredArray
from torchmar.support.errors import InputError

_MOST_DRIFT = 0.25  # between exposures, of their mean; lines that differ by more are rows of the detector
_Follows = dict[int, tuple[int, ...]]  # a field's axis, and the axes of the scan whose slices it counts


class ScanAxes(NamedTuple):
    """A scan's array. ``leading`` are the axes that count slices, with the detector's rows last."""

    planes: Planes
    leading: tuple[int, ...]
    by_view: bool  # it is a stack of projections, so its slices are surely rows of a detector

    @classmethod
    def of(cls, planes: Planes, *, stacked_last: bool) -> "ScanAxes":
        axes = [axis for axis in range(len(planes.shape)) if axis not in planes.axes][:: -1 if stacked_last else 1]
        leading = tuple(axis for axis in axes if planes.shape[axis] > 1)
        views, bins = planes.axes
        return cls(
            planes,
            leading,
            bool(leading) and (leading[-1] < views if stacked_last or bins < views else leading[-1] > views),
        )

    @property
    def rows(self) -> int:
        return self.planes.shape[self.leading[-1]] if self.leading else 1

    def row(self, number: int) -> int:
        place = self.planes.index(number)[self.leading[-1]] if self.leading else 0
        assert isinstance(place, int)
        return place

    def at_row(self, number: int, row: int) -> int:
        """The slice that differs from ``number`` only in its row."""
        later = math.prod(self.planes.shape[axis] for axis in self.leading if axis > self.leading[-1])
        return number + (row - self.row(number)) * later


class FlatOrDarkField:
    """``stack`` says that the first axis is known to count exposures."""

    def __init__(self, array: StoredArray, role: str, scan_axes: ScanAxes, *, stack: bool = False) -> None:
        array.storage()
        self._array, self._scan_axes, self._role, shape = array, scan_axes, role, array.shape
        self.notes: list[str] = []
        (views, bins), long = (scan_axes.planes.shape[axis] for axis in scan_axes.planes.axes), _long(shape)
        self._bins = self._bins_axis([axis for axis in long[stack and shape[0] > 1 :] if shape[axis] == bins], bins)
        free = [axis for axis in long if axis != self._bins]
        transposed = bool(free) and self._bins < free[0]
        free = free[::-1] if transposed else free
        options = self._options(free, stack)
        self._follows = min(options, key=self._unevenness) if len(options) > 1 else options[0]
        exposures = [axis for axis in free if axis not in self._follows]
        self.per_view = not stack and [shape[axis] for axis in exposures] == [views]
        self._slicer = Slicer(array, [*exposures, self._bins])
        self._place, self.files = sorted([*exposures, self._bins]).index(self._bins), self._slicer.files
        if len(options) > 1 or (not exposures and not scan_axes.by_view and [shape[axis] for axis in free] == [views]):
            self.notes.append(
                f"the {role} field's shape {shape} leaves it open, so axes {[*self._follows]} were taken for slices"
            )
        in_place_of_rows = self._bins + (1 if transposed else -1) in exposures
        if role == "flat" and in_place_of_rows and not (self.per_view or stack):
            levels = np.nanmedian(self.lines(0), axis=1)
            if np.ptp(levels) > _MOST_DRIFT * abs(levels.mean()):
                raise self._mismatch(", and its lines differ too much to be exposures of one row")
            if scan_axes.leading and not self._follows:
                self.notes.append(f"took the flat field's {len(levels)} lines for exposures that serve every slice")

    def _bins_axis(self, axes: list[int], bins: int) -> int:
        planes, shape = self._scan_axes.planes, self._array.shape
        if not axes:
            raise InputError(f"has shape {shape}; a {self._role} field needs a value for each of {bins} bins")
        if len(shape) == len(planes.shape) and planes.axes[1] in axes:
            return planes.axes[1]
        return axes[0] if self._scan_axes.leading and planes.axes[1] < self._scan_axes.leading[-1] else axes[-1]

    def _options(self, free: list[int], stack: bool) -> list[_Follows]:
        """The ways in which the axes ``free``, slowest first, can count the scan's slices."""
        scan_axes, shape, sides = self._scan_axes, self._array.shape, self._scan_axes.planes.shape
        leading, (views_axis, bins_axis) = scan_axes.leading, scan_axes.planes.axes
        alike = len(shape) == len(sides) and self._bins == bins_axis and not stack
        usable = free[stack and shape[0] > 1 :]
        if alike and scan_axes.by_view and free and shape[leading[-1]] == 1 and len(shape) > 2:
            raise self._mismatch()
        options: list[_Follows] = []
        for groups in ([(axis,) for axis in leading], [leading[-1:]], [tuple(sorted(leading))]) if leading else ():
            if [shape[axis] for axis in usable[-len(groups) :]] == [math.prod(sides[a] for a in g) for g in groups]:
                options.append(dict(zip(usable[-len(groups) :], groups, strict=True)))
        others = [axis for axis in free if axis != views_axis]
        if alike and all(shape[axis] == sides[axis] for axis in others) and set(leading[-1:]) <= set(others):
            options.append({axis: (axis,) for axis in others})
        if (
            not options
            and leading
            and [shape[axis] for axis in usable] == [math.prod(scan_axes.planes.leading), sides[views_axis]]
        ):
            options.append({usable[0]: tuple(sorted(leading))})
        one_row = len(free) == 1 and not scan_axes.by_view and not (alike and others) and not (stack and usable)
        if not options and (not usable or one_row or [shape[axis] for axis in usable] == [sides[views_axis]]):
            options.append({})
        if not options:
            raise self._mismatch()
        return [option for number, option in enumerate(options) if option not in options[:number]]

    def _unevenness(self, follows: _Follows) -> float:
        """Exposures are more alike than rows are."""
        exposures = tuple(axis for axis in range(len(self._array.shape)) if axis not in (*follows, self._bins))
        return float(np.nanmean(self._array.whole().astype(np.float32).var(exposures)))

    def _mismatch(self, more: str = "") -> InputError:
        rows, bins = self._scan_axes.rows, self._array.shape[self._bins]
        return InputError(
            f"has shape {self._array.shape}, but the scan has {rows} detector row(s) of {bins} bins{more}; "
            f"give a {self._role} field of the same rows, as ({rows}, {bins}) or (exposures, {rows}, {bins})"
        )

    def lines(self, number: int) -> np.ndarray:
        planes = self._scan_axes.planes
        where = planes.index(number)
        index: list[int | slice] = [0 if side == 1 else slice(None) for side in self._array.shape]
        for axis, group in self._follows.items():
            index[axis] = int(
                np.ravel_multi_index(np.array([where[a] for a in group]), [planes.shape[a] for a in group])
            )
        values = np.moveaxis(self._slicer.fetch(tuple(index)), self._place, -1)
        return values.reshape(-1, values.shape[-1])


def averaged(fields: Sequence[FlatOrDarkField], number: int) -> np.ndarray | None:
    """For one slice, ``(bins)`` or ``(views, bins)``. Each exposure counts the same."""
    if not fields:
        return None
    lines = [field.lines(number) for field in fields]
    return lines[0] if len(fields) == 1 and fields[0].per_view else np.concatenate(lines).mean(0)


def _long(shape: tuple[int, ...]) -> list[int]:
    return [axis for axis, side in enumerate(shape) if side != 1]
