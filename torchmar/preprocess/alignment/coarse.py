"""A reduced copy of a scan on a circle or a helix, in which to compare opposite rays."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from torchmar.geometry import Beam, ConeBeam
from torchmar.geometry.poses import locate

FEWEST = 32  # views, and bins
_MOST_VIEWS = 720
_DARKEST = 1e-4  # of the brightest count: what is darker is mostly noise
_KEPT_PATTERN = 0.05  # of what stands still, so that a cylinder on the axis still shows its centre
_MOTION = 5.0  # the weight of motion against noise, in telling the object from the pattern
_ROUND_ORBIT = 0.1  # the source's distance from the axis may vary by this share


@dataclass(frozen=True)
class CoarseScan:
    """Line integrals ``(views, rows, bins)`` in the order of their angles. A sinogram has one row.

    Args:
        beam: the detector before it was reduced, without poses.
        angles, heights_mm: of each view's source. The angles are in radians, and rise.
        steps: how many of the beam's rows and bins a pixel stands for.
    """

    lines: np.ndarray
    beam: Beam
    angles: np.ndarray
    heights_mm: np.ndarray
    steps: tuple[int, int]


def is_orbit(beam: Beam) -> bool:
    """Whether the source goes round the z axis at a steady distance, and looks across it."""
    if not np.ptp(beam.view_angles()):
        return False
    if not isinstance(beam, ConeBeam) or beam.poses is None:
        return True
    radii = np.hypot(*beam.vectors()[:, :2].T)
    steepest = (abs(beam.central_row - beam.rows / 2) + beam.rows / 2) * beam.row_mm / beam.source_to_detector_mm
    return bool(np.ptp(radii) < _ROUND_ORBIT * radii.max() and steepest < 1)


def is_comparable(beam: Beam) -> bool:
    return min(beam.views, beam.bins) >= FEWEST and is_orbit(beam)


def coarse_scan(
    readings: np.ndarray, beam: Beam, ignored: np.ndarray | None = None, *, counts: bool, most: tuple[int, int]
) -> CoarseScan:
    """With at ``most`` so many rows and bins. Counts need no flat field, since only slopes are compared."""
    shape = beam.views, getattr(beam, "rows", 1), beam.bins
    steps = math.ceil(shape[1] / most[0]), math.ceil(shape[2] / most[1])
    views, angles = in_order(beam.view_angles())
    every = math.ceil(beam.views / _MOST_VIEWS) if shape[1] > 1 else 1
    views, angles = views[::every], angles[::every]
    skipped = np.broadcast_to(False if ignored is None else ignored, beam.shape)
    if shape[1] == 1:
        lines = _usable_means(readings.reshape(shape)[views], skipped.reshape(shape)[views], steps)
    else:
        lines = np.stack([_usable_means(readings[view], skipped[view], steps) for view in views])
    lines = _filled(lines)
    if counts:
        lines = -np.log(np.maximum(lines / max(lines.max(), 1e-30), _DARKEST))
    if not isinstance(beam, ConeBeam):
        return CoarseScan(lines, beam, angles, np.zeros(len(views)), steps)
    if beam.poses is None:
        return CoarseScan(lines, beam, angles, beam.vectors()[views, 2], steps)
    circle = ConeBeam(**{name: getattr(beam, name) for name in beam.model_fields_set - {"poses"}})
    return CoarseScan(_on_circle(lines, views, beam, circle, steps), circle, angles, beam.vectors()[views, 2], steps)


def block_means(values: np.ndarray, steps: tuple[int, int]) -> np.ndarray:
    """Over the last two axes, as float32. Rows and bins that fill no block are dropped."""
    rows, bins = values.shape[-2] // steps[0], values.shape[-1] // steps[1]
    bands = values[..., : rows * steps[0], : bins * steps[1]].reshape(*values.shape[:-2], rows, steps[0], -1)
    lines = bands.mean(-2, dtype=np.float32)
    return np.mean([lines[..., start :: steps[1]] for start in range(steps[1])], axis=0)


def without_pattern(lines: np.ndarray) -> np.ndarray:
    """Less what stands still while the object turns: shading, the edge of the field, and faulty pixels.

    Each pixel's mean slope m along the bins is scaled by ``s / √(m² + s²)``, with s the slope's spread over the views.
    The part of that spread which neighbouring views share is the object's motion, and counts more than noise.
    """
    slopes = np.diff(lines, axis=-1, prepend=lines[..., :1])
    mean = slopes.mean(0)
    slopes -= mean
    spread = np.sqrt((slopes**2).mean(0) + _MOTION**2 * (slopes[1:] * slopes[:-1]).mean(0).clip(0))
    kept = np.maximum(spread / np.maximum(np.hypot(mean, spread), 1e-30), _KEPT_PATTERN)
    return lines - np.cumsum((1 - kept) * mean, axis=-1)


def in_order(angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The views by rising angle, and those angles. Shuffled ones are put on one turn, from after their widest gap."""
    along = np.unwrap(angles)
    if not (np.all(np.diff(along) >= 0) or np.all(np.diff(along) <= 0)):
        ordered = np.sort(angles % (2 * np.pi))
        first = ordered[np.diff(ordered, prepend=ordered[-1] - 2 * np.pi).argmax()]
        along = (angles % (2 * np.pi) - first) % (2 * np.pi) + first
    views = np.argsort(along, kind="stable")
    return views, along[views]


