"""Total variation and its gradient in one pass each, on a CPU."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numba import prange
from torch import Tensor

from torchmar.support.jit import helper, light_kernel, summing_helper


@summing_helper
def _lengths(image: np.ndarray, row: int, floor: float, out: np.ndarray) -> float:
    """The smoothed length of the forward differences in a row, and their sum. Past the edge a difference is 0."""
    here, below, last = image[row], image[min(row + 1, len(image) - 1)], image.shape[1] - 1
    down = below[last] - here[last]
    total = out[last] = np.sqrt(down * down + floor)
    for column in range(last):
        down, right = below[column] - here[column], here[column + 1] - here[column]
        out[column] = length = np.sqrt(down * down + right * right + floor)
        total += length
    return total


@light_kernel
def _measure(images: np.ndarray, floor: float, lengths: np.ndarray, sums: np.ndarray) -> None:
    for line in prange(images.shape[0] * images.shape[1]):
        item, row = divmod(np.int64(line), images.shape[1])
        sums[item, row] = _lengths(images[item], row, floor, lengths[item, row])


@helper
def _slope(image: np.ndarray, lengths: np.ndarray, row: int, scale: float, out: np.ndarray) -> None:
    up, last = max(row - 1, 0), image.shape[1] - 1
    above, here, below = image[up], image[row], image[min(row + 1, len(image) - 1)]
    upper, own = lengths[up], lengths[row]
    for column in range(last + 1):
        out[column] = (here[column] - above[column]) / upper[column] + (here[column] - below[column]) / own[column]
    for column in range(last):
        out[column] += (here[column] - here[column + 1]) / own[column]
    for column in range(last):
        out[column + 1] += (here[column + 1] - here[column]) / own[column]
    for column in range(last + 1):
        out[column] *= scale


@light_kernel
def _differentiate(images: np.ndarray, lengths: np.ndarray, scales: np.ndarray, out: np.ndarray) -> None:
    for line in prange(images.shape[0] * images.shape[1]):
        item, row = divmod(np.int64(line), images.shape[1])
        _slope(images[item], lengths[item], row, scales[item], out[item, row])


class FusedTV(torch.autograd.Function):
    """Takes ``(image, epsilon, formula)``. Second derivatives come from ``formula``, the same sum in plain torch."""

    @staticmethod
    def forward(ctx: Any, image: Tensor, epsilon: float, formula: Callable[[Tensor], Tensor]) -> Tensor:
        items = _items(image)
        lengths = torch.empty(image.shape, dtype=image.dtype, device="cpu")
        sums = np.empty(items.shape[:2])
        _measure(items, items.dtype.type(epsilon**2), _items(lengths), sums)
        ctx.save_for_backward(image, lengths)
        ctx.formula = formula
        return torch.from_numpy(sums.sum(-1).astype(items.dtype).reshape(image.shape[:-2]))

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        image, lengths = ctx.saved_tensors
        if torch.is_grad_enabled():
            return torch.autograd.grad(ctx.formula(image), image, gradients[0], create_graph=True)[0], None, None
        out = torch.empty_like(lengths)
        _differentiate(_items(image), _items(lengths), gradients[0].reshape(-1).contiguous().numpy(), _items(out))
        return out, None, None


def _items(images: Tensor) -> np.ndarray:
    return images.detach().contiguous().numpy().reshape(-1, *images.shape[-2:])
