"""Giving back the fine detail that TV took along with the noise."""

import torch
from torch import Tensor

from torchmar.projection import FBP
from torchmar.support.filters import blur

_BANDS = ((0.8, 6.0), (2.0, 8.0), (0.0, 8.0))  # from fine to coarse: the blur that ends each, and its window, in pixels
_FLAT, _TEXTURED = 0.07, 0.45  # shares of a typical gradient's power that are not noise
_MOST = 1.25  # above 1, because FBP itself dulls the finest detail


def restore_texture(image: Tensor, wish: Tensor, fbp: FBP, body: Tensor, most_noise: float) -> tuple[Tensor, float]:
    """Add the FBP of the residual ``wish``, as far as the even and the odd views agree on it.

    Where they agree, at some place and scale, it is added there. If they show texture all over the ``body``, it is
    added everywhere, so that tissue does not look waxy, but with at most ``most_noise`` in 1/cm. Returns the image,
    and the share of texture that was found.
    """
    if len(wish) < 2 or not body[:-1, :-1].any():
        return image, 0.0
    halves = torch.stack([fbp(wish[first::2], views=slice(first, None, 2)) for first in (0, 1)])
    noise, whole = (halves[0] - halves[1]).detach() / 2, (image + halves.mean(0)).detach()
    share = max(1 - float((_power(noise) / _power(whole))[body[:-1, :-1]].median()), 0)
    least = _MOST * min(max((share - _FLAT) / (_TEXTURED - _FLAT), 0), 1)
    least = min(least, most_noise / (float(noise[body].square().mean().sqrt()) + 1e-20))
    if least >= 1:
        return image + least * halves.mean(0), share
    for sigma, window in _BANDS:
        coarser = blur(halves, sigma) if sigma else torch.zeros_like(halves)
        band, halves = halves - coarser, coarser
        with torch.no_grad():
            agreement = blur(band[0] * band[1], window) / (blur(band.mean(0) ** 2, window) + 1e-20)
        image = image + band.mean(0) * agreement.clamp(least, 1)
    return image, share


def _power(image: Tensor) -> Tensor:
    return blur(image.diff(dim=0)[:, :-1] ** 2 + image.diff(dim=1)[:-1] ** 2, 3.0) + 1e-20
