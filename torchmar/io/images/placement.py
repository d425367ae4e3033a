"""Where voxels lie in space, and the one function that brings values from one such place to another.

Coordinates are in mm, towards the patient's right, front and head. They are NIfTI's, and a cone scan's x, y and z.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import ndimage

from torchmar.geometry import VolumeGrid
from torchmar.support.errors import InputError

LPS = np.array([-1.0, -1.0, 1.0])  # from DICOM's and ITK's axes to these, and back
_SAME = 0.05  # of a pixel: how far rounding in a header may move a voxel
_NUDGE = np.array([1.0, 1.3, 1.7]) * 1e-3  # of a pixel, so that ties fall one way in every order of axes
_GAP = 1.5  # a step this many times the shortest has a slice missing


@dataclass(frozen=True, eq=False)
class Place:
    """The voxels of an array ``(slices, H, W)``. Its slices may be in any order, uneven, sheared or repeated.

    Args:
        planes: ``(slices, 3, 3)``: each slice's first pixel, the step to the next row, and that to the next column.
        thickness_mm: of a slice. It is infinite for an image with two axes, which holds at every height.
        anatomical: the file says that the coordinates are a patient's.
    """

    size: tuple[int, int]
    planes: np.ndarray
    thickness_mm: float
    anatomical: bool = False

    @classmethod
    def of_slices(cls, size: tuple[int, int], pixel_mm: float, heights_mm: np.ndarray, thickness_mm: float) -> Self:
        """Slices whose columns run along x, and whose row 0 is at the highest y."""
        planes = np.array([[[0, 0, z], [0, -pixel_mm, 0], [pixel_mm, 0, 0]] for z in heights_mm], float)
        return cls(size, planes, thickness_mm)

    @classmethod
    def of_grid(cls, grid: VolumeGrid) -> Self:
        x, y = grid.coordinates_mm()
        return cls.of_slices(grid.size, grid.pixel_mm, grid.heights_mm(), grid.slice_mm).moved([x[0, 0], y[0, 0], 0])

    @property
    def is_sound(self) -> bool:
        """Whether its numbers are finite and its pixels have an area."""
        return bool(np.isfinite(self.planes).all() and np.cross(self.planes[:, 1], self.planes[:, 2]).any(1).all())

    @property
    def pixel_mm(self) -> np.ndarray:
        """From row to row, and from column to column."""
        return np.linalg.norm(self.planes[0, 1:], axis=1)

    @property
    def normal(self) -> np.ndarray:
        across = np.cross(*self.planes[0, 1:])
        return across / np.linalg.norm(across)

    @property
    def step_mm(self) -> float:
        """The shortest distance between two slices of a phase, or the thickness of a lone one."""
        steps = np.diff(np.sort(self.depths_mm()[self.phases() == 0]))
        return float(steps.min()) if steps.size else self.thickness_mm

    def depths_mm(self) -> np.ndarray:
        """Of each slice, along the normal."""
        return self.planes[:, 0] @ self.normal

    def corners(self) -> np.ndarray:
        """``(slices, 4, 3)``: the centres of each slice's corner pixels."""
        ends = itertools.product([1], (0, self.size[0] - 1), (0, self.size[1] - 1))
        return np.array(list(ends)) @ self.planes

    def bounds(self) -> np.ndarray:
        """``(2, 3)``: the lowest and the highest coordinates of the voxels' centres."""
        corners = self.corners()
        return np.array([corners.min((0, 1)), corners.max((0, 1))])

    def voxel_mm(self) -> np.ndarray:
        """A voxel's width along x, y and z, at the mean distance between slices, without a header's rounding."""
        count = len(self.planes)
        step_mm = np.ptp(self.depths_mm()) / (count - 1) if count > 1 else self.thickness_mm
        return np.linalg.norm([step_mm * self.normal, *self.planes[0, 1:]], axis=0).round(9)

    def phases(self) -> np.ndarray:
        """For each slice, how many before it lie in the same plane."""
        depths = self.depths_mm()
        order, phases = np.argsort(depths), np.zeros(len(depths), int)
        for same in np.split(order, np.flatnonzero(np.diff(depths[order]) > 1e-3 * self.pixel_mm.min()) + 1):
            phases[np.sort(same)] = range(len(same))
        return phases

    def coincides(self, other: "Place") -> bool:
        """Whether each voxel lies where the other's voxel of the same index does."""
        alike = (self.size, len(self.planes)) == (other.size, len(other.planes))
        return alike and np.allclose(self.corners(), other.corners(), 0, _SAME * self.pixel_mm.min())

    def fills(self, other: "Place") -> bool:
        """Whether both span the same box, in whatever order of axes."""
        return np.allclose(self.bounds(), other.bounds(), 0, _SAME * self.pixel_mm.min())

    def points_like(self, other: "Place") -> bool:
        """Whether the rows, the columns and the slices of both run the same ways."""
        own, others = (np.r_[each.planes[0, 1:], each.planes[-1:, 0] - each.planes[0, 0]] for each in (self, other))
        lengths = np.linalg.norm(own, axis=1) * np.linalg.norm(others, axis=1)
        return bool(((own * others).sum(1) >= 0.9 * lengths).all())

    def moved(self, shift_mm: Sequence[float] | np.ndarray) -> Self:
        return dataclasses.replace(self, planes=self.planes + np.outer([1, 0, 0], shift_mm))

    def turned(self, matrix: np.ndarray) -> Self:
        return dataclasses.replace(self, planes=self.planes @ matrix.T)

    def stretched(self, times: float) -> Self:
        """With pixels so many times as large."""
        return dataclasses.replace(self, planes=self.planes * [[1], [times], [times]])

    def part(self, slices: np.ndarray, rows: slice = slice(None), columns: slice = slice(None)) -> Self:
        down, across = range(self.size[0])[rows], range(self.size[1])[columns]
        planes = np.array([[1, down.start, across.start], [0, 1, 0], [0, 0, 1]]) @ self.planes[slices]
        return dataclasses.replace(self, size=(len(down), len(across)), planes=planes)


