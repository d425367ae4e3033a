"""What lies beside a volume, on a coarse grid.

A head can be three times as wide as a dental scanner's field, and would take ten times the voxels. So NMAR first
reconstructs all of it from binned, extrapolated projections. What lies outside is projected and taken from the
readings, and the rays through metal out there are ignored. A method then sees a body that ends within its grid.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmar.completion import Completion, MetalTrace, with_metal
from torchmar.geometry import Beam, ConeBeam, VolumeGrid
from torchmar.geometry.rays import ray_spacing_mm
from torchmar.kernels.filters import blur, pooled
from torchmar.physics.calibration import Calibration, Measurement
from torchmar.preprocess.truncation import Extrapolation, covering, joined, truncation, widened, with_guesses
from torchmar.preprocess.working_grid import WorkingGrid, rays_through_body
from torchmar.projection import Projector
from torchmar.projection.filling import along_bins_and_rows
from torchmar.support.tensors import look_at

_BINS = 96  # across the field, at the most: what lies outside matters only by its smooth projection
_SMOOTH = 4.0  # coarse voxels: a residual that is smoother than this is put down to the surroundings
_SEAM = 4.0  # coarse voxels past the field of view, over which the inside fades into the outside


class Surroundings(NamedTuple):
    """A constant for autograd. The tensors are on the image's grid, and are 0 inside the field of view."""

    image: Tensor
    metal: Tensor


class Inside(NamedTuple):
    """A scan without its surroundings."""

    surroundings: Surroundings
    beam: Beam  # wide enough for the seam
    data: Measurement
    own_bins: slice
    reach_mm: tuple[float, ...]  # of the body that is left, as WorkingGrid.reaching takes it


def subtract_surroundings(
    given: Projector,
    calibration: Calibration,
    data: Measurement,
    completion_for: Callable[[Projector, torch.device], Completion],
) -> Inside:
    beam, image, backend = given.geometry, given.grid, given.backend
    assert isinstance(image, VolumeGrid)
    grid, tissue, whole, all_metal = _coarse_nmar(given, calibration, data.corrected.detach(), completion_for)
    seam, radius = _SEAM * grid.pixel_mm, float(np.abs(beam.ray_offsets_mm()).max())
    columns, rows = image.coordinates_mm()
    edges = rows.max(), -columns.min(), -rows.min(), columns.max()
    outside = tissue.new_tensor(_share_outside(grid, radius, edges, seam))
    metal = all_metal & (outside > 0)
    around = Surroundings(resampled(whole * outside, grid, image), resampled(metal.to(whole), grid, image) >= 0.5)

    (wide, bins), projector = covering(beam, radius + seam), Projector(beam, grid, backend=backend)
    voxel_bins = grid.pixel_mm / ray_spacing_mm(beam)
    guess = Projector(wide, grid, backend=backend)(tissue * (1 - outside))
    background, inside = (blur(each, voxel_bins / 2) for each in (projector(tissue * outside), guess[..., bins]))
    residual = along_bins_and_rows(data.corrected.detach() - background - inside, MetalTrace(projector)(all_metal))
    background = background + blur(residual, _SMOOTH * voxel_bins)
    data = dataclasses.replace(data, corrected=data.corrected - background, background=background)
    if look_at(metal, lambda each: bool(each.any())):
        data = _ignoring(data, MetalTrace(projector, margin_bins=1)(metal), inside)

    reach = tuple(min(edge, radius) + seam + grid.pixel_mm / 2 for edge in edges)
    if wide is beam or not truncation(beam, data.corrected):
        return Inside(around, beam, data, slice(0, beam.bins), reach)
    continued = joined(data.corrected, blur(guess, voxel_bins / 2), bins)
    return Inside(around, wide, with_guesses(data, calibration, continued, bins), bins, reach)


def _share_outside(grid: VolumeGrid, radius_mm: float, edges_mm: tuple[float, ...], seam_mm: float) -> np.ndarray:
    """``(H, W)``: it rises as sin² over a seam, past the field of view or the image's top, left, bottom and right."""
    x, y = grid.coordinates_mm()
    beyond = np.hypot(x, y) - radius_mm
    for distance, edge in zip((y, -x, -y, x), edges_mm, strict=True):
        beyond = np.maximum(beyond, distance - edge)
    return np.sin(np.pi / 2 * (beyond / seam_mm).clip(0, 1)) ** 2


def _ignoring(data: Measurement, rays: Tensor, expected: Tensor) -> Measurement:
    """With no weight on these rays too. Their difference from the ``expected`` line integrals is interpolated."""
    ignored = rays if data.ignored is None else rays | data.ignored
    corrected = expected + along_bins_and_rows(data.corrected - expected, ignored)
    return dataclasses.replace(data, corrected=corrected, weights=data.weights * ~ignored, ignored=ignored)


def _coarse_nmar(
    given: Projector,
    calibration: Calibration,
    readings: Tensor,
    completion_for: Callable[[Projector, torch.device], Completion],
) -> tuple[VolumeGrid, Tensor, Tensor, Tensor]:
    """A coarse grid that holds the whole body, and on it NMAR without the metal, NMAR with it, and the metal."""
    beam, image = given.geometry, given.grid
    assert isinstance(beam, ConeBeam)
    assert isinstance(image, VolumeGrid)
    across = 2 * max(beam.central_bin, beam.bins - beam.central_bin)
    times = max(min(math.ceil(across / _BINS), beam.bins // 2), 1)
    coarse = beam.resampled((0, -(-beam.rows // times) * times), (0, -(-beam.bins // times) * times), times)
    binned = calibration.of_corrected(pooled(readings, times))
    wide, binned, bins = widened(coarse, calibration, binned, given.backend)
    pixel, z = ray_spacing_mm(coarse), image.center_mm[2]
    core = VolumeGrid(size=2, pixel_mm=pixel, slices=2, slice_mm=pixel * beam.row_mm / beam.bin_mm, center_mm=(0, 0, z))
    grid = WorkingGrid.around(core, wide, rays_through_body(wide, binned.corrected)).grid
    assert isinstance(grid, VolumeGrid)
    completion = completion_for(Projector(wide, grid, backend=given.backend), readings.device)
    found = completion.find_metal(binned)
    views = binned.corrected
    if wide != coarse:  # where metal lay on the detector's edge, it was extrapolated with the view
        views = along_bins_and_rows(views[..., bins], found.trace[..., bins])
        views = Extrapolation(views, wide, bins, calibration.water_per_cm, given.backend)(views)
    tissue = completion.nmar_image(views, found, completion.prior(views, found))
    return grid, tissue, with_metal(tissue, found), found.mask


def resampled(volume: Tensor, grid: VolumeGrid, other: VolumeGrid, *, fade: bool = True) -> Tensor:
    """Trilinear interpolation. Past the grid's edges it fades to 0, or else the outermost voxels go on."""
    axes = [(each.heights_mm(), *(np.ravel(side) for side in each.coordinates_mm()[::-1])) for each in (grid, other)]
    for dim, own, wanted, step in zip(grid.dims, *axes, (grid.slice_mm, grid.pixel_mm, grid.pixel_mm), strict=True):
        places = wanted if fade else wanted.clip(own.min(), own.max())
        shares = volume.new_tensor((1 - np.abs(places - own[:, None]) / step).clip(0))
        volume = torch.matmul(volume.movedim(dim, -1), shares).movedim(-1, dim)
    return volume
