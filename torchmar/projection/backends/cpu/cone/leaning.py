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

_SLACK = 1 / 64
# The rows of a bundle's table. `_MIDDLE` has the offsets of the left and of the right lines on either side of it.
_SIDE, _LEAN, _PLACE, _SLOPE, _BEND, _WEIGHT, _BANK, _WITHIN, _ACROSS, _, _MIDDLE = range(0, 11 * COUNT, COUNT)


@inlined_helper
def _add(sums: np.ndarray, at: int, amount: Any) -> None:
    lanes.store(sums, at, lanes.load(sums, at) + amount)


@inlined_helper
def _bent(link: Any, i: float) -> float:
    return i / (1 + i * link.bend)


@inlined_helper
def _reached(link: Any, near: float, far: float, low: int, high: int) -> tuple[float, float]:
    """The part of g, from ``near`` to ``far``, whose samples touch the elements ``low`` to ``high`` of the lines."""
    near, far = clip(near, far, link.side, link.lean, -1.0, float(link.count))
    return clip(near, far, link.place, link.slope, low - 1.0, float(high))


@inlined_helper
def _pair(values: np.ndarray, lines: tuple, index: Any, across: Any) -> tuple[Any, Any]:
    """Each lane's element of the middle line, and of the line on its own side of that."""
    left, middle = lanes.look_up(values, lines[0], index), lanes.look_up(values, lines[1], index)
    return middle, lanes.where_less(across, 0.0, left, lanes.look_up(values, lines[2], index))


@inlined_helper
def _fields(table: np.ndarray) -> tuple:
    side, lean = lanes.load(table, _SIDE), lanes.load(table, _LEAN)
    return side, lean, lanes.load(table, _PLACE), lanes.load(table, _SLOPE), lanes.load(table, _BEND)


@inlined_helper
def _plan(table: np.ndarray, samples: int, low: int, high: int) -> tuple[int, int, int]:
    """The range of samples that may touch the elements ``low`` to ``high``, and a packet's size, for all links."""
    _, lean, place, slope, bend = _fields(table)
    end = (samples - 1) / (1 + (samples - 1) * bend)
    near = lanes.lesser(lanes.greater((low - 1 - place) / slope, 0.0), end)
    far = lanes.lesser(lanes.greater((high - place) / slope, 0.0), end)
    first, last = lanes.least(near / (1 - near * bend)), -lanes.least(far / (far * bend - 1))
    step = lanes.greater(slope * (1 / (COUNT - 2 - 2 * _SLACK)), lanes.magnitude(lean) * (1 / (1 - 2 * _SLACK)))
    stretch = lanes.greater(1 - end * bend, 1.0)
    packet = int(min(lanes.least(1 / (step * stretch * stretch)), COUNT - 1)) + 1
    return math.ceil(first - _SLACK), min(int(last + _SLACK) + 1, samples), packet


@inlined_helper
def _aim(table: np.ndarray, link: Any, length: int, first: int, last: int) -> None:
    """For one packet of each link: where its windows start in its three lines, and its positions from there."""
    (side, lean, place, slope, bend), offsets = _fields(table), table.view(np.int32)
    g, h = first / (1 + first * bend), last / (1 + last * bend)
    window = place + g * slope - (0.5 + _SLACK) + WHOLE - WHOLE
    line = side + (g + h) * 0.5 * lean + WHOLE - WHOLE
    lanes.store(table, _WITHIN, place - window)
    lanes.store(table, _ACROSS, side - line)
    stride, half = link.stride * pitch(length), np.float32(link.count) * np.float32(0.5)
    start = lanes.load(offsets, _BANK) + lanes.to_integers(line) * stride + lanes.to_integers(window)
    inside = lanes.magnitude(window - (length - COUNT) / 2) - (length + COUNT) / 2
    line = lanes.where_less(inside, 0.0, line + 0.5 - half, WHOLE)
    for n in range(-1, 2):
        exists = lanes.where_less(lanes.magnitude(line + n), half, -1.0, 0.0)
        lanes.store(offsets, _MIDDLE + n * COUNT, (start + n * stride) & lanes.to_integers(exists))


@inlined_helper
def _sample(values: np.ndarray, table: np.ndarray, n: int, g: Any, total: Any) -> Any:
    """``total`` plus a packet of the bilinear samples of link ``n``."""
    offsets, row = table.view(np.int32), np.uint64
    within = g * table[row(_SLOPE + n)] + table[row(_WITHIN + n)]
    across = g * table[row(_LEAN + n)] + table[row(_ACROSS + n)]
    lines = offsets[row(_MIDDLE - COUNT + n)], offsets[row(_MIDDLE + n)], offsets[row(_MIDDLE + COUNT + n)]
    index = lanes.to_integers(within)
    share = within - lanes.to_float(index)
    (middle, other), below = _pair(values, lines, index, across), _pair(values, lines, index + 1, across)
    middle, other = middle + share * (below[0] - middle), other + share * (below[1] - other)
    return total + (middle + lanes.magnitude(across) * (other - middle))


