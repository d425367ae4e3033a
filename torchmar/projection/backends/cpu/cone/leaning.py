"""Links under a detector that leans: each sample has its own place across the lines, as well as along them.

A packet of samples stays within one line of a middle line, so it takes three lines and no branch. A line that does not
exist gives way to the margin at the start of its array. Each packet is located while the one before it is summed, or
the sums would wait for a division. The arguments are those in ``upright``. Positions are float32, so packets leave
some slack.
"""

import math
from typing import Any

import numpy as np

from torchmar.kernels import lanes
from torchmar.kernels.jit import helper, inlined_helper
from torchmar.kernels.lanes import COUNT, NUMBERS, WHOLE
from torchmar.projection.backends.cpu.cone.frames import clip
from torchmar.projection.backends.cpu.cone.lines import MARGIN, own, pitch

SCRATCH_LINES = 4
_SLACK = 1 / 64
_BITS = 26  # of a position's fraction
# The rows of a bundle's table, which has a link in each lane. Two slots follow, each for one packet of every link.
_SIDE, _LEAN, _PLACE, _SLOPE, _BEND, _WEIGHT, _BANK, _SLOTS = range(0, 8 * COUNT, COUNT)
_WITHIN, _ACROSS, _LEFT, _MIDDLE, _RIGHT, _SLOT = range(0, 6 * COUNT, COUNT)


@inlined_helper
def _add(sums: np.ndarray, at: int, amount: Any) -> None:
    lanes.store(sums, at, lanes.load(sums, at) + amount)


@inlined_helper
def _bundle(links: np.ndarray, joseph: bool, length: int, table: np.ndarray, offsets: np.ndarray) -> tuple[int, bool]:
    """Put the first links in the table: for Joseph, those of one bin. Returns their number, and whether any bends."""
    count, bends = 0, False
    for n in range(min(COUNT, len(links))):
        link = links[n]
        if joseph and (link.single != links[0].single or link.first != links[0].first):
            break
        table[_SIDE + n], table[_LEAN + n], table[_PLACE + n] = link.side, link.lean, link.place
        table[_SLOPE + n], table[_BEND + n], table[_WEIGHT + n] = link.slope, link.bend, link.weight
        offsets[_BANK + n] = MARGIN + link.bank * pitch(length)
        count, bends = count + 1, bends | (abs(link.bend) > 1e-12)
    for row in range(0, _WEIGHT, COUNT):  # spare lanes repeat the first link
        lanes.store(table, row, lanes.where_less(lanes.load(NUMBERS, 0), count, lanes.load(table, row), table[row]))
    return count, bends


@inlined_helper
def _fields(table: np.ndarray) -> tuple:
    side, lean = lanes.load(table, _SIDE), lanes.load(table, _LEAN)
    return side, lean, lanes.load(table, _PLACE), lanes.load(table, _SLOPE), lanes.load(table, _BEND)


@inlined_helper
def _plan(table: np.ndarray, samples: int, low: int, high: int) -> tuple[int, int, int]:
    """For a whole bundle: the samples that may touch the elements ``low`` to ``high``, and the size of a packet."""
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
def _locate(table: np.ndarray, offsets: np.ndarray, slot: int, link: Any, length: int, packet: tuple) -> Any:
    """Fill a slot: where each link's packet starts in its three lines, and its positions from there.

    Returns a number for each link, which is negative if any of those lines exists.
    """
    (side, lean, place, slope, bend), (first, last) = _fields(table), packet
    g, h = first / (1 + first * bend), last / (1 + last * bend)
    window = place + g * slope - (0.5 + _SLACK) + WHOLE - WHOLE
    line = side + (g + h) * 0.5 * lean + WHOLE - WHOLE
    lanes.store(table, slot + _WITHIN, place - window)
    lanes.store(table, slot + _ACROSS, side - line)
    stride, half = link.stride * pitch(length), link.count / 2
    start = lanes.load(offsets, _BANK) + lanes.to_integers(line) * stride + lanes.to_integers(window)
    beyond = lanes.magnitude(window - (length - COUNT) / 2)
    from_centre = lanes.where_less(beyond, (length + COUNT) / 2, line + (0.5 - half), WHOLE)
    for n in range(-1, 2):
        exists = lanes.to_integers(lanes.where_less(lanes.magnitude(from_centre + n), half, -1.0, 0.0))
        lanes.store(offsets, slot + _MIDDLE + n * COUNT, (start + n * stride) & exists)
    return lanes.magnitude(from_centre) - (half + 1)


@inlined_helper
def _pair(values: np.ndarray, lines: tuple, index: Any, across: Any) -> tuple[Any, Any]:
    """Each lane's element of the middle line, and of the line on its own side of that."""
    left, middle = lanes.look_up(values, lines[0], index), lanes.look_up(values, lines[1], index)
    return middle, lanes.where_less(across, 0.0, left, lanes.look_up(values, lines[2], index))


