"""The forward projection in float32, a packet of neighbouring rays at a time.

In any line of the image, the rays of a packet fall within one vector's width of pixels. So a step of all of them is
two loads and two permutations. Sparse rays make smaller packets. Each sum is made by one thread in a fixed order.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from numba import prange
from torch import Tensor
from torch.nn.functional import pad

from torchmar.geometry import Layout
from torchmar.geometry.rays import FRACTION_BITS, ONE, SPAN_BITS, SPAN_MASK, ray_table, step_lengths_cm
from torchmar.kernels import lanes
from torchmar.kernels.jit import helper, inlined_helper, kernel, routine
from torchmar.kernels.lanes import COUNT
from torchmar.support.threads import usable_threads

_MARGIN = 2 * COUNT  # zeros on each side of a line, for rays that run beside the image while their packet is in it
_BAND = 64  # lines taken at a time, so that they stay in the cache from packet to packet
_VIEWS_AT_ONCE = 20  # at most; they share each band while it is in the cache
_CACHE_LINE = 16  # in floats
_SHIFT = FRACTION_BITS - 27  # lanes hold positions modulo 32 pixels, in 27 fractional bits
_LANE_ONE = ONE >> _SHIFT
# Where a window of pixels starts, as lanes hold it, by the lowest byte of its place in the planes.
_WINDOW_STARTS = ((np.arange(256) - _MARGIN + 1) * _LANE_ONE).astype(np.int32)
# A packet's guide is a line that no ray of it passes on the left. The next packet's pixels lie `ahead` of its own.
_PACKET = np.dtype(
    [(name, np.int64) for name in ("guide_start", "guide_slope")]
    + [(name, np.int32) for name in ("ray", "size", "first", "stop", "ahead")],
    align=True,
)


class _Tables(NamedTuple):
    packets: np.ndarray
    view_starts: np.ndarray  # for each axis: each view's first packet, and one more
    walks: np.ndarray  # the start and the slope of each ray, as lanes hold them
    lengths: np.ndarray


def project(images: Tensor, layout: Layout, views: slice) -> Tensor:
    tables, chosen = _tables(layout), np.arange(*views.indices(layout.beam.views))
    out = images.new_empty(len(images), len(chosen), layout.beam.bins)
    below, beside = (-side % COUNT for side in layout.grid.size)
    images = pad(images, (0, beside, 0, below)) if below or beside else images
    # A line is an odd number of cache lines long, or lines would evict each other.
    stride = (-(-(max(images.shape[1:]) + 2 * _MARGIN) // _CACHE_LINE) | 1) * _CACHE_LINE
    planes = images.new_empty(sum(images.shape[1:]), stride).numpy()  # the image above its transpose
    filled = np.empty((sum(-(-side // _BAND) for side in images.shape[1:]), stride + 1), np.float32)
    sums, threads = np.empty((len(chosen), layout.beam.bins + COUNT), np.float32), usable_threads()
    groups = threads * -(-len(chosen) // (threads * _VIEWS_AT_ONCE))
    for image, sinogram in zip(images.numpy(), out.numpy(), strict=True):
        _project(image, *tables, chosen, groups, planes, filled, sums, sinogram)
    return out


@functools.lru_cache(maxsize=6)  # the image's, and the implants' of slices that run side by side
def _tables(layout: Layout) -> _Tables:
    rays = ray_table(layout)
    view_starts = np.zeros((2, len(rays) + 1), np.int64)
    _form_packets(rays, view_starts, np.empty(0, _PACKET))
    packets = np.empty(view_starts[-1, -1], _PACKET)
    _form_packets(rays, view_starts, packets)
    walks = np.zeros((len(rays), 2, layout.beam.bins + COUNT), np.int32)
    for field in (0, 1):
        walks[:, field, :-COUNT] = (rays[..., field] + (1 << _SHIFT - 1)) >> _SHIFT
    return _Tables(packets, view_starts, walks, step_lengths_cm(layout, np.float32))


@helper
def _extent(walks: np.ndarray, low: int, high: int, line: int) -> tuple[int, int]:
    """The leftmost position of some rays in a line, and the width that they cover."""
    # Rays of one view cross each other only at the source, so the outer two bound the rest.
    one, other = walks[low, 0] + line * walks[low, 1], walks[high, 0] + line * walks[high, 1]
    return min(one, other), abs(one - other)


@helper
def _form_packet(walks: np.ndarray, ray: int, axis: int, packet: np.void) -> int:
    """Take as many rays of one axis as fit, from ``ray`` on, and return their number."""
    size, first, stop, slack = 0, SPAN_MASK, 0, ONE >> 8  # the slack covers the rounding in lanes and guides
    while size < COUNT and ray + size < len(walks):
        span = walks[ray + size, 2]
        own_first, own_stop = span & SPAN_MASK, (span >> SPAN_BITS) & SPAN_MASK
        if own_first == own_stop or span >> 2 * SPAN_BITS != axis:
            break
        low, high = min(first, own_first), max(stop, own_stop)
        width = max(_extent(walks, ray, ray + size, low)[1], _extent(walks, ray, ray + size, high - 1)[1])
        if width > (COUNT - 1) * ONE - 2 * slack:
            break
        size, first, stop = size + 1, low, high
    if size:
        enter = _extent(walks, ray, ray + size - 1, first)[0]
        slope = (_extent(walks, ray, ray + size - 1, stop - 1)[0] - enter) // max(stop - 1 - first, 1)
        packet["guide_start"], packet["guide_slope"] = enter - slack - first * slope, slope
        packet["ray"], packet["size"], packet["first"], packet["stop"] = ray, size, first, stop
        packet["ahead"] = 2 * COUNT if enter == walks[ray, 0] + first * walks[ray, 1] else -COUNT
    return size


@routine
def _form_packets(rays: np.ndarray, view_starts: np.ndarray, packets: np.ndarray) -> None:
    """Group each view's rays greedily. With no room in ``packets``, it only counts them."""
    count, spare = 0, np.empty(1, _PACKET)
    for axis in range(2):
        view_starts[axis, 0] = count
        for view in range(len(rays)):
            ray = np.int64(0)
            while ray < rays.shape[1]:
                size = _form_packet(rays[view], ray, axis, packets[count] if count < len(packets) else spare[0])
                count, ray = count + (size > 0), ray + max(size, 1)
            view_starts[axis, view + 1] = count


