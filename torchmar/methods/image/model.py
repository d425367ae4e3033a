"""The part of the rays' error that follows from the metal's shape.

Hardening and scatter make a ray's error a smooth function of its paths L through metal and P through tissue. It is
written as ``Σ c_k φ_k(L, P)``, and the few c_k are those that leave the flattest image (after Kyriakou et al. 2010,
empirical beam hardening correction). So few terms cannot take the shape of a bone, and so cannot erase one.
"""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from torchmar.kernels.filters import blur, ramp
from torchmar.methods.image.virtual import Trace, coarser

_BLUR_PIXELS = 0.7  # turns a mask into outlines that lie between pixels
_TISSUE_MM = 100.0  # the unit of P, so that the terms are of one size
_OTHER_IMPLANTS, _LEAST_SHARE = 2, 0.02  # so many get terms of their own, if they have this share of the largest's area
_LAGS_MM = (3.4, 10.0)  # the distances between the pixels that are compared: a fine and a broad streak
_REACH_MM = 85.0  # from the metal: the pixels that are fitted
_ITERATIONS, _FIRST_SCALE_HU, _LAST_SCALE_HU = 8, 160.0, 20.0  # s falls from a streak's size to that of noise
_SOFT_HU, _SOFT_SPREAD_HU = 20.0, 60.0  # soft tissue, from fat to muscle
_SOFT_WEIGHT = 6.0  # λ
_NOT_SOFT_HU = (100.0, 250.0)  # over this range a pixel's differences lose their weight, as it is bone
_RIDGE = 1e-3  # of the diagonal


def basis(trace: Trace, metal: Tensor, tissue: Tensor, times: int) -> Tensor:
    """``(K, rays)``, from a mask and the tissue's density relative to water, on a grid so many times as coarse.

    With u and v the paths through an outer and an inner outline over the longest, p the path through tissue less its
    mean, and the saturating ``o(L) = 1 - exp(-2 L / mean L)`` of opaque metal, the φ_k are

        u, u², u³, u⁶, o(u);   u p, u² p, u⁴ p, o(u) p, o(u) p²;   v, v², o(v)

    and ``w, w u, w p, o(w)`` for the path w through each of the other implants.
    """
    soft = blur(metal.float(), _BLUR_PIXELS)
    outer, inner = ((2.5 * soft / soft.max() - level).clamp(0, 1) for level in (1.0, 1.5))
    shapes = [outer, inner, *(outer * other for other in _other_implants(metal))]
    paths = trace.project(torch.stack([tissue, *(coarser(shape, times) for shape in shapes)]))
    crossed = paths[1] > trace.pixel_mm / 2
    longest = paths[1].max().clamp_min(trace.pixel_mm)
    mean = (paths[1] * crossed).sum().clamp_min(trace.pixel_mm) / crossed.sum().clamp_min(1)
    p = (paths[0] - (paths[0] * crossed).sum() / crossed.sum().clamp_min(1)) / _TISSUE_MM
    (u, v, *others), (opaque, opaque_v, *opaque_others) = paths[1:] / longest, 1 - (-2 * paths[1:] / mean).exp()
    u, v, opaque, opaque_v, p = map(trace.on_rays, (u, v, opaque, opaque_v, p))
    found = [u, u**2, u**3, u**6, opaque, u * p, u**2 * p, u**4 * p, opaque * p, opaque * p**2, v, v**2, opaque_v]
    for w, shadow in zip(map(trace.on_rays, others), map(trace.on_rays, opaque_others), strict=True):
        found += [w, w * u, w * p, shadow]
    return torch.stack(found)


def _other_implants(metal: Tensor) -> list[Tensor]:
    """Regions around the implants but the largest, which may be of other alloys."""
    pieces, _ = ndimage.label(ndimage.binary_dilation(metal.cpu().numpy(), iterations=2))
    sizes = np.bincount(pieces.ravel())[1:]
    others = np.argsort(-sizes)[1 : 1 + _OTHER_IMPLANTS]
    numbers = [number + 1 for number in others if sizes[number] > _LEAST_SHARE * sizes.max()]
    return [torch.from_numpy(pieces == number).to(metal.device) for number in numbers]


def fit(hu: Tensor, streaks: Tensor, usable: Tensor, distance_mm: Tensor, pixel_mm: float) -> Tensor:
    """The c that minimise, for ``x = hu - c · streaks`` and Cauchy's loss ``ρ(t) = log(1 + t²)``,

        Σ_pairs ρ((x_i - x_j) / s)  +  λ Σ_pixels ρ((x_i - soft tissue) / (its spread + 2 s))

    by iteratively reweighted least squares. The loss, and lower weights on bright pixels, keep the edges of bone and
    air from counting.
    """
    usable = usable & (distance_mm < _REACH_MM)
    numbers, pairs = usable.flatten().cumsum(0).reshape(usable.shape) - 1, []
    for lag in {max(round(mm / pixel_mm), 1) for mm in _LAGS_MM}:
        for one, other in ((np.s_[lag:], np.s_[:-lag]), (np.s_[:, lag:], np.s_[:, :-lag])):
            both = usable[one] & usable[other]
            pairs.append(torch.stack([numbers[one][both], numbers[other][both]]))
    first, second = torch.cat(pairs, dim=1)
    pixels = torch.cat([hu[usable][:, None] - _SOFT_HU, streaks[:, usable].T], dim=1)
    rows, coefficients = torch.cat([pixels, pixels[first] - pixels[second]]), hu.new_zeros(len(streaks))
    for step in range(_ITERATIONS):
        scale = _LAST_SCALE_HU * (_FIRST_SCALE_HU / _LAST_SCALE_HU) ** max(1 - step / (0.6 * _ITERATIONS), 0)
        values, steps = (rows[:, 0] - rows[:, 1:] @ coefficients).split([len(pixels), len(first)])
        soft = 1 - 0.95 * ramp(values + _SOFT_HU, *_NOT_SOFT_HU) * (step > 1)
        near_soft = _SOFT_WEIGHT * (1 - 0.9 * ramp(values, 60, 150)) / (values**2 + (_SOFT_SPREAD_HU + 2 * scale) ** 2)
        weights = torch.cat([near_soft, soft[first] * soft[second] / (steps**2 + scale**2)])
        products = (rows[:, 1:].T * weights) @ rows
        coefficients = solve(products[:, 1:], products[:, 0])
    return coefficients


def solve(normal: Tensor, right: Tensor) -> Tensor:
    """``(normal + ridge)⁻¹ right``. The ridge is there because the φ_k are nearly collinear."""
    ridge = torch.diag(_RIDGE * normal.diagonal() + 1e-30)
    return torch.linalg.solve_ex(normal + ridge, right).result.nan_to_num(0, 0, 0)
