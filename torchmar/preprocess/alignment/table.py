"""The agreement of opposite rays for every centre and arc at once, on a small copy of the scan.

Summed over views and rows, the products of slopes depend only on the two bins and on the lag between the views. So
they are computed once, and each centre and arc adds up one entry of that table for each bin.
"""

import math

import numpy as np
from scipy import ndimage

from torchmar.preprocess.alignment.coarse import CoarseScan, block_means, without_pattern
from torchmar.preprocess.alignment.opposites import Correction, lags_of, weight_of

_VIEWS, _ROWS, _BINS = 120, 24, 96  # of the copy, at most
_NARROWEST = 0.03  # of the detector: the least that a half-fan reaches past the axis
_LONGEST = np.radians(400)  # more of a scan than this is not needed


def best_guesses(scan: CoarseScan, stretches: np.ndarray, count: int) -> list[tuple[float, Correction]]:
    """The highest peaks with their scores. A score rises with the agreement, and with the share of rays that pair."""
    angles = np.linspace(scan.angles[0], min(scan.angles[-1], scan.angles[0] + _LONGEST), min(len(scan.angles), _VIEWS))
    steps = math.ceil(scan.lines.shape[1] / _ROWS), math.ceil(scan.lines.shape[2] / _BINS)
    slopes = _slopes(scan, angles, steps)
    views, rows, bins = slopes.shape
    width = steps[1] * scan.steps[1]

    # By lag, from 0 to one past the last view: the products, and the squares of the earlier and of the later rays.
    flat = slopes.reshape(-1, bins)
    products = np.stack([flat[: len(flat) - lag * rows].T @ flat[lag * rows :] for lag in range(views + 1)])
    squares = np.vstack([np.zeros(bins), np.cumsum((slopes**2).sum(1), axis=0)])
    early, late = squares[::-1], squares[-1] - squares

    doubled_centres = np.arange(int(2 * _NARROWEST * bins), int(2 * (1 - _NARROWEST) * bins) - 1)
    here = np.arange(bins)
    there = doubled_centres[:, None] - here
    inside = (there >= 0) & (there < bins)
    there = there.clip(0, bins - 1)
    offsets = (here - doubled_centres[:, None] / 2) * width

    def scores(stretch: float) -> np.ndarray:
        lags = (lags_of(scan.beam, offsets, stretch) / (angles[1] - angles[0])).clip(0, views)
        low = np.minimum(lags.astype(int), views - 1)
        sides = ((low, (low + 1 - lags) * inside), (low + 1, (lags - low) * inside))
        product = np.sum([products[lag, here, there] * weight for lag, weight in sides], axis=(0, 2))
        total = np.sum([(early[lag, here] + late[lag, there]) * weight for lag, weight in sides], axis=(0, 2))
        mismatch = 1 + 2 * product / total.clip(1e-30)  # a mirror changes a slope's sign
        return -np.log(mismatch.clip(0) + 0.01) * weight_of(total / squares[-1].sum().clip(1e-30))

    table = np.array([scores(stretch) for stretch in stretches])
    backward = (stretches < 0)[:, None]
    highest = [ndimage.maximum_filter(np.where(side, table, -np.inf), 5) for side in (backward, ~backward)]
    peaks = np.argwhere(table == np.where(backward, *highest))
    peaks = peaks[np.argsort(-table[tuple(peaks.T)], kind="stable")[:count]]
    shifts = (doubled_centres / 2 + 0.5) * width - 0.5 - scan.beam.central_bin
    return [(float(table[at, to]), Correction(float(shifts[to]), 0.0, float(stretches[at]))) for at, to in peaks]


def _slopes(scan: CoarseScan, angles: np.ndarray, steps: tuple[int, int]) -> np.ndarray:
    """At these angles. Steep ones are compressed, or metal alone would decide."""
    lines = block_means(scan.lines, steps)
    places = np.interp(angles, scan.angles, np.arange(len(lines)))
    share = (places % 1)[:, None, None]
    lines = lines[places.astype(int)] * (1 - share) + lines[np.ceil(places).astype(int)] * share
    slopes = ndimage.gaussian_filter1d(without_pattern(lines), 1.0, axis=2, order=1, mode="nearest")
    return np.arcsinh(slopes / (slopes.std() + 1e-30)).astype(np.float32)
