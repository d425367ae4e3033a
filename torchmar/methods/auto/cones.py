"""What ``auto`` does only in a cone beam: it narrows the trace, and checks the fitted metal against FDK."""

import torch
from torch import Tensor

from torchmar.completion import Completion, FoundMetal
from torchmar.kernels.filters import blur, dilate, erode
from torchmar.methods.auto.tuning import Tuning
from torchmar.methods.base import Problem
from torchmar.projection import Projector

_DIMS = (-3, -2, -1)
_VOTING_VIEWS = 60  # about so many, which bounds the time
_FAINTEST = 0.25  # of FDK's peak; hardening alone leaves a fit more than this
_RIDGE = 0.8  # likewise: metal has voxels this bright, while the glow around it falls off too steeply for that
_LEAST_VOTES = 0.7  # the share of a voxel's rays that must be shaded


def narrowed_trace(
    completion: Completion, problem: Problem, found: FoundMetal, start: Tensor, tuning: Tuning
) -> tuple[FoundMetal, Tensor]:
    """The trace as the readings show it, and NMAR across that. Without a given prior, each round makes a better one.

    A margin on all sides can double a cone's trace, and its rays are the ones that see beside the metal. So only those
    stay that stand above the projection of ``start``, with their four neighbours. For thin or light metal, half the
    deepest shadow nearby is enough.
    """
    projector = problem.projector
    data = problem.data
    wide = found.trace
    near = dilate(wide, tuning.search_pixels)
    kept = wide.clone()  # on the detector's edge, a ray's shaded neighbour may be missing
    kept[..., 1:-1, 1:-1] = False if data.ignored is None else (wide & data.ignored)[..., 1:-1, 1:-1]
    half_voxel_cm = projector.grid.pixel_mm / 20
    for _ in range(tuning.narrowing_rounds):
        with torch.no_grad():
            shadow = data.corrected - projector(start)
            if data.metal is None:
                found = found._replace(
                    mask=_shadowed(projector, found, shadow > found.least_per_cm * half_voxel_cm / 2)
                )
            crossing = projector(found.mask.to(start.dtype)) > half_voxel_cm
            half_deepest = dilate(shadow, tuning.search_pixels) / 2
            shaded = (near & (shadow > tuning.narrowing_shadow)) | (crossing & (shadow > half_deepest))
            del shadow, half_deepest, crossing
        trace = dilate(shaded, 1, dims=(-1,)) | dilate(shaded, 1, dims=(-2,)) | kept
        found = found._replace(trace=torch.where(shaded.flatten(1).any(1)[:, None, None, None], trace, wide))
        prior = completion.classify(start, found.mask) if problem.prior is None else problem.prior
        start = completion.nmar_image(data.corrected, found, prior)
    return found, start


def _shadowed(projector: Projector, found: FoundMetal, shaded: Tensor) -> Tensor:
    """The voxels of the mask that most of their rays show. With few views, streaks cross in points as bright as metal.

    A scan that would be left without any metal keeps its mask.
    """
    views = slice(0, None, max(shaded.shape[1] // _VOTING_VIEWS, 1))
    kept = found.mask & (projector.adjoint(shaded[:, views].to(found.uncorrected) - _LEAST_VOTES, views=views) >= 0)
    return torch.where(kept.flatten(1).any(1)[:, None, None, None], kept, found.mask)


def limited_by_fdk(fitted: Tensor, excess: Tensor, tissue: Tensor, found: FoundMetal) -> tuple[Tensor, Tensor]:
    """The fitted mask and excess, checked. Under much scatter a fit can grow into teeth, and break a thin rod.

    So nothing is brighter than in FDK, and a voxel is metal only within the first mask or beside it. FDK's own metal is
    what lies near a ridge, and is over half as bright. That comes back where the fit has kept under half of it, and
    takes the fit's place where the fit is far too faint, as it is for seeds thinner than a voxel. Last, gaps within the
    first mask are closed, which joins a screw to its head.
    """
    fdk = found.uncorrected.detach()
    most = (fdk - tissue.detach()).clamp_min(0)
    peak = dilate(fdk, 3, _DIMS)
    faint = dilate(excess.detach() + tissue.detach(), 3, _DIMS) < _FAINTEST * peak
    fitted = fitted & ~faint & (found.mask | (dilate(found.mask, 1, _DIMS) & (fdk > found.least_per_cm / 2)))
    half_maximum = found.mask & (fdk > peak / 2) & dilate(found.mask & (fdk > _RIDGE * peak), 3, _DIMS)
    lost = half_maximum & (blur(fitted.float(), 1.5, _DIMS) < blur(half_maximum.float(), 1.5, _DIMS) / 2)
    metal = fitted | lost
    metal = metal | (found.mask & erode(dilate(metal, 2, _DIMS), 2, _DIMS))
    return metal, torch.where(metal & ~fitted, most, excess.minimum(most))
