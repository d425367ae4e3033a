"""Links under a detector that leans: each sample has its own place across the lines, as well as along them.

A packet of samples stays within one line of a middle line, so it takes three lines and no branch. A line that does not
exist gives way to the margin at the start of the array. The arguments are those in ``upright``. Positions are float32,
so packets leave some slack.
"""

import math
from typing import Any

import numpy as np

from torchmar.kernels import lanes
from torchmar.kernels.jit import helper, inlined_helper
from torchmar.kernels.lanes import COUNT, NUMBERS, WHOLE
from torchmar.projection.backends.cpu.cone.frames import clip
from torchmar.projection.backends.cpu.cone.lines import MARGIN, own, pitch

SCRATCH_LINES = 5
_SLACK = 1 / 64


@inlined_helper
def _bent(link: Any, i: float) -> float:
    return i / (1 + i * link.bend)


@inlined_helper
def _reached(link: Any, near: float, far: float, low: int, high: int) -> tuple[float, float]:
    """The part of g, from ``near`` to ``far``, whose samples touch the elements ``low`` to ``high`` of the lines."""
    near, far = clip(near, far, link.side, link.lean, -1.0, float(link.count))
    return clip(near, far, link.place, link.slope, low - 1.0, float(high))


@inlined_helper
def _sample(values: np.ndarray, lines: tuple, index: Any, across: Any) -> tuple[Any, Any]:
    """Each lane's element of the middle line, and of the line on its own side of that."""
    left, middle = lanes.look_up(values, lines[0], index), lanes.look_up(values, lines[1], index)
    return middle, lanes.where_less(across, 0.0, left, lanes.look_up(values, lines[2], index))


@inlined_helper
def _run(link: Any, plan: Any, values: np.ndarray, length: int, sums: np.ndarray, scratch: np.ndarray) -> None:
    first, stop, packet, room = plan.first, plan.stop, plan.packet, len(scratch) // SCRATCH_LINES
    numbers, bend = lanes.load(NUMBERS, 0), lanes.fill(link.bend)
    lean, slope = lanes.fill(link.lean), lanes.fill(link.slope)
    side, place = np.float32(link.side), np.float32(link.place)
    places, sides, starts = scratch, scratch[room:], scratch[2 * room :].view(np.int32)
    lefts, middles, rights = starts, starts[room:], starts[2 * room :]

    # For each packet: where its window starts in each of its three lines, and its positions from there.
    for k in range(0, plan.step, COUNT):
        i = lanes.lesser((numbers + k) * packet + first, stop - 1)
        j = lanes.lesser(i + (packet - 1), stop - 1)
        g, h = i / (1 + i * bend), j / (1 + j * bend)
        window = place + g * slope - (0.5 + _SLACK) + WHOLE - WHOLE
        line = side + (g + h) * 0.5 * lean + WHOLE - WHOLE
        lanes.store(places, k, place - window)
        lanes.store(sides, k, side - line)
        start = lanes.to_integers(window) + (MARGIN + link.bank * pitch(length))
        start = start + lanes.to_integers(line) * (link.stride * pitch(length))
        for n, offsets in ((-1, lefts), (0, middles), (1, rights)):
            exists = lanes.where_less(lanes.magnitude(line + (n + 0.5 - link.count / 2)), link.count / 2, 1.0, 0.0)
            lanes.store(offsets, k, (start + n * link.stride * pitch(length)) * lanes.to_integers(exists))

    at, end, i, n = plan.single + first, plan.single + stop, numbers + first, np.uint64(0)
    root, fall = lanes.fill(plan.left), lanes.fill(plan.right)
    held, beyond = lanes.load(sums, at), lanes.load(sums, end)
    while at < end:
        g, lines = i / (1 + i * bend), (lefts[n], middles[n], rights[n])
        within, across = g * slope + places[n], g * lean + sides[n]
        index = lanes.to_integers(within)
        share = within - lanes.to_float(index)
        (middle, other), below = _sample(values, lines, index, across), _sample(values, lines, index + 1, across)
        middle, other = middle + share * (below[0] - middle), other + share * (below[1] - other)
        following, nearness = lanes.load(sums, at + packet), root - g * fall
        total = middle + lanes.magnitude(across) * (other - middle)
        lanes.store(sums, at, held + own(packet, total * (nearness * nearness)))
        held, at, i, n = following, at + packet, i + packet, n + np.uint64(1)
    lanes.store(sums, end, beyond)


