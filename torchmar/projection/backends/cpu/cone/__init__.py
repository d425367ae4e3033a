"""The Numba back end for cone beams: vector kernels for float32 with AVX2 or AVX-512, plain ones otherwise."""

import math

import numpy as np
import torch
from torch import Tensor

from torchmar.geometry import Layout
from torchmar.projection.backends.cone_tables import parts, ray_frames, voxel_cm, voxel_frames
from torchmar.projection.backends.cpu.cone import plain, tiles
from torchmar.projection.backends.cpu.cone.windows import Windows, windows
from torchmar.support.lanes import CAN_LOOK_UP

_PIXELS_AT_ONCE = 1 << 23  # of the views that are held as lines; or a quarter of the volume, if that is more


def project(volumes: Tensor, layout: Layout, views: slice) -> Tensor:
    rays, fast = np.ascontiguousarray(ray_frames(layout)[views]), _windows(volumes, layout, joseph=True)
    out = _zeros(volumes, len(rays), *layout.beam.shape[1:])
    for volume, projections in zip(volumes.numpy(), out, strict=True):
        if fast:
            _to_views(volume, layout, _some(fast, views), True, projections)
        if (not fast or fast.steep) and (box := _occupied(volume)):
            corner = tuple(each.start - plain.BORDER for each in box)
            plain.project(np.pad(volume[box], plain.BORDER), corner, rays, voxel_cm(layout), bool(fast), projections)
    return torch.from_numpy(out)


def project_adjoint(projections: Tensor, layout: Layout, views: slice) -> Tensor:
    rays, fast = np.ascontiguousarray(ray_frames(layout)[views]), _windows(projections, layout, joseph=True)
    out = _zeros(projections, *layout.grid.shape)
    for values, volume in zip(projections.numpy(), out, strict=True):
        if fast:
            _to_volume(values, layout, _some(fast, views), True, False, volume)
        if not fast or fast.steep:
            plain.project_adjoint(values, rays, voxel_cm(layout), bool(fast), volume)
    return torch.from_numpy(out)


def backproject(projections: Tensor, layout: Layout, views: slice, total: Tensor | None = None) -> Tensor:
    """With ``total``, it adds to those volumes in place."""
    voxels, fast = np.ascontiguousarray(voxel_frames(layout)[views]), _windows(projections, layout, joseph=False)
    out = _zeros(projections, *layout.grid.shape) if total is None else total.numpy()
    for values, volume in zip(projections.numpy(), out, strict=True):
        if fast:
            _to_volume(values, layout, _some(fast, views), False, total is not None, volume)
        else:
            plain.backproject(np.pad(values, ((0, 0), (1, 1), (1, 1))), voxels, volume, True)
    return torch.from_numpy(out)


def backproject_adjoint(volumes: Tensor, layout: Layout, views: slice) -> Tensor:
    voxels, fast = np.ascontiguousarray(voxel_frames(layout)[views]), _windows(volumes, layout, joseph=False)
    out = _zeros(volumes, len(voxels), *(side + (0 if fast else 2) for side in layout.beam.shape[1:]))
    for volume, projections in zip(volumes.numpy(), out, strict=True):
        if fast:
            _to_views(volume, layout, _some(fast, views), False, projections)
        else:
            plain.backproject(projections, voxels, volume, False)
    return torch.from_numpy(out if fast else out[..., 1:-1, 1:-1])


def _zeros(items: Tensor, *shape: int) -> np.ndarray:
    """NumPy asks for huge pages, which makes a fresh volume several times as quick to fill as torch's."""
    return np.zeros((len(items), *shape), items.numpy().dtype)


def _occupied(volume: np.ndarray) -> tuple[slice, ...]:
    """The box round all that is not zero, or ``()``."""
    filled = volume != 0
    places = [np.flatnonzero(filled.any(others)) for others in ((1, 2), (0, 2), (0, 1))]
    return tuple(slice(int(each[0]), int(each[-1]) + 1) for each in places if len(each))


def _windows(tensor: Tensor, layout: Layout, *, joseph: bool) -> Windows | None:
    """What the vector kernels need, if they can serve. On a leaning arc, a line of voxels lands on a curve."""
    found = windows(layout) if CAN_LOOK_UP and tensor.dtype == torch.float32 else None
    return found if found and (joseph or found.upright or parts(layout)[0].detector == "flat") else None


def _some(every: Windows, views: slice) -> Windows:
    rays, voxels, places = (np.ascontiguousarray(table[views]) for table in every[:3])
    return every._replace(rays=rays, voxels=voxels, places=places)


def _views_at_once(volume: np.ndarray, chosen: Windows) -> int:
    return max(max(_PIXELS_AT_ONCE, volume.size // 4) // math.prod(chosen.shape), 1)


def _to_views(volume: np.ndarray, layout: Layout, chosen: Windows, joseph: bool, out: np.ndarray) -> None:
    threads = torch.get_num_threads()
    groups = min(threads * math.ceil(len(out) / max(_views_at_once(volume, chosen), threads)), len(out))
    tiles.to_views(volume, chosen, groups, joseph, voxel_cm(layout), out)


def _to_volume(values: np.ndarray, layout: Layout, chosen: Windows, joseph: bool, adding: bool, out: np.ndarray) -> None:
    step, threads = _views_at_once(out, chosen), torch.get_num_threads()
    for at in range(0, len(values), step):
        some = slice(at, at + step)
        tiles.to_volume(values[some], _some(chosen, some), threads, joseph, voxel_cm(layout), adding or at > 0, out)