@helper
def _band(band: int, height: int, width: int) -> tuple[int, int, int]:
    """The axis of a band, and its first and last-plus-one line along that axis."""
    upright = (height + _BAND - 1) // _BAND
    axis, low = (0, band * _BAND) if band < upright else (1, (band - upright) * _BAND)
    return axis, low, min(low + _BAND, width if axis else height)


@helper
def _is_empty(image: np.ndarray, top: int, bottom: int, left: int, right: int) -> bool:
    for row in range(top, bottom):
        pixels, found = image[row, left:right], False
        for column in range(len(pixels)):
            found |= pixels[column] != 0
        if found:
            return False
    return True


@helper
def _pack(image: np.ndarray, band: int, planes: np.ndarray, filled: np.ndarray) -> None:
    """Copy a band into ``planes``. ``filled[i]`` counts the places before i where some line of it is not zero."""
    (height, width), stride = image.shape, planes.shape[1]
    axis, low, high = _band(band, height, width)
    lines, length = planes[axis * height + low : axis * height + high], height if axis else width
    for place in range(len(filled)):
        filled[place] = 0
    if _is_empty(image, 0, height, low, high) if axis else _is_empty(image, low, high, 0, width):
        return
    for row in range(0, height if axis else 0, COUNT):
        for line in range(0, len(lines), COUNT):
            lanes.transpose(image, row * width + low + line, width, lines, line * stride + _MARGIN + row, stride)
    for line in range(len(lines)):
        for place in range(0, stride, COUNT):
            pixels = lanes.fill(0)
            if _MARGIN <= place < _MARGIN + length:
                own, copied = (low + line) * width + place - _MARGIN, line * stride + place
                pixels = lanes.load(lines, copied) if axis else lanes.load(image, own)
            lanes.store(lines, line * stride + place, pixels)
            lanes.store(filled, place, lanes.load(filled, place) + lanes.magnitude(pixels))
    count = 0
    for place in range(len(filled)):
        filled[place], count = count, count + (filled[place] != 0)


