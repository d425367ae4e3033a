"""Small errors in the gains of the bins, which draw rings.

A gain adds the same g to a bin's line integral in every view. So the second difference D along the bins, in the mean
over views, is ``d = D g + e``, with e from the object and the noise. For g and e of variances G and E, the most
probable gains are ``G Dᵀ (D G Dᵀ + E)⁻¹ d``. Both variances are estimated, bin by bin.
"""

import numpy as np
from scipy import linalg, ndimage

from torchmar.geometry import Beam
from torchmar.preprocess.detector.bins import at_mirror, turns_enough

_SECTORS = 6  # of views. A gain is the same in all, and the object is not.
_SIGMAS = 4.0  # standard deviations, from which a value is significant
_SMOOTH = 0.04  # the least E over G: the object has what is wider than about 14 bins
_FAINTEST = 5e-4  # a gain that is nearer to 1 than this draws no ring that can be seen
_PIXELS = 3e-3  # about what a finely structured object leaves in d without any noise
_LARGEST = 0.25  # in d: no gain that is this far off is a mere ring
_NEAR_AXIS = 4  # bins, where a thin wire shows on one side only
_MAD = 1.4826  # a Gaussian's standard deviation over its median deviation
_NEIGHBOURS = 3  # so many rings side by side are told apart


def find_gains(lines: np.ndarray, beam: Beam, interpolated: np.ndarray) -> np.ndarray | None:
    """What each bin adds to its line integrals, or ``None`` if that is no more than chance would show.

    ``interpolated`` marks the bins that have no readings of their own. There, and where d is symmetric about the axis
    as a centred object's is, E is made so large that no gain is found.
    """
    if min(lines.shape) < 32 or not turns_enough(beam):
        return None
    d, d_variance = _mean_over_views(np.diff(lines[np.argsort(beam.view_angles())], 2))

    # Third differences, of variance 20 G, ignore the curvature of a round object.
    spread, floor = (_MAD * np.median(np.abs(np.diff(d)))) ** 2 / 20, np.median(d_variance) / 6
    gain_variance = spread - floor if spread > 3 * floor and spread > _FAINTEST**2 else 0.0
    size, mirror = ndimage.maximum_filter1d(np.abs(d), 3), at_mirror(np.abs(d), beam.central_bin - 1)
    near_axis = np.abs(np.arange(1, beam.bins - 1) - beam.central_bin) < _NEAR_AXIS
    threshold = np.where(near_axis, _SIGMAS / 2, _SIGMAS) * np.sqrt(6 * gain_variance + d_variance)
    symmetric = np.where(near_axis, size, np.minimum(size, mirror)) > np.maximum(threshold, size / 4)
    excluded = ndimage.binary_dilation(symmetric | (size > _LARGEST) | interpolated[1:-1], iterations=2)
    error = d_variance + _SMOOTH * gain_variance + excluded * (10 * size) ** 2

    variance, gains = np.full(beam.bins, gain_variance), np.zeros(beam.bins)
    precision = 1 / (error + 6 * gain_variance + _PIXELS**2)
    information = np.convolve(precision, [1, 4, 1])
    for _ in range(_NEIGHBOURS):  # a matched filter finds the bins that stand out, strongest first
        amplitude = np.convolve((d - np.diff(gains, 2)) * precision, [1, -2, 1]) / information
        score = np.abs(amplitude) * np.sqrt(information)
        variance += amplitude**2 * (score > 1.6 * _SIGMAS) * (score == ndimage.maximum_filter1d(score, 5))
        gains = _most_probable(d, variance, error)
    return gains if np.abs(gains).max() > _SIGMAS * _FAINTEST else None


def _mean_over_views(differences: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean, weighted by the inverse of each ray's local variance, and its variance from the sectors' spread."""
    squares = (differences - np.median(differences, axis=0)) ** 2
    weights = 1 / (np.abs(ndimage.uniform_filter(squares.astype(float), (9, 3))) + _FAINTEST**2)
    starts = np.arange(_SECTORS) * len(differences) // _SECTORS
    totals, sums = (np.add.reduceat(each, starts) for each in (weights, weights * differences))
    mean = sums.sum(0) / totals.sum(0)
    disagreement = (totals * (sums / totals - mean) ** 2).sum(0) / (_SECTORS - 1)
    return mean, np.maximum(ndimage.uniform_filter1d(disagreement, 5), 1) / totals.sum(0)


def _most_probable(d: np.ndarray, gain_variance: np.ndarray, error_variance: np.ndarray) -> np.ndarray:
    """``G Dᵀ (D G Dᵀ + E)⁻¹ d``. The matrix is pentadiagonal."""
    left, middle, right = gain_variance[:-2], gain_variance[1:-1], gain_variance[2:]
    bands = np.stack([left + 4 * middle + right + error_variance, -2 * (middle + right), right])
    return gain_variance * np.convolve(linalg.solveh_banded(bands, d, lower=True), [1, -2, 1])
