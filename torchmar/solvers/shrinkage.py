"""The proximal step of total variation, by projected ascent on its dual (after Chambolle 2005)."""

import numpy as np
import torch
from numba import prange
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchmar.support.filters import differences, divergence
from torchmar.support.fusion import fused
from torchmar.support.jit import helper, light_kernel
from torchmar.support.tensors import is_plain_cpu

_STEPS, _RATE = 16, 0.24  # the ascent is stable below a rate of 1/4


def shrink(images: Tensor, strengths: Tensor, dual: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Approach the u that minimises ``|u - image|² / 2 + strength · TV(u)``, for images ``(N, H, W)``.

    ``strengths`` are ``(N, 1, 1)``, or one for each pixel.
    Returns ``u = image + div(dual)``, and the dual variable ``(2, N, H, W)``. Passing
    that to the next call goes on from it.
    """
    dual = images.new_zeros(2, *images.shape) if dual is None else dual
    if torch.is_grad_enabled() and (images.requires_grad or dual.requires_grad):
        return checkpoint(_formula, images, strengths, dual, use_reentrant=False)
    if not is_plain_cpu(images):
        return _formula(images, strengths, dual)
    values, dual = images.detach().contiguous().numpy(), dual.detach().clone()
    result, (down, right) = np.empty_like(values), dual.numpy()
    rows = strengths.expand(len(values), -1, values.shape[-1]).contiguous().numpy()
    _ascend(values, rows, values.dtype.type(_RATE), down, right, result)
    return torch.from_numpy(result), dual


def _formula(images: Tensor, strengths: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
    down, right = dual
    for _ in range(_STEPS):
        down, right = _step(images, strengths, down, right)
    return _moved(images, down, right), torch.stack([down, right])


@fused
def _moved(images: Tensor, down: Tensor, right: Tensor) -> Tensor:
    return images + divergence(down, right)


@fused
def _step(images: Tensor, strengths: Tensor, down: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    below, beside = differences(_moved(images, down, right))
    down, right = down.add(below, alpha=_RATE), right.add(beside, alpha=_RATE)
    scale = strengths / (down.square() + right.square()).maximum(strengths.square()).sqrt()
    return down * scale, right * scale


@helper
def _move_row(image: np.ndarray, downs: np.ndarray, rights: np.ndarray, row: int, out: np.ndarray) -> None:
    source, down, right, above = image[row], downs[row], rights[row], downs[max(row - 1, 0)]
    for column in range(len(out)):
        out[column] = source[column] + down[column] + right[column]
    for column in range(len(out) - 1):
        out[column + 1] -= right[column]
    for column in range(len(out) if row else 0):
        out[column] -= above[column]


@helper
def _dual_row(now: np.ndarray, row: int, limits: np.ndarray, rate: float, down: np.ndarray, right: np.ndarray) -> None:
    here, below = now[row], now[min(row + 1, len(now) - 1)]
    for column in range(len(here) - 1):
        right[column] += rate * (here[column + 1] - here[column])
    for column in range(len(here)):
        one, other = down[column] + rate * (below[column] - here[column]), right[column]
        strength = limits[column]
        scale = strength / np.sqrt(max(one * one + other * other, strength * strength))
        down[column], right[column] = one * scale, other * scale


@light_kernel
def _ascend(
    images: np.ndarray, strengths: np.ndarray, rate: float, down: np.ndarray, right: np.ndarray, out: np.ndarray
) -> None:
    lines = images.shape[0] * images.shape[1]
    for step in range(_STEPS + 1):
        for line in prange(lines):
            item, row = divmod(np.int64(line), images.shape[1])
            _move_row(images[item], down[item], right[item], row, out[item, row])
        for line in prange(lines if step < _STEPS else 0):
            item, row = divmod(np.int64(line), images.shape[1])
            _dual_row(
                out[item], row, strengths[item, row % strengths.shape[1]], rate, down[item, row], right[item, row]
            )
