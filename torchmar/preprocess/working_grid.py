"""A grid that holds all that the rays cross, around an image that may show only a part of it."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmar.geometry import Beam, ConeBeam, ImageGrid, VolumeGrid, poses
from torchmar.geometry.rays import ray_spacing_mm
from torchmar.kernels.filters import blur, enlarge, pooled
from torchmar.preprocess.truncation import AIR, farthest_mm
from torchmar.support.tensors import last, look_at

_COARSEST = 1.2  # of the rays' spacing: the largest pixel that loses none of the detail they hold
_ROUNDING = 16  # pixels, so that similar scans share a grid and its tables


def rays_through_body(beam: Beam, readings: Tensor) -> np.ndarray:
    """The mask of the rays that have met more than air, in any scan of a batch."""
    return look_at(readings, lambda each: (blur(each, 1.0) > AIR).reshape(-1, *beam.shape).any(0).cpu().numpy())


@dataclass(frozen=True)
class WorkingGrid:
    """A grid that holds the whole body, and where in it the image lies.

    It continues the image's own pixels. Where those are much finer than the rays, it joins ``times`` of them each way.
    ``corner`` is the image's first pixel in it, along each axis.
    """

    grid: ImageGrid
    image: ImageGrid
    corner: tuple[int, ...]
    times: int = 1

    @classmethod
    def of(cls, image: ImageGrid) -> Self:
        """The image alone."""
        return cls(image, image, (0,) * len(image.shape))

    @classmethod
    def around(cls, image: ImageGrid, beam: Beam, met: np.ndarray) -> Self:
        """The image itself, unless a ray that misses it has ``met`` the body, as :func:`rays_through_body` marks."""
        seen = met.any(1) if met.ndim == 3 else met
        (normal_x, normal_y, offsets), (x, y) = beam.lines(), image.center_mm[:2]
        height, width = (side * image.pixel_mm for side in image.size)
        clearance = abs(offsets - normal_x * x - normal_y * y) - (abs(normal_x) * width + abs(normal_y) * height) / 2
        field = cls.of(image)
        if (seen & (clearance > 2 * ray_spacing_mm(beam))).any():  # the blur spreads a body by so much
            pixel = _binning(image, beam) * image.pixel_mm
            reach = math.ceil(np.abs(offsets[seen.any(0)]).max() / pixel / _ROUNDING) * _ROUNDING * pixel
            field = cls.reaching(image, beam, (min(reach, farthest_mm(beam)),) * 4)
        return field.as_tall_as(beam, met)

    @classmethod
    def reaching(cls, image: ImageGrid, beam: Beam, reach_mm: tuple[float, ...]) -> Self:
        """At least so far from the centre of rotation: upward, to the left, downward and to the right."""
        times, (x, y) = _binning(image, beam), image.center_mm[:2]
        pixel, (height, width) = times * image.pixel_mm, (side * image.pixel_mm for side in image.size)
        edges = y + height / 2, width / 2 - x
        top, left = (max(math.ceil((far - edge) / pixel - 1e-6), 0) for far, edge in zip(reach_mm, edges, strict=False))
        north, west = y + height / 2 + top * pixel, x - width / 2 - left * pixel
        rows = max(math.ceil((north + reach_mm[2]) / pixel - 1e-6), top + math.ceil(image.size[0] / times))
        columns = max(math.ceil((reach_mm[3] - west) / pixel - 1e-6), left + math.ceil(image.size[1] / times))
        centre = round(west + columns * pixel / 2, 6), round(north - rows * pixel / 2, 6)
        slab = image.resampled([slice(0, -(-side // times) * times) for side in image.shape], times)
        grid = slab.replace(size=(rows, columns), center_mm=(*centre, *slab.center_mm[2:]))
        if grid.radius_mm >= getattr(beam, "source_to_center_mm", math.inf):  # it would hold the source
            return cls.of(image)
        return cls(grid, image, (0, top, left)[-len(image.shape) :], times)

    def as_tall_as(self, beam: Beam, met: np.ndarray) -> Self:
        """With all the slices in which rays that have ``met`` something cross the grid."""
        grid = self.grid
        if not isinstance(beam, ConeBeam) or not isinstance(grid, VolumeGrid) or not met.any():
            return self
        radius = min(np.abs(beam.ray_offsets_mm()[met.any((0, 1))]).max(), grid.radius_mm)
        (lowest, highest), heights = _heights_crossed(beam, np.asarray(met.any(2)), radius), grid.heights_mm()
        above, below = (max(math.ceil(gap / grid.slice_mm), 0) for gap in (highest - heights[0], heights[-1] - lowest))
        if not above + below:
            return self
        taller = grid.resampled([slice(-above, grid.slices + below), *(slice(0, side) for side in grid.size)])
        return replace(self, grid=taller, corner=(self.corner[0] + above, *self.corner[1:]))

    def cut(self, whole: Tensor) -> Tensor:
        """The image's part of images or masks on the grid."""
        places, times = list(zip(self.corner, self.image.shape, strict=True)), self.times
        if times == 1:
            return whole[last(*(slice(first, first + side) for first, side in places))]
        # Interpolation reaches two pixels.
        part = whole[last(*(slice(max(first - 2, 0), first + side // times + 3) for first, side in places))]
        finer = enlarge(part if part.is_floating_point() else part.float(), times, self.image.dims)
        finer = finer[last(*(slice(min(first, 2) * times, min(first, 2) * times + side) for first, side in places))]
        return finer if whole.is_floating_point() else finer >= 0.5

    def paste(self, image: Tensor, whole: Tensor) -> Tensor:
        """``whole`` with the image in its place."""
        part = pooled(image, self.times, self.image.dims)
        shape, sides = part.shape[self.image.dims[0] :], []
        for first, side, total in zip(self.corner[::-1], shape[::-1], self.grid.shape[::-1], strict=True):
            sides += [first, total - first - side]
        return torch.where(pad(part.new_ones(shape), sides) > 0, pad(part, sides), whole)


def _binning(image: ImageGrid, beam: Beam) -> int:
    """How many pixels may be joined along each axis without losing detail that the rays hold."""
    finer = ray_spacing_mm(beam) / image.pixel_mm
    if isinstance(beam, ConeBeam) and isinstance(image, VolumeGrid):
        finer = min(finer, beam.row_mm * beam.source_to_center_mm / beam.source_to_detector_mm / image.slice_mm)
    return max(math.floor(_COARSEST * finer), 1)


def _heights_crossed(beam: ConeBeam, rows: np.ndarray, radius_mm: float) -> tuple[float, float]:
    """The least and the greatest z within a cylinder about the axis, of the marked ``(views, rows)``.

    A ray ``s + t d`` is nearest the axis at ``t₀ = −s·d / |d|²``, at a distance r, and lies within the cylinder for
    ``|t − t₀| ≤ √(radius² − r²) / |d|``. The products and lengths are those of x and y alone.
    """
    views = rows.any(1)
    source, centre, across, down = (each[:, None, None] for each in poses.parts(beam.vectors()[views]))
    ends = np.stack([rows[views].argmax(1), beam.rows - 1 - rows[views, ::-1].argmax(1)], axis=1)
    bins = np.array([0, beam.central_bin, beam.bins - 1])[:, None] - (beam.bins - 1) / 2
    steps = centre - source + (ends[..., None, None] - (beam.rows - 1) / 2) * down + bins * across
    squared_length = np.maximum(np.square(steps[..., :2]).sum(-1), 1e-12)
    nearest = -(source * steps)[..., :2].sum(-1) / squared_length
    squared_distance = np.square(source + nearest[..., None] * steps)[..., :2].sum(-1)
    half = np.sqrt(np.maximum(radius_mm**2 - squared_distance, 0) / squared_length)
    heights = source[..., 2] + np.stack([nearest - half, nearest + half]) * steps[..., 2]
    farthest = np.abs(source[..., 2]).max() + beam.source_to_center_mm  # a ray along z would never leave
    return max(float(heights.min()), -farthest), min(float(heights.max()), farthest)
