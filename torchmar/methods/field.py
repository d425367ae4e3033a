"""Any field of view: a method works on all that the rays cross, and the part that was asked for is cut out."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from torchmar.completion.truncation import AIR, extend, farthest_mm, margins
from torchmar.geometry import Beam, ImageGrid
from torchmar.geometry.rays import ray_spacing_mm
from torchmar.physics.calibration import Calibration, Measurement
from torchmar.projection import Projector
from torchmar.projection.redundancy import is_off_centre
from torchmar.support.filters import blur, enlarge
from torchmar.support.tensors import look_at

_COARSEST = 1.2  # of the rays' spacing: the largest pixel that loses none of the detail they hold
_GUESSED = 1e-4  # times the weight of a measured ray: enough to hold what no measured ray crosses
_ROUNDING = 16  # pixels, so that similar scans share a grid and its tables


def widened(projector: Projector, calibration: Calibration, data: Measurement) -> tuple[Beam, Measurement, slice]:
    """A detector that sees the whole body, its readings, and which of its bins were measured."""
    beam = projector.geometry
    ends = [0, -1] if not is_off_centre(beam) else [0 if beam.central_bin > (beam.bins - 1) / 2 else -1]
    longest = look_at(data.corrected[..., ends], lambda readings: float(blur(readings, 2.0, dims=(-2,)).max()))
    before, after = margins(beam, 10 * longest / calibration.water_per_cm) if longest > AIR else (0, 0)
    measured = slice(before, before + beam.bins)
    if not before + after:
        return beam, data, measured
    wide = beam.replace(bins=before + beam.bins + after, center_bin=beam.central_bin + before)
    guessed = calibration.of_corrected(
        extend(data.corrected, wide, before, calibration.water_per_cm, projector.backend)
    )
    guessed = replace(guessed, weights=_GUESSED * guessed.weights)
    corrected, target, weights = (
        torch.cat([guess[..., :before], own, guess[..., measured.stop :]], dim=-1)
        for guess, own in zip(guessed, data, strict=True)
    )
    ignored = None if data.ignored is None else pad(data.ignored, (before, after))
    return wide, Measurement(corrected, target, weights, ignored, data.metal), measured


@dataclass(frozen=True)
class Field:
    """A grid that holds the whole body, and where in it the image lies.

    It continues the image's own pixels. Where those are much finer than the rays, it joins ``times``² of them.
    """

    grid: ImageGrid
    image: ImageGrid
    top: int = 0
    left: int = 0
    times: int = 1

    @classmethod
    def around(cls, image: ImageGrid, beam: Beam, sinograms: Tensor) -> Self:
        """The image itself, unless some ray that misses it has met something."""
        met = look_at(sinograms, lambda each: (blur(each, 1.0) > AIR).reshape(-1, *beam.shape).any(0).cpu().numpy())
        (normal_x, normal_y, offsets), (x, y) = beam.lines(), image.center_mm
        height, width = (side * image.pixel_mm for side in image.size)
        clearance = abs(offsets - normal_x * x - normal_y * y) - (abs(normal_x) * width + abs(normal_y) * height) / 2
        spacing = ray_spacing_mm(beam)
        if not (met & (clearance > 2 * spacing)).any():  # the blur spreads a body by so much
            return cls(image, image)

        times = max(math.floor(_COARSEST * spacing / image.pixel_mm), 1)
        pixel, farthest = times * image.pixel_mm, farthest_mm(beam)
        reach = math.ceil(np.abs(offsets[met.any(0)]).max() / pixel / _ROUNDING) * _ROUNDING * pixel
        reach = min(reach, farthest)
        top, left = (max(math.ceil((reach - edge) / pixel - 1e-6), 0) for edge in (y + height / 2, width / 2 - x))
        north, west = y + height / 2 + top * pixel, x - width / 2 - left * pixel
        rows = max(math.ceil((north + reach) / pixel - 1e-6), top + math.ceil(image.size[0] / times))
        columns = max(math.ceil((reach - west) / pixel - 1e-6), left + math.ceil(image.size[1] / times))
        centre = round(west + columns * pixel / 2, 6), round(north - rows * pixel / 2, 6)
        grid = ImageGrid(size=(rows, columns), pixel_mm=pixel, center_mm=centre)
        if grid.radius_mm >= getattr(beam, "source_to_center_mm", math.inf):  # it would hold the source
            return cls(image, image)
        return cls(grid, image, top, left, times)

    def cut(self, whole: Tensor) -> Tensor:
        """The image's part of images or masks on the grid."""
        (height, width), times = self.image.size, self.times
        if times == 1:
            return whole[..., self.top : self.top + height, self.left : self.left + width]
        top, left = max(self.top - 2, 0), max(self.left - 2, 0)  # interpolation reaches two pixels
        part = whole[..., top : self.top + height // times + 3, left : self.left + width // times + 3]
        finer = enlarge(part, times) if whole.is_floating_point() else enlarge(part.float(), times) >= 0.5
        return finer[..., (self.top - top) * times :, (self.left - left) * times :][..., :height, :width]

    def paste(self, image: Tensor, whole: Tensor) -> Tensor:
        """``whole`` with the image in its place."""
        part = avg_pool2d(image.reshape(-1, *image.shape[-2:]), self.times, ceil_mode=True)
        part = part.reshape(*image.shape[:-2], *part.shape[-2:])
        (height, width), (rows, columns) = part.shape[-2:], self.grid.size
        sides = self.left, columns - self.left - width, self.top, rows - self.top - height
        return torch.where(pad(part.new_ones(height, width), sides) > 0, pad(part, sides), whole)
