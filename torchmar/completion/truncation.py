"""Continuing the views of a body that is wider than the detector."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from torchmar.geometry import Beam, ConeBeam, FanBeam, ImageGrid
from torchmar.geometry.rays import ray_spacing_mm
from torchmar.projection import FBP, Projector
from torchmar.projection.redundancy import is_off_centre
from torchmar.support.filters import blur, dilate, pooled, ramp

AIR = 0.1  # a ray with a smaller line integral has met nothing that matters: 5 mm of water
_WIDEST = 0.65  # of the source's distance, so that the corners of a square around the body keep clear of it
_ROOM = 1.4  # times the reach of a round body with the longest cut ray, for bodies that are not round
_SIZE, _ROUNDS = 96, 6  # of the rough image that the continuation is projected from
_SKIN = (0.35, 0.55)  # of water's attenuation: outside the field, this much counts as from air to water
_OUTER = 0.9  # of water's attenuation: a body's outer layer is mostly fat
_METAL_VIEWS = 0.05  # of the views: what darkens the outermost bin for less than twice this is not the body's bulk
_METAL_MM, _BONE = 20.0, 0.3  # a peak in a view that is narrower than twice this, and higher than that, is metal
_SLABS = 10  # of rows, in a cone beam
_SEAM_MM = 40.0  # over which a difference between the last reading and the rough image's projection fades


def farthest_mm(beam: Beam) -> float:
    """The radius of the widest body that can be reconstructed."""
    return _WIDEST * beam.source_to_center_mm if isinstance(beam, FanBeam) else math.inf


def margins(beam: Beam, longest_mm: float) -> tuple[int, int]:
    """The bins to add at each end, if the outermost rays cross at most so much water."""
    radius = np.abs(beam.ray_offsets_mm()).max()
    return added_bins(beam, min(_ROOM * math.hypot(radius, longest_mm / 2), 3 * radius))


def added_bins(beam: Beam, radius_mm: float) -> tuple[int, int]:
    """The bins to add at each end, for the rays to cover a circle.

    The short side of a detector that is far off centre gets none, since the opposite rays cover it.
    """
    reach, spacing = min(radius_mm, farthest_mm(beam)), ray_spacing_mm(beam)
    if isinstance(beam, FanBeam):
        angle = math.asin(reach / beam.source_to_center_mm)
        reach = beam.source_to_center_mm * (math.tan(angle) if beam.detector == "flat" else angle)
        spacing = beam.bin_mm * beam.source_to_center_mm / beam.source_to_detector_mm
    sides = beam.central_bin, beam.bins - 1 - beam.central_bin
    before, after = (
        0 if is_off_centre(beam) and side < max(sides) else max(math.ceil(reach / spacing - side), 0) for side in sides
    )
    return before, after


def extend(sinogram: Tensor, wide: Beam, before: int, water_per_cm: float, backend: str) -> Tensor:
    """Water-corrected views, continued to the bins of ``wide``, of which the first ``before`` are new.

    The first guess is a cylinder of water about the centre. Each round reconstructs a rough image, makes what lies
    outside the field water or air, and projects that. The new bins are constants for autograd.
    A cone is guessed at as a few fans, one above the other.
    """
    bins, values, rows = sinogram.shape[-1], sinogram.detach(), None
    if isinstance(wide, ConeBeam):
        rows, wide = wide.rows, wide.fan()
        values = pooled(values, thickness := math.ceil(rows / _SLABS), dims=(-2,)).movedim(-2, -3)
    sides, distances = (before, wide.bins - before - bins), np.abs(wide.ray_offsets_mm())
    nearest = np.clip(np.arange(wide.bins), before, before + bins - 1)
    index = torch.from_numpy(nearest).to(values.device)
    new = index != torch.arange(wide.bins, device=values.device)
    grid = ImageGrid(size=(_SIZE, _SIZE), pixel_mm=2 * distances.max() / _SIZE)
    projector = Projector(wide, grid, backend=backend)
    fbp = FBP(projector, window="hann").to(values.device)
    radii, spacing, outer = np.hypot(*grid.coordinates_mm()), ray_spacing_mm(wide), _OUTER * water_per_cm
    inside = values.new_tensor(radii < distances[nearest].max() - grid.pixel_mm) > 0
    skin = values.new_tensor(outer * (radii < distances.max()))
    seam = values.new_tensor(np.exp(-(((distances - distances[nearest]) / _SEAM_MM) ** 2)))

    def continued(views: Tensor, rough: Tensor) -> Tensor:
        views, edge = pad(views, sides), rough.index_select(-1, index)
        fade = seam * (rough.clamp_min(0) / edge.clamp_min(AIR)).clamp_max(1).sqrt()
        return torch.where(new, (rough + (views.detach().index_select(-1, index) - edge) * fade).clamp_min(0), views)

    smooth = blur(values, grid.pixel_mm / spacing / 3, dims=(-1,))
    across, along = math.ceil(_METAL_MM / spacing), math.ceil(_METAL_VIEWS * wide.views)
    tissue = smooth.minimum(_opened(smooth, across, -1) + _BONE)
    ends = _opened(tissue[..., [0, -1]], along, -2).clamp_min(0)
    chords = torch.where(index == before, ends[..., :1], ends[..., 1:])
    rough = (
        (chords.square() - values.new_tensor(distances**2 - distances[nearest] ** 2) * (outer / 5) ** 2)
        .clamp_min(0)
        .sqrt()
    )
    for _ in range(_ROUNDS):
        image = fbp(continued(tissue, rough))
        rough = projector(torch.where(inside, image, skin * ramp(image / outer, *_SKIN)))
    if rows is not None:
        slabs = rough.movedim(-3, -1)
        rough = interpolate(slabs.reshape(-1, *slabs.shape[-2:]), scale_factor=thickness, mode="linear")
        rough = rough[..., :rows].reshape(*slabs.shape[:-1], rows).mT
    return continued(sinogram, rough)


def _opened(values: Tensor, radius: int, dim: int) -> Tensor:
    """Without the peaks that are narrower than twice the radius."""
    return dilate(-dilate(-values, radius, dims=(dim,)), radius, dims=(dim,))
