"""Parallel and fan beams.

In the view at angle b the source lies in direction (cos b, sin b) from the centre of rotation, and bins count up
along (-sin b, cos b), or the other way with ``reverse_bins``.

Bin k lies at ``u = ±(k - center_bin) · bin_mm``. With R and D the source's distances from the centre and the detector,
its fan angle γ is ``atan(u / D)`` on a flat detector and ``u / D`` on an arc. Its ray is the line
``-x sin(b - γ) + y cos(b - γ) = R sin γ``. In a parallel beam γ is 0, and the right side is u.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from torchmar.support.description import Count, Description, Flag, Integer, Number, Numbers, Positive, Real, Reals

MAX_RAYS = 200_000_000
Detector = Literal["flat", "arc"] | Any  # in a constructor; see Flag


class _Beam(Description):
    views: Count
    bins: Annotated[Count, Field(ge=2)]
    bin_mm: Positive
    start_deg: Number = 0.0
    arc_deg: Number = 360.0
    angles_deg: Numbers | None = None
    center_bin: Number | None = None
    reverse_bins: bool = False

    @model_validator(mode="before")
    @classmethod
    def _count_listed_angles(cls, fields: Any) -> Any:
        angles = fields.get("angles_deg")
        if angles is None:
            return fields
        if np.ndim(angles) != 1 or len(angles) == 0:
            raise ValueError("angles_deg should be a list with one angle for each view")
        if any(fields.get(name, usual) != usual for name, usual in cls._even_spacing().items()):
            raise ValueError("give either angles_deg, or start_deg and arc_deg, not both")
        if fields.get("views", len(angles)) != len(angles):
            raise ValueError(f"angles_deg lists {len(angles)} angles but views is {fields['views']}; leave views out")
        return {**fields, "views": len(angles)}

    @classmethod
    def _even_spacing(cls) -> dict[str, float]:
        return {name: cls.model_fields[name].default for name in ("start_deg", "arc_deg")}

    @model_validator(mode="after")
    def _check_detector(self) -> Self:
        if self.arc_deg == 0:
            raise ValueError("arc_deg is 0, so every view is the same; a full turn is 360")
        if not -0.5 <= self.central_bin <= self.bins - 0.5:
            raise ValueError(
                f"center_bin = {self.center_bin} is off the detector; it is the bin (0 to {self.bins - 1}) "
                "where the central ray lands, not an offset"
            )
        if self.views * self.bins > MAX_RAYS:
            raise ValueError(f"{self.views} views of {self.bins} bins are over {MAX_RAYS:,} rays; check both numbers")
        return self

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a sinogram: ``(views, bins)``."""
        return self.views, self.bins

    @property
    def central_bin(self) -> float:
        """``center_bin``, with its default filled in."""
        return (self.bins - 1) / 2 if self.center_bin is None else self.center_bin

    def of_views(self, views: Sequence[int]) -> Self:
        """The same scanner with only these views."""
        fields = self.model_dump(exclude={"views", "start_deg", "arc_deg", "angles_deg"})
        return type(self)(**fields, angles_deg=np.degrees(self.view_angles()[views]).tolist())

    def subdivided(self, times: int) -> Self:
        """The same detector with each bin split into so many."""
        center_bin = (self.central_bin + 0.5) * times - 0.5
        return self.replace(bins=self.bins * times, bin_mm=self.bin_mm / times, center_bin=center_bin)

    def padded(self, before: int, after: int) -> Self:
        """The same detector with so many more bins at each end."""
        return self.replace(bins=before + self.bins + after, center_bin=self.central_bin + before)

    def scaled(self, times: float) -> Self:
        """The same scanner, so many times as large."""
        lengths = ("bin_mm", "source_to_center_mm", "source_to_detector_mm")
        return self.replace(**{name: times * getattr(self, name) for name in lengths if hasattr(self, name)})

    def view_angles(self) -> np.ndarray:
        """The angle b of each view, in radians."""
        if self.angles_deg is not None:
            return np.radians(self.angles_deg)
        return np.radians(self.start_deg + np.arange(self.views) * self.arc_deg / self.views)

    def bin_positions_mm(self) -> np.ndarray:
        """Where each bin lies along the detector, from the central ray, positive along (-sin b, cos b)."""
        return (np.arange(self.bins) - self.central_bin) * (-self.bin_mm if self.reverse_bins else self.bin_mm)

    def fan_angles(self) -> np.ndarray:
        """The angle between each bin's ray and the central ray, in radians."""
        return np.zeros(self.bins)

    def ray_offsets_mm(self) -> np.ndarray:
        """The signed distance of each bin's ray from the centre of rotation."""
        return self.bin_positions_mm()

    def lines(self, views: slice = slice(None)) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Every ray as the line ``nx * x + ny * y = offset_mm``; the three broadcast to ``(views, bins)``."""
        view, fan = self.view_angles()[views, None], self.fan_angles()
        normal_x = np.cos(view) * np.sin(fan) - np.sin(view) * np.cos(fan)
        normal_y = np.cos(view) * np.cos(fan) + np.sin(view) * np.sin(fan)
        return normal_x, normal_y, self.ray_offsets_mm()


class ParallelBeam(_Beam):
    """Parallel rays.

    Args:
        views, bins: the shape of a sinogram.
        bin_mm: the distance between rays.
        start_deg, arc_deg: view k is at ``start_deg + k * arc_deg / views``. A negative arc turns clockwise.
        angles_deg: any list of view angles, in place of ``views``, ``start_deg`` and ``arc_deg``.
        center_bin: where the central ray lands; by default ``(bins - 1) / 2``.
        reverse_bins: bins count the other way.
    """

    arc_deg: Number = 180.0

    if TYPE_CHECKING:

        def __init__(
            self, *, views: Integer = ..., bins: Integer, bin_mm: Real, start_deg: Real = 0.0, arc_deg: Real = 180.0,
            angles_deg: Reals | None = None, center_bin: Real | None = None, reverse_bins: Flag = False,
        ) -> None: ...  # fmt: skip


class FanBeam(_Beam):
    """Rays from a point source. It takes the arguments of :class:`ParallelBeam`, over 360° by default, and:

    Args:
        detector: ``"flat"``, or ``"arc"`` for one that is curved about the source.
        source_to_center_mm, source_to_detector_mm: both from the source.
        bin_mm: the width of a bin at the detector.
    """

    detector: Literal["flat", "arc"] = "flat"
    source_to_center_mm: Positive
    source_to_detector_mm: Positive

    if TYPE_CHECKING:

        def __init__(
            self, *, views: Integer = ..., bins: Integer, bin_mm: Real, start_deg: Real = 0.0, arc_deg: Real = 360.0,
            angles_deg: Reals | None = None, center_bin: Real | None = None, reverse_bins: Flag = False,
            detector: Detector = "flat", source_to_center_mm: Real, source_to_detector_mm: Real,
        ) -> None: ...  # fmt: skip

    @model_validator(mode="after")
    def _check_fan(self) -> Self:
        if self.source_to_detector_mm < self.source_to_center_mm:
            raise ValueError(
                f"source_to_detector_mm = {self.source_to_detector_mm:g} is less than source_to_center_mm = "
                f"{self.source_to_center_mm:g}; measure both from the source"
            )
        widest = math.degrees(np.abs(self.fan_angles()).max())
        if widest >= 85:
            raise ValueError(
                f"the outermost ray is {widest:.0f}° from the central one, and must be under 85°; "
                "check that bin_mm and source_to_detector_mm are both in mm"
            )
        return self

    def fan_angles(self) -> np.ndarray:
        ratio = self.bin_positions_mm() / self.source_to_detector_mm
        return np.arctan(ratio) if self.detector == "flat" else ratio

    def ray_offsets_mm(self) -> np.ndarray:
        return self.source_to_center_mm * np.sin(self.fan_angles())


Beam = ParallelBeam | FanBeam
