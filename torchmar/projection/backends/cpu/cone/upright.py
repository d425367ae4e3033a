"""Links under an upright detector: two whole lines are blended, and the blend is resampled at an even step.

A packet of neighbouring samples falls within one vector's width, so it takes permutations and no gather. ``source`` and
``target`` are ``(lines, length)``, and ``spans`` are those of the source. All links
are planned before any is run, so that the vector loops do not wait for a division.
"""

import math
from typing import Any

import numpy as np

from torchmar.kernels import lanes
from torchmar.kernels.jit import helper, inlined_helper
from torchmar.kernels.lanes import COUNT
from torchmar.projection.backends.cpu.cone.lines import MARGIN, own, pitch

_BITS = 26  # of a position's fraction
_ONE = 1 << _BITS
_COUNTING = np.arange(COUNT, dtype=np.int32)
# The lines `one` and `other` have the weights `left` and `right`. Element `first` of what is resampled lies at
# `position` in what it is taken from, and the next ones `step` apart. Lines are offsets into their arrays.
PLAN = np.dtype(
    [(name, np.int64) for name in ("single", "one", "other", "first", "stop", "position", "step", "packet")]
    + [(name, np.int64) for name in ("low", "high")]  # the span of the single line, when it is scattered
    + [(name, np.float32) for name in ("left", "right", "slope", "reach")]
)


@inlined_helper
def _pair(link: Any, plan: Any) -> tuple[int, int]:
    """The two lines beside a link, whose weights go into the plan. One that does not exist gives way to the other."""
    whole = math.floor(link.side)
    right = (link.side - whole) * link.weight
    plan.left, plan.right = (link.weight - right) * (whole >= 0), right * (whole + 1 < link.count)
    one, other = max(whole, 0), min(whole + 1, link.count - 1)
    return link.bank + one * link.stride, link.bank + other * link.stride


@inlined_helper
def _split(fraction: Any, offsets: Any) -> tuple[Any, Any]:
    """Each lane's element, counted from the first lane's, and how far past it the lane is, in parts of ``_ONE``."""
    within = (fraction & (_ONE - 1)) + offsets
    return within >> _BITS, lanes.to_float(within & (_ONE - 1))


@helper
def gather(links: np.ndarray, source: tuple, spans: np.ndarray, target: tuple, room: tuple) -> None:
    """Add the links' samples to their single lines."""
    (values, length), (sums, size), (plans, blend), made = source, target, room, 0
    for n in range(len(links)):
        link, plan = links[n], plans[np.uint64(made)]
        if -1 < link.side < link.count:
            one, other = _pair(link, plan)
            low = min(spans[np.uint64(one), 0], spans[np.uint64(other), 0])
            high, density = max(spans[np.uint64(one), 1], spans[np.uint64(other), 1]), 1 / link.slope
            first = math.ceil(max((low - 1 - link.place) * density, 0.0))
            stop = math.floor(min((high - link.place) * density, size - 1.0)) + 1
            plan.one, plan.other = one * pitch(length), other * pitch(length)
            plan.single, plan.first, plan.stop = MARGIN + link.single * pitch(size), first, stop
            plan.position, plan.step = (link.place + first * link.slope + MARGIN) * _ONE, link.slope * _ONE + 0.5
            plan.packet = min(int((COUNT - 1.001) * density) + 1, COUNT)
            made += (low < high) & (first < stop)
    for n in range(made):
        plan = plans[n]
        position, step, packet, one, other = plan.position, plan.step, plan.packet, plan.one, plan.other
        at, end, left, right = plan.single + plan.first, plan.single + plan.stop, plan.left, plan.right
        for i in range((position >> _BITS) & -COUNT, ((position + (end - 1 - at) * step) >> _BITS) + 2, COUNT):
            lanes.store(blend, i, left * lanes.load(values, one + i) + right * lanes.load(values, other + i))

        # Packets overlap. The next one is loaded before this one is stored, or it would wait for the store.
        counting, held = lanes.load(_COUNTING, 0), lanes.load(sums, at)
        offsets, fraction, step, beyond = counting * step, counting * 0 + position, step * packet, lanes.load(sums, end)
        while at < end:
            index, share = _split(fraction, offsets)
            above = lanes.look_up(blend, position >> _BITS, index)
            rise = lanes.look_up(blend, (position >> _BITS) + 1, index) - above
            following = lanes.load(sums, at + packet)
            lanes.store(sums, at, held + own(packet, above + share * (1 / _ONE) * rise))
            held, at, position, fraction = following, at + packet, position + step, fraction + step
        lanes.store(sums, end, beyond)


