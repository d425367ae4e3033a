"""The forward projection in float32, a packet of neighbouring rays at a time.

In any line of the image, the rays of a packet fall within one vector's width of pixels. So a step of all of them is
two loads and two permutations. Sparse rays make smaller packets. Each sum is made by one thread in a fixed order.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import torch
from numba import prange
from torch import Tensor

from torchmar.geometry import Layout
from torchmar.geometry.rays import FRACTION_BITS, ONE, SPAN_BITS, SPAN_MASK, ray_table, step_lengths_cm
from torchmar.projection.backends.cpu import lanes
from torchmar.projection.backends.cpu.lanes import COUNT
from torchmar.support.jit import helper, kernel, routine

_MARGIN = 2 * COUNT  # zeros on each side of a line, for rays that run beside the image while their packet is in it
_BAND = 64  # lines taken at a time, so that they stay in the cache from packet to packet
_VIEWS_AT_ONCE = 4
_SHIFT = FRACTION_BITS - 27  # lanes hold positions modulo 32 pixels, in 27 fractional bits
_LANE_ONE = ONE >> _SHIFT
# The fields of a packet. Its guide is a line that no ray of it passes on the left.
_RAY, _SIZE, _AXIS, _FIRST, _STOP, _GUIDE_START, _GUIDE_SLOPE = range(7)


class _Tables(NamedTuple):
    packets: np.ndarray
    view_starts: np.ndarray  # each view's first packet, and one more
    starts: np.ndarray  # of each ray, as lanes hold them
    slopes: np.ndarray
    lengths: np.ndarray
    most: int  # packets in any view


def project(images: Tensor, layout: Layout, views: slice) -> Tensor:
    tables, chosen = _tables(layout), np.arange(*views.indices(layout.beam.views))
    out = images.new_zeros(len(images), len(chosen), layout.beam.bins)
    # A line is an odd number of cache lines long, or lines would evict each other.
    planes = _aligned(sum(layout.grid.size), (-(-(max(layout.grid.size) + 2 * _MARGIN) // 16) | 1) * 16)
    filled = np.empty((sum(-(-side // _BAND) for side in layout.grid.size), planes.shape[1] + 1), np.int32)
    sums = _aligned(len(chosen), tables.most, COUNT)
    for image, sinogram in zip(images.numpy(), out.numpy(), strict=True):
        _project(image, *tables[:-1], chosen, planes, filled, sums, sinogram)
    return out


def _aligned(*shape: int) -> np.ndarray:
    """Unset float32 that starts at a cache line, as torch's memory does."""
    return torch.empty(shape, dtype=torch.float32, device="cpu").numpy()


@functools.lru_cache(maxsize=4)
def _tables(layout: Layout) -> _Tables:
    rays = ray_table(layout)
    view_starts = np.zeros(len(rays) + 1, np.int64)
    _form_packets(rays, view_starts, np.empty((0, 7), np.int64))
    packets = np.empty((view_starts[-1], 7), np.int64)
    _form_packets(rays, view_starts, packets)
    starts, slopes = (
        np.pad(((rays[..., field].ravel() + (1 << _SHIFT - 1)) >> _SHIFT).astype(np.int32), (0, COUNT))
        for field in (0, 1)
    )
    return _Tables(
        packets, view_starts, starts, slopes, step_lengths_cm(layout, np.float32), np.diff(view_starts).max()
    )


@helper
def _extent(walks: np.ndarray, low: int, high: int, line: int) -> tuple[int, int]:
    """The leftmost position of some rays in a line, and the width that they cover."""
    # Rays of one view cross each other only at the source, so the outer two bound the rest.
    one, other = walks[low, 0] + line * walks[low, 1], walks[high, 0] + line * walks[high, 1]
    return min(one, other), abs(one - other)


@routine
def _form_packets(rays: np.ndarray, view_starts: np.ndarray, packets: np.ndarray) -> None:
    """Group each view's rays greedily. With no room in ``packets``, it only counts them."""
    count, bins, slack = 0, rays.shape[1], ONE >> 8  # the slack covers the rounding in lanes and guides
    for view in range(len(rays)):
        walks, ray = rays[view], np.int64(0)
        while ray < bins:
            size, axis, first, stop = 0, walks[ray, 2] >> 2 * SPAN_BITS, SPAN_MASK, 0
            while size < COUNT and ray + size < bins:
                span = walks[ray + size, 2]
                own_first, own_stop = span & SPAN_MASK, (span >> SPAN_BITS) & SPAN_MASK
                low, high = min(first, own_first), max(stop, own_stop)
                width = max(_extent(walks, ray, ray + size, low)[1], _extent(walks, ray, ray + size, high - 1)[1])
                if own_first == own_stop or span >> 2 * SPAN_BITS != axis or width > (COUNT - 1) * ONE - 2 * slack:
                    break
                size, first, stop = size + 1, low, high
            if size and len(packets):
                enter = _extent(walks, ray, ray + size - 1, first)[0] - slack
                leave = _extent(walks, ray, ray + size - 1, stop - 1)[0] - slack
                slope = (leave - enter) // max(stop - 1 - first, 1)
                fields = ray, size, axis, first, stop, enter - first * slope, slope
                for field in range(len(fields)):
                    packets[count, field] = fields[field]
            count, ray = count + (size > 0), ray + max(size, 1)
        view_starts[view + 1] = count


