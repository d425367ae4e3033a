"""The proximal step of total variation, by projected ascent on its dual (after Chambolle 2005).

For an image f, a strength β, the forward differences ∇ and ``div = -∇ᵀ``, each step updates the dual variable p:

    u = f + div p,    q = p + rate · ∇u,    p ← q · β / max(|q|, β)
"""

import numpy as np
import torch
from numba import prange
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchmar.kernels.filters import differences, divergence
from torchmar.kernels.fusion import fused
from torchmar.kernels.jit import helper, light_kernel
from torchmar.solvers.fused_tv import as_volumes
from torchmar.support.tensors import is_plain_cpu

_STEPS = 16  # each reaches a pixel further
_STEPS_IN_VOLUME = 10  # a voxel has more neighbours within that reach
_RATE = 0.24  # in an image the ascent is stable below 1/4, and in a volume below 1 / (4 + 2 aspect²)


def shrink(
    images: Tensor, strengths: Tensor, dual: Tensor | None = None, aspect: float | None = None
) -> tuple[Tensor, Tensor]:
    """Approach the u that minimises ``|u - image|² / 2 + strength · TV(u)``, for images ``(N, H, W)``.

    With an ``aspect``, as in :func:`differences`, they are volumes ``(N, slices, H, W)``. ``strengths`` broadcast to
    them, with one for each item or for each pixel. Returns ``u = image + div(dual)``, and the dual variable
    ``(axes, N, ...)``. Passing that to the next call goes on from it, and may overwrite it.
    """
    dual = images.new_zeros(images.ndim - 1, *images.shape) if dual is None else dual
    if torch.is_grad_enabled() and any(each.requires_grad for each in (images, strengths, dual)):
        return checkpoint(_formula, images, strengths, dual, aspect, use_reentrant=False)
    if not is_plain_cpu(images):
        return _formula(images, strengths, dual, aspect)
    values = as_volumes(images, aspect)
    dual = dual.detach().contiguous()
    steps, rate = _schedule(aspect)
    result, real = np.empty_like(values), values.dtype.type
    rows = strengths.detach().flatten(1, -2).expand(len(values), -1, values.shape[-1]).contiguous().numpy()
    _ascend(values, rows, steps, real(rate), real(aspect or 0), dual.numpy().reshape(-1, *values.shape), result)
    return torch.from_numpy(result).reshape(images.shape), dual


def _schedule(aspect: float | None) -> tuple[int, float]:
    return (_STEPS, _RATE) if aspect is None else (_STEPS_IN_VOLUME, _RATE * 2 / (2 + aspect**2))


def _formula(images: Tensor, strengths: Tensor, dual: Tensor, aspect: float | None) -> tuple[Tensor, Tensor]:
    parts, (steps, rate) = dual.unbind(), _schedule(aspect)
    for _ in range(steps):
        parts = _step(images, strengths, parts, rate, aspect)
    return _primal(images, parts, aspect), torch.stack(parts)


@fused
def _primal(images: Tensor, dual: tuple[Tensor, ...], aspect: float | None) -> Tensor:
    return images + divergence(*dual, aspect=aspect)


@fused
def _step(
    images: Tensor, strengths: Tensor, dual: tuple[Tensor, ...], rate: float, aspect: float | None
) -> tuple[Tensor, ...]:
    slopes = differences(_primal(images, dual, aspect), aspect)
    first, *others = (each.add(slope, alpha=rate) for each, slope in zip(dual, slopes, strict=True))
    scale = strengths / sum((each.square() for each in others), first.square()).maximum(strengths.square()).sqrt()
    return tuple(each * scale for each in (first, *others))


@helper
def _primal_row(
    image: np.ndarray, dual: np.ndarray, place: tuple[int, int, int], aspect: float, out: np.ndarray
) -> None:
    item, level, row = place
    down, right, above = dual[0, item, level, row], dual[1, item, level, row], dual[0, item, level, max(row - 1, 0)]
    for column in range(len(out)):
        out[column] = image[column] + down[column] + right[column]
    for column in range(len(out) - 1):
        out[column + 1] -= right[column]
    for column in range(len(out) if row else 0):
        out[column] -= above[column]
    if len(dual) > 2:  # the last slice has no difference, so its part is 0, and serves for the one before the first
        deeper, over = dual[2, item, level, row], dual[2, item, level - 1, row]
        for column in range(len(out)):
            out[column] += aspect * (deeper[column] - over[column])


@helper
def _dual_row(
    primal: np.ndarray, place: tuple[int, int, int], radii: np.ndarray, rate: float, aspect: float, dual: np.ndarray
) -> None:
    item, level, row = place
    here, below = primal[level, row], primal[level, min(row + 1, primal.shape[1] - 1)]
    down, right = dual[0, item, level, row], dual[1, item, level, row]
    for column in range(len(here) - 1):
        right[column] += rate * (here[column + 1] - here[column])
    if len(dual) == 2:
        for column in range(len(here)):
            one, other, strength = down[column] + rate * (below[column] - here[column]), right[column], radii[column]
            scale = strength / np.sqrt(max(one * one + other * other, strength * strength))
            down[column], right[column] = one * scale, other * scale
        return
    under, deeper = primal[min(level + 1, len(primal) - 1), row], dual[2, item, level, row]
    for column in range(len(here)):
        deeper[column] += rate * aspect * (under[column] - here[column])
    for column in range(len(here)):
        down[column] += rate * (below[column] - here[column])
    for column in range(len(here)):
        one, other, third, strength = down[column], right[column], deeper[column], radii[column]
        scale = strength / np.sqrt(max(one * one + other * other + third * third, strength * strength))
        down[column], right[column], deeper[column] = one * scale, other * scale, third * scale


@light_kernel
def _ascend(
    volumes: np.ndarray, radii: np.ndarray, steps: int, rate: float, aspect: float, dual: np.ndarray, out: np.ndarray
) -> None:
    """``radii`` are β, the radius of the ball that p is projected onto."""
    count, slices, rows, _ = volumes.shape
    for step in range(steps + 1):
        for line in prange(count * slices * rows):
            image, row = divmod(np.int64(line), rows)
            item, level = divmod(image, slices)
            _primal_row(volumes[item, level, row], dual, (item, level, row), aspect, out[item, level, row])
        for line in prange(count * slices * rows if step < steps else 0):
            image, row = divmod(np.int64(line), rows)
            item, level = divmod(image, slices)
            radius = radii[item, (level * rows + row) % radii.shape[1]]
            _dual_row(out[item], (item, level, row), radius, rate, aspect, dual)