def brought_over(values: np.ndarray, source: Place, target: Place, *, labels: bool) -> Iterator[np.ndarray]:
    """The target's slices, from ``values`` that lie at ``source``, which has one phase. Outside it they are 0.

    For ``labels`` a voxel takes the value at its centre, and a slice that the source lacks is empty. Otherwise it takes
    the mean over its extent, each slice of the source reaches halfway to the next, and the target is a regular grid.
    """
    drift = np.abs(source.planes[:, 1:] - source.planes[0, 1:]).max() * max(source.size)
    if drift > 0.5 * source.pixel_mm.min():
        raise InputError("its slices are not parallel, or differ in their pixels; resample it onto a regular grid")
    # From here on, coordinates are the source's own: depth in mm, row and column.
    to_own = np.linalg.inv([source.normal, *source.planes[0, 1:]])
    order = np.argsort(source.depths_mm())
    firsts = source.planes[order, 0] @ to_own
    if labels:
        nudged = target.moved(_NUDGE * source.pixel_mm.min()).turned(to_own.T)
        return _nearest(values, order, firsts, source.thickness_mm, nudged)
    step = target.planes[1, 0] - target.planes[0, 0] if len(target.planes) > 1 else target.thickness_mm * target.normal
    return _means(values[order], firsts, target.turned(to_own.T), step @ to_own)


def _points(plane: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """``(3, H, W)``: the centres of a slice's pixels."""
    first, down, across = plane[..., None, None]
    return first + down * np.arange(size[0])[:, None] + across * np.arange(size[1])


def _edges(centres: np.ndarray) -> np.ndarray:
    """Halfway between the centres, and as far beyond the ends. A lone pixel is 1 wide."""
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5])
    extended = np.pad(centres, 1, "reflect", reflect_type="odd")
    return (extended[1:] + extended[:-1]) / 2


def _nearest(
    values: np.ndarray, order: np.ndarray, firsts: np.ndarray, thickness_mm: float, target: Place
) -> Iterator[np.ndarray]:
    depths, size = firsts[:, 0], np.array(values.shape[1:])[:, None, None]
    steps = np.diff(depths)
    usual = steps.min() if steps.size else thickness_mm
    steps = np.where(steps > _GAP * max(usual, thickness_mm), usual, steps)
    reach = (np.pad(steps, 1, "edge") if steps.size else np.full(2, usual)) / 2
    lows, highs = depths - reach[:-1], depths + reach[1:]
    held = np.array([values[number].any() for number in order])
    for plane, ends in zip(target.planes, target.corners()[..., 0], strict=True):
        found = np.zeros(target.size, values.dtype)
        if (held & (lows <= ends.max()) & (highs >= ends.min())).any():
            points = _points(plane, target.size)
            ranks = np.searchsorted(highs, points[0]).clip(max=len(depths) - 1)
            pixels = np.rint(points[1:] - firsts.T[1:, ranks]).astype(int)
            inside = (lows[ranks] <= points[0]) & (points[0] <= highs[ranks]) & ((pixels >= 0) & (pixels < size)).all(0)
            found[inside] = values[order[ranks[inside]], *pixels[:, inside]]
        yield found


def _means(values: np.ndarray, firsts: np.ndarray, target: Place, slice_step: np.ndarray) -> Iterator[np.ndarray]:
    """Exact where the axes of both are parallel. Otherwise a blur of the same variance stands for a voxel's extent."""
    shape, (first, *in_plane) = (len(target.planes), *target.size), target.planes[0]
    steps = np.array([slice_step, *in_plane])  # a row for each of the target's axes
    in_voxels = np.abs(steps) / [np.ptp(firsts[:, 0]) / (len(firsts) - 1), 1, 1]
    along = in_voxels.argmax(1)
    askew = (in_voxels.sum(1) - in_voxels.max(1)) @ shape + np.ptp(firsts[:, 1:], axis=0).sum()
    if askew < _SAME:
        own = firsts[:, 0], *(start + np.arange(n) for start, n in zip(firsts[0, 1:], values.shape[1:], strict=True))
        values = values.transpose(along)
        for count, step, axis in zip(shape, steps, along, strict=True):
            centres, side = first[axis] + step[axis] * np.arange(count)[:, None], abs(step[axis])
            overlaps = np.diff(_edges(own[axis]).clip(centres - side / 2, centres + side / 2)).astype(np.float32)
            values = np.tensordot(values, overlaps / np.float32(side), (0, 1))  # the new axis goes last
        yield from values
        return
    values = ndimage.gaussian_filter(values, np.sqrt(np.maximum((in_voxels**2).sum(0) - 1, 0) / 12))
    beyond = np.pad(firsts, ((1, 1), (0, 0)), "reflect", reflect_type="odd")
    for plane in target.planes:
        depth, row, column = _points(plane, target.size)
        rank, top, left = (np.interp(depth, beyond[:, 0], y) for y in (np.arange(len(beyond)) - 1, *beyond.T[1:]))
        yield ndimage.map_coordinates(values, [rank, row - top, column - left], order=1, mode="grid-constant")
