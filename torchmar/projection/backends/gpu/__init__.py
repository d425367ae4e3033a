"""The Triton back end: lays tensors out for the kernels, and launches them. It never waits for the device."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmar.geometry import ImageGrid, Layout, ParallelBeam
from torchmar.geometry.rays import ONE, SPAN_BITS, detector, pixel_table, ray_table, step_lengths_cm
from torchmar.projection.backends.gpu import bounds, kernels
from torchmar.projection.backends.gpu.shared import launch, upload
from torchmar.projection.backends.reference import padded_planes
from torchmar.projection.backends.tables import device_table

_RAYS, _ROWS, _COLUMNS = 128, 8, 16  # of one program; its four warps have a thread for each ray or pixel


def project(images: Tensor, layout: Layout, views: slice) -> Tensor:
    tables = [_walks(layout, images.device), _spans(layout, images.device)]
    sums = _to_sinograms(kernels.project, images, tables, layout, views)
    return sums.mul_(_lengths(layout, images.device, images.dtype)[views])


def project_adjoint(sinograms: Tensor, layout: Layout, views: slice) -> Tensor:
    where = layout, sinograms.device, sinograms.dtype
    tables = [_walks(layout, sinograms.device), _frames(*where), _counts(layout, sinograms.device)]
    values = sinograms * _lengths(*where)[views]
    return _to_images(kernels.project_adjoint, values, tables, layout, views, all_views=layout.beam.views)


def backproject(sinograms: Tensor, layout: Layout, views: slice) -> Tensor:
    tables = [_frames(layout, sinograms.device, sinograms.dtype)]
    return _to_images(kernels.backproject, sinograms, tables, layout, views, SQUARED=layout.inverse_square)


def backproject_adjoint(images: Tensor, layout: Layout, views: slice) -> Tensor:
    where = layout, images.device, images.dtype
    tables = [_frames(*where), _ratios(*where), _wedges(*where)]
    constants = {"CURVED": detector(layout)[2], "SQUARED": layout.inverse_square}
    return _to_sinograms(kernels.backproject_adjoint, images, tables, layout, views, **constants)


def try_out(device: torch.device) -> None:
    """Launch a kernel. This raises where Triton lacks something that it needs, such as a C compiler or a newer GPU."""
    layout = Layout(ParallelBeam(views=1, bins=2, bin_mm=1.0), ImageGrid(size=(2, 2), pixel_mm=1.0))
    project(torch.zeros(1, 2, 2, dtype=torch.float32, device=device), layout, slice(None))


def _to_sinograms(
    kernel: Any, images: Tensor, tables: list[Tensor], layout: Layout, views: slice, **more: Any
) -> Tensor:
    count, bins = len(range(layout.beam.views)[views]), layout.beam.bins
    out, programs = images.new_empty(len(images), count, bins), count * math.ceil(bins / _RAYS)
    return launch(kernel, programs, padded_planes(images), tables, out, layout, views, RAYS=_RAYS, **more)


def _to_images(
    kernel: Any, sinograms: Tensor, tables: list[Tensor], layout: Layout, views: slice, **more: Any
) -> Tensor:
    height, width = layout.grid.size
    out = sinograms.new_empty(len(sinograms), height, width)
    programs = math.ceil(height / _ROWS) * math.ceil(width / _COLUMNS)
    constants = {"CURVED": detector(layout)[2], "ROWS": _ROWS, "COLUMNS": _COLUMNS} | more
    return launch(kernel, programs, sinograms.flatten(1), tables, out, layout, views, **constants)


@device_table
def _walks(layout: Layout, device: torch.device) -> Tensor:
    start, slope, span = np.moveaxis(ray_table(layout), -1, 0)
    marked = start + (span >> 2 * SPAN_BITS) * (kernels.SIDEWAYS * ONE)
    return upload(np.stack([marked, slope], axis=-1), device, torch.int64)


@device_table
def _spans(layout: Layout, device: torch.device) -> Tensor:
    return upload(ray_table(layout)[..., 2].astype(np.int32), device, torch.int32)


@device_table
def _counts(layout: Layout, device: torch.device) -> Tensor:
    return upload(bounds.rays_per_pixel(layout), device, torch.int32)


@device_table
def _lengths(layout: Layout, device: torch.device, dtype: torch.dtype) -> Tensor:
    return upload(step_lengths_cm(layout, np.float64), device, dtype)


@device_table
def _frames(layout: Layout, device: torch.device, dtype: torch.dtype) -> Tensor:
    (center, pitch, _), views = detector(layout), layout.beam.views
    table = np.hstack([pixel_table(layout).reshape(views, -1), np.tile([center, 1 / pitch], (views, 1))])
    return upload(table, device, dtype)


@device_table
def _ratios(layout: Layout, device: torch.device, dtype: torch.dtype) -> Tensor:
    return upload(bounds.ratios(layout), device, dtype)


@device_table
def _wedges(layout: Layout, device: torch.device, dtype: torch.dtype) -> Tensor:
    return upload(bounds.wedges(layout, _RAYS), device, dtype)
