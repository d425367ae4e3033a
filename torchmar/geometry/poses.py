"""Poses ``(views, 12)`` in mm: the source, the detector's centre, and the steps to the next bin and to the next row.

A view's foot is the point of the detector's plane that is nearest to the source. A flat detector's pixel is
``foot + (bin - foot_bin) · across + (row - foot_row) · down``. An arc is that plane, bent along its rows onto the
cylinder about the source that touches it at the foot.
"""

from typing import Any, NamedTuple

import numpy as np

OWN_FIELDS = ("poses", "rows", "bins", "detector")
_WOBBLE = 0.05  # of the field's height, and of the source's distance: what FDK takes for a circle
_MOST_TILT = np.radians(10.001)  # the ramp filter runs along the rows, so they must be nearly level
_WIDEST = np.tan(np.radians(80))


class PoseError(ValueError):
    """Numbers that are no poses."""


class DetectorFrames(NamedTuple):
    """Each view's detector, seen from its source. Vectors are ``(views, 3)`` and numbers ``(views,)``."""

    source: np.ndarray
    normal: np.ndarray  # from the source to the foot
    across: np.ndarray
    down: np.ndarray
    foot_bin: np.ndarray
    foot_row: np.ndarray


def checked(poses: Any) -> tuple[tuple[float, ...], ...] | None:
    if poses is None:
        return None
    try:
        vectors = np.array(poses.tolist() if hasattr(poses, "tolist") else poses, float)
    except (TypeError, ValueError):
        vectors = np.zeros(0)
    if vectors.ndim != 2 or vectors.shape[1] != 12 or not len(vectors) or not np.isfinite(vectors).all():
        raise PoseError("should be 12 finite numbers for each view: source, detector centre, bin step and row step")
    source, centre, across, down = parts(vectors)
    spanned = np.abs(_dot(centre - source, np.cross(across, down)))
    if (flat := spanned <= 1e-6 * _length(centre - source) * _length(across) * _length(down)).any():
        raise PoseError(f"in view {flat.argmax()} the two steps and the way from source to detector lie in one plane")
    return tuple(map(tuple, vectors.tolist()))


def parts(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    return vectors[:, :3], vectors[:, 3:6], vectors[:, 6:9], vectors[:, 9:]


def frames(vectors: np.ndarray, rows: float, bins: float) -> DetectorFrames:
    source, centre, across, down = parts(vectors)
    normal = np.cross(across, down)
    normal *= (_dot(centre - source, normal) / _dot(normal, normal))[:, None]
    offsets = np.linalg.solve(np.stack([across, down, normal], axis=-1), (centre - source)[..., None])[..., 0]
    return DetectorFrames(source, normal, across, down, (bins - 1) / 2 - offsets[:, 0], (rows - 1) / 2 - offsets[:, 1])


def directions(vectors: np.ndarray, rows: int, bins: int, *, curved: bool) -> np.ndarray:
    """``(views, rows, bins, 3)``: from the source to each pixel."""
    view = frames(vectors, rows, bins)
    sideways = np.arange(bins) - view.foot_bin[:, None]
    forward = np.ones_like(sideways)
    if curved:
        pitch = (_length(view.across) / _length(view.normal))[:, None]
        sideways, forward = np.sin(sideways * pitch) / pitch, np.cos(sideways * pitch)
    level = forward[..., None] * view.normal[:, None] + sideways[..., None] * view.across[:, None]
    return level[:, None] + ((np.arange(rows) - view.foot_row[:, None])[..., None] * view.down[:, None])[:, :, None]


def locate(
    vectors: np.ndarray, rows: float, bins: float, points: np.ndarray, *, curved: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """``(views, points)``: row, bin, and the depth along the normal. ``points`` may differ from view to view."""
    view = frames(vectors, rows, bins)
    basis = np.linalg.inv(np.stack([view.across, view.down, view.normal], axis=1))
    sideways, downward, forward = np.moveaxis((points - view.source[:, None]) @ basis, -1, 0)
    distance = _length(view.normal)[:, None]
    pitch = _length(view.across)[:, None] / distance
    with np.errstate(divide="ignore", invalid="ignore"):
        reach = np.hypot(sideways * pitch, forward) if curved else forward
        bin_ = np.arctan2(sideways * pitch, forward) / pitch if curved else sideways / forward
        return view.foot_row[:, None] + downward / reach, view.foot_bin[:, None] + bin_, forward * distance


def nearest_circle(vectors: np.ndarray, rows: float, bins: float) -> dict[str, Any]:
    """The fields of a circular scan that is like this one. Weights, margins and noise levels are taken from it."""
    view = frames(vectors, rows, bins)
    angles = np.unwrap(np.arctan2(view.source[:, 1], view.source[:, 0]))
    tangent = np.stack([-np.sin(angles), np.cos(angles), np.zeros_like(angles)], axis=1)
    row, bin_, _ = locate(vectors, rows, bins, (view.source * [0, 0, 1])[:, None], curved=False)
    bin_mm, distance = float(np.median(_length(view.across))), float(np.median(_length(view.normal)))
    radius = max(float(np.median(_length(view.source[:, :2]))), 1e-3 * distance)
    nearer = max(radius / distance, 1)  # a detector may be given at the axis, or short of it
    return {
        "views": len(vectors),
        "angles_deg": tuple(np.degrees(angles).tolist()),
        "source_to_center_mm": radius,
        "source_to_detector_mm": max(distance, radius),
        "bin_mm": min(bin_mm, distance * _WIDEST / max(bins, 1)) * nearer,
        "row_mm": float(np.median(_length(view.down))) * nearer,
        "center_bin": float(np.median(np.nan_to_num(bin_).clip(0, bins - 1))),
        "center_row": float(np.median(np.nan_to_num(row).clip(-1e6, 1e6))),
        "reverse_bins": bool(_dot(view.across, tangent).mean() < 0),
        "reverse_rows": bool(view.down[:, 2].mean() > 0),
    }


def why_not_circular(vectors: np.ndarray, rows: int) -> str | None:
    view = frames(vectors, rows, 1)
    radii = _length(view.source[:, :2])
    height = float(np.median(rows * _length(view.down) * radii / _length(view.normal)))
    if (travel := float(np.ptp(view.source[:, 2]))) > _WOBBLE * height:
        return f"the source moves {travel:.3g} mm along z, as on a helix"
    if np.ptp(radii) >= 2 * _WOBBLE * radii.max():
        return f"the source's distance from the z axis varies from {radii.min():.4g} to {radii.max():.4g} mm"
    if (tilt := float(np.arcsin(np.abs(view.across[:, 2]) / _length(view.across)).max())) > _MOST_TILT:
        return f"the detector's rows are {np.degrees(tilt):.0f}° from level"
    return None


def _dot(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return (one * other).sum(-1)


def _length(vectors: np.ndarray) -> np.ndarray:
    return np.linalg.norm(vectors, axis=-1)
