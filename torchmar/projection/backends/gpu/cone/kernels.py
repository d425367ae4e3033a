"""The four maps of ``cone_tables`` as Triton kernels. They gather, as those for slices do.

Volumes are read as ``(groups, H, W, slices, CHANNELS)`` and projections as ``(groups, views, bins, rows, CHANNELS)``.
Neighbouring threads differ in z, and so read neighbouring addresses from whichever side the source shines. Offsets are
64 bits wide, but for those within one view.
"""

import triton
import triton.language as tl

from torchmar.projection.backends.gpu.cone import tables
from torchmar.projection.backends.gpu.cone.rays import (
    direction,
    land,
    lines_near,
    ordered,
    own,
    restored,
    source,
    spreads,
    vector,
)
from torchmar.projection.backends.gpu.shared import kernel, read, write

_FRAME = tl.constexpr(tables.FRAME)
_FAN = tl.constexpr(tables.FAN)
_BLOCK = tl.constexpr(tables.BLOCK)


@triton.jit
def _hat(offset: tl.tensor) -> tl.tensor:
    return tl.maximum(1 - tl.abs(offset), 0.0)


@triton.jit
def _floor(position: tl.tensor, least: tl.constexpr, most: tl.tensor) -> tl.tensor:
    return tl.floor(tl.minimum(tl.maximum(position, least), most.to(position.dtype))).to(tl.int32)


