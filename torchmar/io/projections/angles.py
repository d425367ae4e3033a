"""The angles that a file lists for its views, in place of a scanner's even steps."""

import contextlib
import math

import numpy as np

from torchmar.geometry import Beam, ConeBeam
from torchmar.io.arrays.stored import StoredArray
from torchmar.io.projections.image_key import PROJECTION, ImageKey
from torchmar.support.errors import InputError, Note

_SAME_STEPS, _SAME_DEG = 0.02, 0.01  # angles agree if they are within either
_MOST_RADIANS = 13.0  # two turns; no scan covers so few degrees unless its scanner says so


def with_own_angles(
    beam: Beam, stored: StoredArray, image_key: ImageKey | None, kept: np.ndarray
) -> tuple[Beam, list[str]]:
    """The beam of the views ``kept``, and notes. It is for a scanner that lists no angles itself.

    A scanner's ``start_deg`` other than 0, and its negative ``arc_deg``, relate the file's angles to ours and stay.
    """
    steps, usual = np.degrees(beam.view_angles())[kept], with_views(beam, kept)
    listed = _degrees(stored, image_key, len(kept), abs(beam.arc_deg))
    if isinstance(listed, str):
        return usual, [f"the file's angles {listed}, so the scanner's steps were used; check that they are right"]
    if _agree(listed, steps):
        return usual, []
    angles, kept_keys = listed, []
    if not _agree(np.sort(listed), np.sort(steps)):
        clockwise = np.median(np.diff(listed)) < 0
        if flipped := beam.arc_deg < 0 and not clockwise:
            angles, clockwise, kept_keys = -angles, True, ["direction"]
        start = angles.max() if clockwise else angles.min()
        if (beam.start_deg or flipped) and not math.isclose(start, steps[0], abs_tol=_SAME_DEG):
            angles, kept_keys = angles - start + steps[0], ["start_deg", *kept_keys]
    differ = f"the file's angles ({_described(listed)}) differ from the scanner's steps ({_described(steps)})"
    if _agree(angles, steps):
        return usual, [Note(f"{differ} only in {' and '.join(kept_keys)}, so the scanner's were kept")]
    keeping = f", with the scanner's {' and '.join(kept_keys)}" if kept_keys else ""
    return _with_angles(beam, angles), [
        f"{differ} and were used{keeping}; angles_deg in the scanner would override them"
    ]


def with_views(beam: Beam, kept: np.ndarray) -> Beam:
    if len(kept) == beam.views:
        return beam
    if isinstance(beam, ConeBeam) and (beam.poses is not None or beam.feed_mm):
        return ConeBeam(rows=beam.rows, bins=beam.bins, detector=beam.detector, poses=beam.vectors()[kept])
    return _with_angles(beam, np.degrees(beam.view_angles())[kept])


def _degrees(stored: StoredArray, image_key: ImageKey | None, views: int, arc_deg: float) -> np.ndarray | str:
    """An angle for each view, or else what is wrong with them."""
    if stored.fault:
        raise InputError(f"{stored.fault}, or list angles_deg in the scanner")
    values = None
    with contextlib.suppress(InputError, OSError):
        values = np.squeeze(stored.whole()).astype(float) if stored.dtype.kind in "fiu" else None
    if values is None:
        return "are missing or not numbers"
    if values.ndim == 2 and (values == values[:1]).all():  # the same for each scan of a series
        values = values[0]
    if image_key is not None and values.shape == image_key.keys.shape:
        values = values[image_key.of(PROJECTION)]
    if values.shape != (views,):
        return f"are {values.size:,} for {views:,} views"
    if not np.isfinite(values).all():
        return "are not all finite"
    if not (span := np.ptp(values)):
        return "are all the same"
    if views > 3 and not values[-3:].any():
        return "end in zeros, as if never written"
    units, short = stored.units.strip().lower(), span < _MOST_RADIANS < arc_deg
    if units.startswith(("deg", "°")) and short:
        return f"cover only {span:.3g}°"
    if units.startswith("rad") and abs(math.log(span / arc_deg)) < math.log(2.1) and span > _MOST_RADIANS:
        return f"are said to be in radians but cover {span:.4g}"
    radians = units.startswith("rad") or (short and not units.startswith(("deg", "°")))
    values = np.degrees(values) if radians else values
    turning = np.diff(unwrapped := np.unwrap(values, period=360))
    return unwrapped if (turning >= 0).all() or (turning <= 0).all() else values


def _agree(one: np.ndarray, other: np.ndarray) -> bool:
    tolerance = max(_SAME_STEPS * min(np.ptp(other), 360) / len(other), _SAME_DEG)
    return bool(np.abs((one - other + 180) % 360 - 180).max() <= tolerance)


def _even(angles: np.ndarray) -> bool:
    return (
        len(angles) > 1 and angles[0] != angles[-1] and _agree(angles, np.linspace(angles[0], angles[-1], len(angles)))
    )


def _described(angles: np.ndarray) -> str:
    first, last = (angles[0], angles[-1]) if _even(angles) else (angles.min(), angles.max())
    return f"{first + 0:.5g}° to {last + 0:.5g}°" + ("" if _even(angles) else ", not in even steps")


def _with_angles(beam: Beam, angles: np.ndarray) -> Beam:
    fields, views = beam.model_dump(exclude={"views", "start_deg", "arc_deg", "angles_deg"}), len(angles)
    if not _even(angles):
        return type(beam)(**fields, angles_deg=tuple(angles.round(6)))
    arc_deg = (angles[-1] - angles[0]) * views / (views - 1)
    return type(beam)(**fields, views=views, start_deg=angles[0].round(4), arc_deg=arc_deg.round(4))
