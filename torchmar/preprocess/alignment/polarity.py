"""Whether views hold counts, logs or inverted counts."""

import numpy as np
from scipy import ndimage

from torchmar.preprocess.alignment.coarse import CoarseScan, without_pattern

_STILL = 0.05  # the weight of a pixel in which nothing moves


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
    noise = np.abs(np.diff(np.diff(np.diff(views, 2, axis=0), 2, axis=1), 2, axis=2))[0]
    level = ndimage.uniform_filter(views.mean(0), 3)[1:-1, 1:-1]
    low, high = np.quantile(level, [0.01, 0.99])
    share = (level - low) / max(high - low, 1e-30)
    faint, dense = (noise[(share > start) & (share < end)] for start, end in ((0.03, 0.4), (0.6, 1.0)))
    if not faint.size or not dense.size:
        return 1.0
    return float((np.median(dense) + 1e-30) / (np.median(faint) + 1e-30))
