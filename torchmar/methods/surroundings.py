"""What lies beside a volume, on a coarse grid.

A head can be three times as wide as a dental scanner's field, and would take ten times the voxels. So NMAR first
reconstructs all of it from binned and continued projections. What lies outside is projected and taken from the
readings, and the rays through metal out there are ignored. A method then sees a body that ends within its grid.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmar.completion import MetalTrace
from torchmar.completion.interpolation import fill_gaps
from torchmar.completion.truncation import AIR, added_bins, extend
from torchmar.geometry import ConeBeam, VolumeGrid
from torchmar.geometry.rays import ray_spacing_mm
from torchmar.methods.field import Field, longest_cut, rays_through_body, widened, with_guesses
from torchmar.methods.parts import Parts
from torchmar.methods.steps import Completion
from torchmar.physics.calibration import Measurement
from torchmar.projection import Projector
from torchmar.support.filters import blur, pooled
from torchmar.support.tensors import look_at

_BINS = 96  # across the field, at the most
_SMOOTH = 4.0  # coarse voxels: a misfit that is smoother than this is put down to the surroundings
_SEAM = 4.0  # coarse voxels past the field of view, over which the inside fades into the outside


class Surroundings(NamedTuple):
    """A constant for autograd. The tensors are on the image's grid, and are 0 inside the field of view."""

    image: Tensor
    metal: Tensor


def split(
    parts: Parts, beam: ConeBeam, data: Measurement
) -> tuple[Surroundings, ConeBeam, Measurement, slice, tuple[float, ...]]:
    """The surroundings, and the scan without them.

    That has a detector wide enough for the seam, its readings, the bins that were measured, and how far the body now
    reaches, as :meth:`Field.reaching` takes it.
    """
    image, backend = parts.projector.grid, parts.projector.backend
    assert isinstance(image, VolumeGrid)
    grid, tissue, whole, metal = _reconstructed(parts, beam, data.corrected.detach(), image)
    seam, radius = _SEAM * grid.pixel_mm, float(np.abs(beam.ray_offsets_mm()).max())
    (x, y), (columns, rows) = grid.coordinates_mm(), image.coordinates_mm()
    edges, beyond = (rows.max(), -columns.min(), -rows.min(), columns.max()), np.hypot(x, y) - radius
    for distance, edge in zip((y, -x, -y, x), edges, strict=True):
        beyond = np.maximum(beyond, distance - edge)
    outside = tissue.new_tensor(np.sin(np.pi / 2 * (beyond / seam).clip(0, 1)) ** 2)
    all_metal, metal = metal, metal & (outside > 0)
    around = Surroundings(_resampled(whole * outside, grid, image), _resampled(metal.to(whole), grid, image) >= 0.5)

    projector, finer = Projector(beam, grid, backend=backend), grid.pixel_mm / ray_spacing_mm(beam)
    background, inside = (blur(projector(tissue * share), finer / 2) for share in (outside, 1 - outside))
    unexplained = fill_gaps(data.corrected.detach() - background - inside, MetalTrace(projector)(all_metal), rows=True)
    background = background + blur(unexplained, _SMOOTH * finer)
    data = dataclasses.replace(data, corrected=data.corrected - background, background=background)
    if look_at(metal, lambda each: bool(each.any())):
        ignored = MetalTrace(projector, margin_bins=1)(metal)
        ignored = ignored if data.ignored is None else ignored | data.ignored
        corrected = inside + fill_gaps(data.corrected - inside, ignored, rows=True)
        data = dataclasses.replace(data, corrected=corrected, weights=data.weights * ~ignored, ignored=ignored)

    sides = added_bins(beam, radius + seam) if longest_cut(beam, data.corrected) else (0, 0)
    wide, bins = beam.padded(*sides), slice(sides[0], sides[0] + beam.bins)
    if any(sides):
        rough = blur(Projector(wide, grid, backend=backend)(tissue * (1 - outside)), finer / 2)
        data = with_guesses(data, parts.calibration, _joined(data.corrected, rough, bins), bins)
    return around, wide, data, bins, tuple(min(edge, radius) + seam + grid.pixel_mm / 2 for edge in edges)


def _joined(readings: Tensor, rough: Tensor, bins: slice) -> Tensor:
    """``rough``, shifted at each end to meet the last reading, and ever less as it falls to 0."""
    before, after = (
        part + (readings[..., end, None].detach() - edge) * (part / edge.clamp_min(AIR)).clamp(0, 1)
        for part, edge, end in (
            (rough[..., : bins.start], rough[..., bins.start, None], 0),
            (rough[..., bins.stop :], rough[..., bins.stop - 1, None], -1),
        )
    )
    return torch.cat([before, readings, after], dim=-1)


def _reconstructed(
    parts: Parts, beam: ConeBeam, readings: Tensor, image: VolumeGrid
) -> tuple[VolumeGrid, Tensor, Tensor, Tensor]:
    """A coarse grid that holds the whole body, and on it NMAR without the metal, NMAR with it, and the metal."""
    across = 2 * max(beam.central_bin, beam.bins - beam.central_bin)
    times = max(min(math.ceil(across / _BINS), beam.bins // 2), 1)
    coarse = beam.resampled((0, -(-beam.rows // times) * times), (0, -(-beam.bins // times) * times), times)
    binned = parts.calibration.of_corrected(pooled(readings, times))
    wide, binned, bins = widened(coarse, parts.calibration, binned, parts.projector.backend)
    pixel, z = ray_spacing_mm(coarse), image.center_mm[2]
    seed = VolumeGrid(size=2, pixel_mm=pixel, slices=2, slice_mm=pixel * beam.row_mm / beam.bin_mm, center_mm=(0, 0, z))
    grid = Field.around(seed, wide, rays_through_body(wide, binned.corrected)).grid
    assert isinstance(grid, VolumeGrid)
    steps = Completion(dataclasses.replace(parts, projector=Projector(wide, grid, backend=parts.projector.backend)))
    found = steps.to(readings.device).find(binned)
    views = binned.corrected
    if wide != coarse:  # where metal lay on the detector's edge, it was continued with the view
        views = steps.li(views[..., bins], found.trace[..., bins])
        views = extend(views, wide, bins.start, parts.calibration.water_per_cm, parts.projector.backend)
    tissue = steps.by_nmar(views, found, steps.prior(views, found))
    return grid, tissue, steps.put_back(tissue, found), found.metal


def _resampled(volume: Tensor, grid: VolumeGrid, other: VolumeGrid) -> Tensor:
    """Trilinear interpolation, which fades to 0 past the grid's edges."""
    axes = [(each.heights_mm(), *(np.ravel(side) for side in each.coordinates_mm()[::-1])) for each in (grid, other)]
    for dim, own, wanted, step in zip(grid.dims, *axes, (grid.slice_mm, grid.pixel_mm, grid.pixel_mm), strict=True):
        shares = volume.new_tensor((1 - np.abs(wanted - own[:, None]) / step).clip(0))
        volume = torch.matmul(volume.movedim(dim, -1), shares).movedim(-1, dim)
    return volume
