"""Links under a detector that leans: each sample has its own place across the lines, as well as along them.

The arguments are those in ``upright``. Positions are float32, so packets leave some slack.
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
def _hat(distance: Any) -> Any:
    return lanes.greater(1 - lanes.magnitude(distance), 0.0)


@inlined_helper
def _bent(link: Any, i: float) -> float:
    return i / (1 + i * link.bend)


@inlined_helper
def _reached(link: Any, first: int, stop: int, low: int, high: int) -> tuple[int, int]:
    """Which samples, of ``first`` to ``stop``, touch the elements ``low`` to ``high`` of the lines."""
    near, far = clip(_bent(link, first), _bent(link, stop - 1), link.side, link.lean, -1.0, float(link.count))
    near, far = clip(near, far, link.place, link.slope, low - 1.0, float(high))
    if near > far or first >= stop or low >= high:
        return 0, 0
    return math.ceil(near / (1 - near * link.bend) - 1e-6), math.floor(far / (1 - far * link.bend) + 1e-6) + 1


@inlined_helper
def _sample(values: np.ndarray, base: int, index: Any, share: Any) -> Any:
    above = lanes.look_up(values, base, index)
    return above + share * (lanes.look_up(values, base + 1, index) - above)


@helper
def _run(link: Any, samples: tuple, bank: tuple, target: tuple, scratch: np.ndarray) -> None:
    (first, stop, packet), (values, origin, stride), (sums, at) = samples, bank, target
    numbers, bend = lanes.load(NUMBERS, 0), lanes.fill(link.bend)
    lean, slope = lanes.fill(link.lean), lanes.fill(link.slope)
    side, place, room = np.float32(link.side), np.float32(link.place - 0.5), len(scratch) // SCRATCH_LINES
    windows, places, firsts = scratch, scratch[room:], scratch[2 * room :]
    lasts, sides = scratch[3 * room :], scratch[4 * room :]

    # For each packet: where its window starts, and the first and the last line that it touches.
    for k in range(0, (stop - first - 1) // packet + 1, COUNT):
        i = (numbers + k) * packet + first
        j = lanes.lesser(i + (packet - 1), stop - 1)
        g, h = i / (1 + i * bend), j / (1 + j * bend)
        one, other = side + g * lean, side + h * lean
        window, line = place + g * slope - _SLACK + WHOLE, lanes.greater(lanes.lesser(one, other) - 0.5, 0.0) + WHOLE
        lanes.store(windows, k, window)
        lanes.store(places, k, place - (window - WHOLE))
        lanes.store(firsts, k, line)
        lanes.store(sides, k, side - (line - WHOLE))
        lanes.store(lasts, k, lanes.lesser(lanes.greater(one, other) + 0.5, link.count - 1) + WHOLE)

    end, i, n, fall, weight = at + stop - first, numbers + first, np.uint64(0), link.fall, link.weight
    held, beyond = lanes.load(sums, at), lanes.load(sums, end)
    while at < end:
        g, line = i / (1 + i * bend), lanes.integer(firsts[n])
        within, across, more = g * slope + places[n], g * lean + sides[n], lanes.integer(lasts[n]) - line
        index, base = within + WHOLE, origin + line * stride + lanes.integer(windows[n])
        share, total = within - (index - WHOLE) + 0.5, lanes.fill(0.0)
        if more == 1:
            total = _hat(across) * _sample(values, base, index, share)
            total = total + _hat(across - 1) * _sample(values, base + stride, index, share)
        else:
            last = base + more * stride
            while base <= last:
                total = total + _hat(across) * _sample(values, base, index, share)
                base, across = base + stride, across - 1
        following, nearness = lanes.load(sums, at + packet), 1 - g * fall
        lanes.store(sums, at, held + own(packet, total * nearness * nearness) * weight)
        held, at, i, n = following, at + packet, i + packet, n + np.uint64(1)
    lanes.store(sums, end, beyond)


@helper
def gather(links: np.ndarray, source: tuple, spans: np.ndarray, target: tuple, room: tuple) -> None:
    """Add the links' samples to their single lines."""
    (values, length), (sums, size), (plans, scratch) = source, target, room
    for n in range(len(links)):
        link, plan, low, high = links[n], plans[n], length, 0
        end = link.side + link.lean * _bent(link, link.stop - link.first - 1)
        for line in range(int(max(min(link.side, end), 0)), int(min(max(link.side, end) + 2, link.count))):
            at = np.uint64(link.bank + line * link.stride)
            low, high = min(low, spans[at, 0]), max(high, spans[at, 1])
        plan.first, plan.stop = _reached(link, np.int64(0), np.int64(link.stop - link.first), low, high)
        flattest = min(1 + plan.first * link.bend, 1 + (plan.stop - 1) * link.bend)
        plan.packet = min(int((COUNT - 1 - 2 * _SLACK) * flattest * flattest / link.slope) + 1, COUNT)
    for n in range(len(links)):
        link, plan = links[n], plans[n]
        if plan.first < plan.stop:
            bank = values, MARGIN + link.bank * pitch(length), link.stride * pitch(length)
            at = MARGIN + link.single * pitch(size) + link.first + plan.first
            _run(link, (plan.first, plan.stop, plan.packet), bank, (sums, at), scratch)


