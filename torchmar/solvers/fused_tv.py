"""Total variation and its gradient in one pass each: by Numba on a CPU, and as fused formulas elsewhere."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numba import prange
from torch import Tensor

from torchmar.support.filters import differences, divergence
from torchmar.support.fusion import fused
from torchmar.support.jit import helper, light_kernel, summing_helper


@summing_helper
def _sum_row(image: np.ndarray, row: int, floor: float, out: np.ndarray) -> float:
    """The sum of the smoothed lengths of a row's forward differences. ``out`` gets 1 over each of them."""
    here, below, last = image[row], image[min(row + 1, len(image) - 1)], image.shape[1] - 1
    down, one = below[last] - here[last], image.dtype.type(1)  # past the edge a difference is 0
    total = np.sqrt(down * down + floor)
    out[last] = one / total
    for column in range(last):
        down, right = below[column] - here[column], here[column + 1] - here[column]
        length = np.sqrt(down * down + right * right + floor)
        out[column] = one / length
        total += length
    return total


@light_kernel
def _measure(images: np.ndarray, floor: float, inverses: np.ndarray, sums: np.ndarray) -> None:
    for line in prange(images.shape[0] * images.shape[1]):
        item, row = divmod(np.int64(line), images.shape[1])
        sums[item, row] = _sum_row(images[item], row, floor, inverses[item, row])


@helper
def _slope(image: np.ndarray, inverses: np.ndarray, row: int, scale: float, out: np.ndarray) -> None:
    up, last = max(row - 1, 0), image.shape[1] - 1
    above, here, below = image[up], image[row], image[min(row + 1, len(image) - 1)]
    upper, own = inverses[up], inverses[row]
    for column in range(last):
        ahead = here[column] - below[column] + (here[column] - here[column + 1])
        out[column] = (here[column] - above[column]) * upper[column] + ahead * own[column]
    out[last] = (here[last] - above[last]) * upper[last] + (here[last] - below[last]) * own[last]
    out[0] *= scale
    for column in range(last):
        out[column + 1] = (out[column + 1] + (here[column + 1] - here[column]) * own[column]) * scale


@light_kernel
def _differentiate(images: np.ndarray, inverses: np.ndarray, scales: np.ndarray, out: np.ndarray) -> None:
    for line in prange(images.shape[0] * images.shape[1]):
        item, row = divmod(np.int64(line), images.shape[1])
        _slope(images[item], inverses[item], row, scales[item], out[item, row])


@fused
def _lengths(image: Tensor, epsilon: float) -> Tensor:
    return lengths(*differences(image), epsilon)


def lengths(down: Tensor, right: Tensor, epsilon: float) -> Tensor:
    """The terms of TV's sum."""
    return (down**2 + right**2 + epsilon**2).sqrt()


@fused
def _gradient(image: Tensor, terms: Tensor, scales: Tensor) -> Tensor:
    down, right = differences(image)
    return -scales * divergence(down / terms, right / terms)


class FusedTV(torch.autograd.Function):
    """Takes ``(image, epsilon, formula)``. Second derivatives come from ``formula``, the same sum in plain torch."""

    @staticmethod
    def forward(ctx: Any, image: Tensor, epsilon: float, formula: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.formula = formula
        if not image.is_cpu:
            ctx.save_for_backward(image, terms := _lengths(image, epsilon))
            return terms.sum(-1).sum(-1)
        items = _items(image)
        inverses = torch.empty(image.shape, dtype=image.dtype, device="cpu")
        sums = np.empty(items.shape[:2])
        _measure(items, items.dtype.type(epsilon**2), _items(inverses), sums)
        ctx.save_for_backward(image, inverses)
        return torch.from_numpy(sums.sum(-1).astype(items.dtype).reshape(image.shape[:-2]))

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        image, kept = ctx.saved_tensors
        if torch.is_grad_enabled():
            return torch.autograd.grad(ctx.formula(image), image, gradients[0], create_graph=True)[0], None, None
        if not image.is_cpu:
            return _gradient(image, kept, gradients[0][..., None, None]), None, None
        out = torch.empty_like(kept)
        _differentiate(_items(image), _items(kept), gradients[0].reshape(-1).contiguous().numpy(), _items(out))
        return out, None, None


def _items(images: Tensor) -> np.ndarray:
    return images.detach().contiguous().numpy().reshape(-1, *images.shape[-2:])