@helper
def gather(links: np.ndarray, source: tuple, spans: np.ndarray, target: tuple, room: tuple) -> None:
    """Add the links' samples to their single lines."""
    (values, length), (sums, size), (plans, scratch) = source, target, room
    for n in range(len(links)):
        link, plan, low, high = links[n], plans[n], length, 0
        far = _bent(link, link.stop - link.first - 1)
        line = int(max(link.side + min(link.lean * far, 0.0), 0.0))
        for more in range(min(int(abs(link.lean * far)) + 3, link.count)):
            at = np.uint64(link.bank + min(line + more, link.count - 1) * link.stride)
            low, high = min(low, spans[at, 0]), max(high, spans[at, 1])
        near, far = _reached(link, 0.0, far, low, high)
        plan.first = plan.stop = 0
        if near <= far and low < high:
            one, other = 1 - near * link.bend, 1 - far * link.bend
            plan.first, plan.stop = math.ceil(near / one - 1e-6), math.floor(far / other + 1e-6) + 1
            step = max(link.slope * (1 / (COUNT - 2 - 2 * _SLACK)), abs(link.lean) * (1 / (1 - 2 * _SLACK)))
            plan.packet = min(int(1 / (step * max(one, other) ** 2)) + 1, COUNT)
            plan.step = np.uint32(plan.stop - plan.first + plan.packet - 1) // np.uint32(plan.packet)
            plan.single = MARGIN + link.single * pitch(size) + link.first
            plan.left = math.sqrt(np.float32(link.weight))
            plan.right = plan.left * link.fall
    for n in range(len(links)):
        if plans[n].first < plans[n].stop:
            _run(links[n], plans[n], values, length, sums, scratch)


@inlined_helper
def _collect(link: Any, plan: Any, scratch: np.ndarray, target: tuple, packet: int, taps: int, groups: int) -> None:
    (sums, size), numbers, half = target, lanes.load(NUMBERS, 0), len(scratch) // 2
    bend, lean, slope = lanes.fill(link.bend), lanes.fill(link.lean), lanes.fill(link.slope)
    place, inverse, near = lanes.fill(link.place), lanes.fill(plan.slope), lanes.fill(plan.reach)
    origin, stride, count = MARGIN + link.bank * pitch(size), link.stride * pitch(size), np.uint64(link.count)
    position, step, side, last = plan.position, plan.step * packet, np.float32(link.side), plan.high
    for start in range(plan.first, plan.stop, packet):
        at = start & -COUNT
        offset = place - (numbers + at)
        bent = (-1 - offset) * inverse
        if packet < COUNT:
            bent = (lanes.greater(numbers + at, start) - 1 - place) * inverse
            offset = lanes.where_less(lanes.magnitude(numbers + (at - start + 0.5 - packet / 2)), packet / 2, offset, 1e30)
        bent = lanes.greater(bent, near)
        earliest = bent / (1 - bent * bend) + (0.5 - _SLACK / 2) + WHOLE
        window = lanes.first(earliest)
        index, base, line = earliest - window + WHOLE, MARGIN + lanes.integer(window), position >> 26
        shift = lanes.fill(side - np.float32(line))
        for group in range(groups):
            left = middle = right = lanes.fill(0.0)
            for tap in range(taps if taps <= 3 else min(taps, MARGIN + last - base)):
                there, which = (base, index + tap) if taps <= 3 else (base + tap, index)
                g = lanes.look_up_wide(scratch, half + there, which)
                amount = lanes.look_up_wide(scratch, there, which)
                amount, across = amount * lanes.greater(1 - lanes.magnitude(g * slope + offset), 0.0), g * lean + shift
                if groups > 1:
                    across = across - 2 * group
                    amount = lanes.where_less(across, -1.0, 0.0, lanes.where_less(across, 1.0, amount, 0.0))
                distance, rightward = lanes.magnitude(across), lanes.greater(across, 0.0)
                left, right = left + amount * (distance - rightward), right + amount * rightward
                middle = middle + amount * (1 - distance)
            for n, total in ((line - 1, left), (line, middle), (line + 1, right)):
                element = origin + n * stride + at if np.uint64(n) < count else 0
                lanes.store(sums, element, lanes.load(sums, element) + total)
            line += 2
        position += step


