"""The sum over energies in one pass, on a CPU in float32. A ray's result does not depend on the rays beside it."""

import math
from typing import Any

import numpy as np
from numba import prange
from torch import Tensor
from torch.nn.functional import pad

from torchmar.support import lanes
from torchmar.support.jit import helper, inlined_helper, light_kernel
from torchmar.support.lanes import COUNT, WHOLE

_LOG_2 = math.log(2)
_RAYS_IN_TASK = 1 << 12
_SERIES = tuple(_LOG_2**power / math.factorial(power) for power in range(6, -1, -1))
_FLOOR = -60  # keeps clear of denormal numbers


@inlined_helper
def _exp2(exponent: Any) -> Any:
    """To within 2e-7: a series for the fraction, doubled by the whole part."""
    rounded = exponent + WHOLE
    fraction, power = exponent - (rounded - WHOLE), lanes.fill(_SERIES[0])
    for index in range(1, len(_SERIES)):
        power = power * fraction + _SERIES[index]
    return lanes.doubled(power, rounded)


@helper
def _sum_rays(
    amounts: np.ndarray, curves: np.ndarray, offsets: np.ndarray, rays: range, exponents: np.ndarray, out: np.ndarray
) -> None:
    count = amounts.shape[1]
    for start in rays:
        ray = min(start, count - COUNT)  # the last vector overlaps the one before
        for energy in range(len(offsets)):
            lanes.store(exponents, energy * COUNT, lanes.fill(offsets[energy]))
        for material in range(len(curves)):
            amount = lanes.load(amounts, material * count + ray)
            for energy in range(len(offsets)):
                exponent = lanes.load(exponents, energy * COUNT) - amount * curves[material, energy]
                lanes.store(exponents, energy * COUNT, exponent)
        greatest, total = lanes.fill(-np.inf), lanes.fill(0)
        for energy in range(len(offsets)):
            greatest = lanes.greater(greatest, lanes.load(exponents, energy * COUNT))
        for energy in range(len(offsets)):
            total = total + _exp2(lanes.greater(lanes.load(exponents, energy * COUNT) - greatest, _FLOOR))
        lanes.store(out, ray, greatest)
        lanes.store(out, count + ray, total)


@light_kernel
def _sum(amounts: np.ndarray, curves: np.ndarray, offsets: np.ndarray, out: np.ndarray) -> None:
    count = amounts.shape[1]
    for task in prange((count + _RAYS_IN_TASK - 1) // _RAYS_IN_TASK):
        start = np.int64(task) * _RAYS_IN_TASK
        rays = range(start, min(start + _RAYS_IN_TASK, count), COUNT)
        _sum_rays(amounts, curves, offsets, rays, lanes.aligned(len(offsets) * COUNT), out)


def fused_sum(amounts: Tensor, curves: Tensor, offsets: Tensor) -> Tensor:
    """``-log Σ exp(offsets - curvesᵀ amounts)``, without autograd."""
    count = amounts.shape[1]
    amounts = pad(amounts, (0, COUNT - count)) if count < COUNT else amounts
    out = amounts.new_empty(2, amounts.shape[1])
    _sum(*(each.detach().contiguous().numpy() for each in (amounts, curves / _LOG_2, offsets / _LOG_2)), out.numpy())
    return out[1, :count].log().add_(out[0, :count], alpha=_LOG_2).neg_()
