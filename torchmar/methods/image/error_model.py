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
from torchmar.methods.image.tuning import Tuning
from torchmar.methods.image.virtual_scan import SUBPIXEL_BLUR, Trace, coarser
from torchmar.support.tensors import solve_or_zero

_REWEIGHTINGS = 8
_RIDGE = 1e-3  # of the diagonal, since the φ_k are nearly collinear


def basis(trace: Trace, metal: Tensor, density: Tensor, times: int, tuning: Tuning) -> Tensor:
    """``(K, rays)``, from a mask, and the tissue's density relative to water on a grid so many ``times`` as coarse.

    With u the path through metal over the longest, p the path through tissue less its mean in units of 10 cm, and the
    saturating ``o(L) = 1 - exp(-2 L / mean L)`` of opaque metal, the φ_k are

        u, u², u³, u⁶, o(u);   u p, u² p, u⁴ p, o(u) p, o(u) p²

    and ``w, w u, w p, o(w)`` for the path w through each of the other implants, which may be of other alloys.
    """
    soft = blur(metal.float(), SUBPIXEL_BLUR)
    outline = (2.5 * soft / soft.max() - 1).clamp(0, 1)
    shapes = [outline, *(outline * other for other in _other_implants(metal, tuning.other_implants))]
    paths = trace.on_rays(trace.project(torch.stack([density, *(coarser(shape, times) for shape in shapes)])))
    crossed = paths[1] > trace.pixel_mm / 2
    count = crossed.sum().clamp_min(1)
    p = (paths[0] - (paths[0] * crossed).sum() / count) / 100
    longest = torch.cat([paths[1], paths.new_full((1,), trace.pixel_mm)]).max()
    mean = (paths[1] * crossed).sum().clamp_min(trace.pixel_mm) / count
    u, *others = paths[1:] / longest
    opaque, *opaque_others = 1 - (-2 * paths[1:] / mean).exp()
    terms = [u, u**2, u**3, u**6, opaque, u * p, u**2 * p, u**4 * p, opaque * p, opaque * p**2]
    for w, opaque_w in zip(others, opaque_others, strict=True):
        terms += [w, w * u, w * p, opaque_w]
    return torch.stack(terms)


def _other_implants(metal: Tensor, most: int) -> list[Tensor]:
    """Regions around the largest implants after the first."""
    pieces, _ = ndimage.label(ndimage.binary_dilation(metal.cpu().numpy(), iterations=2))
    by_size = 1 + np.argsort(-np.bincount(pieces.ravel())[1:])
    return [torch.from_numpy(pieces == number).to(metal.device) for number in by_size[1 : 1 + most]]


def fit(hu: Tensor, streaks: Tensor, usable: Tensor, pixel_mm: float, tuning: Tuning) -> Tensor:
    """The c that minimise, for ``x = hu - c · streaks`` on the ``usable`` pixels and Cauchy's ``ρ(t) = log(1 + t²)``,

        Σ_pairs ρ((x_i - x_j) / step_scale)  +  soft_weight · Σ_pixels ρ(x_i / soft_scale)

    by iteratively reweighted least squares. The loss keeps the edges of bone and air from counting, and the second
    sum, which says that tissue is near water, leaves bone out.
    """
    numbers = usable.flatten().cumsum(0).reshape(usable.shape) - 1
    pairs = []
    for lag in {max(round(mm / pixel_mm), 1) for mm in tuning.lags_mm}:
        for one, other in ((np.s_[lag:], np.s_[:-lag]), (np.s_[:, lag:], np.s_[:, :-lag])):
            both = usable[one] & usable[other]
            pairs.append(torch.stack([numbers[one][both], numbers[other][both]]))
    first, second = torch.cat(pairs, dim=1)
    pixels = torch.cat([hu[usable][:, None], streaks[:, usable].T], dim=1)  # the image, and then each streak
    rows = torch.cat([pixels, pixels[first] - pixels[second]])
    coefficients = hu.new_zeros(len(streaks))
    for _ in range(_REWEIGHTINGS):
        values, steps = (rows[:, 0] - rows[:, 1:] @ coefficients).split([len(pixels), len(first)])
        of_values = tuning.soft_weight * (1 - ramp(values, *tuning.bone_hu)) / (values**2 + tuning.soft_scale_hu**2)
        weights = torch.cat([of_values, 1 / (steps**2 + tuning.step_scale_hu**2)])
        products = (rows[:, 1:].T * weights) @ rows
        coefficients = solve_with_ridge(products[:, 1:], products[:, 0])
    return coefficients


def lost_contrast(trace: Trace, metal: Tensor, tissue: Tensor, tuning: Tuning) -> Tensor:
    """The image of what hardening has taken from the bone in ``tissue``, on the rays through ``metal``.

    Behind metal the beam is harder, and bone differs less from water. The share is fixed, since a fit to the flattest
    image would leave no bone at all. The level across the trace is left out, as the fit has settled it.
    """
    path, bone = trace.project(torch.stack([metal.float(), (tissue - tuning.bone_hu[0]).clamp_min(0)]))
    share = tuning.lost_contrast * (1 - (-trace.on_rays(path) / tuning.hardening_mm).exp())
    return trace.image(share * trace.excess(bone))


def solve_with_ridge(normal: Tensor, right: Tensor) -> Tensor:
    return solve_or_zero(normal + torch.diag(_RIDGE * normal.diagonal() + 1e-30), right)
