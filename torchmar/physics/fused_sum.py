"""The sum over energies in one pass, on a CPU in float32. A ray's result does not depend on the rays beside it."""

import numpy as np
from numba import prange
from torch import Tensor

from torchmar.support.jit import contracting_helper, kernel

_RAYS, _BLOCKS_IN_TASK = 256, 16
_SERIES = tuple(np.float32(1 / factorial) for factorial in (120, 24, 6, 2))
_FLOOR, _SIXTEENTH, _ONE, _TWO = (np.float32(value) for value in (-20, 1 / 16, 1, 2))


@contracting_helper
def _exp(exponent: np.float32) -> np.float32:
    """To within 2e-7 for exponents up to 0, in a form that vectorises: a series for a sixteenth, squared four times."""
    small = (exponent if exponent > _FLOOR else _FLOOR) * _SIXTEENTH
    less_one = ((((_SERIES[0] * small + _SERIES[1]) * small + _SERIES[2]) * small + _SERIES[3]) * small + _ONE) * small
    for _ in range(4):
        less_one *= less_one + _TWO
    return less_one + _ONE


@contracting_helper
def _sum_block(
    amounts: np.ndarray, curves: np.ndarray, offsets: np.ndarray, first: int, exponents: np.ndarray, out: np.ndarray
) -> None:
    greatest, total = out[0, first : first + _RAYS], out[1, first : first + _RAYS]
    for ray in range(len(total)):
        greatest[ray], total[ray] = -np.inf, 0
    for energy in range(len(offsets)):
        row, offset = exponents[energy], offsets[energy]
        for ray in range(len(total)):
            row[ray] = offset
        for material in range(len(curves)):
            amount, curve = amounts[material, first:], curves[material, energy]
            for ray in range(len(total)):
                row[ray] -= curve * amount[ray]
        for ray in range(len(total)):
            greatest[ray] = row[ray] if row[ray] > greatest[ray] else greatest[ray]
    for energy in range(len(offsets)):
        row = exponents[energy]
        for ray in range(len(total)):
            total[ray] += _exp(row[ray] - greatest[ray])


@kernel
def _sum(amounts: np.ndarray, curves: np.ndarray, offsets: np.ndarray, out: np.ndarray) -> None:
    count, each = amounts.shape[1], _RAYS * _BLOCKS_IN_TASK
    for task in prange((count + each - 1) // each):
        exponents, start = np.empty((len(offsets), _RAYS), np.float32), np.int64(task) * each
        for first in range(start, min(start + each, count), _RAYS):
            _sum_block(amounts, curves, offsets, first, exponents, out)


def fused_sum(amounts: Tensor, curves: Tensor, offsets: Tensor) -> Tensor:
    """``-log Σ exp(offsets - curvesᵀ amounts)``, without autograd."""
    out = amounts.new_empty(2, amounts.shape[1])
    _sum(*(each.detach().contiguous().numpy() for each in (amounts, curves, offsets)), out.numpy())
    return -out[0] - out[1].log()
