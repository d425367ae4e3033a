"""The metal as a component of its own: its shape on a fine grid, its material, and what it adds to each ray."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchmar.geometry import ImageGrid
from torchmar.physics.hardening import Hardening, Paths
from torchmar.projection import FBP, Projector
from torchmar.support.filters import dilate, erode

_FINER = 2
_RATE = 0.8
_RAYS_TO_FIT = 3000
_CALIBRATION_ROUNDS = 4
_NUDGE_CM = 0.01
_NOISY = 0.3  # a ray this noisy counts half in the shape


class ImplantModel:
    """Explains the rays of one scan's trace, given the tissue along them. It is an estimate: a constant for autograd.

    Args:
        mask: the metal as first found. The shape may grow one pixel past it.
        trace: the rays to explain, which include all that the shape can touch.
        sinogram, variance: the water-corrected readings and their noise.
    """

    def __init__(
        self, projector: Projector, mask: Tensor, trace: Tensor, sinogram: Tensor, variance: Tensor, beam: Hardening
    ) -> None:
        self.beam, self._trace, self._rays = beam, trace, trace.flatten().nonzero()[:, 0]
        self._readings, self._variance = (each.detach().flatten()[self._rays] for each in (sinogram, variance))
        self._blank, support = sinogram.new_zeros(mask.shape), dilate(mask, 1)
        self._box, grid = _around(support, projector.grid)
        self._projector = Projector(projector.geometry, grid, backend=projector.backend)
        self._fbp = FBP(self._projector, window="shepp-logan").to(sinogram.device)
        self._support, self._core, self._shape = (self._enlarged(each) for each in (support, erode(mask, 1), mask))

    def calibrate(self, tissue: Tensor, bone: Tensor, metals: list[str], *, fit_filter: bool) -> None:
        """Fit the material and the outline in turn. A solid of one material is what tells hardening from shape."""
        some = slice(None, None, max(len(self._rays) // _RAYS_TO_FIT, 1))
        for turn in range(_CALIBRATION_ROUNDS + 1):
            paths = self._paths(tissue, bone)
            choice = metals if turn in (0, _CALIBRATION_ROUNDS) else [self.beam.metal]
            self.beam = self.beam.fitted(
                paths.pick(some), self._readings[some], self._variance[some], choice, fit_filter
            )
            if turn < _CALIBRATION_ROUNDS:
                self._reshape(paths)
                self._shape = self._shape.clamp_max(1).maximum(self._core)

    def hand_over(self, change: Tensor) -> None:
        """The tissue image rose by ``change`` in 1/cm under the metal, so the metal gives up as much."""
        self._shape = (self._shape - self._enlarged(change) / self.beam.excess_per_cm).clamp_min(0)

    def follow(self, tissue: Tensor, bone: Tensor) -> None:
        """Move the shape, free now to be hollow or denser in parts, toward what this tissue leaves unexplained."""
        self._reshape(self._paths(tissue, bone))

    def explain(self, tissue: Tensor, bone: Tensor) -> tuple[Tensor, Tensor]:
        """Two sinograms that are 0 outside the trace: what the metal adds, and what is still unexplained."""
        paths = self._paths(tissue, bone)
        expected = self.beam(paths)
        without = self.beam(paths._replace(metal_cm=torch.zeros_like(expected)))
        return self._spread(expected - without), self._spread(self._readings - expected)

    def share(self) -> Tensor:
        """How much of each pixel of the image is metal."""
        share = self._blank.clone()
        share[self._box] = avg_pool2d(self._shape[None], _FINER)[0]
        return share

    def _paths(self, tissue: Tensor, bone: Tensor) -> Paths:
        return Paths(tissue, bone, self._projector(self._shape)).pick(self._rays)

    def _reshape(self, paths: Paths) -> None:
        expected = self.beam(paths)
        slope = (self.beam(paths._replace(metal_cm=paths.metal_cm + _NUDGE_CM)) - expected) / _NUDGE_CM
        missing_cm = (self._readings - expected) / slope.clamp_min(1e-3) / (1 + self._variance / _NOISY**2)
        self._shape = ((self._shape + _RATE * self._fbp(self._spread(missing_cm))) * self._support).clamp_min(0)

    def _spread(self, values: Tensor) -> Tensor:
        return values.new_zeros(self._trace.numel()).index_copy_(0, self._rays, values).reshape(self._trace.shape)

    def _enlarged(self, image: Tensor) -> Tensor:
        return image[self._box].to(self._blank).repeat_interleave(_FINER, 0).repeat_interleave(_FINER, 1)


def _around(mask: Tensor, grid: ImageGrid) -> tuple[tuple[slice, slice], ImageGrid]:
    """The smallest box that holds the mask, and a finer grid over just that."""
    where = mask.nonzero()
    (top, left), (bottom, right) = where.amin(0).tolist(), where.amax(0).tolist()
    x, y = grid.coordinates_mm()
    fine = ImageGrid(
        size=((bottom + 1 - top) * _FINER, (right + 1 - left) * _FINER),
        pixel_mm=grid.pixel_mm / _FINER,
        center_mm=(x[0, [left, right]].mean(), y[[top, bottom], 0].mean()),
    )
    return (slice(top, bottom + 1), slice(left, right + 1)), fine
