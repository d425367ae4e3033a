"""Small filters on images ``(..., H, W)``, or along any ``dims``, for any device."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmar.kernels.fusion import fused
from torchmar.kernels.fusion.terms import Term
from torchmar.support.tensors import is_constant_in_memory

_WIDEST_FUSED = 32  # a kernel has a line for each tap, and a wider filter would take long to compile
_LARGE = 1 << 21  # elements, from which a kernel that makes one pass repays its compiling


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
        if _is_large(image):
            image = _along(image, weights, dim, greatest=False)
        else:
            image = (_fused_blur if radius <= _WIDEST_FUSED else _blur)(image, weights, _from_end(dim, image))
    return image


def dilate(image: Tensor, radius: int, dims: tuple[int, ...] = (-2, -1)) -> Tensor:
    """The greatest value within a square of ``2 * radius + 1`` pixels. It takes masks too."""
    for dim in dims if radius else ():
        if _is_large(image):
            image = _along(image, (1.0,) * (2 * radius + 1), dim, greatest=True)
        else:
            image = (_fused_dilate if radius <= _WIDEST_FUSED else _dilate)(image, radius, _from_end(dim, image))
    return image


def _is_large(image: Tensor) -> bool:
    return is_constant_in_memory(image) and image.numel() >= _LARGE and image.dtype in (torch.float32, torch.bool)


def _along(image: Tensor, weights: tuple[float, ...], dim: int, *, greatest: bool) -> Tensor:
    from torchmar.kernels.large_filters import along  # Numba is slow to import

    return along(image, weights, dim, greatest=greatest)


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


def enlarge(image: Tensor, times: int, dims: tuple[int, ...] = (-2, -1)) -> Tensor:
    """Linear interpolation to ``times`` as many pixels each way. ``interpolate``'s derivative adds atomically."""
    offsets = [(part + 0.5) / times - 0.5 for part in range(times)]
    for dim in dims[::-1]:
        before, _, after = shifts(image, 1, dim)
        parts = [image.lerp(before if offset < 0 else after, abs(offset)) for offset in offsets]
        image = torch.stack(parts, dim).flatten(dim - 1, dim)
    return image


def pooled(image: Tensor, times: int, dims: tuple[int, ...] = (-2, -1)) -> Tensor:
    """The means of blocks that are ``times`` pixels long. The last one is filled up with the edge."""
    for dim in dims if times > 1 else ():
        if lacking := -image.shape[dim] % times:
            image = torch.cat([image, *[image.narrow(dim, -1, 1)] * lacking], dim)
        image = image.unflatten(dim, (-1, times)).mean(dim)
    return image


def erode(mask: Tensor, radius: int, dims: tuple[int, ...] = (-2, -1)) -> Tensor:
    return ~dilate(~mask, radius, dims)


def differences(image: Tensor, aspect: float | None = None) -> tuple[Tensor, ...]:
    """To the pixel below and to the one on the right. Past the image's edge they are 0.

    With an ``aspect``, a pixel's side over the slices' spacing, the third is that times the one to the next slice.
    """

    def ahead(dim: int) -> Tensor:
        if isinstance(image, Term):
            return image.shifted(1, dim, None) - image
        return pad(image.diff(dim=dim), (0, 0) * (-1 - dim) + (0, 1))

    return (ahead(-2), ahead(-1)) if aspect is None else (ahead(-2), ahead(-1), aspect * ahead(-3))


def divergence(*field: Tensor, aspect: float | None = None) -> Tensor:
    """The negative transpose of :func:`differences`, for a field that is 0 past the edge as those are."""

    def behind(part: Tensor, dim: int) -> Tensor:
        if isinstance(part, Term):
            return part - shifted(part, -1, dim, 0.0)
        return pad(part, (0, 0) * (-1 - dim) + (1, 0)).diff(dim=dim)

    in_plane = behind(field[0], -2) + behind(field[1], -1)
    return in_plane if aspect is None else in_plane + aspect * behind(field[2], -3)


def ramp(values: Tensor, low: float, high: float) -> Tensor:
    """A soft threshold: 0 up to ``low``, 1 from ``high``, and a straight line between."""
    return ((values - low) / (high - low)).clamp(0, 1)
