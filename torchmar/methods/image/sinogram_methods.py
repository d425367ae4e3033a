"""The methods for sinograms, on a virtual scan."""

from typing import Any

from torch import Tensor

from torchmar.kernels.filters import dilate
from torchmar.methods.base import told
from torchmar.methods.factory import make_method
from torchmar.methods.image.virtual import Trace, virtual_projector
from torchmar.methods.settings import Settings
from torchmar.solvers import Callback

_STAND_IN = 3.0  # times the threshold: the value for the clipped metal, about titanium's, so that it is found


def by_sinogram(
    hu: Tensor, metal: Tensor, pixel_mm: float, settings: Settings, backend: str, callback: Callback | None
) -> Tensor:
    """Run the method on the image's projection, and keep the part of its change that lies in the trace."""
    bloom, projector = dilate(metal, 1), virtual_projector(hu.shape, pixel_mm, backend)
    # The projection of an image has one energy.
    chosen: dict[str, Any] = {"polyenergetic": False} | settings.model_dump(exclude_unset=True)
    method = make_method(projector, **chosen).to(hu.device)

    per_cm = (hu.masked_fill(metal, _STAND_IN * settings.threshold_hu) / 1000 + 1) * method.calibration.water_per_cm
    corrected = method.to_hu(method(projector(per_cm), callback=told(callback, method.to_hu)))
    tissue, corrected = hu.masked_fill(bloom, 0.0), corrected.masked_fill(bloom, 0.0)
    return tissue + Trace(bloom, pixel_mm, backend).part_of(corrected - tissue)