@helper
def _pack(image: np.ndarray, axis: int, low: int, high: int, planes: np.ndarray, filled: np.ndarray) -> None:
    """Copy a band into ``planes``. ``filled[i]`` counts the places before i where some line of it is not zero."""
    height, width = image.shape
    marks, lines = filled[1 + _MARGIN :], planes[axis * height + low : axis * height + high]
    for place in range(len(filled)):
        filled[place] = 0
    for line in range(len(lines)):
        target = lines[line]
        for place in range(len(target)):
            target[place] = 0
    if axis == 0:
        for line in range(len(lines)):
            source, target = image[low + line], lines[line, _MARGIN:]
            for column in range(width):
                target[column] = source[column]
                marks[column] |= np.int32(source[column] != 0)
    for row in range(height if axis else 0):
        source, count = image[row, low:high], 0
        for line in range(len(source)):
            count += source[line] != 0
        marks[row] = count > 0
        for line in range(len(source) if count else 0):
            lines[line, np.uint64(_MARGIN + row)] = source[line]
    for place in range(len(filled) - 1):
        filled[place + 1] += filled[place]


@helper
def _band(band: int, height: int, width: int) -> tuple[int, int, int]:
    """The axis of a band, and its first and last-plus-one line along that axis."""
    upright = (height + _BAND - 1) // _BAND
    axis, low = (0, band * _BAND) if band < upright else (1, (band - upright) * _BAND)
    return axis, low, min(low + _BAND, width if axis else height)


@helper
def _walk(planes: np.ndarray, line: int, steps: int, guide: int, guide_slope: int, position: Any, slope: Any) -> Any:
    """The sums of a packet over ``steps`` lines of ``planes``."""
    stride = planes.shape[1]
    origin, lefts, rises = line * stride + _MARGIN - 1, lanes.fill(0), lanes.fill(0)
    for _ in range(steps):
        base = guide >> FRACTION_BITS
        relative = position - base * _LANE_ONE
        offsets = relative >> (FRACTION_BITS - _SHIFT)
        left, right = lanes.look_up(planes, origin + base, offsets), lanes.look_up(planes, origin + base + 1, offsets)
        lefts, rises = lefts + left, rises + (right - left) * lanes.to_float(position & (_LANE_ONE - 1))
        origin, guide, position = origin + stride, guide + guide_slope, position + slope
    return lefts + rises * (1 / _LANE_ONE)


@helper
def _project_views(
    planes: np.ndarray, filled: np.ndarray, height: int, packets: np.ndarray, view_starts: np.ndarray,
    starts: np.ndarray, slopes: np.ndarray, lengths: np.ndarray, views: np.ndarray,
    sums: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    bins = out.shape[1]
    for place in range(0, sums.size, COUNT):
        lanes.store(sums, place, lanes.fill(0))
    for band in range(len(filled)):
        axis, low, high = _band(band, height, len(planes) - height)
        for slot in range(len(views) if filled[band, -1] else 0):
            view = views[slot]
            for packet in range(view_starts[view], view_starts[view + 1]):
                first, stop = max(packets[packet, _FIRST], low), min(packets[packet, _STOP], high)
                if packets[packet, _AXIS] != axis or first >= stop:
                    continue
                guide_slope = packets[packet, _GUIDE_SLOPE]
                guide = packets[packet, _GUIDE_START] + first * guide_slope
                last = guide + (stop - 1 - first) * guide_slope
                left = np.uint64(max((min(guide, last) >> FRACTION_BITS) + _MARGIN - 1, 0))
                right = np.uint64(min((max(guide, last) >> FRACTION_BITS) + _MARGIN + COUNT, planes.shape[1]))
                if filled[band, left] == filled[band, right]:  # it would meet only zeros
                    continue
                ray = view * bins + packets[packet, _RAY]
                slope = lanes.load(slopes, ray)
                position = lanes.load(starts, ray) + slope * first
                part = _walk(planes, axis * height + first, stop - first, guide, guide_slope, position, slope)
                place = (slot * sums.shape[1] + packet - view_starts[view]) * COUNT
                lanes.store(sums, place, lanes.load(sums, place) + part)
    for slot in range(len(views)):
        view = views[slot]
        for packet in range(view_starts[view], view_starts[view + 1]):
            for lane in range(packets[packet, _SIZE]):
                ray = packets[packet, _RAY] + lane
                out[slot, ray] = sums[slot, packet - view_starts[view], lane] * lengths[view, ray]


@kernel
def _project(
    image: np.ndarray, packets: np.ndarray, view_starts: np.ndarray, starts: np.ndarray, slopes: np.ndarray,
    lengths: np.ndarray, views: np.ndarray, planes: np.ndarray, filled: np.ndarray, sums: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    height, width = image.shape
    for band in prange(len(filled)):
        axis, low, high = _band(np.int64(band), height, width)
        _pack(image, axis, low, high, planes, filled[band])
    for group in prange((len(views) + _VIEWS_AT_ONCE - 1) // _VIEWS_AT_ONCE):
        some = slice(np.int64(group) * _VIEWS_AT_ONCE, (np.int64(group) + 1) * _VIEWS_AT_ONCE)
        _project_views(
            planes, filled, height, packets, view_starts, starts, slopes, lengths, views[some], sums[some], out[some]
        )
