"""The Numba back end for cone beams."""

import numpy as np
from torch import Tensor
from torch.nn.functional import pad

from torchmar.geometry import Layout
from torchmar.projection.backends.cone_tables import ray_frames, voxel_cm, voxel_frames
from torchmar.projection.backends.cpu.cone import plain


def project(volumes: Tensor, layout: Layout, views: slice) -> Tensor:
    rays = np.ascontiguousarray(ray_frames(layout)[views])
    out = volumes.new_zeros(len(volumes), len(rays), *layout.beam.shape[1:])
    for volume, projections in zip(volumes.numpy(), out.numpy(), strict=True):
        plain.project(np.pad(volume, 2), (-2, -2, -2), rays, voxel_cm(layout), False, projections)
    return out


def project_adjoint(projections: Tensor, layout: Layout, views: slice) -> Tensor:
    rays = np.ascontiguousarray(ray_frames(layout)[views])
    out = projections.new_zeros(len(projections), *layout.grid.shape)
    for values, volume in zip(projections.numpy(), out.numpy(), strict=True):
        plain.project_adjoint(values, rays, voxel_cm(layout), False, volume)
    return out


def backproject(projections: Tensor, layout: Layout, views: slice, total: Tensor | None = None) -> Tensor:
    voxels = np.ascontiguousarray(voxel_frames(layout)[views])
    out = projections.new_zeros(len(projections), *layout.grid.shape) if total is None else total
    for values, volume in zip(projections, out.numpy(), strict=True):
        plain.backproject(pad(values, (1, 1, 1, 1)).numpy(), voxels, volume, True)
    return out


def backproject_adjoint(volumes: Tensor, layout: Layout, views: slice) -> Tensor:
    voxels, (_, rows, bins) = np.ascontiguousarray(voxel_frames(layout)[views]), layout.beam.shape
    out = volumes.new_zeros(len(volumes), len(voxels), rows + 2, bins + 2)
    for volume, padded in zip(volumes.numpy(), out.numpy(), strict=True):
        plain.backproject(padded, voxels, volume, False)
    return out[..., 1:-1, 1:-1]