@triton.jit
def _bilinear(
    plane: tl.tensor, origin: tl.tensor, one: tl.tensor, other: tl.tensor, side_one: tl.tensor, side_other: tl.tensor,
    stride_one: tl.tensor, stride_other: tl.tensor, wanted: tl.tensor, CHANNELS: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """A plane's value at a point. It fades to zero within one step of the edges."""
    i, j = _floor(one, -2.0, side_one), _floor(other, -2.0, side_other)
    at = origin + i * stride_one + j * stride_other
    low, high = wanted & (i >= 0) & (i < side_one), wanted & (i >= -1) & (i + 1 < side_one)
    before, after = (j >= 0) & (j < side_other), (j >= -1) & (j + 1 < side_other)
    a, b = read(plane, at, low & before, CHANNELS), read(plane, at + stride_other, low & after, CHANNELS)
    at += stride_one
    c, d = read(plane, at, high & before, CHANNELS), read(plane, at + stride_other, high & after, CHANNELS)
    past_i, past_j = (one - i.to(one.dtype))[:, None], (other - j.to(one.dtype))[:, None]
    a, c = a + (b - a) * past_j, c + (d - c) * past_j
    return a + (c - a) * past_i


@triton.jit
def _walk(frame: tl.tensor, fan: tl.tensor, row: tl.tensor) -> tuple:
    """A ray's axis, its vector's part along that, its two slopes, a step's length, and the source in that order."""
    z, y, x = vector(fan)
    z, y, x, axis, length = direction(frame, z, y, x, row)
    along, one, other = ordered(axis, z, y, x)
    z, y, x = source(frame)
    from_line, from_one, from_other = ordered(axis, z, y, x)
    return axis, along, one / along, other / along, length / tl.abs(along), from_line, from_one, from_other


@triton.jit
def _tile_lines(first: tl.tensor, stop: tl.tensor, first_too: tl.tensor, stop_too: tl.tensor) -> tuple:
    """The lines in which any of a tile's rays is within both of its ranges."""
    first, stop = tl.maximum(first, first_too), tl.minimum(stop, stop_too)
    return tl.min(tl.where(first < stop, first, 1 << 30)), tl.max(tl.where(first < stop, stop, 0))


@kernel
def project(
    volumes: tl.tensor, frames: tl.tensor, fans: tl.tensor, out: tl.tensor, items: tl.tensor, first_view: tl.tensor,
    view_step: tl.tensor, views: tl.tensor, rows: tl.tensor, bins: tl.tensor, slices: tl.tensor, height: tl.tensor,
    width: tl.tensor, CHANNELS: tl.constexpr, TALL: tl.constexpr, WIDE: tl.constexpr,
) -> None:  # fmt: skip
    """Joseph's sum along each ray."""
    group, slot, row, bin_, wanted = own(rows, views, bins, TALL, WIDE)
    view = first_view + slot * view_step
    frame, fan = frames + view * _FRAME, fans + (view * bins + bin_).to(tl.int64) * _FAN
    axis, _along, slope_one, slope_other, step, from_line, from_one, from_other = _walk(frame, fan, row)
    lines, side_one, side_other = ordered(axis, slices, height, width)
    stride, stride_one, stride_other = ordered(axis, 1, slices.to(tl.int64) * width, slices.to(tl.int64))
    first, stop = lines_near(from_one - from_line * slope_one, slope_one, side_one, 1.0, lines)
    first_too, stop_too = lines_near(from_other - from_line * slope_other, slope_other, side_other, 1.0, lines)
    first, stop = _tile_lines(first, stop, first_too, stop_too)
    volume, total = (
        volumes + group * slices * height * width * CHANNELS,
        tl.full((TALL * WIDE, CHANNELS), 0, step.dtype),
    )
    for line in range(first, stop):
        one, other = from_one + (line - from_line) * slope_one, from_other + (line - from_line) * slope_other
        total += _bilinear(
            volume, line * stride, one, other, side_one, side_other, stride_one, stride_other, line < lines, CHANNELS
        )
    size, position = views.to(tl.int64) * rows * bins, (slot.to(tl.int64) * rows + row) * bins + bin_
    write(out, group, items, size, position, wanted, total * step[:, None], CHANNELS)


@kernel
def project_adjoint(
    values: tl.tensor, frames: tl.tensor, fans: tl.tensor, counts: tl.tensor, out: tl.tensor, items: tl.tensor,
    first_view: tl.tensor, view_step: tl.tensor, views: tl.tensor, rows: tl.tensor, bins: tl.tensor, slices: tl.tensor,
    height: tl.tensor, width: tl.tensor, all_views: tl.tensor, CHANNELS: tl.constexpr, CURVED: tl.constexpr,
    TALL: tl.constexpr, WIDE: tl.constexpr,
) -> None:  # fmt: skip
    """The transpose of :func:`project`. A voxel takes from the rays around its landing, by how near they pass it.

    ``counts`` is :func:`.tables.rays_per_voxel`.
    """
    group, row, slice_, column, wanted = own(slices, height, width, TALL, WIDE)
    left = tl.program_id(0) // ((slices + TALL - 1) // TALL) % ((width + WIDE - 1) // WIDE) * WIDE
    block = (row // _BLOCK * ((width + _BLOCK - 1) // _BLOCK) + left // _BLOCK).to(tl.int64)
    total = tl.full((TALL * WIDE, CHANNELS), 0, out.dtype.element_ty)
    for slot in range(views):
        view = first_view + slot * view_step
        frame, count = frames + view * _FRAME, counts + (block * all_views + view) * 2
        at_row, at_bin, _weight = land(frame, slice_, row, column, CURVED)
        bin_taps, row_taps = tl.load(count), tl.load(count + 1)
        first_bin = _floor(at_bin + 1 - 0.5 * bin_taps.to(at_bin.dtype), 0.0, bins - bin_taps)  # all on the detector
        first_row = _floor(at_row + 1 - 0.5 * row_taps.to(at_row.dtype), 0.0, rows - row_taps)
        from_z, from_y, from_x = source(frame)
        to_z, to_y, to_x = slice_ - from_z, row - from_y, column - from_x
        view_values = values + (group * views + slot) * rows * bins * CHANNELS
        for bin_tap in range(bin_taps):
            bin_ = first_bin + bin_tap
            bin_z, bin_y, bin_x = vector(fans + (view * bins + bin_).to(tl.int64) * _FAN)
            for row_tap in range(row_taps):
                z, y, x, axis, length = direction(frame, bin_z, bin_y, bin_x, first_row + row_tap)
                along, one, other = ordered(axis, z, y, x)
                to_line, to_one, to_other = ordered(axis, to_z, to_y, to_x)
                inverse = 1 / along
                weight = _hat(to_line * inverse * one - to_one) * _hat(to_line * inverse * other - to_other)
                value = read(view_values, bin_ * rows + first_row + row_tap, weight > 0, CHANNELS)
                total += (weight * length * tl.abs(inverse))[:, None] * value
    size, position = slices.to(tl.int64) * height * width, (slice_.to(tl.int64) * height + row) * width + column
    write(out, group, items, size, position, wanted, total, CHANNELS)


@kernel
def backproject(
    values: tl.tensor, frames: tl.tensor, out: tl.tensor, items: tl.tensor, first_view: tl.tensor, view_step: tl.tensor,
    views: tl.tensor, rows: tl.tensor, bins: tl.tensor, slices: tl.tensor, height: tl.tensor, width: tl.tensor,
    CHANNELS: tl.constexpr, CURVED: tl.constexpr, TALL: tl.constexpr, WIDE: tl.constexpr,
) -> None:  # fmt: skip
    """FDK's sum over views of the interpolated pixel over depth²."""
    group, row, slice_, column, wanted = own(slices, height, width, TALL, WIDE)
    total = tl.full((TALL * WIDE, CHANNELS), 0, out.dtype.element_ty)
    for slot in range(views):
        at_row, at_bin, weight = land(frames + (first_view + slot * view_step) * _FRAME, slice_, row, column, CURVED)
        view_values = values + (group * views + slot) * rows * bins * CHANNELS
        total += _bilinear(view_values, 0, at_bin, at_row, bins, rows, rows, 1, wanted, CHANNELS) * weight[:, None]
    size, position = slices.to(tl.int64) * height * width, (slice_.to(tl.int64) * height + row) * width + column
    write(out, group, items, size, position, wanted, total, CHANNELS)


@triton.jit
def _taps(at_first: tl.tensor, at_stop: tl.tensor, share: tl.tensor, most: tl.tensor) -> tl.tensor:
    return tl.ceil(tl.minimum(2 * (at_first * (1 - share) + at_stop * share), most.to(share.dtype))).to(tl.int32)


@kernel
def backproject_adjoint(
    volumes: tl.tensor, frames: tl.tensor, fans: tl.tensor, out: tl.tensor, items: tl.tensor, first_view: tl.tensor,
    view_step: tl.tensor, views: tl.tensor, rows: tl.tensor, bins: tl.tensor, slices: tl.tensor, height: tl.tensor,
    width: tl.tensor, CHANNELS: tl.constexpr, CURVED: tl.constexpr, TALL: tl.constexpr, WIDE: tl.constexpr,
) -> None:  # fmt: skip
    """The transpose of :func:`backproject`. A pixel takes from the voxels between the rays of its neighbours.

    Those lie within a reach of its own ray that is convex in the line. So is the greatest reach in a tile, which
    therefore stays under its chord, and that sets the count of taps.
    """
    group, slot, row, bin_, wanted = own(rows, views, bins, TALL, WIDE)
    view = first_view + slot * view_step
    frame, fan = frames + view * _FRAME, fans + (view * bins + bin_).to(tl.int64) * _FAN
    axis, along, slope_one, slope_other, _step, from_line, from_one, from_other = _walk(frame, fan, row)
    lines, side_one, side_other = ordered(axis, slices, height, width)
    spread_one, spread_other = spreads(frame, fan, axis, along, slope_one, slope_other)
    far = tl.maximum(tl.abs(from_line), tl.abs(lines - from_line))
    start_one, start_other = from_one - from_line * slope_one, from_other - from_line * slope_other
    first, stop = lines_near(start_one, slope_one, side_one, far * spread_one, lines)
    first_too, stop_too = lines_near(start_other, slope_other, side_other, far * spread_other, lines)
    first, stop = _tile_lines(first, stop, first_too, stop_too)
    to_first, to_stop = tl.abs(first - from_line), tl.abs(stop - from_line)
    one_first, one_stop = tl.max(to_first * spread_one), tl.max(to_stop * spread_one)
    other_first, other_stop = tl.max(to_first * spread_other), tl.max(to_stop * spread_other)
    most_one, most_other, per_line = tl.max(side_one), tl.max(side_other), 1 / tl.maximum(stop - first, 1).to(far.dtype)
    volume, total = volumes + group * slices * height * width * CHANNELS, tl.full((TALL * WIDE, CHANNELS), 0, far.dtype)
    for line in range(first, stop):
        away, share = line - from_line, (line - first) * per_line
        first_one = _floor(from_one + away * slope_one - tl.abs(away) * spread_one, -1.0, side_one) + 1
        first_other = _floor(from_other + away * slope_other - tl.abs(away) * spread_other, -1.0, side_other) + 1
        other_taps = _taps(other_first, other_stop, share, most_other)
        for one_tap in range(_taps(one_first, one_stop, share, most_one)):
            one = first_one + one_tap
            for other_tap in range(other_taps):
                other = first_other + other_tap
                inside = (line < lines) & (one < side_one) & (other < side_other)
                z, y, x = restored(
                    axis, tl.where(inside, line, 0), tl.where(inside, one, 0), tl.where(inside, other, 0)
                )
                at_row, at_bin, weight = land(frame, z, y, x, CURVED)
                weight *= _hat(at_row - row) * _hat(at_bin - bin_)
                position = (y * width + x).to(tl.int64) * slices + z
                total += weight[:, None] * read(volume, position, inside & (weight > 0), CHANNELS)
    size, position = views.to(tl.int64) * rows * bins, (slot.to(tl.int64) * rows + row) * bins + bin_
    write(out, group, items, size, position, wanted, total, CHANNELS)
