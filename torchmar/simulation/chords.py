"""Numba kernels that cut lines into segments, each of which lies in one solid.

A solid is a row of numbers: the 3 × 3 matrix M that takes it to the unit ball or cylinder, its centre c, whether it is
a cylinder, its least radius, and a radius that encloses it. A line is ``origin + t · direction``, with t in mm.

With ``o = M (origin - c)`` and ``v = M direction``, the line is nearest to the centre at ``t0 = -o·v / v·v``, and is
inside the ball for ``|t - t0| < √((1 - |o + t0 v|²) / v·v)``. For a cylinder that holds without the first coordinate,
which must lie between -1 and 1.
"""

import math

import numpy as np
from numba import prange

from torchmar.kernels.jit import helper, inlined_helper, kernel

_CENTER, _IS_CYLINDER, _LEAST, _ENCLOSING = 9, 12, 13, 14
_TILE = 8  # rays along each side of a bundle that shares one list of solids
_Vector = tuple[float, float, float]


@inlined_helper
def _dot(one: _Vector, other: _Vector) -> float:
    return one[0] * other[0] + one[1] * other[1] + one[2] * other[2]


@inlined_helper
def _unit(steps: np.ndarray, row: int, bin_: int) -> _Vector:
    step = steps[row, bin_, 0], steps[row, bin_, 1], steps[row, bin_, 2]
    scale = 1 / math.sqrt(_dot(step, step))
    return step[0] * scale, step[1] * scale, step[2] * scale


@inlined_helper
def _from_center(solid: np.ndarray, point: _Vector) -> _Vector:
    return point[0] - solid[_CENTER], point[1] - solid[_CENTER + 1], point[2] - solid[_CENTER + 2]


@inlined_helper
def _local(solid: np.ndarray, vector: _Vector) -> _Vector:
    return (
        _dot((solid[0], solid[1], solid[2]), vector),
        _dot((solid[3], solid[4], solid[5]), vector),
        _dot((solid[6], solid[7], solid[8]), vector),
    )


@inlined_helper
def _chord(solid: np.ndarray, origin: _Vector, direction: _Vector, radius: float) -> tuple[float, float]:
    """Where a line enters and leaves the solid, grown ``radius`` times. A miss leaves no later than it enters."""
    start, step = _local(solid, _from_center(solid, origin)), _local(solid, direction)
    enter, leave = -math.inf, math.inf
    if solid[_IS_CYLINDER]:
        if step[0] != 0:
            middle, half = -start[0] / step[0], radius / abs(step[0])
            enter, leave = middle - half, middle + half
        elif abs(start[0]) > radius:
            return 0.0, 0.0
        start, step = (0.0, start[1], start[2]), (0.0, step[1], step[2])
    squared = _dot(step, step)
    middle = -_dot(start, step) / squared if squared else 0.0
    nearest = start[0] + middle * step[0], start[1] + middle * step[1], start[2] + middle * step[2]
    inside = radius * radius - _dot(nearest, nearest)
    if inside <= 0:
        return 0.0, 0.0
    half = math.sqrt(inside / squared)
    return max(enter, middle - half), min(leave, middle + half)


@helper
def _cull(table: np.ndarray, origin: _Vector, direction: _Vector, mm: float, slope: float, near: np.ndarray) -> int:
    """List in ``near`` the solids that may come within ``mm + slope · t`` of a line, and count them."""
    count = 0
    for index in range(len(table)):
        solid = table[index]
        offset = _from_center(solid, origin)
        margin = mm + slope * (math.sqrt(_dot(offset, offset)) + solid[_ENCLOSING])
        enter, leave = _chord(solid, origin, direction, 1 + margin / solid[_LEAST])
        if enter < leave:
            near[count] = index
            count += 1
    return count