@helper
def gather(links: np.ndarray, source: tuple, spans: np.ndarray, target: tuple, table: np.ndarray, joseph: bool) -> None:
    """Add the links' samples to their single lines. Links are planned in bundles, with one in each lane."""
    (values, length), (sums, size), numbers = source, target, lanes.load(NUMBERS, 0)
    low, high, done = length, 0, 0
    for line in range(len(spans)):
        low, high = min(low, spans[line, 0]), max(high, spans[line, 1])
    while done < len(links) and low < high:
        head, count, bent = links[done], 0, False
        for n in range(min(COUNT, len(links) - done)):
            link = links[np.uint64(done + n)]
            if joseph and (link.single != head.single or link.first != head.first):
                break
            table[_SIDE + n], table[_LEAN + n], table[_PLACE + n] = link.side, link.lean, link.place
            table[_SLOPE + n], table[_BEND + n], table[_WEIGHT + n] = link.slope, link.bend, link.weight
            table.view(np.int32)[_BANK + n] = MARGIN + link.bank * pitch(length)
            count, bent = count + 1, bent | (abs(link.bend) > 1e-12)
        for field in range(0, _WEIGHT, COUNT):
            lanes.store(table, field, lanes.where_less(numbers, count, lanes.load(table, field), table[field]))
        first, stop, packet = _plan(table, head.stop - head.first, low, high)
        for start in range(first, stop, packet):
            last, origin = min(start + packet, stop) - 1, MARGIN + head.first + start
            _aim(table, head, length, start, last)
            i, width, total = lanes.lesser(numbers + start, last), last + 1 - start, lanes.fill(0.0)
            if joseph:  # the steps of one bin, which are summed in a register
                g = i / (1 + i * head.bend)
                for n in range(count):
                    total = _sample(values, table, n, g, total)
                _add(sums, origin + head.single * pitch(size), own(width, total))
                continue
            for n in range(count):
                g, weight = i, lanes.fill(table[_WEIGHT + n])
                if bent:
                    nearness = 1 / (1 + i * table[_BEND + n])
                    g, weight = i * nearness, weight * nearness * nearness
                amount = _sample(values, table, n, g, lanes.fill(-0.0)) * weight
                _add(sums, origin + links[np.uint64(done + n)].single * pitch(size), own(width, amount))
        done += count


@inlined_helper
def _collect(link: Any, plan: Any, scratch: np.ndarray, target: tuple, packet: int, taps: int, groups: int) -> None:
    (sums, size), numbers, half = target, lanes.load(NUMBERS, 0), len(scratch) // 2
    bend, lean, slope = lanes.fill(link.bend), lanes.fill(link.lean), lanes.fill(link.slope)
    place, inverse, near = lanes.fill(link.place), lanes.fill(plan.slope), lanes.fill(plan.reach)
    origin, stride, count = MARGIN + link.bank * pitch(size), link.stride * pitch(size), np.uint64(link.count)
    position, step, side, last = plan.position, plan.step * packet, lanes.fill(link.side), plan.high
    offset = place - (numbers + plan.first)
    for start in range(plan.first, plan.stop, packet):
        at, bent = start, (-1 - offset) * inverse
        if packet < COUNT:
            at = start & -COUNT
            element = lanes.greater(numbers + at, start)
            mine = lanes.magnitude(numbers + (at - start + 0.5 - packet / 2))
            bent, offset = (element - 1 - place) * inverse, lanes.where_less(mine, packet / 2, place - element, WHOLE)
        bent = lanes.greater(bent, near)
        earliest = bent / (1 - bent * bend) + (0.5 - _SLACK / 2) + WHOLE
        window = lanes.first(earliest)
        index, base, line = earliest - window + WHOLE, MARGIN + lanes.integer(window), position >> 26
        shift = side - line
        for group in range(groups):
            total = outer = rightward = lanes.fill(-0.0)
            for tap in range(taps if taps <= 3 else min(taps, MARGIN + last - base)):
                there, which = (base, index + tap if tap else index) if taps <= 3 else (base + tap, index)
                g, amount = lanes.look_up_wide(scratch, half + there, which), lanes.look_up_wide(scratch, there, which)
                amount = amount - amount * lanes.lesser(lanes.magnitude(g * slope + offset), 1.0)
                across = g * lean + shift
                if groups > 1:
                    across = across - 2 * group
                    amount = lanes.where_less(across, -1.0, 0.0, lanes.where_less(across, 1.0, amount, 0.0))
                total, rightward = total + amount, rightward + amount * across
                outer = outer + amount * lanes.magnitude(across)
            shares = (line - 1, (outer - rightward) * 0.5), (line, total - outer), (line + 1, (outer + rightward) * 0.5)
            for n, share in shares:
                _add(sums, origin + n * stride + at if np.uint64(n) < count else 0, share)
            line += 2
        position, offset = position + step, offset - COUNT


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
