"""The four maps in float32, a tile of the volume at a time, so that it stays in the cache from view to view.

``joseph`` chooses the projector's links or FDK's. Rays that step from slice to slice are left out. Each sum is made by
one thread in a fixed order.
"""

import math

import numpy as np

from torchmar.kernels.jit import helper, share_out, task, thread_count
from torchmar.projection.backends.cone_tables import DOWN, LEAD
from torchmar.projection.backends.cpu.cone import leaning, lines, links, upright
from torchmar.projection.backends.cpu.cone.frames import level_ray
from torchmar.projection.backends.cpu.cone.lines import MARGIN, pitch
from torchmar.projection.backends.cpu.cone.links import LINK, TILE
from torchmar.projection.backends.cpu.cone.windows import Windows

_PIXELS_AT_ONCE = 1 << 23  # of the views that are held as lines; or a quarter of the volume, if that is more


def to_views(volume: np.ndarray, windows: Windows, joseph: bool, out: np.ndarray) -> None:
    """Fill the windows of ``out``. Each group of views passes over the volume once."""
    threads, count = thread_count(volume.size * len(out)), len(out)
    groups = min(threads * math.ceil(count / max(_views_at_once(volume, windows), threads)), count)

    def fill(group: int) -> None:
        views = slice(group * count // groups, (group + 1) * count // groups)
        some = windows.of(views)
        held = lines.zeros((len(some.rays), some.shape[1]), some.shape[0])
        _exchange(volume, (0, volume.shape[1]), *held, some, joseph, True, True, *_room(volume, some))
        _turn_views(out[views], some, joseph, False, *held)

    share_out(fill, range(groups), threads)


def to_volume(values: np.ndarray, windows: Windows, joseph: bool, adding: bool, out: np.ndarray) -> None:
    """Fill the volume ``out`` from the windows of ``values``, or add to it."""
    if len(values) > (step := _views_at_once(out, windows)):
        for at in range(0, len(values), step):
            to_volume(values[at : at + step], windows.of(slice(at, at + step)), joseph, adding or at > 0, out)
        return
    threads = thread_count(out.size * len(values))
    held, spans = lines.zeros((len(values), windows.shape[1]), windows.shape[0])

    def hold(part: int) -> None:
        views = slice(part * len(values) // threads, (part + 1) * len(values) // threads)
        _turn_views(values[views], windows.of(views), joseph, True, held[views], spans[views])

    def fill(top: int) -> None:
        band = top, min(top + TILE, out.shape[1])
        _exchange(out, band, held, spans, windows, joseph, False, adding, *_room(out, windows))

    share_out(hold, range(threads), threads)
    share_out(fill, range(0, out.shape[1], TILE), threads)


def _views_at_once(volume: np.ndarray, windows: Windows) -> int:
    return max(max(_PIXELS_AT_ONCE, volume.size // 4) // math.prod(windows.shape), 1)


def _room(volume: np.ndarray, windows: Windows) -> tuple[np.ndarray | None, ...]:
    """What one thread works in: a tile's lines and spans, links and their plans, and spare lines.

    The kernels for the other kind of detector get ``None``, which keeps Numba from compiling them.
    """
    (rows, bins), (tile, spans) = windows.shape, lines.zeros((TILE**2,), len(volume))
    most, scratch = TILE * max(2 * bins, TILE), lines.zeros((leaning.SCRATCH_LINES,), max(rows, len(volume)))[0]
    spare = (scratch.reshape(-1), None) if windows.upright else (None, scratch.reshape(-1))
    return tile.reshape(-1), spans, np.empty(most, LINK), np.empty(most, upright.PLAN), *spare


@helper
def _copy_tile(volume: np.ndarray, tile: tuple, columns: np.ndarray, inward: bool) -> None:
    (top, left, slices, height, width), flat = tile, volume.reshape(-1)
    for y in range(height):
        there = flat, (top + y) * volume.shape[2] + left, volume.shape[1] * volume.shape[2]
        lines.turn(there, (slices, width), (columns, y * TILE * pitch(slices) + MARGIN, pitch(slices)), inward)


@task
def _exchange(
    volume: np.ndarray, band: tuple, held: np.ndarray, spans: np.ndarray, windows: Windows, joseph: bool,
    to_views: bool, read: bool, columns: np.ndarray, filled: np.ndarray, room: np.ndarray, plans: np.ndarray,
    blend: np.ndarray | None, scratch: np.ndarray | None,
) -> None:  # fmt: skip
    """Add a band of the volume's rows to the ``held`` views, or those to the band. It is 0 at first unless ``read``."""
    slices, rows, flat = len(volume), windows.shape[0], held.reshape(-1)
    for top in range(band[0], band[1], TILE):
        for left in range(0, volume.shape[2], TILE):
            tile = top, left, slices, min(TILE, band[1] - top), min(TILE, volume.shape[2] - left)
            if read:
                _copy_tile(volume, tile, columns, read)
            else:
                lines.clear(columns)
            if to_views and not lines.measure(columns, slices, filled):
                continue
            for view in range(len(held)):
                if joseph:
                    made = room[: links.of_rays(windows.rays[view], windows.voxels[view], tile, windows.shape, room)]
                else:
                    made = room[: links.of_voxels(windows.voxels[view], tile, windows.shape, room)]
                here, there = (columns, slices), (flat[view * held.shape[1] * held.shape[2] :], rows)
                source, reach, target = (here, filled, there) if to_views else (there, spans[view], here)
                if blend is not None:
                    if joseph == to_views:
                        upright.gather(made, source, reach, target, (plans, blend))
                    else:
                        upright.scatter(made, source, reach, target, (plans, blend))
                if scratch is not None:
                    if joseph == to_views:
                        leaning.gather(made, source, reach, target, scratch, joseph)
                    else:
                        leaning.scatter(made, source, reach, target, (plans, scratch), joseph)
            if not to_views:
                _copy_tile(volume, tile, columns, to_views)


@helper
def _times_lengths(frame: np.ndarray, voxel_cm: tuple, rows: int, held: np.ndarray) -> None:
    """Multiply one view's lines by the length of each ray's step, or by 0 if the ray is steep."""
    down = frame[DOWN, 0], frame[DOWN, 1], frame[DOWN, 2]
    for bin_ in range(len(held)):
        level, line = level_ray(frame, bin_), held[bin_, MARGIN:]
        for row in range(rows):
            i = np.int32(row)
            z, y, x = abs(level[0] + i * down[0]), abs(level[1] + i * down[1]), abs(level[2] + i * down[2])
            square = np.float32((z * voxel_cm[0]) ** 2 + (y * voxel_cm[1]) ** 2 + (x * voxel_cm[2]) ** 2)
            length = math.sqrt(square) / np.float32(x if x > LEAD * y else y)
            line[row] = np.float32(0) if z > LEAD * max(x, y) else line[row] * length


@task
def _turn_views(
    values: np.ndarray, windows: Windows, joseph: bool, inward: bool, held: np.ndarray, spans: np.ndarray
) -> None:
    """Copy the views' windows into lines, or back."""
    for view in range(len(values)):
        there = values[view].reshape(-1), windows.places[view, 0], windows.places[view, 1]
        flat = held[view].reshape(-1)
        if joseph and not inward:
            _times_lengths(windows.rays[view], windows.voxel_cm, windows.shape[0], held[view])
        lines.turn(there, windows.shape, (flat, np.int64(MARGIN), held.shape[2]), inward)
        if joseph and inward:
            _times_lengths(windows.rays[view], windows.voxel_cm, windows.shape[0], held[view])
        if inward:
            lines.measure(flat, windows.shape[0], spans[view])
