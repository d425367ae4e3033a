"""Total variation and its gradient in one pass each: by Numba on a CPU, and as fused formulas elsewhere.

With the terms ``t = sqrt(|∇x|² + ε²)``, TV is ``Σ t`` and its gradient ``-div(∇x / t)``. The forward pass keeps t, or
on a CPU 1 / t. To the kernels an image is a volume of one slice, ``square`` is the aspect squared, and ``floor`` is ε².
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numba import prange
from torch import Tensor

from torchmar.kernels.filters import differences, divergence
from torchmar.kernels.fusion import fused
from torchmar.kernels.jit import helper, light_kernel, summing_helper
from torchmar.support.tensors import per_item


@summing_helper
def _sum_row(image: np.ndarray, row: int, under: np.ndarray, square: float, floor: float, out: np.ndarray) -> float:
    """The sum of the smoothed lengths of a row's forward differences. ``out`` gets 1 over each of them."""
    here, below, last = image[row], image[min(row + 1, len(image) - 1)], image.shape[1] - 1
    down, deeper, one = below[last] - here[last], under[last] - here[last], image.dtype.type(1)
    total = np.sqrt(down * down + square * deeper * deeper + floor)  # past the edge a difference is 0
    out[last] = one / total
    for column in range(last):
        down, right = below[column] - here[column], here[column + 1] - here[column]
        deeper = under[column] - here[column]
        length = np.sqrt(down * down + right * right + square * deeper * deeper + floor)
        out[column] = one / length
        total += length
    return total


@light_kernel
def _sum_rows(volumes: np.ndarray, square: float, floor: float, inverses: np.ndarray, sums: np.ndarray) -> None:
    count, slices, rows, _ = volumes.shape
    for line in prange(count * slices * rows):
        image, row = divmod(np.int64(line), rows)
        item, level = divmod(image, slices)
        under = volumes[item, min(level + 1, slices - 1), row]
        sums[line] = _sum_row(volumes[item, level], row, under, square, floor, inverses[item, level, row])


@helper
def _gradient_row(image: np.ndarray, inverses: np.ndarray, row: int, scale: float, out: np.ndarray) -> None:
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


@helper
def _gradient_row_in_z(
    volume: np.ndarray, inverses: np.ndarray, level: int, row: int, scale: float, out: np.ndarray
) -> None:
    up = max(level - 1, 0)
    over, here, under = volume[up, row], volume[level, row], volume[min(level + 1, len(volume) - 1), row]
    upper, own = inverses[up, row], inverses[level, row]
    for column in range(len(out)):
        out[column] += scale * (
            (here[column] - over[column]) * upper[column] + (here[column] - under[column]) * own[column]
        )


@light_kernel
def _differentiate(volumes: np.ndarray, square: float, kept: np.ndarray, scales: np.ndarray, out: np.ndarray) -> None:
    count, slices, rows, _ = volumes.shape
    for line in prange(count * slices * rows):
        image, row = divmod(np.int64(line), rows)
        item, level = divmod(image, slices)
        _gradient_row(volumes[item, level], kept[item, level], row, scales[item], out[item, level, row])
        if slices > 1:
            _gradient_row_in_z(volumes[item], kept[item], level, row, square * scales[item], out[item, level, row])


@fused
def _lengths(image: Tensor, epsilon: float, aspect: float | None) -> Tensor:
    return lengths(differences(image, aspect), epsilon)


def lengths(steps: Sequence[Tensor], epsilon: float) -> Tensor:
    """The terms of TV's sum, from the differences along each axis."""
    return (sum((each**2 for each in steps[1:]), steps[0] ** 2) + epsilon**2).sqrt()


def summed(terms: Tensor, aspect: float | None) -> Tensor:
    """Over each image or volume, by rows, so that the order does not depend on the batch."""
    total = terms.sum(-1).sum(-1)
    return total if aspect is None else total.sum(-1)


@fused
def _gradient(image: Tensor, terms: Tensor, scales: Tensor, aspect: float | None) -> Tensor:
    return -scales * divergence(*(each / terms for each in differences(image, aspect)), aspect=aspect)


class FusedTV(torch.autograd.Function):
    """Takes ``(image, epsilon, aspect, formula)``. Second derivatives are ``formula``'s, the sum in plain torch."""

    @staticmethod
    def forward(
        ctx: Any, image: Tensor, epsilon: float, aspect: float | None, formula: Callable[[Tensor], Tensor]
    ) -> Tensor:
        ctx.formula, ctx.aspect = formula, aspect
        if not image.is_cpu:
            ctx.save_for_backward(image, terms := _lengths(image, epsilon, aspect))
            return summed(terms, aspect)
        items = as_volumes(image, aspect)
        inverses = torch.empty(image.shape, dtype=image.dtype, device="cpu")
        sums, real = np.empty((len(items), items.shape[1] * items.shape[2])), items.dtype.type
        _sum_rows(items, real((aspect or 0) ** 2), real(epsilon**2), as_volumes(inverses, aspect), sums.ravel())
        ctx.save_for_backward(image, inverses)
        return torch.from_numpy(sums.sum(-1).astype(real).reshape(image.shape[: -2 if aspect is None else -3]))

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None, None]:
        (image, kept), aspect = ctx.saved_tensors, ctx.aspect
        if torch.is_grad_enabled():
            out = torch.autograd.grad(ctx.formula(image), image, gradients[0], create_graph=True)[0]
        elif not image.is_cpu:
            out = _gradient(image, kept, per_item(gradients[0], image), aspect)
        else:
            out, scales = torch.empty_like(kept), gradients[0].reshape(-1).contiguous().numpy()
            items, inverses, gradient = (as_volumes(each, aspect) for each in (image, kept, out))
            _differentiate(items, items.dtype.type((aspect or 0) ** 2), inverses, scales, gradient)
        return out, None, None, None


def as_volumes(images: Tensor, aspect: float | None) -> np.ndarray:
    """``(items, slices, H, W)``, in the tensor's own memory if it is contiguous."""
    return (
        images.detach().contiguous().numpy().reshape(-1, 1 if aspect is None else images.shape[-3], *images.shape[-2:])
    )
