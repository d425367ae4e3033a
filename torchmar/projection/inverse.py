"""Plain images from cone beams that FDK alone does not serve: of a long body, and on an orbit that is no circle."""

import math

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor, nn

from torchmar.geometry import ConeBeam, VolumeGrid
from torchmar.geometry.rays import ray_spacing_mm
from torchmar.projection.fbp import FBP
from torchmar.projection.projector import ALL_VIEWS, Projector
from torchmar.projection.ramp import ramp_response
from torchmar.support.tensors import divide, per_item

_ITERATIONS = 12  # of conjugate gradients; each costs a projection and a backprojection
_POWER_STEPS = 4  # for the largest eigenvalue, which need only be rough
_LEAST_COVERAGE = 0.3  # of the greatest Aᵀ 1: a floor, or voxels that few rays cross would take all their errors
_MOST_GAIN = 1.3  # the largest eigenvalue of a step: with Nesterov's momentum it must be under 4/3
_WIDEST_VOLUME = 0.35  # radius over the source's distance. It bounds the rows that are added to a cone.


class LongBodyFDK(nn.Module):
    """The top and the bottom row are repeated, so that a voxel which only some views see keeps its level."""

    def __init__(self, projector: Projector, window: str) -> None:
        super().__init__()
        beam, grid = projector.geometry, projector.grid
        assert isinstance(beam, ConeBeam)
        assert isinstance(grid, VolumeGrid)
        rows = beam.locate(grid.corners_mm())[0]
        reach = min(grid.radius_mm / beam.source_to_center_mm, _WIDEST_VOLUME)
        edges = abs(beam.central_row), abs(beam.rows - 1 - beam.central_row)
        self._added = [
            max(math.ceil(min(wanted, edge * 2 * reach / (1 - reach))), 0)
            for wanted, edge in zip((-rows.min(), rows.max() + 1 - beam.rows), edges, strict=True)
        ]
        taller = beam.resampled((-self._added[0], beam.rows + self._added[1]), (0, beam.bins))
        self.fbp = FBP(Projector(taller, grid, backend=projector.backend), window=window)

    def forward(self, projections: Tensor) -> Tensor:
        top, bottom = (
            projections.narrow(-2, row, 1).expand(*projections.shape[:-2], count, -1)
            for row, count in zip((0, -1), self._added, strict=True)
        )
        return self.fbp(torch.cat([top, projections, bottom], dim=-2) if any(self._added) else projections)


class MeanBackprojection(nn.Module):
    """``π · Aᵀ R r / Aᵀ 1``, with R the ramp filter: FBP's integral as a mean over the rays that cross a voxel.

    That is right where all directions are seen equally often. Elsewhere it overshoots, so it is scaled down until the
    largest eigenvalue of its product with A, found by power iteration, is little over 1.
    """

    def __init__(self, projector: Projector, window: str) -> None:
        super().__init__()
        self.projector, self._length = projector, next_fast_len(2 * projector.geometry.bins, real=True)
        self._response = ramp_response(self._length, window=window) * 10 * np.pi / ray_spacing_mm(projector.geometry)
        self._preconditioner: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    def forward(self, residual: Tensor, *, views: slice = ALL_VIEWS) -> Tensor:
        spread = self.projector.adjoint(self.filter(residual), views=views)
        return spread * self.preconditioner(residual) * (self.projector.geometry.views / residual.shape[-3])

    def filter(self, residual: Tensor) -> Tensor:
        spectrum = torch.fft.rfft(residual, n=self._length) * residual.new_tensor(self._response)
        return torch.fft.irfft(spectrum, n=self._length)[..., : residual.shape[-1]]

    @torch.no_grad()
    def preconditioner(self, like: Tensor) -> Tensor:
        """The diagonal preconditioner: ``1 / Aᵀ 1``, scaled down."""
        if (key := (like.device, like.dtype)) not in self._preconditioner:
            projector = self.projector
            coverage = projector.adjoint(like.new_ones(projector.sinogram_shape))
            preconditioner = divide(1, coverage.maximum(_LEAST_COVERAGE * coverage.max()))
            vector = (torch.arange(coverage.numel(), device=like.device).to(like) * 0.01).square().sin()
            vector = vector.reshape(coverage.shape)
            for _ in range(_POWER_STEPS):
                vector = preconditioner * projector.adjoint(self.filter(projector(divide(vector, vector.norm()))))
            self._preconditioner[key] = preconditioner / (vector.norm() / _MOST_GAIN).clamp_min(1)
        return self._preconditioner[key]


class ConjugateGradients(nn.Module):
    """Minimises ``(A x - b)ᵀ R (A x - b)``. The ramp filter R lowers the condition number, so few steps serve."""

    def __init__(self, projector: Projector, window: str) -> None:
        super().__init__()
        self.rough = MeanBackprojection(projector, window)

    def forward(self, projections: Tensor) -> Tensor:
        rough, projector, dims = self.rough, self.rough.projector, (-3, -2, -1)
        residual, preconditioner = projector.adjoint(rough.filter(projections)), rough.preconditioner(projections)
        image = direction = torch.zeros_like(residual)
        previous = torch.zeros_like(residual.sum(dims))
        for _ in range(_ITERATIONS):
            norm = (preconditioner * residual.square()).sum(dims)
            direction = preconditioner * residual + per_item(divide(norm, previous), image) * direction
            product = projector.adjoint(rough.filter(projector(direction)))
            step = per_item(divide(norm, (direction * product).sum(dims)), image)
            image, residual, previous = image + step * direction, residual - step * product, norm
        return image


# The names under which commit 859e4c2 pickled them.
_LongBodyFDK, _MeanBackprojection, _ConjugateGradients = LongBodyFDK, MeanBackprojection, ConjugateGradients
