"""Small filters on images ``(..., H, W)``, for any device."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmar.support.fusion import fused
from torchmar.support.fusion.terms import Term

_WIDEST_FUSED = 32  # a kernel has a line for each tap, and a wider filter would take long to compile


def shifted(tensor: Tensor, step: int, dim: int, fill: float) -> Tensor:
    """Each element is the one ``step`` further along ``dim``, which counts from the end, or ``fill`` past the edge."""
    if isinstance(tensor, Term):
        return tensor.shifted(step, dim, fill)
    padded = pad(tensor, (0, 0) * (-1 - dim) + (max(-step, 0), max(step, 0)), value=fill)
    return padded.narrow(dim, max(step, 0), tensor.shape[dim])


def shifts(tensor: Tensor, radius: int, dim: int, fill: float | None = None) -> list[Tensor]:
    """:func:`shifted` by -radius to +radius. Without a ``fill`` the edge is repeated."""
    if isinstance(tensor, Term):
        return [tensor.shifted(step, dim, fill) for step in range(-radius, radius + 1)]
    size = tensor.shape[dim]
    ends = [tensor.narrow(dim, at, 1) for at in (0, size - 1)]
    before, after = ends if fill is None else [torch.full_like(ends[0], fill)] * 2
    padded = torch.cat([before] * radius + [tensor] + [after] * radius, dim)
    return [padded.narrow(dim, start, size) for start in range(2 * radius + 1)]


def blur(image: Tensor, sigma: float, dims: tuple[int, ...] = (-2, -1)) -> Tensor:
    """A Gaussian of ``sigma`` pixels."""
    if sigma <= 0:
        return image
    radius = math.ceil(3 * sigma)
    taps = [math.exp(-0.5 * (step / sigma) ** 2) for step in range(-radius, radius + 1)]
    weights = tuple(tap / sum(taps) for tap in taps)
    for dim in dims:
        image = (_fused_blur if radius <= _WIDEST_FUSED else _blur)(image, weights, _from_end(dim, image))
    return image


def dilate(image: Tensor, radius: int, dims: tuple[int, ...] = (-2, -1)) -> Tensor:
    """The greatest value within a square of ``2 * radius + 1`` pixels. It takes masks too."""
    for dim in dims if radius else ():
        image = (_fused_dilate if radius <= _WIDEST_FUSED else _dilate)(image, radius, _from_end(dim, image))
    return image


def _from_end(dim: int, tensor: Tensor) -> int:
    return dim if dim < 0 else dim - tensor.ndim


def _blur(image: Tensor, weights: tuple[float, ...], dim: int) -> Tensor:
    first, *others = shifts(image, len(weights) // 2, dim)
    image = first * weights[0]
    for each, weight in zip(others, weights[1:], strict=True):
        image = image.add(each, alpha=weight)
    return image


def _dilate(image: Tensor, radius: int, dim: int) -> Tensor:
    image, *others = shifts(image, radius, dim)
    for each in others:
        image = image.maximum(each)
    return image


_fused_blur, _fused_dilate = fused(_blur), fused(_dilate)


def enlarge(image: Tensor, times: int) -> Tensor:
    """Bilinear interpolation to ``times`` as many pixels each way. ``interpolate``'s derivative adds atomically."""
    offsets = [(part + 0.5) / times - 0.5 for part in range(times)]
    for dim in (-1, -2):
        before, _, after = shifts(image, 1, dim)
        parts = [image.lerp(before if offset < 0 else after, abs(offset)) for offset in offsets]
        image = torch.stack(parts, dim).flatten(dim - 1, dim)
    return image


def erode(mask: Tensor, radius: int) -> Tensor:
    return ~dilate(~mask, radius)


def differences(image: Tensor) -> tuple[Tensor, Tensor]:
    """To the pixel below and to the one on the right. Past the image's edge they are 0."""
    if isinstance(image, Term):
        return image.shifted(1, -2, None) - image, image.shifted(1, -1, None) - image
    return pad(image.diff(dim=-2), (0, 0, 0, 1)), pad(image.diff(dim=-1), (0, 1))


def divergence(down: Tensor, right: Tensor) -> Tensor:
    """The negative transpose of :func:`differences`, for flows that are 0 past the edge as those are."""
    if isinstance(down, Term):
        return down - shifted(down, -1, -2, 0.0) + (right - shifted(right, -1, -1, 0.0))
    return pad(down, (0, 0, 1, 0)).diff(dim=-2) + pad(right, (1, 0)).diff(dim=-1)


def ramp(values: Tensor, low: float, high: float) -> Tensor:
    """A soft threshold: 0 up to ``low``, 1 from ``high``, and a straight line between."""
    return ((values - low) / (high - low)).clamp(0, 1)
