"""The data step of the proximal gradient method for readings: on blocks of views, and preconditioned by FBP."""

import numpy as np
import torch
from torch import Tensor, nn

from torchmar.geometry import FanBeam
from torchmar.geometry.rays import ray_spacing_mm
from torchmar.kernels.filters import blur
from torchmar.projection import Projector

_ANCHOR = 0.6  # the share of its drift that a ray of no weight takes back in a full step
_ANCHOR_WEIGHT = 0.01  # the weight that halves this
_ANCHORED_RATE = 0.7  # with momentum, a step is stable up to a gain of 1.36, and an anchored ray has 1 + _ANCHOR
_DIRECTIONS_PER_PIXEL = 0.6  # of the image's side: with fewer, a full step of FBP overshoots along the rays
_MOST_BLOCKS = 4
_FEWEST_DIRECTIONS = 8  # in each block
_LEVEL_BINS = 3.5  # the Gaussian that parts a residual's level from its fine detail
_BLUR_PIXELS = 0.35  # G is at least this wide, since detail finer than the grid would alias
_BLUR_BINS = 0.55  # and this wide, since detail finer than the rays is noise


class FilteredStep(nn.Module):
    """Block-SART's update with FBP in place of the adjoint, so that one step does the work of several sweeps.

    The update is ``rate · FBP(G u)``, with ``u = (W + DᵀD)⁻¹ W r``, for a residual r, weights W, differences D along
    the detector and a narrow Gaussian G. So a ray of little weight is replaced by its neighbours, where ``W r`` alone
    would leave a hole for the ramp filter to turn into a streak.

    Such a ray may be wrong only in its level. With a weight v for its fine detail, u gains ``v · (r - <v r> / <v>)``,
    for a mean <·> along the detector.

    In a cone beam the neighbours lie along both axes of the detector. A ray that takes its residual from other rows
    gets no feedback from its own slice, whose projection would drift. So it is anchored: for a drift d from some
    reference, and the ray's weight w, u loses ``0.6 · d / (1 + w / 0.01)``.

    Attributes:
        anchored: whether the steps need a ``drift``.
        rate: the step's length, at most 1. It is less where a block has too few views for FBP. On a cone with few
            views in a block, the steps alone can still grow slowly, so follow each with TV's proximal step.
    """

    def __init__(self, projector: Projector) -> None:
        super().__init__()
        beam = projector.geometry
        self._space = projector.space
        self.fbp = self._space.rough_inverse("shepp-logan")
        self.anchored = len(self._space.detector_dims) > 1
        directions = _directions(projector)
        sampling = directions / (_DIRECTIONS_PER_PIXEL * max(projector.grid.size))
        longest = _ANCHORED_RATE if self.anchored else 1.0
        self._blocks = max(min(int(sampling / longest), directions // _FEWEST_DIRECTIONS, _MOST_BLOCKS), 1)
        if directions < beam.views and directions % self._blocks == 0:
            self._blocks = 1  # or a block would hold each of its lines twice
        self.rate = min(sampling / self._blocks, longest)
        self._blur_bins = max(_BLUR_PIXELS * projector.grid.pixel_mm / ray_spacing_mm(beam), _BLUR_BINS)

    def forward(
        self, residual: Tensor, weights: Tensor, views: slice, drift: Tensor | None = None, detail: Tensor | None = None
    ) -> Tensor:
        """The update, from the residuals and weights ``(N, views, *detector)`` of a block."""
        return self.fbp(self.rate * self.smooth(residual, weights, drift, detail), views=views)

    def smooth(
        self, residual: Tensor, weights: Tensor, drift: Tensor | None = None, detail: Tensor | None = None
    ) -> Tensor:
        """``G u``."""
        smooth = self._space.smooth(residual, weights)
        if drift is not None:
            smooth = smooth.addcdiv(drift, weights + _ANCHOR_WEIGHT, value=-_ANCHOR * _ANCHOR_WEIGHT)
        if detail is not None:
            total, weight = blur(torch.stack([detail * residual, detail]), _LEVEL_BINS, dims=(-1,))
            smooth = smooth.addcmul(detail, residual.addcdiv(total, weight + 1e-6, value=-1))
        return blur(smooth, self._blur_bins, dims=(-1,))

    def block(self, step: int) -> slice:
        """The views of a step, counted from 0."""
        return slice(step % self._blocks, None, self._blocks)


def _directions(projector: Projector) -> int:
    """From how many directions a pixel is seen."""
    beam = projector.geometry
    if not projector.space.has_fbp:  # later turns of a helix see other voxels
        turns = np.abs(np.diff(np.unwrap(beam.view_angles()))).sum() / (2 * np.pi)
        return int(beam.views / max(turns, 1))
    half_turns = 2 if isinstance(beam, FanBeam) else 1  # opposite views of a parallel beam are the same lines
    return len(np.unique(np.round(beam.view_angles() / np.pi % half_turns, 6)))
