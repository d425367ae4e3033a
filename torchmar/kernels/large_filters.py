"""The filters of filters.py in one pass each, for tensors in main memory that are too large for the cache."""

import math

import numpy as np
import torch
from numba import prange
from torch import Tensor

from torchmar.kernels.jit import helper, kernel

_TILE = 2048  # elements that are worked on through all taps


@helper
def _tap(line: np.ndarray, weight: float, greatest: bool, out: np.ndarray) -> None:
    if greatest:
        for place in range(len(out)):
            out[place] = max(out[place], line[place])
    else:
        for place in range(len(out)):
            out[place] += weight * line[place]


@kernel
def _filter(values: np.ndarray, weights: np.ndarray, greatest: bool, out: np.ndarray) -> None:
    """Along the middle axis of three, with the edge repeated."""
    (count, size, inner), radius = values.shape, len(weights) // 2
    tiles = (inner + _TILE - 1) // _TILE
    for task in prange(count * tiles):
        item, first = np.int64(task) // tiles, np.int64(task) % tiles * _TILE
        if inner == 1:
            source, line = values[item].reshape(size), np.empty(size + 2 * radius, values.dtype)
            for place in range(len(line)):
                line[place] = source[min(max(place - radius, 0), size - 1)]
            for tap in range(len(weights)):
                _tap(line[tap:], weights[tap], greatest, out[item].reshape(size))
            continue
        for place in range(size):
            for tap in range(len(weights)):
                source = values[item, min(max(place + tap - radius, 0), size - 1), first:]
                _tap(source, weights[tap], greatest, out[item, place, first : first + _TILE])


def along(tensor: Tensor, weights: tuple[float, ...], dim: int, *, greatest: bool) -> Tensor:
    """The weighted sum of each element's neighbours along ``dim``, or the greatest of as many. float32 or bool."""
    shape = math.prod(tensor.shape[:dim]), tensor.shape[dim], -1
    values = tensor.detach().contiguous().reshape(shape)
    values = values.view(torch.uint8) if tensor.dtype == torch.bool else values
    out = values.clone() if greatest else torch.zeros_like(values)
    _filter(values.numpy(), np.array(weights, np.float32), greatest, out.numpy())
    return out.view(tensor.dtype).reshape(tensor.shape)
