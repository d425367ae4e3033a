"""Upright lines of float32, one after the other, and the copying of a matrix's columns into and out of them.

Each line has a margin of zeros at both ends. Its span is the range outside which it is zero.
"""

import math
from typing import Any

import numpy as np

from torchmar.kernels import lanes
from torchmar.kernels.jit import helper, inlined_helper
from torchmar.kernels.lanes import COUNT, NUMBERS

MARGIN = 2 * COUNT


@inlined_helper
def pitch(length: int) -> int:
    """From one line to the next: an odd number of cache lines, or they would evict each other."""
    return ((length + 2 * MARGIN + 15) // 16 | 1) * 16


def zeros(shape: tuple[int, ...], length: int) -> tuple[np.ndarray, np.ndarray]:
    """Lines ``(*shape, pitch)`` that start on cache lines, and room for their spans."""
    size = math.prod(shape) * pitch.py_func(length)
    room = np.zeros(size + 16, np.float32)
    return room[-room.ctypes.data // 4 % 16 :][:size].reshape(*shape, -1), np.empty((*shape, 2), np.int64)


@inlined_helper
def own(packet: int, values: Any) -> Any:
    """``values`` in the first ``packet`` lanes, and 0 in the spare ones."""
    return lanes.where_less(lanes.load(NUMBERS, 0), packet, values, 0.0)


@helper
def clear(lines: np.ndarray) -> None:
    for at in range(0, len(lines), COUNT):
        lanes.store(lines, at, lanes.fill(0.0))


@helper
def turn(matrix: tuple, shape: tuple, lines: tuple, inward: bool) -> None:
    """Copy a matrix's columns into lines, or back. Each of the two is a flat array, a first offset and a stride."""
    (source, start, stride), (target, place, step) = (matrix, lines) if inward else (lines, matrix)
    rows, columns = shape if inward else (shape[1], shape[0])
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
def measure(lines: np.ndarray, length: int, spans: np.ndarray) -> bool:
    """Find the lines' spans, to a vector's width. Returns whether any line holds something."""
    found = False
    for line in range(len(spans)):
        at, low, high = line * pitch(length) + MARGIN, 0, (length + COUNT - 1) // COUNT * COUNT
        while low < high and lanes.is_zero(lanes.load(lines, at + low)):
            low += COUNT
        while low < high and lanes.is_zero(lanes.load(lines, at + high - COUNT)):
            high -= COUNT
        spans[line, 0], spans[line, 1] = (low, min(high, length)) if low < high else (length, 0)
        found |= low < high
    return found
