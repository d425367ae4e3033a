"""Block iteration on filtered residuals, perturbed by total variation."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from torchmar.completion.smoothing import smooth_by_trust
from torchmar.geometry import FanBeam
from torchmar.geometry.rays import ray_spacing_mm
from torchmar.projection import FBP, Projector
from torchmar.projection.projector import ALL_VIEWS
from torchmar.solvers.shrinkage import shrink
from torchmar.support.filters import blur

_MOMENTUM = 0.9
_DIRECTIONS_PER_PIXEL = 0.6  # with fewer across the image, a full step of FBP overshoots along the rays
_BLUR_PIXELS, _BLUR_BINS = 0.35, 0.55  # detail finer than the grid would alias, and finer than the rays is noise


@dataclass
class Goal:
    """Line integrals ``(views, bins)`` to reach, and the trust in each. They may be replaced between steps."""

    sinogram: Tensor
    trust: Tensor


class FilteredIteration(nn.Module):
    """Block-SART with FBP in place of the adjoint, so that one step does the work of several sweeps.

    A ray's weight enters by :func:`smooth_by_trust`: what a doubted ray asks for yields to what its neighbours ask
    for. After each block the image steps down TV, and momentum carries it on where no ray holds it. It takes one image
    ``(H, W)`` at a time.
    """

    def __init__(self, projector: Projector) -> None:
        super().__init__()
        self.projector, self.fbp = projector, FBP(projector, window="shepp-logan")
        beam, grid = projector.geometry, projector.grid
        # Opposite views of a parallel beam are the same lines.
        distinct = len(np.unique(np.round(beam.view_angles() / np.pi % (2 if isinstance(beam, FanBeam) else 1), 6)))
        plenty = distinct / (_DIRECTIONS_PER_PIXEL * max(grid.size))
        self._blocks, self._rate = max(min(int(plenty), distinct // 8, 4), 1), min(plenty, 1.0)
        if distinct < beam.views and distinct % self._blocks == 0:
            self._blocks = 1  # or a block would hold each of its lines twice
        self._blur_bins = max(_BLUR_PIXELS * grid.pixel_mm / ray_spacing_mm(beam), _BLUR_BINS)

    def forward(self, image: Tensor, goal: Goal, strengths: list[float]) -> Iterator[tuple[Tensor, Tensor]]:
        """One step for each of TV's ``strengths`` in 1/cm. Yields the image, and the residual that the step met."""
        ahead, flow = image, None
        for count, strength, first in zip(itertools.count(), strengths, itertools.cycle(range(self._blocks))):
            views = slice(first, None, self._blocks)
            wish = self.wish(ahead, goal, views)
            moved, flow = shrink(ahead + self._rate * self.fbp(wish, views=views), self._rate * strength, flow)
            image, before = moved.clamp_min(0), image
            ahead = torch.lerp(before, image, 1 + min(_MOMENTUM, count / (count + 3)))
            yield image, wish

    def wish(self, image: Tensor, goal: Goal, views: slice = ALL_VIEWS) -> Tensor:
        """The residual as far as it is trusted. Its FBP is the change that the data ask for."""
        residual = goal.sinogram[views] - self.projector(image, views=views)
        return blur(smooth_by_trust(residual, goal.trust[views]), self._blur_bins, dims=(-1,))
