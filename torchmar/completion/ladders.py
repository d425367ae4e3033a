"""smoothing.py's equations, solved in two passes along each line, for tensors in main memory."""

import math

import numpy as np
import torch
from numba import prange
from torch import Tensor

from torchmar.support.jit import helper, light_kernel

_LINES = 16  # side by side, so that their divisions overlap


@helper
def _eliminate(values: np.ndarray, weights: np.ndarray, leak: float, out: np.ndarray, precision: np.ndarray) -> None:
    """All are ``(places, lines)``. Each pass hands a line's pull and conductance on through a link of conductance 1."""
    (size, lines), one = values.shape, values.dtype.type(1)
    for line in range(lines):
        out[0, line] = precision[0, line] = 0
    for place in range(size - 1):
        for line in range(lines):
            ground = precision[place, line] + weights[place, line] + leak
            passed = one / (one + ground)
            out[place + 1, line] = (out[place, line] + weights[place, line] * values[place, line]) * passed
            precision[place + 1, line] = ground * passed


@light_kernel
def _solve(values: np.ndarray, weights: np.ndarray, leak: float, out: np.ndarray, precision: np.ndarray) -> None:
    """All are ``(count, places, lines)``, and may be strided."""
    count, size, lines = values.shape
    groups = (lines + _LINES - 1) // _LINES
    for task in prange(count * groups):
        item, first = np.int64(task) // groups, np.int64(task) % groups * _LINES
        own, width = np.zeros((8, size, _LINES), values.dtype), min(_LINES, lines - first)
        for place in range(size):
            for line in range(width):
                own[0, place, line] = own[2, size - 1 - place, line] = values[item, place, first + line]
                own[1, place, line] = own[3, size - 1 - place, line] = weights[item, place, first + line]
        _eliminate(own[0], own[1], leak, own[4], own[5])
        _eliminate(own[2], own[3], leak, own[6], own[7])
        for place in range(size):
            back = size - 1 - place
            for line in range(width):
                total = own[1, place, line] + leak + own[5, place, line] + own[7, back, line]
                pull = own[0, place, line] * own[1, place, line] + own[4, place, line] + own[6, back, line]
                out[item, place, first + line], precision[item, place, first + line] = pull / total, total


def solve(values: Tensor, weights: Tensor, leak: float, dim: int) -> tuple[Tensor, Tensor]:
    """The solution along ``dim``, which is -1 or -2, and its precision."""
    shape = math.prod(values.shape[:-2]), *values.shape[-2:]
    given = [each.detach().expand_as(values).contiguous().reshape(shape).numpy() for each in (values, weights)]
    results = [np.empty_like(given[0]) for _ in range(2)]
    arrays = [each.swapaxes(1, 2) if dim == -1 else each for each in (*given, *results)]
    _solve(*arrays[:2], given[0].dtype.type(leak), *arrays[2:])
    solution, precision = (torch.from_numpy(each).reshape(values.shape) for each in results)
    return solution, precision
