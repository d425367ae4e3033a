"""The Triton back end for cone beams: lays tensors out for the kernels, and launches them."""

import math
from typing import Any

import torch
from torch import Tensor

from torchmar.geometry import Layout
from torchmar.projection.backends.cone_tables import parts
from torchmar.projection.backends.gpu.cone import kernels, tables
from torchmar.projection.backends.gpu.shared import launch, upload
from torchmar.projection.backends.tables import device_table

_TALL, _WIDE = 16, 8  # one program's rows and bins, or slices and columns; its four warps have a thread for each


def project(volumes: Tensor, layout: Layout, views: slice) -> Tensor:
    return _to_projections(kernels.project, volumes, layout, views)


def project_adjoint(projections: Tensor, layout: Layout, views: slice) -> Tensor:
    more = [_fans(layout, projections.device, projections.dtype), _counts(layout, projections.device)]
    return _to_volumes(kernels.project_adjoint, projections, more, layout, views, all_views=layout.beam.views)


def backproject(projections: Tensor, layout: Layout, views: slice) -> Tensor:
    return _to_volumes(kernels.backproject, projections, [], layout, views)


def backproject_adjoint(volumes: Tensor, layout: Layout, views: slice) -> Tensor:
    return _to_projections(kernels.backproject_adjoint, volumes, layout, views, CURVED=_is_curved(layout))


def _to_projections(kernel: Any, volumes: Tensor, layout: Layout, views: slice, **more: Any) -> Tensor:
    count, (_, rows, bins) = len(range(layout.beam.views)[views]), layout.beam.shape
    out, where = volumes.new_empty(len(volumes), count, rows, bins), (layout, volumes.device, volumes.dtype)
    programs, constants = count * math.ceil(rows / _TALL) * math.ceil(bins / _WIDE), {"TALL": _TALL, "WIDE": _WIDE}
    read = [_frames(*where), _fans(*where)]
    return launch(kernel, programs, volumes.movedim(1, -1), read, out, layout, views, **constants, **more)


def _to_volumes(
    kernel: Any, projections: Tensor, others: list[Tensor], layout: Layout, views: slice, **more: Any
) -> Tensor:
    slices, height, width = layout.grid.shape
    out = projections.new_empty(len(projections), slices, height, width)
    programs = height * math.ceil(slices / _TALL) * math.ceil(width / _WIDE)
    read = [_frames(layout, projections.device, projections.dtype), *others]
    constants = {"CURVED": _is_curved(layout), "TALL": _TALL, "WIDE": _WIDE}
    return launch(kernel, programs, projections.mT, read, out, layout, views, **constants, **more)


def _is_curved(layout: Layout) -> bool:
    return parts(layout)[0].detector == "arc"


@device_table
def _frames(layout: Layout, device: torch.device, dtype: torch.dtype) -> Tensor:
    return upload(tables.frames(layout), device, dtype)


@device_table
def _fans(layout: Layout, device: torch.device, dtype: torch.dtype) -> Tensor:
    return upload(tables.fans(layout), device, dtype)


@device_table
def _counts(layout: Layout, device: torch.device) -> Tensor:
    return upload(tables.rays_per_voxel(layout), device, torch.int32)
