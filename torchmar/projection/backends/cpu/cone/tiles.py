"""The four maps in float32, a tile of the volume at a time, so that it stays in the cache from view to view.

``joseph`` chooses the projector's links or FDK's. Rays that step from slice to slice are left out. Each sum is made by
one thread in a fixed order.
"""

import math

import numpy as np
from numba import prange

from torchmar.projection.backends.cone_tables import DOWN, LEAD
from torchmar.projection.backends.cpu.cone import leaning, lines, links, upright
from torchmar.projection.backends.cpu.cone.lines import MARGIN, pitch
from torchmar.projection.backends.cpu.cone.links import LINK, TILE
from torchmar.projection.backends.cpu.cone.plain import level_ray
from torchmar.projection.backends.cpu.cone.windows import Windows
from torchmar.support import lanes
from torchmar.support.jit import helper, inlined_helper, kernel, routine


@inlined_helper
def _tile(number: int, shape: tuple) -> tuple[int, int, int, int, int]:
    """A tile's first row and column, and its shape."""
    slices, height, width = shape
    top, left = number // -(-width // TILE) * TILE, number % -(-width // TILE) * TILE
    return top, left, slices, min(TILE, height - top), min(TILE, width - left)


@helper
def _copy_tile(volume: np.ndarray, tile: tuple, held: np.ndarray, inward: bool) -> None:
    (top, left, slices, height, width), flat = tile, volume.reshape(-1)
    plane = volume.shape[1] * volume.shape[2]
    for y in range(height):
        at, line = (top + y) * volume.shape[2] + left, y * TILE * pitch(slices) + MARGIN
        if inward:
            lines.turn(flat, at, plane, (slices, width), held, line, pitch(slices))
        else:
            lines.turn(held, line, pitch(slices), (width, slices), flat, at, plane)


@helper
def _times_lengths(frame: np.ndarray, voxel_cm: tuple, window: tuple, held: np.ndarray, start: int) -> None:
    """Multiply one view's lines by the length of each ray's step, or by 0 if the ray is steep."""
    (rows, bins), down = window, (frame[DOWN, 0], frame[DOWN, 1], frame[DOWN, 2])
    for bin_ in range(bins):
        level, line = level_ray(frame, bin_), held[start + bin_ * pitch(rows) + MARGIN :]
        for row in range(rows):
            i = np.int32(row)
            z, y, x = abs(level[0] + i * down[0]), abs(level[1] + i * down[1]), abs(level[2] + i * down[2])
            square = np.float32((z * voxel_cm[0]) ** 2 + (y * voxel_cm[1]) ** 2 + (x * voxel_cm[2]) ** 2)
            length = math.sqrt(square) / np.float32(x if x > LEAD * y else y)
            line[row] = np.float32(0) if z > LEAD * max(x, y) else line[row] * length


@helper
def _join(windows: Windows, view: int, tile: tuple, joseph: bool, to_views: bool, ends: tuple, room: tuple) -> None:
    """Add what a tile gives to a view, or a view to a tile. ``ends`` are the source, its spans and the target."""
    (source, spans, target), (made, scratch) = ends, room
    if joseph:
        made = made[: links.of_rays(windows.rays[view], windows.voxels[view], tile, windows.shape, made)]
    else:
        made = made[: links.of_voxels(windows.voxels[view], tile, windows.shape, made)]
    if windows.upright and joseph == to_views:
        upright.gather(made, source, spans, target, scratch)
    elif windows.upright:
        upright.scatter(made, source, spans, target, scratch)
    elif joseph == to_views:
        leaning.gather(made, source, spans, target, scratch)
    else:
        leaning.scatter(made, source, spans, target, scratch)


@routine
def _room(window: tuple, slices: int) -> tuple[np.ndarray, np.ndarray]:
    return np.empty(TILE * max(2 * window[1], TILE), LINK), lines.zeros(3, max(window[0], slices))


