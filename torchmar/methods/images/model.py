"""The part of the rays' error that follows from the metal's shape.

Hardening and scatter make a ray's error a smooth function of its paths L through metal and P through tissue. It is
written as ``Σ c_k φ_k(L, P)``, and the few c_k are those that leave the plainest image (after Kyriakou et al. 2010,
empirical beam hardening correction). So few terms cannot take the shape of a bone, and so cannot erase one.
"""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from torchmar.methods.images.virtual import Trace, coarser
from torchmar.support.filters import blur, ramp

_BLUR_PIXELS = 0.7  # turns a mask into outlines that lie between pixels
_TISSUE_MM = 100.0
_OTHERS, _SMALLEST = 2, 0.02  # so many implants besides the largest get terms of their own, if of this share
_LAGS_MM, _REACH_MM = (3.4, 10.0), 85.0  # the image should be plain over these distances, so near the metal
_ROUNDS, _FIRST_HU, _PLAIN_HU = 8, 160.0, 20.0  # the scale of Cauchy's loss falls from the first to the last
_SOFT_HU, _SOFT_SPREAD_HU, _SOFT = 20.0, 60.0, 6.0  # soft tissue's value, and the weight of being near it
_BONE_HU = (100.0, 250.0)
_RIDGE = 1e-3


def terms(trace: Trace, metal: Tensor, tissue: Tensor, times: int) -> Tensor:
    """``(K, rays)``, from a mask and the tissue's density relative to water, on a grid so many times as coarse."""
    soft = blur(metal.float(), _BLUR_PIXELS)
    outer, inner = ((2.5 * soft / soft.max() - level).clamp(0, 1) for level in (1.0, 1.5))
    shapes = [outer, inner, *(outer * other for other in _others(metal))]
    paths = trace.project(torch.stack([tissue, *(coarser(shape, times) for shape in shapes)]))
    crossed = paths[1] > trace.pixel_mm / 2
    longest = paths[1].max().clamp_min(trace.pixel_mm)
    usual = (paths[1] * crossed).sum().clamp_min(trace.pixel_mm) / crossed.sum().clamp_min(1)
    p = (paths[0] - (paths[0] * crossed).sum() / crossed.sum().clamp_min(1)) / _TISSUE_MM
    (u, v, *others), (opaque, opaque_v, *opaque_others) = paths[1:] / longest, 1 - (-2 * paths[1:] / usual).exp()
    u, v, opaque, opaque_v, p = map(trace.on_rays, (u, v, opaque, opaque_v, p))
    found = [u, u**2, u**3, u**6, opaque, u * p, u**2 * p, u**4 * p, opaque * p, opaque * p**2, v, v**2, opaque_v]
    for w, shadow in zip(map(trace.on_rays, others), map(trace.on_rays, opaque_others), strict=True):
        found += [w, w * u, w * p, shadow]
    return torch.stack(found)


def _others(metal: Tensor) -> list[Tensor]:
    """Regions around the implants but the largest, which may be of other alloys."""
    pieces, _ = ndimage.label(ndimage.binary_dilation(metal.cpu().numpy(), iterations=2))
    sizes = np.bincount(pieces.ravel())[1:]
    numbers = [number + 1 for number in np.argsort(-sizes)[1 : 1 + _OTHERS] if sizes[number] > _SMALLEST * sizes.max()]
    return [torch.from_numpy(pieces == number).to(metal.device) for number in numbers]


def fit(hu: Tensor, streaks: Tensor, usable: Tensor, distance_mm: Tensor, pixel_mm: float) -> Tensor:
    """The c for which ``hu - c · streaks`` has few steps between nearby pixels, and lies near soft tissue.

    Cauchy's loss and reweighting keep the edges of bone and air from counting.
    """
    usable = usable & (distance_mm < _REACH_MM)
    numbers, pairs = usable.flatten().cumsum(0).reshape(usable.shape) - 1, []
    for lag in {max(round(mm / pixel_mm), 1) for mm in _LAGS_MM}:
        for one, other in ((np.s_[lag:], np.s_[:-lag]), (np.s_[:, lag:], np.s_[:, :-lag])):
            both = usable[one] & usable[other]
            pairs.append(torch.stack([numbers[one][both], numbers[other][both]]))
    first, second = torch.cat(pairs, dim=1)
    pixels = torch.cat([hu[usable][:, None] - _SOFT_HU, streaks[:, usable].T], dim=1)
    rows, amounts = torch.cat([pixels, pixels[first] - pixels[second]]), hu.new_zeros(len(streaks))
    for step in range(_ROUNDS):
        scale = _PLAIN_HU * (_FIRST_HU / _PLAIN_HU) ** max(1 - step / (0.6 * _ROUNDS), 0)
        values, steps = (rows[:, 0] - rows[:, 1:] @ amounts).split([len(pixels), len(first)])
        soft = 1 - 0.95 * ramp(values + _SOFT_HU, *_BONE_HU) * (step > 1)
        near_soft = _SOFT * (1 - 0.9 * ramp(values, 60, 150)) / (values**2 + (_SOFT_SPREAD_HU + 2 * scale) ** 2)
        weights = torch.cat([near_soft, soft[first] * soft[second] / (steps**2 + scale**2)])
        products = (rows[:, 1:].T * weights) @ rows
        amounts = solve(products[:, 1:], products[:, 0])
    return amounts


def solve(normal: Tensor, pull: Tensor) -> Tensor:
    """Normal equations, with a ridge for the terms that are nearly alike."""
    ridge = torch.diag(_RIDGE * normal.diagonal() + 1e-30)
    return torch.linalg.solve_ex(normal + ridge, pull).result.nan_to_num(0, 0, 0)
