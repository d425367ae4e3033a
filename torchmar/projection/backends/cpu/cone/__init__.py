"""The Numba back end for cone beams: vector kernels for float32 with AVX2 or AVX-512, plain ones otherwise."""

import numpy as np
import torch
from torch import Tensor

from torchmar.geometry import Layout
from torchmar.kernels.lanes import CAN_LOOK_UP
from torchmar.projection.backends.cone_tables import parts, ray_frames, voxel_cm, voxel_frames
from torchmar.projection.backends.cpu.cone import plain, tiles
from torchmar.projection.backends.cpu.cone.windows import Windows, windows


def project(volumes: Tensor, layout: Layout, views: slice) -> Tensor:
    rays, fast = np.ascontiguousarray(ray_frames(layout)[views]), _windows(volumes, layout, joseph=True)
    out = _zeros(volumes, len(rays), *layout.beam.shape[1:])
    for volume, projections in zip(volumes.numpy(), out, strict=True):
        if fast:
            tiles.to_views(volume, fast.of(views), True, projections)
        if not fast or fast.steep:
            plain.project(volume, rays, voxel_cm(layout), bool(fast), projections)
    return torch.from_numpy(out)


def project_adjoint(projections: Tensor, layout: Layout, views: slice) -> Tensor:
    rays, fast = np.ascontiguousarray(ray_frames(layout)[views]), _windows(projections, layout, joseph=True)
    out = _zeros(projections, *layout.grid.shape)
    for values, volume in zip(projections.numpy(), out, strict=True):
        if fast:
            tiles.to_volume(values, fast.of(views), True, False, volume)
        if not fast or fast.steep:
            plain.project_adjoint(values, rays, voxel_cm(layout), bool(fast), volume)
    return torch.from_numpy(out)


def backproject(projections: Tensor, layout: Layout, views: slice, total: Tensor | None = None) -> Tensor:
    """With ``total``, it adds to those volumes in place."""
    voxels, fast = np.ascontiguousarray(voxel_frames(layout)[views]), _windows(projections, layout, joseph=False)
    out = _zeros(projections, *layout.grid.shape) if total is None else total.numpy()
    for values, volume in zip(projections.numpy(), out, strict=True):
        if fast:
            tiles.to_volume(values, fast.of(views), False, total is not None, volume)
        else:
            plain.backproject(values, voxels, volume)
    return torch.from_numpy(out)


def backproject_adjoint(volumes: Tensor, layout: Layout, views: slice) -> Tensor:
    voxels, fast = np.ascontiguousarray(voxel_frames(layout)[views]), _windows(volumes, layout, joseph=False)
    out = _zeros(volumes, len(voxels), *layout.beam.shape[1:])
    for volume, projections in zip(volumes.numpy(), out, strict=True):
        if fast:
            tiles.to_views(volume, fast.of(views), False, projections)
        else:
            plain.backproject_adjoint(volume, voxels, projections)
    return torch.from_numpy(out)


def _zeros(items: Tensor, *shape: int) -> np.ndarray:
    """NumPy asks for huge pages, which makes a fresh volume several times as quick to fill as torch's."""
    return np.zeros((len(items), *shape), items.numpy().dtype)


def _windows(tensor: Tensor, layout: Layout, *, joseph: bool) -> Windows | None:
    """What the vector kernels need, if they can serve. On a leaning arc, a line of voxels lands on a curve."""
    found = windows(layout) if CAN_LOOK_UP and tensor.dtype == torch.float32 else None
    return found if found and (joseph or found.upright or parts(layout)[0].detector == "flat") else None
