"""The part of each view that the volume's shadow falls on, as the vector kernels see it."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from torchmar.geometry import Layout
from torchmar.projection.backends import cone_tables
from torchmar.projection.backends.cone_tables import ACROSS, DOWN, FOOT, NORMAL, parts, voxel_cm

_UPRIGHT = 1e-4  # voxels or bins by which a link may stray from end to end
_MOST_LEAN = 0.4  # the tangent of the angle between the detector's columns and z
_LARGEST = 1 << 14  # rows or bins, for lanes.integer
_CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))


class Windows(NamedTuple):
    """Windows of one ``shape``, whose rows count the way that slices do."""

    rays: np.ndarray  # the tables of ``cone_tables``, for a detector that is just the window
    voxels: np.ndarray
    places: np.ndarray  # (views, 2): the first pixel's offset in its projection, and the stride of the rows
    shape: tuple[int, int]
    voxel_cm: tuple[float, float, float]
    upright: bool
    steep: bool  # whether some rays may step from slice to slice

    def of(self, views: slice) -> "Windows":
        rays, voxels, places = (np.ascontiguousarray(table[views]) for table in (self.rays, self.voxels, self.places))
        return self._replace(rays=rays, voxels=voxels, places=places)


@functools.lru_cache(maxsize=32)
def windows(layout: Layout) -> Windows | None:
    """``None`` if the detector leans too far for the vector kernels, or the source all but touches the volume."""
    beam, grid = parts(layout)
    rays, voxels = cone_tables.ray_frames(layout).copy(), cone_tables.voxel_frames(layout).copy()
    corners = (_CORNERS * (np.array(grid.shape) + 1) - 1.0).T
    depth, u, v = (voxels[:, :3, :3] @ corners + voxels[:, :3, 3:]).transpose(1, 0, 2)
    if depth.min() <= 0 or max(beam.rows, beam.bins) > _LARGEST:
        return None
    if beam.detector == "arc":  # the nearest voxel may lie on a face, but is no nearer than the least depth
        pitch = rays[:, FOOT, 2:]
        v = np.hstack([v / depth, v / np.hypot(u * pitch, depth).max(1)[:, None]])
        u = np.arctan(u / depth * pitch) / pitch
    else:
        u, v = u / depth, v / depth
    first_bin, bins = _cover(u + rays[:, FOOT, :1], beam.bins)
    first_row, rows = _cover(v + rays[:, FOOT, 1:2], beam.rows)

    way = np.where(rays[:, DOWN, 0] < 0, -1, 1)
    first_row = first_row + (way < 0) * (rows - 1)
    rays[:, DOWN] *= way[:, None]
    voxels[:, 2] *= way[:, None]
    rays[:, FOOT, 0] = voxels[:, 3, 0] = rays[:, FOOT, 0] - first_bin
    rays[:, FOOT, 1] = voxels[:, 3, 1] = (rays[:, FOOT, 1] - first_row) * way
    places = np.stack([first_row * beam.bins + first_bin, way * beam.bins], axis=1)

    # Bounds on the window's rays, in voxels: how far they go along z, and how little across it.
    offsets = np.maximum(abs(rays[:, FOOT, :2]), abs(rays[:, FOOT, :2] - [bins - 1, rows - 1]))
    rise = abs(rays[:, NORMAL, 0]) + offsets[:, 0] * abs(rays[:, ACROSS, 0]) + offsets[:, 1] * rays[:, DOWN, 0]
    tipped, ahead = (np.linalg.norm(rays[:, each, 1:], axis=1) for each in (DOWN, NORMAL))
    sway, (slice_cm, pixel_cm, _) = offsets[:, 1] * tipped, voxel_cm(layout)
    leans = tipped * pixel_cm >= _MOST_LEAN * rays[:, DOWN, 0] * slice_cm
    if (leans | (4 * sway > ahead) | (4 * rise * tipped > ahead * rays[:, DOWN, 0])).any():
        return None
    strays = tipped * rows * depth.max(1), abs(voxels[:, 1, 0]) * grid.slices / depth.min(1)
    if upright := bool(np.max(strays) < _UPRIGHT):
        rays[:, DOWN, 1:] = 0
    return Windows(rays, voxels, places, (rows, bins), voxel_cm(layout), upright, bool((2 * rise > ahead - sway).any()))


def _cover(landings: np.ndarray, size: int) -> tuple[np.ndarray, int]:
    """Each view's first pixel, and a count for all, that take in the landings ``(views, n)`` and their neighbours."""
    low, high = np.floor(landings.min(1)).clip(0, size - 1), np.ceil(landings.max(1)).clip(0, size - 1)
    count = int((high - low).max()) + 1
    return np.minimum(low, size - count).astype(np.int64), count