@helper
def _cut(
    table: np.ndarray, near: np.ndarray, origin: _Vector, direction: _Vector, far: float, segments: np.ndarray
) -> int:
    """Fill rows of ``segments`` with (enter, leave, solid) for 0 < t < ``far``, in no order, and count them.

    Solids take their turn from the last to the first, and each claims its part of the gaps that are left. The gaps
    are kept in the last two columns.
    """
    count, gaps = 0, 1
    segments[0, 3], segments[0, 4] = 0.0, far
    for turn in range(len(near) - 1, -1, -1):
        enter, leave = _chord(table[near[turn]], origin, direction, 1.0)
        if enter >= leave:
            continue
        for gap in range(gaps - 1, -1, -1):
            low, high = segments[gap, 3], segments[gap, 4]
            if max(low, enter) >= min(high, leave):
                continue
            segments[count, 0], segments[count, 1], segments[count, 2] = (
                max(low, enter),
                min(high, leave),
                near[turn],
            )
            count += 1
            gaps -= 1
            segments[gap, 3], segments[gap, 4] = segments[gaps, 3], segments[gaps, 4]
            if low < enter:
                segments[gaps, 3], segments[gaps, 4] = low, enter
                gaps += 1
            if leave < high:
                segments[gaps, 3], segments[gaps, 4] = leave, high
                gaps += 1
    return count


@kernel
def integrate(
    paths: np.ndarray, sources: np.ndarray, steps: np.ndarray, table: np.ndarray, amounts: np.ndarray
) -> None:
    """Add to ``paths`` ``(materials, views, rows, bins)`` each segment's length times its solid's amounts."""
    materials, views, rows, bins = paths.shape
    bands = (rows + _TILE - 1) // _TILE
    for job in prange(views * bands):
        view, top = np.int64(job) // bands, np.int64(job) % bands * _TILE
        near, segments = np.empty(len(table), np.int64), np.empty((2 * len(table) + 1, 5))
        source, fan, bottom = (
            (sources[view, 0], sources[view, 1], sources[view, 2]),
            steps[view],
            min(top + _TILE, rows),
        )
        for left in range(0, bins, _TILE):
            right = min(left + _TILE, bins)
            middle, cosine = _unit(fan, (top + bottom) // 2, (left + right) // 2), 1.0
            for row in range(top, bottom):
                for bin_ in range(left, right):
                    cosine = min(cosine, _dot(middle, _unit(fan, row, bin_)))
            listed = near[: _cull(table, source, middle, 0.0, math.sqrt(2 - 2 * cosine), near)]
            for row in range(top, bottom if len(listed) else top):
                for bin_ in range(left, right):
                    for each in range(_cut(table, listed, source, _unit(fan, row, bin_), math.inf, segments)):
                        length, solid = segments[each, 1] - segments[each, 0], int(segments[each, 2])
                        for material in range(materials):
                            paths[material, view, row, bin_] += length * amounts[solid, material]


@kernel
def fill(
    volumes: np.ndarray,
    corner: np.ndarray,
    pixel_mm: float,
    slice_mm: float,
    lines: int,
    table: np.ndarray,
    amounts: np.ndarray,
) -> None:
    """Add to ``volumes`` ``(materials, slices, H, W)`` the mean amounts on ``lines``² lines along x in each voxel.

    ``corner`` is the middle of the first voxel's left face.
    """
    materials, slices, height, width = volumes.shape
    along = 1.0, 0.0, 0.0
    for slice_ in prange(slices):
        near, segments = np.empty(len(table), np.int64), np.empty((2 * len(table) + 1, 5))
        for row in range(height):
            y, z = corner[1] - row * pixel_mm, corner[2] - slice_ * slice_mm
            listed = near[: _cull(table, (corner[0], y, z), along, math.hypot(pixel_mm, slice_mm) / 2, 0.0, near)]
            sums = np.zeros((width, materials))
            for line in range(lines * lines):
                aside, above = (line % lines + 0.5) / lines - 0.5, (line // lines + 0.5) / lines - 0.5
                origin = corner[0], y + aside * pixel_mm, z + above * slice_mm
                for each in range(_cut(table, listed, origin, along, width * pixel_mm, segments)):
                    enter, leave = segments[each, 0] / pixel_mm, segments[each, 1] / pixel_mm
                    for column in range(int(enter), min(math.ceil(leave), width)):
                        share = min(leave, column + 1.0) - max(enter, float(column))
                        for material in range(materials):
                            sums[column, material] += share * amounts[int(segments[each, 2]), material]
            for material in range(materials):
                for column in range(width):
                    volumes[material, slice_, row, column] += sums[column, material] / (lines * lines)