@inlined_helper
def _samples(values: np.ndarray, table: np.ndarray, offsets: np.ndarray, slot: int, n: int, g: Any) -> Any:
    """A packet of the bilinear samples of link ``n``."""
    at = np.uint64
    within = g * table[at(_SLOPE + n)] + table[at(slot + _WITHIN + n)]
    across = g * table[at(_LEAN + n)] + table[at(slot + _ACROSS + n)]
    lines = offsets[at(slot + _LEFT + n)], offsets[at(slot + _MIDDLE + n)], offsets[at(slot + _RIGHT + n)]
    index = lanes.to_integers(within)
    share = within - lanes.to_float(index)
    (middle, other), below = _pair(values, lines, index, across), _pair(values, lines, index + 1, across)
    middle, other = middle + share * (below[0] - middle), other + share * (below[1] - other)
    return middle + lanes.magnitude(across) * (other - middle)


@helper
def gather(links: np.ndarray, source: tuple, spans: np.ndarray, target: tuple, table: np.ndarray, joseph: bool) -> None:
    """Add the links' samples to their single lines. A bundle of links goes down them together."""
    (values, length), (sums, size), offsets = source, target, table.view(np.int32)
    numbers, low, high = lanes.load(NUMBERS, 0), length, 0
    for line in range(len(spans)):
        low, high = min(low, spans[line, 0]), max(high, spans[line, 1])
    while len(links) and low < high:
        head, slot, coming = links[0], _SLOTS, (0, 0)
        count, bends = _bundle(links, joseph, length, table, offsets)
        first, stop, packet = _plan(table, head.stop - head.first, low, high)
        for start in range(first - packet, stop, packet):
            ahead, last = 2 * _SLOTS + _SLOT - slot, min(start + packet, stop) - 1
            begin, end = coming
            if last + 1 < stop:
                outside = _locate(table, offsets, ahead, head, length, (last + 1, min(last + packet, stop - 1)))
                coming = lanes.span_less(lanes.where_less(numbers, count, outside, 0.0), 0.0)
            i, width, origin = lanes.lesser(numbers + start, last), last + 1 - start, MARGIN + head.first + start
            if begin < end and joseph:  # the steps of one bin, which are summed in a register
                g, total = i / (1 + i * head.bend), lanes.fill(0.0)
                for n in range(begin, end):
                    total = total + _samples(values, table, offsets, slot, n, g)
                _add(sums, origin + head.single * pitch(size), own(width, total))
                lanes.prefetch(sums, origin + (head.single + 1) * pitch(size))
            else:
                for n in range(begin, end):
                    g, weight = i, lanes.fill(table[np.uint64(_WEIGHT + n)])
                    if bends:
                        nearness = 1 / (1 + i * table[np.uint64(_BEND + n)])
                        g, weight = i * nearness, weight * nearness * nearness
                    amount = weight * _samples(values, table, offsets, slot, n, g)
                    at = origin + links[np.uint64(n)].single * pitch(size)
                    _add(sums, at, own(width, amount))
                    lanes.prefetch(sums, at + 3 * COUNT)
                    lanes.prefetch(values, offsets[np.uint64(slot + _MIDDLE + n)] + 4 * COUNT)
            slot = ahead
        links = links[count:]


@inlined_helper
def _earliest(elements: Any, plan: Any, place: Any, bend: Any) -> tuple[int, Any]:
    """The first sample that may reach each element: the first lane's place in the scratch, and the others' from it."""
    g = lanes.greater((elements - place) * plan.slope - plan.slope, plan.reach)
    earliest = g / (1 - g * bend) + (0.5 - _SLACK / 2) + WHOLE
    window = lanes.first(earliest)
    return MARGIN + lanes.integer(window), earliest - window + WHOLE


