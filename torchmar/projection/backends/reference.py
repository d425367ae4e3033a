"""The plain-torch back end: slow, short, and at home on any device. It works in blocks, so memory is bounded."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmar.geometry import Layout
from torchmar.geometry.rays import FRACTION_BITS, ONE, SPAN_BITS, SPAN_MASK, detector, pixel_table, ray_table
from torchmar.projection.backends.tables import device_table

_SAMPLES_AT_ONCE = 1 << 21  # bounds the temporary tensors, which have a few numbers for each

# Rows of a sparse matrix: which rows, then for each row the indices of its left neighbours, and the weights of the
# left and the right neighbours.
_Block = tuple[slice, Tensor, Tensor, Tensor]


def project(images: Tensor, layout: Layout, views: slice) -> Tensor:
    rays = _rays(layout, images.device)[views]
    blocks, count = _ray_blocks(rays, layout, images), rays.shape[0] * rays.shape[1]
    return _multiply(blocks, padded_planes(images), count).unflatten(1, rays.shape[:2])


def project_adjoint(sinograms: Tensor, layout: Layout, views: slice) -> Tensor:
    height, width = layout.grid.size
    sizes = [height * (width + 2), width * (height + 2)]
    blocks = _ray_blocks(_rays(layout, sinograms.device)[views], layout, sinograms)
    upright, transposed = _multiply_transposed(blocks, sinograms.flatten(1), sum(sizes)).split(sizes, dim=1)
    return upright.unflatten(1, (height, -1))[..., 1:-1] + transposed.unflatten(1, (width, -1))[..., 1:-1].mT


def backproject(sinograms: Tensor, layout: Layout, views: slice) -> Tensor:
    (height, width), padded = layout.grid.size, pad(sinograms, (1, 1)).flatten(1)
    return _multiply(_pixel_blocks(layout, views, sinograms), padded, height * width).unflatten(1, (height, width))


def backproject_adjoint(images: Tensor, layout: Layout, views: slice) -> Tensor:
    shape = len(range(layout.beam.views)[views]), layout.beam.bins + 2
    padded = _multiply_transposed(_pixel_blocks(layout, views, images), images.flatten(1), shape[0] * shape[1])
    return padded.unflatten(1, shape)[..., 1:-1]


def padded_planes(images: Tensor) -> Tensor:
    """Each image and then its transpose, padded as ``geometry.rays.ray_table`` expects, in one row."""
    return torch.cat([pad(images, (1, 1)).flatten(1), pad(images.mT, (1, 1)).flatten(1)], dim=1)


def _multiply(blocks: Iterator[_Block], vectors: Tensor, size: int) -> Tensor:
    result = vectors.new_empty(len(vectors), size)  # small results kept between the blocks would fragment the heap
    for rows, index, left, right in blocks:
        result[:, rows] = (vectors[:, index] * left + vectors[:, index + 1] * right).sum(-1)
    return result


def _multiply_transposed(blocks: Iterator[_Block], vectors: Tensor, size: int) -> Tensor:
    result = vectors.new_zeros(len(vectors), size)
    for rows, index, left, right in blocks:
        result.index_add_(1, index.flatten(), (vectors[:, rows, None] * left).flatten(1))
        result.index_add_(1, index.flatten() + 1, (vectors[:, rows, None] * right).flatten(1))
    return result


def _slices(rows: int, samples_in_row: int) -> Iterator[slice]:
    step = max(1, _SAMPLES_AT_ONCE // samples_in_row)
    return (slice(row, min(row + step, rows)) for row in range(0, rows, step))


def _ray_blocks(rays: Tensor, layout: Layout, like: Tensor) -> Iterator[_Block]:
    height, width = layout.grid.size
    rays, steps = rays.reshape(-1, 3, 1), torch.arange(max(height, width), device=like.device)
    for rows in _slices(len(rays), len(steps) * len(like)):
        start, slope, span = rays[rows].unbind(1)
        inside = (steps >= span & SPAN_MASK) & (steps < (span >> SPAN_BITS) & SPAN_MASK)
        line = torch.where(span >> 2 * SPAN_BITS == 0, steps * (width + 2), height * (width + 2) + steps * (height + 2))
        position = start + slope * steps
        fraction = (position & (ONE - 1)).to(like.dtype) / ONE
        length = inside * (layout.grid.pixel_mm / 10 * (1 + (slope.to(like.dtype) / ONE) ** 2).sqrt())
        yield rows, (line + (position >> FRACTION_BITS)) * inside, length * (1 - fraction), length * fraction


def _pixel_blocks(layout: Layout, views: slice, like: Tensor) -> Iterator[_Block]:
    (height, width), bins = layout.grid.size, layout.beam.bins
    table = _pixels(layout, like.device, like.dtype)[views]
    center, pitch, curved = detector(layout)
    line = torch.arange(len(table), device=like.device) * (bins + 2)
    for rows in _slices(height * width, len(table) * len(like)):
        pixel = torch.arange(rows.start, rows.stop, device=like.device)[:, None, None]
        across, along = (table[..., 0] * (pixel % width) + table[..., 1] * (pixel // width) + table[..., 2]).unbind(-1)
        ratio, depth = (across.atan2(along), across.hypot(along)) if curved else (across / along, along)
        position = (center + 1 + ratio / pitch).clamp(0, bins + 1)
        whole = position.floor().clamp(max=bins)
        falloff = depth**2 if layout.inverse_square else depth
        yield rows, line + whole.long(), (1 + whole - position) / falloff, (position - whole) / falloff


@device_table
def _rays(layout: Layout, device: torch.device) -> Tensor:
    return torch.from_numpy(ray_table(layout)).to(device)


@device_table
def _pixels(layout: Layout, device: torch.device, dtype: torch.dtype) -> Tensor:
    return torch.from_numpy(pixel_table(layout)).to(dtype).to(device)
