"""FDK in little memory. Of a body that is wider than the detector, it never holds all the extrapolated views."""

from torch import Tensor

from torchmar.preprocess.truncation import Extrapolation, wide_detector
from torchmar.projection import Projector
from torchmar.projection.fdk import FDK


def fdk_in_blocks(projector: Projector, corrected: Tensor, water_per_cm: float, window: str) -> Tensor:
    """What the method ``fbp`` makes of one cone scan. Each view is extrapolated just before it is filtered."""
    wide, bins = wide_detector(projector.geometry, corrected, water_per_cm)
    extrapolation = None
    if wide is not projector.geometry:
        extrapolation = Extrapolation(corrected, wide, bins, water_per_cm, projector.backend)
    fdk = FDK(Projector(wide, projector.grid, backend=projector.backend), window).to(corrected.device)
    return fdk(corrected, range(wide.views), extrapolation)
