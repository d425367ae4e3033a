"""Small errors in the gains of the bins, which draw rings.

A gain adds the same g to a bin's line integral in every view. So the second difference D along the bins, in the mean
over views, is ``d = D g + e``, with e from the object and the noise. For g and e of variances G and E, the most
probable gains are ``G Dᵀ (D G Dᵀ + E)⁻¹ d``. Both variances are estimated, bin by bin.
"""

import numpy as np
from scipy import linalg, ndimage

from torchmar.detector.bins import at_mirror
from torchmar.geometry import Beam

_SECTORS = 6  # of views. A gain is the same in all, and the object is not.
_SURE = 4.0  # standard deviations
_SMOOTH = 0.04  # the least E over G: the object has what is wider than about 14 bins
_FAINTEST = 5e-4  # a gain that is nearer to 1 than this draws no ring that can be seen
_PIXELS = 3e-3  # about what a finely structured object leaves in d without any noise
_LARGEST = 0.25  # in d: no gain that is this far off is a mere ring
_NEAR_AXIS = 4  # bins, where a thin wire shows on one side only
_MAD = 1.4826  # a Gaussian's standard deviation over its median deviation
_NEIGHBOURS = 3  # so many rings side by side are told apart
_LEAST_TURN_DEG = 150.0


def find_gains(lines: np.ndarray, beam: Beam, guessed: np.ndarray) -> np.ndarray | None:
    """What each bin adds to its line integrals, or ``None`` if that is no more than chance would show.

    ``guessed`` marks the bins whose readings were interpolated.
    """
    angles = beam.view_angles()
    if min(lines.shape) < 32 or np.ptp(angles) < np.radians(_LEAST_TURN_DEG):
        return None
    seen, chance = _steady_part(np.diff(lines[np.argsort(angles)], 2))

    # Third differences, of variance 20 G, ignore the curvature of a round object.
    spread, floor = (_MAD * np.median(np.abs(np.diff(seen)))) ** 2 / 20, np.median(chance) / 6
    common = spread - floor if spread > 3 * floor and spread > _FAINTEST**2 else 0.0
    size, mirror = ndimage.maximum_filter1d(np.abs(seen), 3), at_mirror(np.abs(seen), beam.central_bin - 1)
    near_axis = np.abs(np.arange(1, beam.bins - 1) - beam.central_bin) < _NEAR_AXIS
    sure = np.where(near_axis, _SURE / 2, _SURE) * np.sqrt(6 * common + chance)
    centred = (np.where(near_axis, size, np.minimum(size, mirror)) > np.maximum(sure, size / 4)) | (size > _LARGEST)
    error = (
        chance + _SMOOTH * common + ndimage.binary_dilation(centred | guessed[1:-1], iterations=2) * (10 * size) ** 2
    )

    variance, gains = np.full(beam.bins, common), np.zeros(beam.bins)
    precision = 1 / (error + 6 * common + _PIXELS**2)
    strength = np.convolve(precision, [1, 4, 1])
    for _ in range(_NEIGHBOURS):  # a matched filter finds the bins that stand out, strongest first
        lone = np.convolve((seen - np.diff(gains, 2)) * precision, [1, -2, 1]) / strength
        score = np.abs(lone) * np.sqrt(strength)
        variance += lone**2 * (score > 1.6 * _SURE) * (score == ndimage.maximum_filter1d(score, 5))
        gains = _most_probable(seen, variance, error)
    return gains if np.abs(gains).max() > _SURE * _FAINTEST else None


def _steady_part(differences: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean over views and its variance. Rays count for less where there are edges or noise."""
    unrest = (differences - np.median(differences, axis=0)) ** 2
    weights = 1 / (np.abs(ndimage.uniform_filter(unrest.astype(float), (9, 3))) + _FAINTEST**2)
    starts = np.arange(_SECTORS) * len(differences) // _SECTORS
    totals, sums = (np.add.reduceat(each, starts) for each in (weights, weights * differences))
    mean = sums.sum(0) / totals.sum(0)
    disagreement = (totals * (sums / totals - mean) ** 2).sum(0) / (_SECTORS - 1)
    return mean, np.maximum(ndimage.uniform_filter1d(disagreement, 5), 1) / totals.sum(0)


def _most_probable(seen: np.ndarray, gain_variance: np.ndarray, error_variance: np.ndarray) -> np.ndarray:
    left, middle, right = gain_variance[:-2], gain_variance[1:-1], gain_variance[2:]
    bands = np.stack([left + 4 * middle + right + error_variance, -2 * (middle + right), right])
    return gain_variance * np.convolve(linalg.solveh_banded(bands, seen, lower=True), [1, -2, 1])