@helper
def scatter(links: np.ndarray, source: tuple, spans: np.ndarray, target: tuple, room: tuple) -> None:
    """The transpose of :func:`gather`. Each packet of a line collects from the samples within one element of it."""
    (values, length), (sums, size), scratch = source, target, room[1]
    numbers, half = lanes.load(NUMBERS, 0), len(scratch) // 2
    for n in range(len(links)):
        link = links[n]
        low, high = max(spans[link.single, 0], link.first), min(spans[link.single, 1], link.stop)
        low, high = _reached(link, low - link.first, high - link.first, np.int64(0), size)
        if low >= high:
            continue
        bend, side, lean = lanes.fill(link.bend), lanes.fill(link.side), lanes.fill(link.lean)
        place, slope = lanes.fill(link.place), lanes.fill(link.slope)
        widest = max(1 + low * link.bend, 1 + (high - 1) * link.bend)
        density = widest * widest / link.slope
        packet, taps = min(int((COUNT - 1 - 2 * _SLACK) / density) + 1, COUNT), math.ceil(2 * density + _SLACK)
        near, far = _bent(link, low), _bent(link, high - 1)
        one, other = link.side + near * link.lean, link.side + far * link.lean
        single = MARGIN + link.single * pitch(length) + link.first
        for line in range(int(max(min(one, other), 0)), int(min(max(one, other) + 2, link.count))):
            g, h = clip(near, far, link.side, link.lean, line - 1.0, line + 1.0)
            begin, end = math.ceil(g / (1 - g * link.bend) - 1e-6), math.floor(h / (1 - h * link.bend) + 1e-6) + 1
            if g > h or begin >= end:
                continue

            # What each sample gives to this line, and where.
            for at in range(begin, end, COUNT):
                i = lanes.lesser(numbers + at, end - 1)
                bent = i / (1 + i * bend)
                nearness = 1 - bent * link.fall
                amount = lanes.load(values, single + at) * _hat(side + bent * lean - line) * nearness * nearness
                lanes.store(scratch, MARGIN + at - begin, amount * link.weight)
                lanes.store(scratch, half + MARGIN + at - begin, place + bent * slope)
            for at in (MARGIN - COUNT, MARGIN + end - begin):
                lanes.store(scratch, at, lanes.fill(0.0))
                lanes.store(scratch, half + at, lanes.fill(0.0))

            first = math.ceil(max(link.place + g * link.slope - 1, 0.0))
            stop = math.floor(min(link.place + h * link.slope + 1, size - 1.0)) + 1
            at = MARGIN + (link.bank + line * link.stride) * pitch(size)
            held, beyond, z = lanes.load(sums, at + first), lanes.load(sums, at + stop), numbers + first
            inverse, advance, shift = lanes.fill(1 / link.slope), lanes.fill(packet), MARGIN - begin
            for element in range(at + first, at + stop, packet):
                bent = lanes.greater((z - 1 - place) * inverse, g)
                earliest = bent / (1 - bent * bend) + (0.5 - _SLACK / 2) + WHOLE
                window = lanes.first(earliest)
                index, base = earliest - window + WHOLE, lanes.integer(window) + shift
                following, total = lanes.load(sums, element + packet), lanes.fill(0.0)
                for tap in range(base, min(base + taps, end + shift)):
                    distance = lanes.look_up(scratch, half + tap, index) - z
                    total = total + lanes.look_up(scratch, tap, index) * _hat(distance)
                lanes.store(sums, element, held + own(packet, total))
                held, z = following, z + advance
            lanes.store(sums, at + stop, beyond)
