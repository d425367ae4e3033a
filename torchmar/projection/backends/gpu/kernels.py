"""The four maps as Triton kernels.

Every kernel gathers: a thread owns its outputs and sums them in a fixed order, so there are no atomics and results
repeat bit for bit. Neighbouring threads take neighbouring rays or pixels, and so read neighbouring addresses. Inputs
are ``(groups, positions, CHANNELS)``: the materials of an image, or the items of a batch, lie side by side and share
one walk. ``walks`` is ``start`` and ``slope`` of ``geometry.rays.ray_table``, with ``SIDEWAYS`` pixels added to the
start where the axis is 1, and ``spans`` is its ``first`` and ``stop``. A row of ``frames`` is the six numbers of
``geometry.rays.pixel_table``, the central bin, and 1 / pitch. No loop waits for another thread: the adjoints take
their counts of taps from :mod:`.bounds`.
"""

import triton
import triton.language as tl

from torchmar.geometry import rays as tables
from torchmar.projection.backends.gpu import bounds
from torchmar.projection.backends.gpu.shared import kernel, polar, read, write

SIDEWAYS = 1 << 24  # far beyond any start

_FRACTION_BITS = tl.constexpr(tables.FRACTION_BITS)
_UNIT = tl.constexpr(1 / tables.ONE)
_SPAN_BITS = tl.constexpr(tables.SPAN_BITS)
_SPAN_MASK = tl.constexpr(tables.SPAN_MASK)
_FRAME = tl.constexpr(8)
_SIDEWAYS = tl.constexpr(SIDEWAYS)
_BLOCK = tl.constexpr(bounds.BLOCK)


