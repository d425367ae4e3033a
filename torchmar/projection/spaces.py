"""All that a method does differently in a slice and in a cone beam. It asks ``projector.space``."""

import math

from torch import Tensor, nn

from torchmar.geometry import Beam, ConeBeam, ImageGrid, VolumeGrid
from torchmar.kernels.smoothing import smooth_area, smooth_weighted
from torchmar.projection import filling
from torchmar.projection.fbp import FBP
from torchmar.projection.inverse import ConjugateGradients, LongBodyFDK, MeanBackprojection
from torchmar.projection.projector import Projector


class SliceSpace:
    """Images ``(..., H, W)`` and sinograms ``(..., views, bins)``.

    Attributes:
        dims: the axes of one image, and of one scan's readings, counted from the end.
        detector_dims: the axes of one view.
        aspect: TV's weight on differences between slices, if there are any.
        has_fbp: whether filtered backprojection applies.
    """

    dims: tuple[int, ...] = (-2, -1)
    detector_dims: tuple[int, ...] = (-1,)
    has_fbp = True

    def __init__(self, beam: Beam, grid: ImageGrid, backend: str) -> None:
        self._beam = beam
        self._grid = grid
        self._backend = backend
        self.aspect = grid.aspect

    def interpolate(self, readings: Tensor, trace: Tensor) -> Tensor:
        """Across the metal's trace, within each view."""
        return filling.along_bins(readings, trace)

    def fill(self, readings: Tensor, gaps: Tensor) -> Tensor:
        """Across gaps of any shape, such as dead bins and lost views."""
        return filling.along_bins_and_views(readings, gaps)

    def smooth(self, values: Tensor, weights: Tensor) -> Tensor:
        """Within each view, so that a ray of little weight takes its neighbours' value."""
        return smooth_weighted(values, weights)

    def inverse(self, window: str = "ramp") -> nn.Module:
        """A module that maps the readings of all views to a plain image."""
        return FBP(self._projector(), window=window)

    def rough_inverse(self, window: str) -> nn.Module:
        """A linear module for the residuals of an iteration, which takes ``views``. It need not be exact."""
        return FBP(self._projector(), window=window) if self.has_fbp else MeanBackprojection(self._projector(), window)

    def rows_through(self, grid: ImageGrid, margin: int) -> tuple[Beam, slice]:
        """The beam with only the rows that see ``grid`` and ``margin`` more, and their index in the readings."""
        return self._beam, slice(None)

    def _projector(self) -> Projector:
        return Projector(self._beam, self._grid, backend=self._backend)


class ConeSpace(SliceSpace):
    """Volumes ``(..., slices, H, W)`` and projections ``(..., views, rows, bins)``."""

    dims = (-3, -2, -1)
    detector_dims = (-2, -1)
    _beam: ConeBeam

    @property
    def has_fbp(self) -> bool:  # type: ignore[override]
        return not self._beam.why_not_circular()

    def interpolate(self, readings: Tensor, trace: Tensor) -> Tensor:
        return filling.along_bins_and_rows(readings, trace)

    fill = interpolate  # type: ignore[assignment]

    def smooth(self, values: Tensor, weights: Tensor) -> Tensor:
        return smooth_area(values, weights)

    def inverse(self, window: str = "ramp") -> nn.Module:
        return (LongBodyFDK if self.has_fbp else ConjugateGradients)(self._projector(), window)

    def rows_through(self, grid: ImageGrid, margin: int) -> tuple[Beam, slice]:
        assert isinstance(grid, VolumeGrid)
        beam = self._beam
        corners = beam.locate(grid.corners_mm())[0]
        first = min(max(math.floor(corners.min()) - margin, 0), beam.rows - 1)
        stop = max(min(math.ceil(corners.max()) + 1 + margin, beam.rows), first + 1)
        return beam if stop - first == beam.rows else beam.resampled((first, stop), (0, beam.bins)), slice(first, stop)
