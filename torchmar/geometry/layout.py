"""A beam together with the image that it crosses."""

import functools
import json
from dataclasses import dataclass

from torchmar.geometry.beams import Beam, FanBeam, ParallelBeam
from torchmar.geometry.cone import ConeBeam
from torchmar.geometry.grid import ImageGrid, VolumeGrid
from torchmar.support.errors import InputError


@dataclass(frozen=True)
class Layout:
    """All that a projection depends on. It is hashable, so back ends key their tables by it.

    FBP's backprojection divides by a pixel's depth². Without ``inverse_square`` it divides by the depth, as
    torch-radon's does.
    """

    beam: Beam
    grid: ImageGrid
    inverse_square: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.beam, Beam) or not isinstance(self.grid, ImageGrid):
            raise InputError("give a FanBeam or a ParallelBeam first, then an ImageGrid; or a ConeBeam, a VolumeGrid")
        if isinstance(self.beam, ConeBeam) != isinstance(self.grid, VolumeGrid):
            raise InputError(
                "a cone beam needs a VolumeGrid (an [image] with slices and slice_mm), and any other beam an ImageGrid"
            )
        if isinstance(self.beam, ConeBeam) and isinstance(self.grid, VolumeGrid) and self.beam.poses is not None:
            if (behind := (self.beam.locate(self.grid.corners_mm())[2] <= 0).any(1)).any():
                raise InputError(
                    f"in view {behind.argmax()} part of the volume lies behind the source; "
                    "check that the poses are in mm, and pixel_mm and size"
                )
        elif isinstance(self.beam, FanBeam) and self.grid.radius_mm >= self.beam.source_to_center_mm:
            raise InputError(
                f"the source (source_to_center_mm = {self.beam.source_to_center_mm:g}) passes through the image, "
                f"whose corners are {self.grid.radius_mm:.0f} mm from the centre; check pixel_mm and size"
            )
        if not self.inverse_square and isinstance(self.beam, FanBeam) and self.beam.detector == "arc":
            raise InputError("an arc detector is backprojected only with inverse_square; leave it True")

    def to_text(self) -> str:
        """The layout as a string, which unlike an object can be the argument of a torch operator."""
        return json.dumps([self.beam.model_dump(), self.grid.model_dump(), self.inverse_square])

    @staticmethod
    @functools.lru_cache(maxsize=64)
    def from_text(text: str) -> "Layout":
        beam, grid, *more = json.loads(text)
        if "rows" in beam:
            return Layout(ConeBeam(**beam), VolumeGrid(**grid), *more)
        return Layout((FanBeam if "detector" in beam else ParallelBeam)(**beam), ImageGrid(**grid), *more)
