"""Choosing the detector and the grid on which a scan is solved.

Rays cross the whole body, however little of it the image shows. So a method works on a grid that holds all of it, with
truncated views extrapolated, and the part that was asked for is cut out afterwards.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmar.completion import Completion
from torchmar.geometry import ConeBeam
from torchmar.physics.calibration import Calibration, Measurement
from torchmar.preprocess.surroundings import Surroundings, subtract_surroundings
from torchmar.preprocess.truncation import truncation, widened
from torchmar.preprocess.working_grid import WorkingGrid, rays_through_body
from torchmar.projection import Projector

_SPARE_ROWS = 8  # beyond those that see the volume, for the trace to be filled in from
_MOST_GROWTH = 1.5  # times its voxels, to which a volume may be widened; time and memory grow as much
_SMALL = 1 << 22  # voxels, to which any volume may be widened


class FieldOfView(NamedTuple):
    """A scan as it is solved, and the way back to the image and the detector that were given."""

    projector: Projector
    data: Measurement
    working: WorkingGrid
    own_bins: slice  # the others were added to extrapolate truncated views
    dropped_rows: tuple[int, int] = (0, 0)  # of a cone: before and after those that are kept
    surroundings: Surroundings | None = None

    @classmethod
    def unchanged(cls, projector: Projector, data: Measurement) -> Self:
        """The projector's own detector and grid, with nothing added or cut."""
        return cls(projector, data, WorkingGrid.of(projector.grid), slice(0, projector.geometry.bins))

    @property
    def measured_bins(self) -> tuple[int | None, int | None]:
        """The bins that were added for the seam with the surroundings count too, since they hold it in place."""
        return (self.own_bins.start, self.own_bins.stop) if self.surroundings is None else (None, None)

    @property
    def keeps_fbp(self) -> bool:
        """Whether FBP here equals FBP on the image's grid, which may be sharper or have streaks from outside."""
        return self.working.times == 1 and self.surroundings is None

    def cut(self, whole: Tensor) -> Tensor:
        """From an image or a mask on the working grid, the part that was asked for."""
        part = self.working.cut(whole)
        if self.surroundings is None:
            return part
        return part + self.surroundings.image if part.is_floating_point() else part | self.surroundings.metal

    def cut_rays(self, trace: Tensor) -> Tensor:
        return pad(trace[..., self.own_bins], (0, 0, *self.dropped_rows))

    def extended(self, prior: Tensor | None, completion: Completion) -> tuple[Measurement, Tensor | None]:
        """The caller's metal mask and prior cover only the image. Outside it, they are found as if none was given."""
        data = self.data
        if data.metal is not None:
            segmented = completion.find_metal(dataclasses.replace(data, metal=None)).mask
            data = dataclasses.replace(data, metal=self.working.paste(data.metal.float(), segmented.float()) > 0)
        if prior is not None:
            prior = prior if self.surroundings is None else prior - self.surroundings.image
            prior = self.working.paste(prior, completion.prior(data.corrected, completion.find_metal(data)))
        return data, prior


def choose_field(
    projector: Projector,
    calibration: Calibration,
    data: Measurement,
    completion_for: Callable[[Projector, torch.device], Completion],
    *,
    whole_body: bool,
) -> FieldOfView | None:
    """``None`` if ``projector`` serves as it is, or if a compiler or meta tensors hide the readings.

    Without ``whole_body`` the grid stays, and only truncated views are extrapolated.
    """
    if torch.compiler.is_compiling() or data.corrected.is_meta or not data.corrected.numel():
        return None
    if whole_body and isinstance(projector.geometry, ConeBeam):
        field = _for_cone(projector, calibration, data, completion_for)
    else:
        beam, data, bins = widened(projector.geometry, calibration, data, projector.backend)
        working = WorkingGrid.of(projector.grid)
        if whole_body:
            working = WorkingGrid.around(projector.grid, beam, rays_through_body(beam, data.corrected))
        field = FieldOfView(Projector(beam, working.grid, backend=projector.backend), data, working, bins)
    same = field.projector.geometry == projector.geometry and field.projector.grid == projector.grid
    return None if same and field.surroundings is None else field


def _for_cone(
    projector: Projector,
    calibration: Calibration,
    data: Measurement,
    completion_for: Callable[[Projector, torch.device], Completion],
) -> FieldOfView:
    """The rows that miss the volume go. If the whole body would take too many voxels, its outer part is subtracted."""
    image = projector.grid
    beam, rows = projector.space.rows_through(image, _SPARE_ROWS)
    dropped = rows.start, projector.sinogram_shape[1] - rows.stop
    rays = {name: each[..., rows, :] for name, each in vars(data).items() if each is not None and name != "metal"}
    data = dataclasses.replace(data, **rays)
    if not truncation(beam, data.corrected):
        met = rays_through_body(beam, data.corrected)
        working = WorkingGrid.around(image, beam, met)
        narrow = WorkingGrid.of(image).as_tall_as(beam, met)
        if math.prod(working.grid.shape) <= max(_MOST_GROWTH * math.prod(narrow.grid.shape), _SMALL):
            whole = Projector(beam, working.grid, backend=projector.backend)
            return FieldOfView(whole, data, working, slice(0, beam.bins), dropped)
    cropped = Projector(beam, image, backend=projector.backend)
    inside = subtract_surroundings(cropped, calibration, data, completion_for)
    met = rays_through_body(inside.beam, inside.data.corrected)
    working = WorkingGrid.reaching(image, inside.beam, inside.reach_mm).as_tall_as(inside.beam, met)
    inner = Projector(inside.beam, working.grid, backend=projector.backend)
    return FieldOfView(inner, inside.data, working, inside.own_bins, dropped, inside.surroundings)
