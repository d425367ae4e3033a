"""The projection and its adjoint in float32, for views that repeat in each quarter turn, four rays at a time.

A ray and its three turns by 90° have the same weights. So the plane holds the image's four turns in each pixel, and
one load takes both neighbours for all four rays. That needs no permutation, which is slow on AMD's processors before
AVX-512 and missing elsewhere. A ray that steps through columns steps through the rows of the next turn, from below.
Each sum is made by one thread in a fixed order.
"""

from typing import Any

import numpy as np
from numba import prange
from torch import Tensor

from torchmar.geometry import Layout
from torchmar.geometry.rays import (
    FRACTION_BITS,
    ONE,
    SPAN_BITS,
    SPAN_MASK,
    chosen_views,
    ray_table,
    step_lengths_cm,
)
from torchmar.kernels import lanes
from torchmar.kernels.jit import helper, inlined_helper, kernel
from torchmar.support.threads import usable_threads

_TURNS = 4
_FEWEST_VIEWS = 16  # that repay filling the plane
_BAND = 128  # lines taken at a time; with fewer, starting each ray costs more than the cache gives back
_MARGIN = 2  # zeros on each side of a line: one to interpolate with, and one for the rounding of a slope
_STRIP, _RUN = 16, 8  # the lines and pixels that are turned at a time, so that the image's columns stay in the cache
_AHEAD = 8  # pixels, which is two cache lines
_FULL = 2**31 - 1  # a weight of 1, as lanes hold it
# The left neighbour's weight is 1 - f and the right one's is f, for the fraction f of a position.
_SIGNS, _ENDS = np.repeat(np.array([[-1, 1], [_FULL, 0]], np.int32), _TURNS, axis=1)


def suits(layout: Layout, views: slice) -> bool:
    chosen, turn = chosen_views(layout, views)
    return lanes.COUNT == 2 * _TURNS and turn != 0 and len(chosen) >= _FEWEST_VIEWS


