"""The data step of a block iteration on filtered residuals."""

import numpy as np
from torch import Tensor, nn

from torchmar.completion.smoothing import smooth_area, smooth_weighted
from torchmar.geometry import ConeBeam, FanBeam
from torchmar.geometry.rays import ray_spacing_mm
from torchmar.projection import Projector
from torchmar.projection.inverse import has_fbp, rough_inverse
from torchmar.support.filters import blur

_MOMENTUM = 0.9
_ANCHOR, _LITTLE_WEIGHT = 0.6, 0.01  # the share of its drift that a ray gives back, and the weight that halves it
# With momentum, a step is stable up to a gain of 1 + 1 / (1 + 2 · momentum) = 1.36. A cone's trace has 1 + _ANCHOR, so
# its steps are shorter. In return fewer views serve for each.
_CONE_RATE = 0.7
_DIRECTIONS_PER_PIXEL = 0.6  # with fewer across the image, a full step of FBP overshoots along the rays
_BLUR_PIXELS, _BLUR_BINS = 0.35, 0.55  # detail finer than the grid would alias, and finer than the rays is noise


class FilteredStep(nn.Module):
    """Block-SART's update with FBP in place of the adjoint, so that one step does the work of several sweeps.

    The update is ``rate · FBP((W + DᵀD)⁻¹ W r)``, for a residual r, weights W, and differences D along the detector.
    So a ray of little weight is replaced by its neighbours, where ``W r`` alone would leave a hole for the ramp filter
    to turn into a streak. In a cone beam the neighbours lie along both axes of the detector.
    """

    def __init__(self, projector: Projector) -> None:
        super().__init__()
        self.fbp = rough_inverse(projector, "shepp-logan")
        beam, grid = projector.geometry, projector.grid
        # Opposite views of a parallel beam are the same lines.
        distinct = len(np.unique(np.round(beam.view_angles() / np.pi % (2 if isinstance(beam, FanBeam) else 1), 6)))
        if not has_fbp(projector):  # later turns of a helix see other voxels
            turns = np.abs(np.diff(np.unwrap(beam.view_angles()))).sum() / (2 * np.pi)
            distinct = int(beam.views / max(turns, 1))
        plenty = distinct / (_DIRECTIONS_PER_PIXEL * max(grid.size))
        most = _CONE_RATE if isinstance(beam, ConeBeam) else 1.0
        self._blocks = max(min(int(plenty / most), distinct // 8, 4), 1)
        if distinct < beam.views and distinct % self._blocks == 0:
            self._blocks = 1  # or a block would hold each of its lines twice
        self.rate = min(plenty / self._blocks, most)
        self._smooth = smooth_area if isinstance(beam, ConeBeam) else smooth_weighted
        self._blur_bins = max(_BLUR_PIXELS * grid.pixel_mm / ray_spacing_mm(beam), _BLUR_BINS)

    def forward(self, residual: Tensor, weights: Tensor, views: slice, drift: Tensor | None = None) -> Tensor:
        """The change to the images that the residuals of a block ask for."""
        return self.rate * self.fbp(self.smooth(residual, weights, drift), views=views)

    def smooth(self, residual: Tensor, weights: Tensor, drift: Tensor | None = None) -> Tensor:
        """``drift`` is how far the projection has moved on the rays of a trace.

        A ray that takes its residual from other rows hears nothing of what that does to its own slice. So those with
        little weight are drawn back by a share of their drift.
        """
        smooth = self._smooth(residual, weights)
        if drift is not None:
            smooth = smooth.addcdiv(drift, weights + _LITTLE_WEIGHT, value=-_ANCHOR * _LITTLE_WEIGHT)
        return blur(smooth, self._blur_bins, dims=(-1,))

    def block(self, step: int) -> slice:
        """The views of a step, counted from 0."""
        return slice(step % self._blocks, None, self._blocks)


def extrapolate(before: Tensor, now: Tensor, step: int) -> Tensor:
    """Nesterov's look-ahead, which carries an image on where few rays hold it."""
    return before.lerp(now, 1 + min(_MOMENTUM, step / (step + 3)))
