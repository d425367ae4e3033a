"""The plain-torch back end for cone beams: the formulas of ``cone_tables``, in blocks, so that memory is bounded."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmar.geometry import Layout
from torchmar.projection.backends.cone_tables import LEAD, parts, ray_frames, voxel_cm, voxel_frames
from torchmar.projection.backends.tables import device_table

_SAMPLES_AT_ONCE = 1 << 20  # bounds the temporary tensors, which have a few numbers for each

# A part of a sparse matrix: which rows, then the columns and the weights of some entries in each.
_Block = tuple[slice, Tensor, Tensor]


def project(volumes: Tensor, layout: Layout, views: slice) -> Tensor:
    return _multiply(_ray_blocks(layout, views, volumes), pad(volumes, (1, 1) * 3), _shape(layout, views))


def project_adjoint(projections: Tensor, layout: Layout, views: slice) -> Tensor:
    padded = tuple(side + 2 for side in layout.grid.shape)
    return _multiply_transposed(_ray_blocks(layout, views, projections), projections, padded)[:, 1:-1, 1:-1, 1:-1]


def backproject(projections: Tensor, layout: Layout, views: slice) -> Tensor:
    return _multiply(_voxel_blocks(layout, views, projections), pad(projections, (1, 1) * 2), layout.grid.shape)


def backproject_adjoint(volumes: Tensor, layout: Layout, views: slice) -> Tensor:
    count, rows, bins = _shape(layout, views)
    return _multiply_transposed(_voxel_blocks(layout, views, volumes), volumes, (count, rows + 2, bins + 2))[
        ..., 1:-1, 1:-1
    ]


def _shape(layout: Layout, views: slice) -> tuple[int, ...]:
    return len(range(layout.beam.views)[views]), *layout.beam.shape[1:]


def _multiply(blocks: Iterator[_Block], items: Tensor, shape: tuple[int, ...]) -> Tensor:
    vectors, result = items.flatten(1), items.new_zeros(len(items), math.prod(shape))
    for rows, index, weights in blocks:
        result[:, rows] += (vectors[:, index] * weights).sum(-1)
    return result.unflatten(1, shape)


def _multiply_transposed(blocks: Iterator[_Block], items: Tensor, shape: tuple[int, ...]) -> Tensor:
    vectors, result = items.flatten(1), items.new_zeros(len(items), math.prod(shape))
    for rows, index, weights in blocks:
        result.index_add_(1, index.flatten(), (vectors[:, rows, None] * weights).flatten(1))
    return result.unflatten(1, shape)


def _indices(shape: tuple[int, ...], samples_each: int, device: torch.device) -> Iterator[tuple[slice, list[Tensor]]]:
    """Runs of a flattened 3-D array, each with its elements' indices along the three axes."""
    size, step = math.prod(shape), max(1, _SAMPLES_AT_ONCE // samples_each)
    for start in range(0, size, step):
        flat = torch.arange(start, min(start + step, size), device=device)
        yield slice(start, start + step), [flat // (shape[1] * shape[2]), flat // shape[2] % shape[1], flat % shape[2]]


def _neighbours(position: Tensor, side: Tensor | int, stride: Tensor | int) -> list[tuple[Tensor, Tensor]]:
    """The offsets and the weights of linear interpolation along an axis that is padded by one at each end."""
    position = (position + 1).clamp(min=0).clamp(max=side + 1)
    whole = position.floor().clamp(max=side)
    offset, fraction = whole.long() * stride, position - whole
    return [(offset, 1 - fraction), (offset + stride, fraction)]


def _ray_blocks(layout: Layout, views: slice, like: Tensor) -> Iterator[_Block]:
    frames, (slices, height, width) = _rays(layout, like.device, like.dtype)[views], layout.grid.shape
    steps, three = (torch.arange(count, device=like.device) for count in (max(slices, height, width), 3))
    for run, (view, row, bin_) in _indices(_shape(layout, views), len(steps) * len(like), like.device):
        source, normal, across, down, foot = frames[view].unbind(1)
        u, v, pitch = bin_[:, None] - foot[:, :1], row[:, None] - foot[:, 1:2], foot[:, 2:]
        if parts(layout)[0].detector == "arc":
            normal, u = normal * (u * pitch).cos(), (u * pitch).sin() / pitch
        direction = normal + u * across + v * down
        z, y, x = direction.abs().unbind(1)
        order = (torch.where(z > LEAD * y.maximum(x), 0, 1 + (x > LEAD * y))[:, None] + three) % 3
        length = sum((each * side) ** 2 for each, side in zip((z, y, x), voxel_cm(layout), strict=True)) ** 0.5

        # From here on the axis of the steps comes first.
        source, direction = source.gather(1, order)[..., None], direction.gather(1, order)[..., None]
        side = _choose(order, slices, height, width)[..., None]
        stride = _choose(order, (height + 2) * (width + 2), width + 2, 1)[..., None]
        inside, along = steps < side[:, 0], (steps - source[:, 0]) / direction[:, 0]
        plane, weight = (steps + 1) * stride[:, 0] * inside, inside * (length[:, None] / direction[:, 0].abs())
        one, other = (_neighbours(source[:, n] + along * direction[:, n], side[:, n], stride[:, n]) for n in (1, 2))
        yield from ((run, plane + i + j, weight * a * b) for i, a in one for j, b in other)


def _choose(axis: Tensor, *numbers: int) -> Tensor:
    return torch.where(axis == 0, numbers[0], torch.where(axis == 1, numbers[1], numbers[2]))


def _voxel_blocks(layout: Layout, views: slice, like: Tensor) -> Iterator[_Block]:
    frames, (_, rows, bins) = _voxels(layout, like.device, like.dtype)[views], layout.beam.shape
    (foot_bin, foot_row, pitch, _), matrix = frames[:, 3].unbind(1), frames[:, :3].permute(2, 1, 0)[:, :, None]
    view = torch.arange(len(frames), device=like.device) * ((rows + 2) * (bins + 2))
    for run, (z, y, x) in _indices(layout.grid.shape, 3 * len(frames) * len(like), like.device):
        depth, u, v = matrix[0] * z[:, None] + matrix[1] * y[:, None] + matrix[2] * x[:, None] + matrix[3]
        if parts(layout)[0].detector == "arc":
            u, depth = (u * pitch).atan2(depth) / pitch, (u * pitch).hypot(depth)
        else:
            u = u / depth
        one, other = _neighbours(foot_row + v / depth, rows, bins + 2), _neighbours(foot_bin + u, bins, 1)
        yield from ((run, view + i + j, a * b / depth**2) for i, a in one for j, b in other)


@device_table
def _rays(layout: Layout, device: torch.device, dtype: torch.dtype) -> Tensor:
    return torch.from_numpy(ray_frames(layout)).to(dtype).to(device)


@device_table
def _voxels(layout: Layout, device: torch.device, dtype: torch.dtype) -> Tensor:
    return torch.from_numpy(voxel_frames(layout)).to(dtype).to(device)