@inlined_helper
def _collect(plan: Any, values: np.ndarray, blend: np.ndarray, taps: int) -> None:
    """Each element of the blend takes from the ``taps`` samples that may lie within one element of it."""
    counting, position, step, slope = lanes.load(_COUNTING, 0), plan.position, plan.step, plan.slope
    offsets, fraction, at, stop = counting * step, counting * 0 + position, plan.first, plan.stop
    single, packet, low, high = plan.single, plan.packet, plan.low, plan.high
    while at < stop:
        (index, share), base = _split(fraction, offsets), position >> _BITS
        rising, total, skipped, count = slope - share * (slope * np.float32(1 / _ONE)), lanes.fill(0.0), 0, taps
        if taps > 4:  # so many may reach past the line's margins
            skipped, count = max(low - COUNT - base, 0), min(taps, high - base)
            rising = rising + skipped * slope
        for tap in range(skipped, count):
            weight = lanes.greater(lanes.lesser(rising, 2 - rising), 0.0)
            total, rising = total + weight * lanes.look_up(values, single + base + tap, index), rising + slope
        lanes.store(blend, at, total)
        at, position, fraction = at + packet, position + step * packet, fraction + step * packet


@helper
def scatter(links: np.ndarray, source: tuple, spans: np.ndarray, target: tuple, room: tuple) -> None:
    """The transpose of :func:`gather`."""
    (values, length), (sums, size), (plans, blend), made = source, target, room, 0
    for n in range(len(links)):
        link, plan = links[n], plans[np.uint64(made)]
        low, high = spans[np.uint64(link.single), 0], spans[np.uint64(link.single), 1]
        if low < high and -1 < link.side < link.count:
            (one, other), density = _pair(link, plan), 1 / link.slope
            first = math.ceil(max(link.place + low * link.slope - 1, 0.0))
            stop = math.floor(min(link.place + (high - 1) * link.slope + 1, size - 1.0)) + 1
            plan.one, plan.other = MARGIN + one * pitch(size), MARGIN + other * pitch(size)
            plan.single, plan.first, plan.stop = MARGIN + link.single * pitch(length), first, stop
            plan.position, plan.step = ((first - 1 - link.place) * density + 1) * _ONE, density * _ONE + 0.5
            plan.packet, plan.slope = min(int((COUNT - 1.001) * link.slope) + 1, COUNT), link.slope
            plan.low, plan.high, plan.reach = low, high, 2 * density
            made += first < stop
    for n in range(made):
        plan = plans[n]
        lanes.store(blend, plan.first & -COUNT, lanes.fill(0.0))
        if plan.reach <= 2:
            _collect(plan, values, blend, np.int64(2))
        elif plan.reach <= 3:
            _collect(plan, values, blend, np.int64(3))
        else:
            _collect(plan, values, blend, math.ceil(plan.reach))
        lanes.store(blend, plan.stop, lanes.fill(0.0))
        one, other, left, right = plan.one, plan.other, plan.left, plan.right
        for at in range(plan.first & -COUNT, plan.stop, COUNT):
            blended = lanes.load(blend, at)
            lanes.store(sums, one + at, lanes.load(sums, one + at) + left * blended)
            lanes.store(sums, other + at, lanes.load(sums, other + at) + right * blended)
