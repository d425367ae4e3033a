"""Choosing the detector and the grid on which a scan is solved."""

import dataclasses
import math
from typing import NamedTuple

from torchmar.completion.closeup import of_rows, shadow_rows
from torchmar.geometry import Beam, ConeBeam, VolumeGrid
from torchmar.methods.field import Field, rays_through_body, widened
from torchmar.methods.parts import Parts
from torchmar.methods.surroundings import Surroundings, split
from torchmar.physics.calibration import Measurement
from torchmar.preprocess.truncation import truncation

_SPARE_ROWS = 8  # beyond those that see the volume, for the trace to be filled in from
_MOST_GROWTH = 1.5  # times its voxels, to which a volume may be widened; time and memory grow as much
_SMALL = 1 << 22  # voxels, to which any volume may be widened


class Setup(NamedTuple):
    """The scan as it is solved."""

    beam: Beam
    data: Measurement
    bins: slice  # those that were measured
    rows: tuple[int, int]  # how many were left out, before and after
    field: Field
    surroundings: Surroundings | None = None


def set_up(parts: Parts, data: Measurement, *, whole_body: bool) -> Setup:
    """Truncated views are extrapolated, and with ``whole_body`` the grid grows until it holds all that the rays cross.

    A cone first loses the rows that miss the volume. What lies far beside a volume becomes its surroundings.
    """
    beam, image, rows = parts.projector.geometry, parts.projector.grid, (0, 0)
    if whole_body and isinstance(beam, ConeBeam) and isinstance(image, VolumeGrid):
        kept = shadow_rows(beam, image, _SPARE_ROWS)
        rays = {name: each[..., kept, :] for name, each in vars(data).items() if each is not None and name != "metal"}
        rows, beam, data = (kept.start, beam.rows - kept.stop), of_rows(beam, kept), dataclasses.replace(data, **rays)
        if not truncation(beam, data.corrected) and (whole := _affordable_field(image, beam, data)):
            return Setup(beam, data, slice(0, beam.bins), rows, whole)
        around, beam, data, bins, reach = split(parts, beam, data)
        field = Field.reaching(image, beam, reach).as_tall_as(beam, rays_through_body(beam, data.corrected))
        return Setup(beam, data, bins, rows, field, around)
    wide, data, bins = widened(beam, parts.calibration, data, parts.projector.backend)
    field = Field.around(image, wide, rays_through_body(wide, data.corrected)) if whole_body else Field.of(image)
    return Setup(wide, data, bins, rows, field)


def _affordable_field(image: VolumeGrid, beam: ConeBeam, data: Measurement) -> Field | None:
    """The field that holds the whole body, unless it has too many voxels."""
    met = rays_through_body(beam, data.corrected)
    field, narrow = Field.around(image, beam, met), Field.of(image).as_tall_as(beam, met)
    allowed = max(_MOST_GROWTH * math.prod(narrow.grid.shape), _SMALL)
    return field if math.prod(field.grid.shape) <= allowed else None