def project(images: Tensor, layout: Layout, views: slice) -> Tensor:
    (chosen, turn), plane = chosen_views(layout, views), _plane(layout)
    out = images.new_zeros(len(images), len(chosen), layout.beam.bins)
    for image, sinogram in zip(images.numpy(), out.numpy(), strict=True):
        quarters = sinogram.reshape(_TURNS, len(chosen) // _TURNS, -1)
        _project(image, *_tables(layout), chosen, turn, usable_threads(), plane, quarters)
    return out


def project_adjoint(sinograms: Tensor, layout: Layout, views: slice) -> Tensor:
    (chosen, turn), plane, threads = chosen_views(layout, views), _plane(layout), usable_threads()
    bands = threads * -(-len(plane) // (threads * _BAND))
    out = sinograms.new_empty(len(sinograms), *layout.grid.size)
    for sinogram, image in zip(sinograms.numpy(), out.numpy(), strict=True):
        quarters = sinogram.reshape(_TURNS, len(chosen) // _TURNS, -1)
        _project_adjoint(quarters, *_tables(layout), chosen, turn, bands, plane, image)
    return out


def _tables(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    return ray_table(layout), step_lengths_cm(layout, np.float32)


def _plane(layout: Layout) -> np.ndarray:
    """``plane[y, _MARGIN + x, k]`` is ``rot90(image, k)[y, x]``. A line is an odd number of cache lines long."""
    side = layout.grid.size[0]
    return np.empty((side, (-(-(side + 2 * _MARGIN) // 4) | 1) * 4, _TURNS), np.float32)


@helper
def _pack(image: np.ndarray, top: int, plane: np.ndarray) -> None:
    last, bottom = len(image) - 1, min(top + _STRIP, len(image))
    for y in range(top, bottom):
        for x in range(_MARGIN + last + 1 - plane.shape[1], _MARGIN):
            for k in range(_TURNS):
                plane[y, x, k] = 0
    for left in range(0, len(image), _RUN):
        for y in range(top, bottom):
            for x in range(left, min(left + _RUN, len(image))):
                row, column, row_back, column_back = _both_ways(y, x, last)
                pixel = plane[row, column + np.uint64(_MARGIN)]
                pixel[0], pixel[1] = image[row, column], image[column, row_back]
                pixel[2], pixel[3] = image[row_back, column_back], image[column_back, row]


@helper
def _unpack(plane: np.ndarray, top: int, image: np.ndarray) -> None:
    """The transpose of :func:`_pack`, over :data:`_FULL`."""
    last, inner = len(image) - 1, plane[:, _MARGIN:]
    for left in range(0, len(image), _RUN):
        for y in range(top, min(top + _STRIP, len(image))):
            for x in range(left, min(left + _RUN, len(image))):
                row, column, row_back, column_back = _both_ways(y, x, last)
                upright = inner[row, column, 0] + inner[row_back, column_back, 2]
                sideways = inner[column_back, row, 1] + inner[column, row_back, 3]
                image[row, column] = (upright + sideways) * np.float32(1 / _FULL)


@inlined_helper
def _both_ways(y: int, x: int, last: int) -> tuple[Any, Any, Any, Any]:
    """Unsigned, which spares the test for a negative index."""
    return np.uint64(y), np.uint64(x), np.uint64(last - y), np.uint64(last - x)


@inlined_helper
def _crossing(plane: np.ndarray, walks: np.ndarray, ray: int, low: int, high: int) -> tuple[int, int, int, int]:
    """Between two lines: a ray's position in the plane, its change in a step, the steps, and the ray's axis."""
    # Lanes hold 31 bits of the fraction, and must carry in the same step as the position does.
    start, slope, span = walks[ray, 0] & -2, walks[ray, 1] & -2, walks[ray, 2]
    first, stop, axis = span & SPAN_MASK, (span >> SPAN_BITS) & SPAN_MASK, span >> 2 * SPAN_BITS
    if axis:
        start, slope, first, stop = start + (len(plane) - 1) * slope, -slope, len(plane) - stop, len(plane) - first
    first, step = max(first, low), slope + plane.shape[1] * ONE
    return start + (_MARGIN - 1) * ONE + first * step, step, min(stop, high) - first, axis


@inlined_helper
def _ahead(plane: np.ndarray, walks: np.ndarray, ray: int) -> int:
    """How far from a ray's pixels those of later rays lie. Even and odd rays fetch them for alternate lines."""
    later, middle = min(ray + 1, len(walks) - 1), len(plane) // 2
    rightwards = walks[later, 0] - walks[ray, 0] + middle * (walks[later, 1] - walks[ray, 1]) > 0
    return ((ray & 1) * plane.shape[1] + (_AHEAD if rightwards else -_AHEAD)) * _TURNS


@inlined_helper
def _weights(position: int, step: int) -> tuple[Any, Any]:
    """In their lowest 31 bits: both neighbours' weights, and their change in a step."""
    signs = lanes.load(_SIGNS, 0)
    return signs * (position >> 1) + lanes.load(_ENDS, 0), signs * (step >> 1)


@inlined_helper
def _gather(plane: np.ndarray, position: int, weights: Any) -> Any:
    return lanes.load(plane, (position >> FRACTION_BITS) * _TURNS) * lanes.to_float(weights & _FULL)


@helper
def _project_band(
    plane: np.ndarray, low: int, walks: np.ndarray, lengths: np.ndarray, turn: int, spare: np.ndarray, out: np.ndarray
) -> None:
    """Add to ``out`` (4, bins) what one view and its turns meet in a band."""
    for ray in range(len(walks)):
        position, step, steps, axis = _crossing(plane, walks, ray, low, low + _BAND)
        if steps <= 0:
            continue
        (weights, change), ahead = _weights(position, step), _ahead(plane, walks, ray)
        even, odd = lanes.fill(0), lanes.fill(0)  # two sums, so that neither waits for the other
        for _ in range(steps >> 1):
            lanes.prefetch(plane, (position >> FRACTION_BITS) * _TURNS + ahead)
            even = even + _gather(plane, position, weights)
            odd = odd + _gather(plane, position + step, weights + change)
            position, weights = position + 2 * step, weights + 2 * change
        if steps & 1:
            even = even + _gather(plane, position, weights)
        lanes.store(spare, 0, (even + odd) * (lengths[ray] * np.float32(1 / _FULL)))
        for quarter in range(_TURNS):
            k = (axis - quarter * turn) & 3
            out[quarter, ray] += spare[k] + spare[k + _TURNS]


@helper
def _spread_band(
    values: np.ndarray, low: int, high: int, walks: np.ndarray, lengths: np.ndarray, turn: int, spare: np.ndarray,
    plane: np.ndarray,
) -> None:  # fmt: skip
    """The transpose of :func:`_project_band`."""
    for ray in range(len(walks)):
        for quarter in range(_TURNS):
            k = ((walks[ray, 2] >> 2 * SPAN_BITS) - quarter * turn) & 3
            spare[ray, k] = spare[ray, k + _TURNS] = values[quarter, ray] * lengths[ray]
    for ray in range(len(walks)):
        position, step, steps, _ = _crossing(plane, walks, ray, low, high)
        (weights, change), amounts = _weights(position, step), lanes.load(spare, ray * lanes.COUNT)
        for _ in range(steps):
            place = (position >> FRACTION_BITS) * _TURNS
            lanes.store(plane, place, lanes.load(plane, place) + amounts * lanes.to_float(weights & _FULL))
            position, weights = position + step, weights + change


@kernel
def _project(
    image: np.ndarray, rays: np.ndarray, lengths: np.ndarray, views: np.ndarray, turn: int, groups: int,
    plane: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    for strip in prange((len(image) + _STRIP - 1) // _STRIP):
        _pack(image, np.int64(strip) * _STRIP, plane)
    for group in prange(groups):
        spare = lanes.aligned(lanes.COUNT)
        for low in range(0, len(plane), _BAND):
            for slot in range(np.int64(group), out.shape[1], groups):
                _project_band(plane, low, rays[views[slot]], lengths[views[slot]], turn, spare, out[:, slot])


@kernel
def _project_adjoint(
    values: np.ndarray, rays: np.ndarray, lengths: np.ndarray, views: np.ndarray, turn: int, bands: int,
    plane: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    for band in prange(bands):  # a thread owns whole lines, so no writes collide
        low, high = np.int64(band) * len(plane) // bands, (np.int64(band) + 1) * len(plane) // bands
        spare, line = np.empty((rays.shape[1], lanes.COUNT), np.float32), plane.shape[1] * _TURNS
        for place in range(low * line, high * line, lanes.COUNT):
            lanes.store(plane, place, lanes.fill(0))
        for slot in range(values.shape[1]):
            _spread_band(values[:, slot], low, high, rays[views[slot]], lengths[views[slot]], turn, spare, plane)
    for strip in prange((len(out) + _STRIP - 1) // _STRIP):
        _unpack(plane, np.int64(strip) * _STRIP, out)
