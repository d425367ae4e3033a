"""What ``auto`` does only in a cone beam: it narrows the trace, and checks the fitted metal against FDK."""

import torch
from torch import Tensor

from torchmar.kernels.filters import blur, dilate
from torchmar.methods.steps import Completion, Found
from torchmar.physics.calibration import Measurement

_DIMS = (-3, -2, -1)
_LEAST_SHADOW = 0.4  # a line integral that an error in NMAR seldom reaches
_SEARCH_PIXELS = 3  # on the detector, around the trace: where metal may have been missed
_ROUNDS = 2  # the second uses the better NMAR that the narrower trace gives


def tightened(
    steps: Completion, data: Measurement, found: Found, start: Tensor, prior: Tensor | None
) -> tuple[Found, Tensor]:
    """The trace as the readings show it, and NMAR across that. Without a ``prior``, each round makes a better one.

    A margin on all sides can double a cone's trace, and its rays are the ones that see beside the metal. So only those
    stay that stand above the projection of ``start``, with their four neighbours. For thin or light metal, half the
    deepest shadow nearby is enough.
    """
    projector, wide = steps.nmar.projector, found.trace
    near = dilate(wide, _SEARCH_PIXELS)
    kept = wide.clone()  # on the detector's edge, a ray's shaded neighbour may be missing
    kept[..., 1:-1, 1:-1] = False if data.ignored is None else (wide & data.ignored)[..., 1:-1, 1:-1]
    crossing = projector(found.metal.to(start.dtype)) > projector.grid.pixel_mm / 20  # half a voxel, in cm
    for _ in range(_ROUNDS):
        with torch.no_grad():
            shadow = data.corrected - projector(start)
            shaded = (near & (shadow > _LEAST_SHADOW)) | (crossing & (shadow > dilate(shadow, _SEARCH_PIXELS) / 2))
        trace = dilate(shaded, 1, dims=(-1,)) | dilate(shaded, 1, dims=(-2,)) | kept
        found = found._replace(trace=torch.where(shaded.flatten(1).any(1)[:, None, None, None], trace, wide))
        start = steps.by_nmar(data.corrected, found, steps.classify(start, found.metal) if prior is None else prior)
    return found, start


def checked_metal(fitted: Tensor, excess: Tensor, tissue: Tensor, found: Found) -> tuple[Tensor, Tensor]:
    """The fitted mask and excess, limited by FDK. Under much scatter a fit can grow into teeth, and break a thin rod.

    So nothing is brighter than in FDK, and a voxel is metal only within the first mask or beside it. Where the fit has
    kept under half of the voxels that are over half of FDK's peak nearby, those come back.
    """
    fdk = found.uncorrected.detach()
    fitted = fitted & (found.metal | (dilate(found.metal, 1, _DIMS) & (fdk > found.darkest / 2)))
    half_maximum = found.metal & (fdk > dilate(fdk, 2, _DIMS) / 2)
    lost = half_maximum & ~fitted & (blur(fitted.float(), 1.5, _DIMS) < blur(half_maximum.float(), 1.5, _DIMS) / 2)
    most = (fdk - tissue.detach()).clamp_min(0)
    return fitted | lost, torch.where(lost, most, excess.minimum(most))
