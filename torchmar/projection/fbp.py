"""Filtered backprojection (Kak and Slaney 1988, chapter 3).

``f(x) = Σ_views W · (h ∗ w p)(u) / Δu``, for p the sinogram, h the ramp filter, u the place where the point x lands,
and Δu the bins' spacing at the centre of rotation. A ray at the fan angle γ has the weight ``w = Δb · share · cos γ``,
from redundancy.py. W is 1 for parallel rays and ``(R / L)²`` in a fan. R is the source's distance from the centre, and
L from x: along the central ray for a flat detector, and straight for an arc.
"""

import numpy as np
from torch import Tensor, nn

from torchmar.geometry import ConeBeam, FanBeam, Layout
from torchmar.projection import operators
from torchmar.projection.fdk import FDK
from torchmar.projection.projector import ALL_VIEWS, Projector
from torchmar.projection.ramp import WINDOWS, RampFilter, ramp_response
from torchmar.projection.redundancy import ray_weights
from torchmar.support.pickling import Operator
from torchmar.support.tensors import Constants, check_shape, widen

__all__ = ["FBP", "WINDOWS", "ramp_response"]


class FBP(Operator):
    """Sinograms ``(..., views, bins)`` to images ``(..., H, W)`` in 1/cm. It is linear and differentiable.

    Short scans, unevenly spaced views and off-centre detectors are weighted for. Views are continued past the
    detector's ends, fading to zero, so a body wider than the field of view gets no bright rim.

    With a cone beam it is FDK, from projections ``(..., views, rows, bins)`` to volumes ``(..., slices, H, W)``. The
    source must go round the z axis, near enough. A voxel gets nothing from a view whose top or bottom it lies beyond.

    Args:
        projector: gives the geometry, the grid and the back end.
        window: ``"ramp"`` (or ``"ram-lak"``), ``"shepp-logan"``, ``"cosine"``, ``"hamming"`` or ``"hann"``, from
            sharpest to smoothest.
    """

    def __init__(self, projector: Projector, *, window: str = "ramp") -> None:
        super().__init__()
        self.projector = projector
        self.window = window
        self._build()

    def _derive(self) -> None:
        formula = FDK if isinstance(self.projector.geometry, ConeBeam) else _Planar
        self._formula = formula(self.projector, self.window)

    def forward(self, sinogram: Tensor, *, views: slice = ALL_VIEWS) -> Tensor:
        """The image from all views, or from a sinogram of just every n-th, which then stand for the others."""
        chosen = range(*self.projector._indices(views))
        check_shape(sinogram, (len(chosen), *self.projector.sinogram_shape[1:]), "sinogram")
        return self._formula(sinogram, chosen).to(sinogram.dtype)

    def extra_repr(self) -> str:
        return f"window={self.window}"


class _Planar(nn.Module):
    """The formula above, for a parallel or a fan beam."""

    def __init__(self, projector: Projector, window: str) -> None:
        super().__init__()
        beam, grid = projector.geometry, projector.grid
        gain = 10 / beam.bin_mm  # 1 / Δu, in 1/cm
        if isinstance(beam, FanBeam):  # the back ends divide by L², in pixels
            gain *= beam.source_to_detector_mm * beam.source_to_center_mm / grid.pixel_mm**2
        self.filter = RampFilter(beam, grid.radius_mm, window, gain)
        self._constants = Constants({"weights": ray_weights(beam) * np.cos(beam.fan_angles())})
        self._layout = Layout(beam.padded(self.filter.before, self.filter.after), grid).to_text()
        self._views, self._backend = beam.views, projector.backend

    def forward(self, sinogram: Tensor, views: range) -> Tensor:
        sinogram, indices = widen(sinogram), [views.start, views.stop, views.step]
        weighted = sinogram * self._constants.like(sinogram)["weights"][slice(*indices)]
        filtered = self.filter(weighted, self._views / len(views))
        return operators.backproject(filtered, self._layout, indices, self._backend)
