"""Giving back the fine detail that TV took along with the noise."""

import torch
from torch import Tensor, nn

from torchmar.support.filters import blur, ramp
from torchmar.support.tensors import divide, item_median, per_item

_BANDS = ((0.8, 6.0), (2.0, 8.0), (0.0, 8.0))  # from fine to coarse: the blur that ends each, and its window, in pixels
_FLAT, _TEXTURED = 0.07, 0.45  # shares of a typical gradient's power that are not noise
_MOST = 1.25  # above 1, because FBP itself dulls the finest detail


def restore_texture(
    image: Tensor, residual: Tensor, fbp: nn.Module, body: Tensor, most: float
) -> tuple[Tensor, Tensor]:
    """Add the FBP of the residual, as far as the even and the odd views agree on it (a local Wiener filter).

    Where they agree, at some place and scale, it is added there. If they show texture all over the ``body``, it is
    added everywhere, so that tissue does not look waxy, but with at most ``most`` of noise in 1/cm. Returns the images,
    and the share of texture that was found in each. All tensors have one batch dimension. Volumes go slice by slice.
    """
    if residual.shape[1] < 2 or min(image.shape[-2:]) < 2:
        return image, image.new_zeros(len(image), 1, 1)
    halves = torch.stack([fbp(residual[:, first::2], views=slice(first, None, 2)) for first in (0, 1)])
    with torch.no_grad():
        share, least = _texture(image, halves, body, most)
    for sigma, window in _BANDS:
        coarser = blur(halves, sigma) if sigma else torch.zeros_like(halves)
        band, halves = halves - coarser, coarser
        with torch.no_grad():
            agreement = blur(band[0] * band[1], window) / (blur(band.mean(0) ** 2, window) + 1e-20)
        image = image + band.mean(0) * agreement.clamp_max(1).maximum(least)
    return image, share


def _texture(image: Tensor, halves: Tensor, body: Tensor, most: float) -> tuple[Tensor, Tensor]:
    """The share of texture, and how much of the residual is to be added everywhere."""
    noise, whole = (halves[0] - halves[1]) / 2, image + halves.mean(0)
    signal = 1 - _power(noise) / _power(whole)
    share = item_median(signal.flatten(1, -2), body[..., :-1, :-1].flatten(1, -2)).clamp_min(0)
    pixels, power = (each.flatten(1, -2).sum((-2, -1), keepdim=True) for each in (body, noise.square() * body))
    least = (_MOST * ramp(share, _FLAT, _TEXTURED)).minimum(most * divide(pixels, power).sqrt())
    return share, per_item(least, image)


def _power(image: Tensor) -> Tensor:
    return blur(image.diff(dim=-2)[..., :-1] ** 2 + image.diff(dim=-1)[..., :-1, :] ** 2, 3.0) + 1e-20