@helper
def scatter(links: np.ndarray, source: tuple, spans: np.ndarray, target: tuple, room: tuple) -> None:
    """The transpose of :func:`gather`. Each packet of elements collects from the samples within one element of it."""
    (values, length), size, (plans, scratch) = source, target[1], room
    numbers, half, single, first = lanes.load(NUMBERS, 0), len(scratch) // 2, -1, -1
    for n in range(len(links)):
        link, plan = links[n], plans[n]
        low = max(spans[np.uint64(link.single), 0], link.first) - link.first
        high = min(spans[np.uint64(link.single), 1], link.stop) - link.first
        near, far = _reached(link, _bent(link, low), _bent(link, high - 1), np.int64(0), size)
        plan.first = plan.stop = 0
        if near <= far and low < high:
            inverse = 1 / link.slope
            density, drift = max(1 + low * link.bend, 1 + (high - 1) * link.bend) ** 2 * inverse, link.lean * inverse
            packet = COUNT
            while (packet - 1) * density > 2 * COUNT - 2:
                packet //= 2
            plan.first = math.ceil(max(link.place + near * link.slope - 1, 0.0)) & -packet
            plan.stop = math.floor(min(link.place + far * link.slope + 1, size - 1.0)) + 1
            least = link.side + drift * (plan.first - link.place) + min(-drift, drift * packet) - _SLACK
            plan.position, plan.step = (least + 1) * (1 << 26), drift * (1 << 26)
            plan.one, plan.other = math.ceil(2 * density + _SLACK), int(abs(drift) * (packet + 1) / 2 + 0.5 + _SLACK) + 1
            plan.low, plan.high, plan.packet, plan.slope, plan.reach = low, high, packet, inverse, near
    for n in range(len(links)):
        link, plan = links[n], plans[n]
        if plan.first >= plan.stop:
            continue
        if link.single != single or link.first != first:
            single, first = link.single, link.first
            for at in range(plan.low, plan.high, COUNT):
                i = lanes.lesser(numbers + at, plan.high - 1)
                g = i / (1 + i * link.bend)
                nearness, amount = 1 - g * link.fall, lanes.load(values, MARGIN + single * pitch(length) + first + at)
                lanes.store(scratch, MARGIN + at, amount * nearness * nearness * link.weight)
                lanes.store(scratch, half + MARGIN + at, g)
            for at in range(plan.high, plan.high + 3 * COUNT, COUNT):
                lanes.store(scratch, MARGIN + at, lanes.fill(0.0))
                lanes.store(scratch, half + MARGIN + at, lanes.fill(0.0))
        if plan.one <= 2 and plan.other == 1:
            _collect(link, plan, scratch, target, np.int64(COUNT), np.int64(2), np.int64(1))
        elif plan.one == 3 and plan.other == 1:
            _collect(link, plan, scratch, target, np.int64(COUNT), np.int64(3), np.int64(1))
        else:
            _collect(link, plan, scratch, target, plan.packet, plan.one, plan.other)
