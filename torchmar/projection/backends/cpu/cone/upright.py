"""Links under an upright detector: two whole lines are blended, and the blend is resampled at an even step.

A packet of neighbouring samples falls within one vector's width, so it takes permutations and no gather. ``source`` and
``target`` are ``(lines, where the first one's element 0 is, length)``, and ``spans`` are those of the source.
"""

import math

import numpy as np

from torchmar.projection.backends.cpu.cone.lines import MARGIN, own, pitch
from torchmar.support import lanes
from torchmar.support.jit import helper, inlined_helper
from torchmar.support.lanes import COUNT

_BITS = 26  # of a position's fraction
_ONE = 1 << _BITS
_COUNTING = np.arange(COUNT, dtype=np.int32)


@inlined_helper
def _pair(link: np.void) -> tuple[int, int, float, float]:
    """The two lines beside a link, and their weights. One that does not exist gives way to the other."""
    whole = math.floor(link.side)
    right = (link.side - whole) * link.weight
    one, other = link.bank + max(whole, 0) * link.stride, link.bank + min(whole + 1, link.count - 1) * link.stride
    return one, other, np.float32((link.weight - right) * (whole >= 0)), np.float32(right * (whole + 1 < link.count))


@helper
def gather(links: np.ndarray, source: tuple, spans: np.ndarray, target: tuple, blend: np.ndarray) -> None:
    """Add the links' samples to their single lines."""
    (values, origin, length), (sums, start, size) = source, target
    counting = lanes.load(_COUNTING, 0)
    for n in range(len(links)):
        link = links[n]
        if not -1 < link.side < link.count:
            continue
        one, other, left, right = _pair(link)
        low, high = min(spans[one, 0], spans[other, 0]), max(spans[one, 1], spans[other, 1])
        density = 1 / link.slope
        first = math.ceil(max((low - 1 - link.place) * density, 0.0))
        stop = math.floor(min((high - link.place) * density, size - 1.0)) + 1
        if low >= high or first >= stop:
            continue
        position, step = int((link.place + first * link.slope + MARGIN) * _ONE), int(link.slope * _ONE + 0.5)
        one, other = origin + one * pitch(length) - MARGIN, origin + other * pitch(length) - MARGIN
        for at in range((position >> _BITS) & -COUNT, ((position + (stop - 1 - first) * step) >> _BITS) + 2, COUNT):
            lanes.store(blend, at, left * lanes.load(values, one + at) + right * lanes.load(values, other + at))

        # Packets overlap. The next one is loaded before this one is stored, or it would wait for the store.
        packet = min(int((COUNT - 1.001) * density) + 1, COUNT)
        at, end = start + link.single * pitch(size) + first, start + link.single * pitch(size) + stop
        offsets, fraction, step = counting * step, counting * 0 + position, step * packet
        held, beyond = lanes.load(sums, at), lanes.load(sums, end)
        while at < end:
            within = (fraction & (_ONE - 1)) + offsets
            index, share = within >> _BITS, lanes.to_float(within & (_ONE - 1)) * (1 / _ONE)
            above, below = lanes.look_up(blend, position >> _BITS, index), lanes.look_up(blend, (position >> _BITS) + 1, index)
            following = lanes.load(sums, at + packet)
            lanes.store(sums, at, held + own(packet, above + share * (below - above)))
            held, at, position, fraction = following, at + packet, position + step, fraction + step
        lanes.store(sums, end, beyond)


@helper
def scatter(links: np.ndarray, source: tuple, spans: np.ndarray, target: tuple, blend: np.ndarray) -> None:
    """The transpose of :func:`gather`. Each element of the blend collects the samples within one element of it."""
    (values, origin, length), (sums, start, size) = source, target
    counting = lanes.load(_COUNTING, 0)
    for n in range(len(links)):
        link = links[n]
        low, high = spans[link.single, 0], spans[link.single, 1]
        first = math.ceil(max(link.place + low * link.slope - 1, 0.0))
        stop = math.floor(min(link.place + (high - 1) * link.slope + 1, size - 1.0)) + 1
        if low >= high or first >= stop or not -1 < link.side < link.count:
            continue
        density, slope = 1 / link.slope, np.float32(link.slope)
        packet, taps = min(int((COUNT - 1.001) * link.slope) + 1, COUNT), math.ceil(2 * density)
        position, step = int(((first - 1 - link.place) * density + 1) * _ONE), int(density * _ONE + 0.5)
        offsets, fraction, step = counting * step, counting * 0 + position, step * packet
        line = origin + link.single * pitch(length)
        lanes.store(blend, first & -COUNT, lanes.fill(0.0))
        for at in range(first, stop, packet):
            within, base = (fraction & (_ONE - 1)) + offsets, position >> _BITS
            tap, last = max(base, low - COUNT), min(base + taps, high)
            index, total = within >> _BITS, lanes.fill(0.0)
            rising = lanes.to_float((_ONE - (within & (_ONE - 1)))) * (slope * np.float32(1 / _ONE))
            if tap > base:
                rising = rising + (tap - base) * link.slope
            while tap < last:
                share = lanes.greater(lanes.lesser(rising, 2 - rising), 0.0)
                total, rising, tap = total + share * lanes.look_up(values, line + tap, index), rising + slope, tap + 1
            lanes.store(blend, at, total)
            position, fraction = position + step, fraction + step
        lanes.store(blend, stop, lanes.fill(0.0))
        one, other, left, right = _pair(link)
        one, other = start + one * pitch(size), start + other * pitch(size)
        for at in range(first & -COUNT, stop, COUNT):
            blended = lanes.load(blend, at)
            lanes.store(sums, one + at, lanes.load(sums, one + at) + left * blended)
            lanes.store(sums, other + at, lanes.load(sums, other + at) + right * blended)
