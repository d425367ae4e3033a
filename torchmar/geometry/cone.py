"""Cone beams: on a circle, on a helix, or with a pose for each view.

z is the axis of rotation, right-handed with x and y. Row 0 is on top. The plane z = 0 of a circle is a fan beam.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from torchmar.geometry import poses as posing
from torchmar.geometry.beams import Detector, FanBeam
from torchmar.support.description import Count, Flag, Integer, Number, Positive, Real, Reals
from torchmar.support.errors import InputError

_Poses = Annotated[tuple[tuple[float, ...], ...], BeforeValidator(posing.checked)]
_ALL = slice(None)


class ConeBeam(FanBeam):
    """Rays from a point source to an area detector. It takes the arguments of :class:`FanBeam`, and:

    Args:
        rows: projections are ``(views, rows, bins)``.
        row_mm: the height of a row at the detector.
        center_row: where the central ray lands; by default ``(rows - 1) / 2``.
        reverse_rows: row 0 is at the bottom.
        tilt_deg: turns the detector about the central ray, so that its bins rise along (-sin b, cos b).
        feed_mm: for a helix, how far source and detector rise in each turn. Halfway through the scan they are at z = 0.
        poses: ``(views, 12)`` in mm, in ASTRA's order: the source, the detector's centre, the step from one bin to the
            next, and from one row to the next. Only ``rows``, ``bins`` and ``detector`` go with them, and the other
            fields read back as those of the nearest circle. An arc is that flat detector, bent about the source.
    """

    rows: Count
    row_mm: Positive
    center_row: Number | None = None
    reverse_rows: bool = False
    tilt_deg: Annotated[Number, Field(ge=-180, le=180)] = 0.0
    feed_mm: Number = 0.0
    poses: _Poses | None = Field(default=None, repr=False)

    if TYPE_CHECKING:

        def __init__(
            self, *, views: Integer = ..., bins: Integer, bin_mm: Real = ..., start_deg: Real = 0.0,
            arc_deg: Real = 360.0, angles_deg: Reals | None = None, center_bin: Real | None = None,
            reverse_bins: Flag = False, detector: Detector = "flat", source_to_center_mm: Real = ...,
            source_to_detector_mm: Real = ..., rows: Integer, row_mm: Real = ..., center_row: Real | None = None,
            reverse_rows: Flag = False, tilt_deg: Real = 0.0, feed_mm: Real = 0.0, poses: Reals | None = None,
        ) -> None: ...  # fmt: skip
    else:

        def __init__(self, /, **fields: Any) -> None:
            super().__init__(**(fields if fields.get("poses") is None else _with_nearest_circle(fields)))

    @model_validator(mode="after")
    def _check_cone(self) -> Self:
        highest = max(abs(self.central_row), abs(self.rows - 1 - self.central_row)) * self.row_mm
        if self.poses is None and (steepest := math.degrees(math.atan(highest / self.source_to_detector_mm))) >= 70:
            raise ValueError(
                f"the outermost row is {steepest:.0f}° from the central ray, and must be under 70°; "
                "check center_row, and that row_mm and source_to_detector_mm are both in mm"
            )
        return self

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a scan's projections: ``(views, rows, bins)``."""
        return self.views, self.rows, self.bins

    @property
    def central_row(self) -> float:
        """``center_row``, with its default filled in."""
        return (self.rows - 1) / 2 if self.center_row is None else self.center_row

    def replace(self, **changes: Any) -> Self:
        if self.poses is None:
            return super().replace(**changes)
        return type(self)(**{name: getattr(self, name) for name in posing.OWN_FIELDS} | changes)

    def fan(self) -> FanBeam:
        """The middle plane, of the nearest circle if this is none."""
        return FanBeam(**{name: getattr(self, name) for name in self.model_fields_set & set(FanBeam.model_fields)})

    def of_views(self, views: Sequence[int]) -> Self:
        return type(self)(rows=self.rows, bins=self.bins, detector=self.detector, poses=self.vectors()[views])

    def subdivided(self, times: int) -> Self:
        """The same detector with each pixel split into ``times``² of them."""
        return self.resampled((0, self.rows), (0, self.bins), 1 / times)

    def padded(self, before: int, after: int) -> Self:
        return self.resampled((0, self.rows), (-before, self.bins + after))

    def resampled(self, rows: tuple[int, int], bins: tuple[int, int], step: float = 1) -> Self:
        """The detector from one row and bin up to another, which may lie past its ends, in pixels ``step`` as large."""
        counts = {"rows": round((rows[1] - rows[0]) / step), "bins": round((bins[1] - bins[0]) / step)}
        if self.poses is None:
            return self.replace(
                **counts,
                row_mm=self.row_mm * step,
                bin_mm=self.bin_mm * step,
                center_row=(self.central_row - rows[0] + 0.5) / step - 0.5,
                center_bin=(self.central_bin - bins[0] + 0.5) / step - 0.5,
            )
        source, centre, across, down = posing.parts(self.vectors())
        centre = centre + (sum(bins) - self.bins) / 2 * across + (sum(rows) - self.rows) / 2 * down
        return self.replace(**counts, poses=np.hstack([source, centre, across * step, down * step]))

    def scaled(self, times: float) -> Self:
        if self.poses is not None:
            return self.replace(poses=self.vectors() * times)
        return super().scaled(times).replace(row_mm=self.row_mm * times, feed_mm=self.feed_mm * times)

    def vectors(self) -> np.ndarray:
        """``(views, 12)``: the ``poses`` that stand for this beam."""
        if self.poses is not None:
            return np.array(self.poses)
        angles, tilt = self.view_angles(), math.radians(self.tilt_deg)
        cos, sin, zero, up = np.cos(angles), np.sin(angles), np.zeros(self.views), np.array([0.0, 0.0, 1.0])
        outward, tangent = np.stack([cos, sin, zero], axis=1), np.stack([-sin, cos, zero], axis=1)
        across = (math.cos(tilt) * tangent + math.sin(tilt) * up) * (-self.bin_mm if self.reverse_bins else self.bin_mm)
        down = (math.sin(tilt) * tangent - math.cos(tilt) * up) * (-self.row_mm if self.reverse_rows else self.row_mm)
        turns = np.concatenate([[0], np.abs(np.diff(np.unwrap(angles))).cumsum()]) / (2 * np.pi)
        source = self.source_to_center_mm * outward + (self.feed_mm * (turns - turns[-1] / 2))[:, None] * up
        centre = source - self.source_to_detector_mm * outward
        centre += ((self.bins - 1) / 2 - self.central_bin) * across + ((self.rows - 1) / 2 - self.central_row) * down
        return np.hstack([source, centre, across, down])

    def rays_mm(self, views: slice = _ALL) -> tuple[np.ndarray, np.ndarray]:
        """The sources ``(views, 3)``, and the steps ``(views, rows, bins, 3)`` from each to its detector's pixels."""
        vectors = self.vectors()[views]
        return vectors[:, :3], posing.directions(vectors, self.rows, self.bins, curved=self.detector == "arc")

    def locate(self, points_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """``(views, points)``: the row and bin on which points ``(points, 3)`` land, and their depth in mm."""
        return posing.locate(self.vectors(), self.rows, self.bins, points_mm, curved=self.detector == "arc")

    def why_not_circular(self) -> str | None:
        """What keeps the scan from being a circle about z, near enough for FDK. ``None`` if nothing does."""
        return posing.why_not_circular(self.vectors(), self.rows)


def _with_nearest_circle(fields: dict[str, Any]) -> dict[str, Any]:
    """Fields that the poses decide may be given too, as a stored beam gives them, but they have to agree."""
    try:
        vectors = np.array(posing.checked(fields["poses"]))
        rows, bins = (float(fields[name]) for name in ("rows", "bins"))
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"poses: {error}" if isinstance(error, posing.PoseError) else "with poses, give rows and bins as numbers"
        ) from None
    circle = posing.nearest_circle(vectors, rows, bins)
    for name in sorted(fields.keys() & ConeBeam.model_fields.keys() - set(posing.OWN_FIELDS)):
        given, own = fields[name], circle.get(name, ConeBeam.model_fields[name].default)
        numbers = np.shape(given) == np.shape(own) and np.asarray(given).dtype.kind in "biuf"
        if given is not None and not (numbers and np.allclose(given, own, atol=1e-6)):
            raise InputError(f"the poses decide {name}, so leave it out")
    return fields | circle
