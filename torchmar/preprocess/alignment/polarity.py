"""Whether views hold counts, logs or inverted counts."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from torchmar.preprocess.alignment.coarse import CoarseScan, without_pattern

_STILL = 0.05  # the weight of a pixel in which nothing moves
_MOST_LOG = 30.0  # a larger line integral has been scaled
_USUAL_LOG = 2.0  # stands for the largest line integral where the scale is lost
_FULL_SCALES = 2 ** np.array([8, 10, 12, 14, 16]) - 1


class Reading(NamedTuple):
    """``offset + scale · stored`` is of this ``kind``."""

    kind: str
    scale: float = 1.0
    offset: float = 0.0
    noise_growth: float | None = None  # if it had to decide


def interpreted(neighbours: np.ndarray, views: np.ndarray, brightening: float) -> Reading:
    """From three neighbouring views as they are stored, all ``views`` binned, and :func:`brightening_outward`."""
    air, densest = np.quantile(views[:: len(views) // 8], [0.02, 0.9999]).tolist()
    if brightening >= 0:
        return Reading("counts")
    whole_numbers = not (neighbours % 1).any()
    growth = noise_growth(neighbours)
    if not whole_numbers and densest < _MOST_LOG and (densest > 1 or growth >= 1):
        return Reading("log")
    if growth >= 1:
        scale = float(f"{_USUAL_LOG / (densest - air):.2g}")
        return Reading("log", scale, round(-scale * air, 3) + 0.0, growth)
    most = max(float(neighbours.max()), densest)
    full = min(_FULL_SCALES[most <= _FULL_SCALES], default=most) if most > 1 else 1
    return Reading("counts", -1.0, float(full), growth)


def brightening_outward(scan: CoarseScan, centre: float) -> float:
    """From 1 if the readings only rise away from the axis, as counts do, to -1 if they only fall.

    A slope counts as far as it belongs to something that moves, so a shaded or round field does not.
    """
    slopes = ndimage.gaussian_filter1d(without_pattern(scan.lines), 1.0, axis=2, order=1, mode="nearest")
    mean = slopes.mean(0)
    slopes -= mean
    moving = (slopes[1:] * slopes[:-1]).sum(0) / (slopes**2).sum(0).clip(1e-30)
    outward = np.sign((np.arange(mean.shape[1]) + 0.5) * scan.steps[1] - 0.5 - centre)
    votes = mean * outward * moving.clip(_STILL)
    return float(votes.sum() / np.abs(votes).sum().clip(1e-30))


def noise_growth(views: np.ndarray) -> float:
    """The noise of high readings over that of low ones, in three neighbouring views ``(3, rows, bins)``.

    Where air is dark, it is above 1 for logs, whose noise grows behind the object, and below 1 for inverted counts.
    """
    if min(views.shape) < 3:
        return 1.0
    noise = np.abs(np.diff(np.diff(np.diff(views, 2, axis=0), 2, axis=1), 2, axis=2))[0]
    level = ndimage.uniform_filter(views.mean(0), 3)[1:-1, 1:-1]
    low, high = np.quantile(level, [0.01, 0.99])
    share = (level - low) / max(high - low, 1e-30)
    faint, dense = (noise[(share > start) & (share < end)] for start, end in ((0.03, 0.4), (0.6, 1.0)))
    if not faint.size or not dense.size:
        return 1.0
    return float((np.median(dense) + 1e-30) / (np.median(faint) + 1e-30))
