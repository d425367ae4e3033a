"""What the cone kernels read, made on the host from ``cone_tables``. Vectors are along (slice, row, column)."""

import itertools

import numpy as np

from torchmar.geometry import Layout
from torchmar.projection.backends.cone_tables import (
    ACROSS,
    DOWN,
    FOOT,
    NORMAL,
    SOURCE,
    ray_frames,
    voxel_cm,
    voxel_frames,
)
from torchmar.projection.backends.gpu.bounds import BLOCK

# Where things are in a row of `frames`, after the twelve numbers of the matrix.
AT_FOOT_BIN, AT_FOOT_ROW, AT_PITCH, AT_INVERSE_PITCH, AT_SOURCE, AT_DOWN, AT_VOXEL, FRAME = (
    12,
    13,
    14,
    15,
    16,
    19,
    22,
    24,
)
FAN = 8
_MARGIN = 1e-6  # pixels


def frames(layout: Layout) -> np.ndarray:
    """``(views, FRAME)``: ``voxel_frames`` with 1 / pitch last, ``source``, ``down``, and a slice and a pixel in cm."""
    rays, table = ray_frames(layout), voxel_frames(layout).reshape(-1, 16).copy()
    np.divide(1, table[:, AT_PITCH], out=table[:, AT_INVERSE_PITCH], where=table[:, AT_PITCH] != 0)
    return np.hstack([table, rays[:, SOURCE], rays[:, DOWN], np.tile(voxel_cm(layout)[:2], (len(rays), 1))])


def fans(layout: Layout) -> np.ndarray:
    """``(views, bins, FAN)``: each bin's ray in the foot's row, and its derivative by the bin, both padded to four."""
    rays = ray_frames(layout)[:, None]
    normal, across, pitch = rays[:, :, NORMAL], rays[:, :, ACROSS], rays[:, :, FOOT, 2:]
    u = np.arange(layout.beam.bins)[:, None] - rays[:, :, FOOT, :1]
    cos, sine_over_pitch = np.cos(u * pitch), u * np.sinc(u * pitch / np.pi)
    level, tangent = cos * normal + sine_over_pitch * across, cos * across - pitch**2 * sine_over_pitch * normal
    return np.concatenate([level, 0 * u, tangent, 0 * u], axis=-1)


def rays_per_voxel(layout: Layout) -> np.ndarray:
    """``(blocks down, blocks across, views, 2)``: a voxel's rays are among so many bins and rows around its landing.

    A block is ``BLOCK``² voxels in all slices. A ray that touches a voxel crosses the plane of its step at an offset δ
    of under one voxel along both other axes. With r = u / depth, that changes r by (∇u − r ∇depth) · δ / (depth +
    ∇depth · δ), and v / depth likewise. Over a block, r and depth are greatest and least at corners.
    """
    (slices, height, width), table, steep = layout.grid.shape, voxel_frames(layout), _may_step_along_z(layout)
    gradients, pitch = table[:, :3, :3], table[:, 3, 2]
    lefts, counts = np.arange(0, width, BLOCK), []
    for top in range(0, height, BLOCK):
        ends = (0, slices - 1), (top, min(top + BLOCK, height) - 1), (lefts, np.minimum(lefts + BLOCK, width) - 1)
        corners = np.array([np.broadcast_arrays(*corner, 1.0) for corner in itertools.product(*ends)])
        landed = np.einsum("vij,cjb->cbvi", table[:, :3], corners)
        depth, ratios = landed[..., 0], landed[..., 1:] / landed[..., :1]
        z, y, x = np.moveaxis(abs(gradients[:, 1:] - ratios[..., None] * gradients[:, :1]), -1, 0)
        change = np.maximum(z + np.maximum(y, x), steep[:, None] * (y + x)).max(0)
        reach = change / np.maximum(depth.min(0) - abs(gradients[:, 0]).sum(-1), 1e-12)[..., None]

        # On an arc the bin is an arctangent, and the row is v / depth times the cosine of that angle.
        nearest = np.maximum(np.maximum(ratios.min(0), -ratios.max(0)) - reach, 0)[..., 0] * pitch
        farthest = abs(ratios).max(0) + reach
        reach[..., 0] /= 1 + nearest**2
        reach[..., 1] += farthest[..., 1] * np.minimum(farthest[..., 0] * pitch, 1) * reach[..., 0] * pitch
        counts.append(np.minimum(np.ceil(2 * reach + _MARGIN), layout.beam.shape[:0:-1]).astype(np.int32))
    return np.stack(counts)


def _may_step_along_z(layout: Layout) -> np.ndarray:
    """For each view. A bin's rays are steepest, and least far along x and y, within the bounds set by its end rows."""
    rays = ray_frames(layout)
    middle = (layout.beam.shape[1] - 1) / 2
    central = fans(layout)[..., :3] + ((middle - rays[:, FOOT, 1:2]) * rays[:, DOWN])[:, None]
    spread = middle * abs(rays[:, None, DOWN])
    return ((abs(central) + spread)[..., 0] >= (abs(central) - spread)[..., 1:].max(-1)).any(1)