def _usable_means(values: np.ndarray, skipped: np.ndarray, steps: tuple[int, int]) -> np.ndarray:
    """NaN where a block has no reading."""
    if (usable := np.isfinite(values) & ~skipped).all():
        return block_means(values, steps)
    with np.errstate(invalid="ignore"):
        return block_means(np.where(usable, values, 0), steps) / block_means(usable, steps)


def _filled(lines: np.ndarray) -> np.ndarray:
    """NaN is interpolated along the bins, so that it makes no edge. A row without any reading becomes level."""
    rows, bins = lines.reshape(-1, lines.shape[-1]), np.arange(lines.shape[-1])
    for number in np.flatnonzero(np.isnan(rows).any(1)):
        known = ~np.isnan(rows[number])
        rows[number] = np.interp(bins, bins[known], rows[number, known]) if known.any() else 0
    return rows.reshape(lines.shape)


def _on_circle(
    lines: np.ndarray, views: np.ndarray, beam: ConeBeam, circle: ConeBeam, steps: tuple[int, int]
) -> np.ndarray:
    """What the detector of the nearest circle would have seen from each view's own source."""
    rows, bins = ((np.arange(side) + 0.5) * step - 0.5 for side, step in zip(lines.shape[1:], steps, strict=True))
    fan = np.interp(bins, np.arange(circle.bins), circle.fan_angles())
    rise = (rows - circle.central_row) * (circle.row_mm if circle.reverse_rows else -circle.row_mm)
    rise = rise[:, None] / circle.source_to_detector_mm * (np.cos(fan) if circle.detector == "flat" else 1)
    vectors, result = beam.vectors()[views], np.empty_like(lines)
    for number, (pose, angle) in enumerate(zip(vectors, circle.view_angles()[views], strict=True)):
        rays = np.stack(np.broadcast_arrays(-np.cos(angle - fan), -np.sin(angle - fan), rise), axis=-1)
        points = pose[:3] + rays.reshape(-1, 3)
        places = locate(pose[None], beam.rows, beam.bins, points, curved=beam.detector == "arc")[:2]
        coarse = [(place[0] + 0.5) / step - 0.5 for place, step in zip(places, steps, strict=True)]
        result[number] = ndimage.map_coordinates(lines[number], coarse, order=1, mode="nearest").reshape(rays.shape[:2])
    return result
