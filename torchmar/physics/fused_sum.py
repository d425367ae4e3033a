"""The sum over energies in one pass, on a CPU in float32. A ray's result does not depend on the rays beside it."""

from typing import Any

import numpy as np
from numba import prange
from torch import Tensor
from torch.nn.functional import pad

from torchmar.kernels import lanes
from torchmar.kernels.jit import helper, inlined_helper, light_kernel
from torchmar.kernels.lanes import COUNT

_RAYS_IN_TASK = 1 << 12


@inlined_helper
def _sum_exponentials(exponents: np.ndarray, count: int, greatest: Any) -> Any:
    """Of ``exponents - greatest``, each to within 2e-7: a series for a sixteenth of it, squared four times."""
    for place in range(0, count * COUNT, COUNT):  # in one loop, the chain of steps is too long to overlap with the next
        small = lanes.greater(lanes.load(exponents, place) - greatest, -20) * (1 / 16)
        less_one = ((((small * (1 / 120) + 1 / 24) * small + 1 / 6) * small + 1 / 2) * small + 1) * small
        lanes.store(exponents, place, less_one)
    total = lanes.fill(0)
    for place in range(0, count * COUNT, COUNT):
        less_one = lanes.load(exponents, place)
        for _ in range(4):
            less_one = less_one * (less_one + 2)
        total = total + (less_one + 1)
    return total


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
        greatest = lanes.fill(-np.inf)
        for energy in range(len(offsets)):
            greatest = lanes.greater(greatest, lanes.load(exponents, energy * COUNT))
        lanes.store(out, ray, 0 - greatest - lanes.logarithm(_sum_exponentials(exponents, len(offsets), greatest)))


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
    out = amounts.new_empty(amounts.shape[1])
    _sum(*(each.detach().contiguous().numpy() for each in (amounts, curves, offsets)), out.numpy())
    return out[:count]
