"""The proximal step of total variation, by projected ascent on its dual (after Chambolle 2005)."""

import numpy as np
import torch
from numba import prange
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchmar.support.filters import differences, divergence
from torchmar.support.jit import helper, light_kernel
from torchmar.support.tensors import is_plain_cpu

_STEPS, _RATE = 16, 0.24  # the ascent is stable below a rate of 1/4


def shrink(image: Tensor, strength: float, flow: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Approach the u that minimises ``|u - image|² / 2 + strength · TV(u)``, for one image ``(H, W)``.

    Returns u, and the flow between pixels ``(2, H, W)`` that makes it. Passing that to the next call goes on from it.
    """
    flow = image.new_zeros(2, *image.shape) if flow is None else flow
    if torch.is_grad_enabled() and (image.requires_grad or flow.requires_grad):
        return checkpoint(_formula, image, strength, flow, use_reentrant=False)
    if not is_plain_cpu(image):
        return _formula(image, strength, flow)
    values, flow = image.detach().contiguous().numpy(), flow.detach().clone()
    result = np.empty_like(values)
    _ascend(values, values.dtype.type(strength), values.dtype.type(_RATE), flow.numpy(), result)
    return torch.from_numpy(result), flow


def _formula(image: Tensor, strength: float, flow: Tensor) -> tuple[Tensor, Tensor]:
    for _ in range(_STEPS):
        flow = flow + _RATE * torch.stack(differences(image + divergence(*flow)))
        flow = flow * (strength / flow.square().sum(0).clamp_min(strength**2).sqrt())
    return image + divergence(*flow), flow


@helper
def _move_row(image: np.ndarray, flow: np.ndarray, row: int, out: np.ndarray) -> None:
    source, down, right, above = image[row], flow[0, row], flow[1, row], flow[0, max(row - 1, 0)]
    for column in range(len(out)):
        out[column] = source[column] + down[column] + right[column]
    for column in range(len(out) - 1):
        out[column + 1] -= right[column]
    for column in range(len(out) if row else 0):
        out[column] -= above[column]


@helper
def _flow_row(now: np.ndarray, row: int, strength: float, rate: float, down: np.ndarray, right: np.ndarray) -> None:
    here, below = now[row], now[min(row + 1, len(now) - 1)]
    for column in range(len(here) - 1):
        right[column] += rate * (here[column + 1] - here[column])
    for column in range(len(here)):
        one, other = down[column] + rate * (below[column] - here[column]), right[column]
        scale = strength / np.sqrt(max(one * one + other * other, strength * strength))
        down[column], right[column] = one * scale, other * scale


@light_kernel
def _ascend(image: np.ndarray, strength: float, rate: float, flow: np.ndarray, out: np.ndarray) -> None:
    for step in range(_STEPS + 1):
        for row in prange(len(image)):
            _move_row(image, flow, np.int64(row), out[row])
        for row in prange(len(image) if step < _STEPS else 0):
            _flow_row(out, np.int64(row), strength, rate, flow[0, row], flow[1, row])
