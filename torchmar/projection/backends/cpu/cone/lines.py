"""Lines in one flat float32 array, and the copying of columns into and out of them.

Each line has a margin of zeros at both ends. Its span is the range outside which it is zero.
"""

from typing import Any

import numpy as np

from torchmar.support import lanes
from torchmar.support.jit import helper, inlined_helper, routine
from torchmar.support.lanes import COUNT, NUMBERS

MARGIN = 2 * COUNT


@inlined_helper
def pitch(length: int) -> int:
    """From one line to the next: an odd number of cache lines, or they would evict each other."""
    return ((length + 2 * MARGIN + 15) // 16 | 1) * 16


@inlined_helper
def own(packet: int, values: Any) -> Any:
    """``values`` in the first ``packet`` lanes, and 0 in the spare ones."""
    return lanes.where_less(lanes.load(NUMBERS, 0), packet, values, 0.0)


@routine
def zeros(count: int, length: int) -> np.ndarray:
    lines = lanes.aligned(count * pitch(length))
    clear(lines, 0, count * pitch(length))
    return lines


@helper
def clear(lines: np.ndarray, start: int, stop: int) -> None:
    for at in range(start, stop, COUNT):
        lanes.store(lines, at, lanes.fill(0.0))


@helper
def turn(source: np.ndarray, start: int, stride: int, shape: tuple, target: np.ndarray, place: int, step: int) -> None:
    """Transpose a matrix of ``shape`` between flat arrays. Its rows are ``stride`` apart, and then its columns ``step``."""
    rows, columns = shape
    if rows < COUNT or columns < COUNT:
        for row in range(rows):
            for column in range(columns):
                target[place + column * step + row] = source[start + row * stride + column]
        return
    for row in range(0, rows, COUNT):
        for column in range(0, columns, COUNT):
            i, j = min(row, rows - COUNT), min(column, columns - COUNT)
            lanes.transpose(source, start + i * stride + j, stride, target, place + j * step + i, step)


@helper
def measure(lines: np.ndarray, start: int, length: int, spans: np.ndarray) -> bool:
    """Find the spans of some lines, to a vector's width. Returns whether any line holds something."""
    found = False
    for line in range(len(spans)):
        at, low, high = start + line * pitch(length) + MARGIN, 0, (length + COUNT - 1) // COUNT * COUNT
        while low < high and lanes.is_zero(lanes.load(lines, at + low)):
            low += COUNT
        while low < high and lanes.is_zero(lanes.load(lines, at + high - COUNT)):
            high -= COUNT
        spans[line, 0], spans[line, 1] = (low, min(high, length)) if low < high else (length, 0)
        found |= low < high
    return found
