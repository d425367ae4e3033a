"""What ``auto`` does only in a cone beam: it narrows the trace, and checks the fitted metal against FDK."""

import torch
from torch import Tensor

from torchmar.completion import Completion, FoundMetal
from torchmar.kernels.filters import blur, dilate
from torchmar.methods.auto.tuning import Tuning
from torchmar.methods.base import Problem

_DIMS = (-3, -2, -1)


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
    crossing = projector(found.mask.to(start.dtype)) > projector.grid.pixel_mm / 20  # half a voxel, in cm
    for _ in range(tuning.narrowing_rounds):
        with torch.no_grad():
            shadow = data.corrected - projector(start)
            half_deepest = dilate(shadow, tuning.search_pixels) / 2
            shaded = (near & (shadow > tuning.narrowing_shadow)) | (crossing & (shadow > half_deepest))
            del shadow, half_deepest
        trace = dilate(shaded, 1, dims=(-1,)) | dilate(shaded, 1, dims=(-2,)) | kept
        found = found._replace(trace=torch.where(shaded.flatten(1).any(1)[:, None, None, None], trace, wide))
        prior = completion.classify(start, found.mask) if problem.prior is None else problem.prior
        start = completion.nmar_image(data.corrected, found, prior)
    return found, start


def limited_by_fdk(fitted: Tensor, excess: Tensor, tissue: Tensor, found: FoundMetal) -> tuple[Tensor, Tensor]:
    """The fitted mask and excess, checked. Under much scatter a fit can grow into teeth, and break a thin rod.

    So nothing is brighter than in FDK, and a voxel is metal only within the first mask or beside it. Where the fit has
    kept under half of the voxels that are over half of FDK's peak nearby, those come back.
    """
    fdk = found.uncorrected.detach()
    fitted = fitted & (found.mask | (dilate(found.mask, 1, _DIMS) & (fdk > found.least_per_cm / 2)))
    half_maximum = found.mask & (fdk > dilate(fdk, 2, _DIMS) / 2)
    lost = half_maximum & ~fitted & (blur(fitted.float(), 1.5, _DIMS) < blur(half_maximum.float(), 1.5, _DIMS) / 2)
    most = (fdk - tissue.detach()).clamp_min(0)
    return fitted | lost, torch.where(lost, most, excess.minimum(most))