@inlined_helper
def _walk(planes: np.ndarray, packet: np.void, steps: int, guide: int, position: Any, slope: Any) -> Any:
    """The sums of a packet over some lines. The whole part of ``guide`` is the place of its window in ``planes``."""
    advance, ahead = packet["guide_slope"] + planes.shape[1] * ONE, packet["ahead"]
    lefts, rises = lanes.fill(0), lanes.fill(0)
    for _ in range(steps):
        base = guide >> FRACTION_BITS
        lanes.prefetch(planes, base + ahead)
        offsets = (position - _WINDOW_STARTS[base & 255]) >> (FRACTION_BITS - _SHIFT)
        left, right = lanes.look_up(planes, base, offsets), lanes.look_up(planes, base + 1, offsets)
        lefts, rises = lefts + left, rises + (right - left) * lanes.to_float(position & (_LANE_ONE - 1))
        guide, position = guide + advance, position + slope
    return lefts + rises * (1 / _LANE_ONE)


@helper
def _cross_band(
    plane: np.ndarray, filled: np.ndarray, low: int, high: int, packets: np.ndarray, walks: np.ndarray, sums: np.ndarray
) -> None:
    """Add what the rays of one view meet between two lines."""
    stride = plane.shape[1]
    for packet in packets:
        first, stop = max(packet["first"], low), min(packet["stop"], high)
        if first >= stop:
            continue
        guide = packet["guide_start"] + first * packet["guide_slope"] + (_MARGIN - 1) * ONE
        last = guide + (stop - 1 - first) * packet["guide_slope"]
        left, right = min(guide, last) >> FRACTION_BITS, (max(guide, last) >> FRACTION_BITS) + COUNT + 1
        if filled[np.uint64(max(left, 0))] == filled[np.uint64(min(right, stride))]:  # it would meet only zeros
            continue
        ray = packet["ray"]
        slope = lanes.load(walks, walks.shape[1] + ray)
        position = lanes.load(walks, ray) + slope * first
        part = _walk(plane, packet, stop - first, guide + (first - low) * stride * ONE, position, slope)
        own = lanes.where_less(lanes.load(lanes.NUMBERS, 0), packet["size"], part, 0)
        lanes.store(sums, ray, lanes.load(sums, ray) + own)


@helper
def _project_views(
    planes: np.ndarray, filled: np.ndarray, height: int, packets: np.ndarray, view_starts: np.ndarray,
    walks: np.ndarray, lengths: np.ndarray, views: np.ndarray, sums: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    for slot in range(len(views)):
        for ray in range(sums.shape[1]):
            sums[slot, ray] = 0
    for band in range(len(filled)):
        axis, low, high = _band(band, height, len(planes) - height)
        for slot in range(len(views) if filled[band, -1] else 0):
            view = views[slot]
            own = packets[view_starts[axis, view] : view_starts[axis, view + 1]]
            _cross_band(planes[axis * height + low :], filled[band], low, high, own, walks[view], sums[slot])
    for slot in range(len(views)):
        total, length = sums[slot], lengths[views[slot]]
        for ray in range(len(length)):
            out[slot, ray] = total[ray] * length[ray]


@kernel
def _project(
    image: np.ndarray, packets: np.ndarray, view_starts: np.ndarray, walks: np.ndarray, lengths: np.ndarray,
    views: np.ndarray, groups: int, planes: np.ndarray, filled: np.ndarray, sums: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    for band in prange(len(filled)):
        _pack(image, np.int64(band), planes, filled[band])
    for group in prange(groups):
        some = slice(np.int64(group) * len(views) // groups, (np.int64(group) + 1) * len(views) // groups)
        _project_views(
            planes, filled, len(image), packets, view_starts, walks, lengths, views[some], sums[some], out[some]
        )
