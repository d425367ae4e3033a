"""Small filters on images ``(..., H, W)``, for any device."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad


def _shifts(tensor: Tensor, radius: int, dim: int) -> list[Tensor]:
    """The tensor moved by -radius to +radius along ``dim``, with its edge repeated."""
    size = tensor.shape[dim]
    padded = torch.cat([tensor.narrow(dim, 0, 1)] * radius + [tensor] + [tensor.narrow(dim, size - 1, 1)] * radius, dim)
    return [padded.narrow(dim, start, size) for start in range(2 * radius + 1)]


def blur(image: Tensor, sigma: float, dims: tuple[int, ...] = (-2, -1)) -> Tensor:
    """A Gaussian of ``sigma`` pixels."""
    if sigma <= 0:
        return image
    radius = math.ceil(3 * sigma)
    taps = [math.exp(-0.5 * (step / sigma) ** 2) for step in range(-radius, radius + 1)]
    for dim in dims:
        first, *others = _shifts(image, radius, dim)
        image = first * (taps[0] / sum(taps))
        for shifted, tap in zip(others, taps[1:], strict=True):
            image = image.add(shifted, alpha=tap / sum(taps))
    return image


def dilate(image: Tensor, radius: int, dims: tuple[int, ...] = (-2, -1)) -> Tensor:
    """The greatest value within a square of ``2 * radius + 1`` pixels. It takes masks too."""
    for dim in dims:
        image, *others = _shifts(image, radius, dim)
        for shifted in others:
            image = image.maximum(shifted)
    return image


def erode(mask: Tensor, radius: int) -> Tensor:
    return ~dilate(~mask, radius)


def differences(image: Tensor) -> tuple[Tensor, Tensor]:
    """To the pixel below and to the one on the right. Past the image's edge they are 0."""
    return pad(image.diff(dim=-2), (0, 0, 0, 1)), pad(image.diff(dim=-1), (0, 1))


def divergence(down: Tensor, right: Tensor) -> Tensor:
    """The negative transpose of :func:`differences`, for flows that are 0 past the edge as those are."""
    return pad(down, (0, 0, 1, 0)).diff(dim=-2) + pad(right, (1, 0)).diff(dim=-1)


def ramp(values: Tensor, low: float, high: float) -> Tensor:
    """A soft threshold: 0 up to ``low``, 1 from ``high``, and a straight line between."""
    return ((values - low) / (high - low)).clamp(0, 1)
