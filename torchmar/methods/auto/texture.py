"""Restoring the fine detail that TV took along with the noise, by a local Wiener filter on the last residual.

The residual's FBP is made twice, h₀ from the even and h₁ from the odd views, so their noise is independent. The image
then gains

    h · max(min(<h₀ h₁> / <h²>, 1), least gain),  with h = (h₀ + h₁) / 2 and <·> a local mean

The least gain is above 0 in a scan that shows texture all over the body, so that its tissue does not look waxy.
"""

import torch
from torch import Tensor

from torchmar.kernels.filters import blur, ramp
from torchmar.methods.auto.data_term import DataTerm
from torchmar.methods.auto.rays import ALL_VIEWS
from torchmar.methods.auto.tuning import Tuning
from torchmar.solvers.preconditioner import FilteredStep
from torchmar.support.tensors import divide, item_median, per_item

_THROUGH_METAL = 0.5  # the least shadow of the rays whose weight is reported; the trace also holds those that pass by


def last_residual(
    image: Tensor, term: DataTerm, update: FilteredStep
) -> tuple[Tensor | None, Tensor, dict[str, Tensor]]:
    """The FBPs of the residual's even and odd views, the rays' weights in the first block of views, and estimates.

    The FBPs are ``None`` for a scan of one view or an image one pixel wide.
    """
    residual, weight, weights = _smoothed_residual(image, term, update)
    size = blur(residual.detach(), 2.0).abs().flatten(2)
    estimates = {"misfit": item_median(size, term.measured.expand_as(size)), "metal_ray_weight": weight}
    if residual.shape[1] < 2 or min(image.shape[-2:]) < 2:
        return None, weights, estimates
    halves = [update.fbp(residual[:, first::2], views=slice(first, None, 2)) for first in (0, 1)]
    return torch.stack(halves), weights, estimates


def with_texture(image: Tensor, halves: Tensor | None, term: DataTerm) -> tuple[Tensor, Tensor]:
    """Images ``(N, ...)`` in 1/cm, and each one's share of texture. Volumes go by slices."""
    if halves is None:
        return image.clamp_min(0), image.new_zeros(len(image), 1, 1)
    mean = halves.mean(0)
    with torch.no_grad():
        share, least = _least_gain(image, halves, term.one_hu, term.tuning)
        window = term.tuning.texture_pixels
        gain = blur(halves[0] * halves[1], window) / (blur(mean**2, window) + 1e-20)
    return (image + mean * gain.clamp_max_(1).maximum(least)).clamp_min(0), share


def _smoothed_residual(image: Tensor, term: DataTerm, update: FilteredStep) -> tuple[Tensor, Tensor, Tensor]:
    """Of all views, smoothed by weight; ``mean(√min(w, 1))²`` over the weights w through metal; and a block's w.

    A quiet scan's TV is weak, so a small weight does more there. Its w are raised to those that would do as much in a
    scan whose rays have weight 1. A noisy scan's typical ray is not smoothed, or its edges would stay blurred.
    """
    tuning = term.tuning
    rays = term.project(image, ALL_VIEWS, bone_from=image)
    through = rays.trace & (rays.readings.detach() - rays.hardened > _THROUGH_METAL)
    residual = term.residual(rays, with_drift=update.anchored)
    del rays
    noisiness = (term.ray_noise / tuning.unit_weight_std).square()
    weights = residual.weights.flatten(2) / noisiness.clamp_max(1)
    total = (through * weights.clamp_max(1).sqrt()).sum((-2, -1))
    relative = residual.weights * per_item(noisiness.clamp_min(1), residual.weights)
    smooth = update.smooth(residual.values, relative, residual.drift)
    return smooth, divide(total, through.sum((-2, -1))).square(), residual.weights[:, update.block(0)].clone()


def _least_gain(image: Tensor, halves: Tensor, one_hu: float, tuning: Tuning) -> tuple[Tensor, Tensor]:
    """The share of texture, ``median(1 - <|∇ noise|²> / <|∇(image + h)|²>)`` over the body, and the least gain."""
    body = image > 500 * one_hu  # halfway between air and water
    noise = (halves[0] - halves[1]) / 2
    signal = 1 - _gradient_power(noise) / _gradient_power(image + halves.mean(0))
    share = item_median(signal.flatten(1, -2), body[..., :-1, :-1].flatten(1, -2)).clamp_min(0)
    pixels, power = (each.flatten(1, -2).sum((-2, -1), keepdim=True) for each in (body, noise.square() * body))
    allowed = tuning.most_noise_hu * one_hu * divide(pixels, power).sqrt()
    least = (tuning.most_gain * ramp(share, *tuning.textured_shares)).minimum(allowed)
    return share, per_item(least, image)


def _gradient_power(image: Tensor) -> Tensor:
    return blur(image.diff(dim=-2)[..., :-1] ** 2 + image.diff(dim=-1)[..., :-1, :] ** 2, 3.0) + 1e-20
