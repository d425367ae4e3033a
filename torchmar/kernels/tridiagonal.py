"""smoothing.py's system ``(W + DᵀD) u = W v`` by Gaussian elimination from both ends, for tensors in main memory.

Eliminating the unknowns before i adds e[i] to its weight and r[i] to its right-hand side. From e[0] = r[0] = 0,
``e[i+1] = (e[i] + w[i]) / (1 + e[i] + w[i])`` and ``r[i+1] = (r[i] + w[i] v[i]) / (1 + e[i] + w[i])``.
With e′ and r′ from the other end, the precision is ``w + e + e′``, and ``u = (w v + r + r′) / precision``.
"""

import math

import numpy as np
import torch
from numba import prange
from torch import Tensor

from torchmar.kernels.jit import helper, light_kernel

_LINES = 16  # side by side, so that their divisions overlap


@helper
def _eliminate(values: np.ndarray, weights: np.ndarray, ridge: float, out: np.ndarray, precision: np.ndarray) -> None:
    """r into ``out``, and e into ``precision``. All are ``(places, lines)``."""
    (size, lines), one = values.shape, values.dtype.type(1)
    for line in range(lines):
        out[0, line] = precision[0, line] = 0
    for place in range(size - 1):
        for line in range(lines):
            excess = precision[place, line] + weights[place, line] + ridge
            factor = one / (one + excess)
            out[place + 1, line] = (out[place, line] + weights[place, line] * values[place, line]) * factor
            precision[place + 1, line] = excess * factor


@light_kernel
def _solve(values: np.ndarray, weights: np.ndarray, ridge: float, out: np.ndarray, precision: np.ndarray) -> None:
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
        _eliminate(own[0], own[1], ridge, own[4], own[5])
        _eliminate(own[2], own[3], ridge, own[6], own[7])
        for place in range(size):
            back = size - 1 - place
            for line in range(width):
                total = own[1, place, line] + ridge + own[5, place, line] + own[7, back, line]
                rhs = own[0, place, line] * own[1, place, line] + own[4, place, line] + own[6, back, line]
                out[item, place, first + line], precision[item, place, first + line] = rhs / total, total


def solve(values: Tensor, weights: Tensor, ridge: float, dim: int) -> tuple[Tensor, Tensor]:
    """The solution along ``dim``, which is -1 or -2, and its precision. ``ridge`` is added to each weight."""
    shape = math.prod(values.shape[:-2]), *values.shape[-2:]
    if dim == -1:  # a batch is only more lines, and so needs no second kernel for its other layout
        shape = 1, shape[0] * shape[1], shape[2]
    given = [
        each.detach().to(values).expand_as(values).contiguous().reshape(shape).numpy() for each in (values, weights)
    ]
    results = [np.empty_like(given[0]) for _ in range(2)]
    arrays = [each.swapaxes(1, 2) if dim == -1 else each for each in (*given, *results)]
    _solve(*arrays[:2], given[0].dtype.type(ridge), *arrays[2:])
    solution, precision = (torch.from_numpy(each).reshape(values.shape) for each in results)
    return solution, precision