@routine
def _fill_views(volume: np.ndarray, windows: Windows, views: tuple, joseph: bool, voxel_cm: tuple, out: np.ndarray) -> None:
    (rows, bins), slices, (first, stop) = windows.shape, len(volume), views
    held, spans, room = lines.zeros(TILE**2, slices), np.empty((TILE**2, 2), np.int64), _room(windows.shape, slices)
    sums, size = lines.zeros((stop - first) * bins, rows), bins * pitch(rows)
    for number in range(-(-volume.shape[1] // TILE) * -(-volume.shape[2] // TILE)):
        tile = _tile(number, volume.shape)
        _copy_tile(volume, tile, held, np.bool_(True))
        if lines.measure(held, np.int64(0), slices, spans):
            for view in range(first, stop):
                ends = (held, np.int64(MARGIN), slices), spans, (sums, (view - first) * size + MARGIN, rows)
                _join(windows, view, tile, joseph, np.bool_(True), ends, room)
    for view in range(first, stop):
        at, (place, stride) = (view - first) * size, windows.places[view]
        if joseph:
            _times_lengths(windows.rays[view], voxel_cm, windows.shape, sums, at)
        lines.turn(sums, at + MARGIN, pitch(rows), (bins, rows), out[view].reshape(-1), place, stride)


@kernel
def to_views(volume: np.ndarray, windows: Windows, groups: int, joseph: bool, voxel_cm: tuple, out: np.ndarray) -> None:
    """Fill the windows of ``out``. Each of the ``groups`` of views passes over the volume once."""
    for group in prange(groups):
        views = np.int64(group) * len(out) // groups, (np.int64(group) + 1) * len(out) // groups
        _fill_views(volume, windows, views, joseph, voxel_cm, out)


@helper
def _hold_view(values: np.ndarray, windows: Windows, view: int, joseph: bool, voxel_cm: tuple, source: tuple) -> None:
    (rows, bins), (held, spans), (place, stride) = windows.shape, source, windows.places[view]
    at = view * bins * pitch(rows)
    lines.clear(held, at, at + bins * pitch(rows))
    lines.turn(values[view].reshape(-1), place, stride, (rows, bins), held, at + MARGIN, pitch(rows))
    if joseph:
        _times_lengths(windows.rays[view], voxel_cm, windows.shape, held, at)
    lines.measure(held, at, rows, spans[view])


@routine
def _fill_tiles(source: tuple, windows: Windows, share: tuple, joseph: bool, adding: bool, out: np.ndarray) -> None:
    (rows, bins), slices, (held, spans) = windows.shape, len(out), source
    sums, room = lines.zeros(TILE**2, slices), _room(windows.shape, slices)
    for number in range(share[0], -(-out.shape[1] // TILE) * -(-out.shape[2] // TILE), share[1]):
        tile = _tile(number, out.shape)
        if adding:
            _copy_tile(out, tile, sums, adding)
        else:
            lines.clear(sums, np.int64(0), TILE**2 * pitch(slices))
        for view in range(len(spans)):
            ends = (held, view * bins * pitch(rows) + MARGIN, rows), spans[view], (sums, np.int64(MARGIN), slices)
            _join(windows, view, tile, joseph, np.bool_(False), ends, room)
        _copy_tile(out, tile, sums, np.bool_(False))


@kernel
def to_volume(
    values: np.ndarray, windows: Windows, threads: int, joseph: bool, voxel_cm: tuple, adding: bool, out: np.ndarray
) -> None:
    """Fill the volume ``out`` from the windows of ``values``, or add to it."""
    rows, bins = windows.shape
    held, spans = lanes.aligned(len(values) * bins * pitch(rows)), np.empty((len(values), bins, 2), np.int64)
    for view in prange(len(values)):
        _hold_view(values, windows, np.int64(view), joseph, voxel_cm, (held, spans))
    for thread in prange(threads):
        _fill_tiles((held, spans), windows, (np.int64(thread), threads), joseph, adding, out)
