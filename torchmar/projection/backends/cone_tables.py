"""A cone beam's views in the coordinates of its volume: a few numbers for each view, and none for each ray.

A point is ``(slice, row, column)``, in voxels from the centre of the first. The tables are shared, so do not change
them. Past the edges of the volume and of the detector all is zero, so interpolation fades out over one voxel or pixel.
"""

import functools
from typing import cast

import numpy as np

from torchmar.geometry import ConeBeam, Layout, VolumeGrid, poses

SOURCE, NORMAL, ACROSS, DOWN, FOOT = range(5)
LEAD = 1 + 1e-5  # so that rounding does not choose the axis of a ray at 45°


@functools.lru_cache(maxsize=32)
def ray_frames(layout: Layout) -> np.ndarray:
    """``(views, 5, 3)`` float64: ``source``, ``normal``, ``across``, ``down`` and ``(foot_bin, foot_row, pitch)``.

    With ``u = bin - foot_bin``, a ray leaves ``source`` along ``d = normal + u · across + (row - foot_row) · down``.
    On an arc ``normal`` is times ``cos(u · pitch)``, and ``u`` becomes ``sin(u · pitch) / pitch``. A flat detector's
    ``pitch`` is 0.

    Joseph's method steps along axis 2 if ``|d[2]| > LEAD · |d[1]|``, else along axis 1; but along axis 0 if ``|d[0]|``
    is over ``LEAD`` times both. It interpolates bilinearly in each plane of voxels, and multiplies the sum by the
    length of a step, ``|d · voxel_cm| / |d[axis]|``.
    """
    beam, grid = parts(layout)
    view = poses.frames(beam.vectors(), beam.rows, beam.bins)
    per_mm = np.array([-0.1, -0.1, 0.1]) / voxel_cm(layout)
    vectors = np.stack([view.source - grid.center_mm, view.normal, view.across, view.down], axis=1)[..., ::-1] * per_mm
    vectors[:, SOURCE] += (np.array(grid.shape) - 1) / 2
    pitch = np.linalg.norm(view.across, axis=1) / np.linalg.norm(view.normal, axis=1) * (beam.detector == "arc")
    return np.concatenate([vectors, np.stack([view.foot_bin, view.foot_row, pitch], axis=1)[:, None]], axis=1)


@functools.lru_cache(maxsize=32)
def voxel_frames(layout: Layout) -> np.ndarray:
    """``(views, 4, 4)`` float64: a ``(3, 4)`` matrix, and below it ``(foot_bin, foot_row, pitch, 0)``.

    With ``depth, u, v = matrix @ (slice, row, column, 1)``, a voxel lands on bin ``foot_bin + u / depth`` and row
    ``foot_row + v / depth``. FDK interpolates bilinearly there, and divides by ``depth²``; at the detector ``depth`` is
    1. On an arc the bin is ``foot_bin + atan(u · pitch / depth) / pitch``, and elsewhere ``hypot(u · pitch, depth)``
    takes the place of ``depth``.
    """
    rays = ray_frames(layout)
    table = np.zeros((len(rays), 4, 4))
    table[:, :3, :3] = inverse = np.linalg.inv(rays[:, NORMAL:FOOT].transpose(0, 2, 1))
    table[:, :3, 3] = -(inverse * rays[:, SOURCE, None]).sum(-1)
    table[:, 3, :3] = rays[:, FOOT]
    return table


def voxel_cm(layout: Layout) -> tuple[float, float, float]:
    """A voxel's sides along the volume's three axes."""
    grid = parts(layout)[1]
    return grid.slice_mm / 10, grid.pixel_mm / 10, grid.pixel_mm / 10


def parts(layout: Layout) -> tuple[ConeBeam, VolumeGrid]:
    return cast(ConeBeam, layout.beam), cast(VolumeGrid, layout.grid)