@triton.jit
def _own_rays(views: tl.tensor, bins: tl.tensor, RAYS: tl.constexpr) -> tuple:
    """This program's group, its row of the sinogram, and its bins."""
    program, blocks = tl.program_id(0), (bins + RAYS - 1) // RAYS
    row = program // blocks
    return (row // views).to(tl.int64), row % views, program % blocks * RAYS + tl.arange(0, RAYS)


@triton.jit
def _own_pixels(height: tl.tensor, width: tl.tensor, ROWS: tl.constexpr, COLUMNS: tl.constexpr) -> tuple:
    """This program's group, the block that holds its tile, and the tile's rows and columns."""
    program, lane = tl.program_id(0), tl.arange(0, ROWS * COLUMNS)
    across, down = (width + COLUMNS - 1) // COLUMNS, (height + ROWS - 1) // ROWS
    band = program // across
    top, left = band % down * ROWS, program % across * COLUMNS
    block = top // _BLOCK * ((width + _BLOCK - 1) // _BLOCK) + left // _BLOCK
    return (band // down).to(tl.int64), block, top + lane // COLUMNS, left + lane % COLUMNS


@triton.jit
def _walk(walks: tl.tensor, ray: tl.tensor) -> tuple:
    """Each ray's start and slope, in one load, and whether it steps from row to row."""
    start, slope = tl.split(tl.load(walks + ray[:, None] * 2 + tl.arange(0, 2)[None, :]))
    return start, slope, (start >> _FRACTION_BITS).to(tl.int32) < _SIDEWAYS // 2


@triton.jit
def _land(frame: tl.tensor, column: tl.tensor, row: tl.tensor, CURVED: tl.constexpr, SQUARED: tl.constexpr) -> tuple:
    """The bin on which each pixel lands, and 1 / depth² or 1 / depth."""
    x, y = column.to(frame.dtype.element_ty), row.to(frame.dtype.element_ty)
    across = tl.load(frame) * x + tl.load(frame + 1) * y + tl.load(frame + 2)
    along = tl.load(frame + 3) * x + tl.load(frame + 4) * y + tl.load(frame + 5)
    if CURVED:
        offset, depth_squared = polar(across, along)
        weight = 1 / depth_squared
    else:
        weight = 1 / along
        offset = across * weight
        if SQUARED:
            weight *= weight
    return tl.load(frame + 6) + offset * tl.load(frame + 7), weight


@kernel
def project(
    planes: tl.tensor, walks: tl.tensor, spans: tl.tensor, out: tl.tensor, items: tl.tensor, first_view: tl.tensor,
    view_step: tl.tensor, views: tl.tensor, bins: tl.tensor, height: tl.tensor, width: tl.tensor,
    CHANNELS: tl.constexpr, RAYS: tl.constexpr,
) -> None:  # fmt: skip
    """Sum along each ray, in steps of length 1. ``planes`` holds the padded image, and then its padded transpose."""
    group, slot, ray = _own_rays(views, bins, RAYS)
    wanted, entry = ray < bins, (first_view + slot * view_step) * bins + tl.minimum(ray, bins - 1)
    start, slope, upright = _walk(walks, entry)
    start -= tl.where(upright, 0, _SIDEWAYS).to(tl.int64) << _FRACTION_BITS
    span = tl.load(spans + entry, wanted, 0)
    first, stop = span & _SPAN_MASK, span >> _SPAN_BITS
    origin = group * (height * (width + 2) + width * (height + 2)) + tl.where(upright, 0, height * (width + 2))
    # With the line's offset in the whole part of the position, one addition makes a step.
    step = slope + (tl.where(upright, width + 2, height + 2).to(tl.int64) << _FRACTION_BITS)
    lowest = tl.min(tl.where(first < stop, first, _SPAN_MASK))
    position, total = start + lowest * step, tl.full((RAYS, CHANNELS), 0, out.dtype.element_ty)
    for line in range(lowest, tl.max(tl.where(first < stop, stop, 0))):  # all rays keep to one line of the image
        inside, index = (line >= first) & (line < stop), origin + (position >> _FRACTION_BITS)
        left, right = read(planes, index, inside, CHANNELS), read(planes, index + 1, inside, CHANNELS)
        total += left + (right - left) * (position.to(tl.uint32).to(total.dtype) * _UNIT)[:, None]
        position += step
    write(out, group, items, views * bins, slot * bins + ray, wanted, total, CHANNELS)


@kernel
def project_adjoint(
    values: tl.tensor, walks: tl.tensor, frames: tl.tensor, counts: tl.tensor, out: tl.tensor, items: tl.tensor,
    first_view: tl.tensor, view_step: tl.tensor, views: tl.tensor, bins: tl.tensor, height: tl.tensor, width: tl.tensor,
    all_views: tl.tensor, CHANNELS: tl.constexpr, CURVED: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    """The transpose of :func:`project`. Floats only find the rays near a pixel; its weights are the same integers.

    ``counts`` is :func:`.bounds.rays_per_pixel`.
    """
    group, block, row, column = _own_pixels(height, width, ROWS, COLUMNS)
    wanted, total = (row < height) & (column < width), tl.full((ROWS * COLUMNS, CHANNELS), 0, out.dtype.element_ty)
    row, column = tl.minimum(row, height - 1), tl.minimum(column, width - 1)
    for slot in range(views):
        view = first_view + slot * view_step
        landing, _ = _land(frames + view * _FRAME, column, row, CURVED, False)
        taps = tl.load(counts + block * all_views + view)
        first = tl.floor(landing + 1 - 0.5 * taps.to(landing.dtype))
        first = tl.minimum(tl.maximum(first, 0.0), (bins - taps).to(landing.dtype)).to(tl.int32)  # all on the detector
        view_walks, view_values = walks + view * bins * 2, values + (group * views + slot) * bins * CHANNELS
        for tap in range(taps):
            start, slope, upright = _walk(view_walks, first + tap)
            position = start + slope * tl.where(upright, row, column).to(tl.uint32)
            past = (position >> _FRACTION_BITS).to(tl.int32) - tl.where(upright, column, row + _SIDEWAYS)
            fraction = position.to(tl.uint32).to(total.dtype) * _UNIT
            value = read(view_values, first + tap, (past >= 0) & (past <= 1), CHANNELS)  # 1 of it is the padding
            total += tl.where(past == 0, fraction, 1 - fraction)[:, None] * value
    write(out, group, items, height * width, row * width + column, wanted, total, CHANNELS)


@kernel
def backproject(
    values: tl.tensor, frames: tl.tensor, out: tl.tensor, items: tl.tensor, first_view: tl.tensor, view_step: tl.tensor,
    views: tl.tensor, bins: tl.tensor, height: tl.tensor, width: tl.tensor,
    CHANNELS: tl.constexpr, CURVED: tl.constexpr, SQUARED: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    """FBP's sum over views of the interpolated bin over depth², or over depth."""
    group, _block, row, column = _own_pixels(height, width, ROWS, COLUMNS)
    wanted, total = (row < height) & (column < width), tl.full((ROWS * COLUMNS, CHANNELS), 0, out.dtype.element_ty)
    row, column = tl.minimum(row, height - 1), tl.minimum(column, width - 1)
    for slot in range(views):
        landing, weight = _land(frames + (first_view + slot * view_step) * _FRAME, column, row, CURVED, SQUARED)
        landing = tl.minimum(tl.maximum(landing, -1.0), bins.to(landing.dtype))
        whole = tl.floor(landing)
        ray, origin = whole.to(tl.int32), (group * views + slot) * bins
        left = read(values, origin + ray, (ray >= 0) & (ray < bins), CHANNELS)
        right = read(values, origin + ray + 1, ray + 1 < bins, CHANNELS)
        total += (left + (right - left) * (landing - whole)[:, None]) * weight[:, None]
    write(out, group, items, height * width, row * width + column, wanted, total, CHANNELS)


@triton.jit
def _line_of(frame: tl.tensor, ratio: tl.tensor, upright: tl.tensor) -> tuple:
    """``a, b, c`` such that ``across / along`` is ``ratio`` where ``a * place + b * line + c`` is 0."""
    per_column, per_row = tl.load(frame) - ratio * tl.load(frame + 3), tl.load(frame + 1) - ratio * tl.load(frame + 4)
    constant = tl.load(frame + 2) - ratio * tl.load(frame + 5)
    return tl.where(upright, per_column, per_row), tl.where(upright, per_row, per_column), constant


@kernel
def backproject_adjoint(
    planes: tl.tensor, frames: tl.tensor, ratios: tl.tensor, wedges: tl.tensor, out: tl.tensor, items: tl.tensor,
    first_view: tl.tensor, view_step: tl.tensor, views: tl.tensor, bins: tl.tensor, height: tl.tensor, width: tl.tensor,
    CHANNELS: tl.constexpr, CURVED: tl.constexpr, SQUARED: tl.constexpr, RAYS: tl.constexpr,
) -> None:  # fmt: skip
    """The transpose of :func:`backproject`. A bin takes from the pixels between the rays of its two neighbours.

    ``planes`` is as in :func:`project`. ``ratios`` and ``wedges`` are from :mod:`.bounds`.
    """
    group, slot, ray = _own_rays(views, bins, RAYS)
    wanted, view, blocks = ray < bins, first_view + slot * view_step, (bins + RAYS - 1) // RAYS
    frame, wedge = frames + view * _FRAME, wedges + (view * blocks + tl.program_id(0) % blocks) * 4
    widest, growth, longest = tl.load(wedge + 2), tl.load(wedge + 3), tl.maximum(height, width)
    per_column, per_row, _ = _line_of(frame, tl.load(ratios + ray + 1, wanted, 0.0), wanted)
    upright = tl.abs(per_column) >= tl.abs(per_row)
    a, b, c = _line_of(frame, tl.load(ratios + ray, wanted, 0.0), upright)
    d, e, f = _line_of(frame, tl.load(ratios + ray + 2, wanted, 0.0), upright)
    bounded = a * d > 1e-6  # or else the wedge is so wide that it holds a line's whole end
    a, d = -1 / tl.where(bounded, a, 1.0), -1 / tl.where(bounded, d, 1.0)
    lines, places = tl.where(upright, height, width), tl.where(upright, width, height)
    origin = group * (height * (width + 2) + width * (height + 2)) + tl.where(upright, 0, height * (width + 2)) + 1
    total = tl.full((RAYS, CHANNELS), 0, out.dtype.element_ty)
    for line in range(tl.load(wedge).to(tl.int32), tl.load(wedge + 1).to(tl.int32)):
        one, other = (b * line + c) * a, (e * line + f) * d
        low, high = tl.where(bounded, tl.minimum(one, other), -1.0), tl.where(bounded, tl.maximum(one, other), 1e9)
        first = tl.floor(tl.minimum(tl.maximum(low, -1.0), longest.to(low.dtype))).to(tl.int32) + 1
        stop = tl.ceil(tl.minimum(tl.maximum(high, 0.0), places.to(low.dtype))).to(tl.int32)
        stop = tl.where(wanted & (line < lines), stop, 0)
        for tap in range(tl.ceil(tl.minimum(widest + growth * line, longest.to(low.dtype))).to(tl.int32)):
            place = first + tap
            near, column, row = place < stop, tl.where(upright, place, line), tl.where(upright, line, place)
            landing, weight = _land(frame, tl.where(near, column, 0), tl.where(near, row, 0), CURVED, SQUARED)
            weight *= tl.maximum(1 - tl.abs(landing - ray.to(landing.dtype)), 0.0)
            total += weight[:, None] * read(planes, origin + line * (places + 2) + place, near, CHANNELS)
    write(out, group, items, views * bins, slot * bins + ray, wanted, total, CHANNELS)