@inlined_helper
def _collect(link: Any, plan: Any, scratch: np.ndarray, target: tuple, packet: int, taps: int, groups: int) -> None:
    """Each element takes from ``taps`` samples. They fall on ``groups`` of three lines, which share their outer ones.

    With t a sample's place from the middle line, the lines get its shares ``(|t| - t) / 2``, ``1 - |t|`` and
    ``(|t| + t) / 2``. A packet is a whole vector of the lines, or a half, a quarter and so on.
    """
    (sums, size), numbers, half = target, lanes.load(NUMBERS, 0), len(scratch) // 2
    side, lean, bend = lanes.fill(link.side), lanes.fill(link.lean), lanes.fill(link.bend)
    place, slope = lanes.fill(link.place), lanes.fill(link.slope)
    origin, stride, count = MARGIN + link.bank * pitch(size), link.stride * pitch(size), np.uint64(link.count)
    position, step, end = plan.position, plan.step * packet, MARGIN + plan.high
    elements = lanes.greater(numbers + (plan.first & -COUNT), plan.first)
    following = _earliest(elements, plan, place, bend)
    for start in range(plan.first, plan.stop, packet):
        (base, index), at, offset, line = following, start, place - elements, position >> _BITS
        elements, position = elements + COUNT, position + step
        if packet < COUNT:
            at = start & -COUNT
            from_centre = lanes.magnitude(numbers + (at - start + 0.5 - packet / 2))
            offset = lanes.where_less(from_centre, packet / 2, offset, WHOLE)
            elements = lanes.greater(numbers + ((start + packet) & -COUNT), start + packet)
        following, shift = _earliest(elements, plan, place, bend), side - line
        for group in range(groups):
            total = outer = rightward = lanes.fill(-0.0)
            for tap in range(taps if taps <= 3 else min(taps, end - base)):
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


@helper
def scatter(links: np.ndarray, source: tuple, spans: np.ndarray, target: tuple, room: tuple, joseph: bool) -> None:
    """The transpose of :func:`gather`. It may leave anything in the target's margins.

    In a plan, ``one`` counts the taps and ``other`` the groups, ``slope`` is 1 over the link's, and ``reach`` is the
    least g. ``position`` and ``step`` give the middle line. The scratch holds a single line's samples, and their g.
    """
    (values, length), size, (plans, scratch) = source, target[1], room
    numbers, half, single, first = lanes.load(NUMBERS, 0), len(scratch) // 2, -1, -1
    low, high, top, bottom, stretch = 0, 0, 0.0, 0.0, 0.0
    for n in range(len(links)):
        link, plan = links[n], plans[n]
        if link.single != single or link.first != first:  # the steps of one bin have their samples in common
            single, first = link.single, link.first
            low, high = max(spans[single, 0], first) - first, min(spans[single, 1], link.stop) - first
            one, other = 1 + low * link.bend, 1 + (high - 1) * link.bend
            top, bottom, stretch = low / one, (high - 1) / other, max(one, other) ** 2
        inverse, packet = 1 / link.slope, COUNT
        near, far = clip(top, bottom, link.side, link.lean, -1.0, float(link.count))
        near, far = max(near, (-1 - link.place) * inverse), min(far, (size - link.place) * inverse)
        plan.first = plan.stop = 0
        if near <= far and low < high:
            density, drift = stretch * inverse, link.lean * inverse
            while (packet - 1) * density > 2 * COUNT - 2:
                packet //= 2
            plan.first = math.ceil(max(link.place + near * link.slope - 1, 0.0)) & -packet
            plan.stop = math.floor(min(link.place + far * link.slope + 1, size - 1.0)) + 1
            leftmost = link.side + drift * (plan.first - link.place) + min(-drift, drift * packet) - _SLACK
            plan.position, plan.step = (leftmost + 1) * (1 << _BITS), drift * (1 << _BITS)
            plan.one = math.ceil(2 * density + _SLACK)
            plan.other = int(abs(drift) * (packet + 1) / 2 + 0.5 + _SLACK) + 1
            plan.low, plan.high, plan.packet, plan.slope, plan.reach = low, high, packet, inverse, near
    single = -1
    for n in range(len(links)):
        link, plan = links[n], plans[n]
        if plan.first >= plan.stop:
            continue
        if link.single != single or link.first != first:
            single, first = link.single, link.first
            for at in range(plan.low, plan.high, COUNT):
                i = lanes.lesser(numbers + at, plan.high - 1)
                nearness = 1 / (1 + i * link.bend)
                amount = lanes.load(values, MARGIN + single * pitch(length) + first + at)
                lanes.prefetch(values, MARGIN + (single + 1) * pitch(length) + first + at)
                lanes.store(scratch, MARGIN + at, amount if joseph else amount * nearness * nearness * link.weight)
                lanes.store(scratch, half + MARGIN + at, i * nearness)
            for at in range(MARGIN + plan.high, MARGIN + plan.high + 2 * COUNT, COUNT):
                lanes.store(scratch, at, lanes.fill(0.0))
                lanes.store(scratch, half + at, lanes.fill(0.0))
        if plan.one <= 2 and plan.other == 1:
            _collect(link, plan, scratch, target, np.int64(COUNT), np.int64(2), np.int64(1))
        elif plan.one == 3 and plan.other == 1:
            _collect(link, plan, scratch, target, np.int64(COUNT), np.int64(3), np.int64(1))
        else:
            _collect(link, plan, scratch, target, plan.packet, plan.one, plan.other)
