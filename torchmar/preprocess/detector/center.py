"""The centre of rotation, as the bin c where the central ray lands.

The ray at view angle β and fan angle γ is measured again from the other side, as its conjugate ray:
``p(β, k) = p(β + π - 2γ, 2c - k)`` for bin k. The centre minimises the relative L1 mismatch of the two, by a grid
search from coarse to fine. Half a turn of a parallel beam has no conjugate rays. There each view's centre of mass is
``c + A cos β + B sin β``, which is fitted by least squares.
"""

import numpy as np
from scipy import ndimage

from torchmar.geometry import Beam, FanBeam
from torchmar.preprocess.detector.bins import turns_enough

_SAMPLES = 96  # of the views and of the bins
_FARTHEST, _FINEST = 0.42, 0.05  # from the middle, as a share of the detector; in bins
_OVERLAP = 0.04  # of the rays: fewer with a conjugate tell less than the centre of mass does


def find_center(lines: np.ndarray, beam: Beam) -> float | None:
    """The ``center_bin`` that fits best, or ``None`` if the scan cannot tell."""
    if min(beam.shape) < 32 or not lines.mean() > 0.01:
        return None
    middle = (beam.bins - 1) / 2
    if overlap(beam.replace(center_bin=middle)) < _OVERLAP and (centre := centre_of_mass(lines, beam)) is not None:
        return centre
    smooth = smoothed(lines)

    def mismatch_at(centre: float) -> float:
        return mismatch(smooth, beam, centre)

    centre, reach, count = middle, _FARTHEST * beam.bins, 43
    while reach > _FINEST:
        centre = min(np.clip(centre + np.linspace(-reach, reach, count), 0, beam.bins - 1), key=mismatch_at)
        reach, count = 2 * reach / (count - 1), 9
    return float(centre) if mismatch_at(centre) < 0.5 else None


def smoothed(lines: np.ndarray) -> np.ndarray:
    """Along the bins. Interpolation halves the variance of white noise between two bins, and so biases a search."""
    return ndimage.gaussian_filter1d(lines, 1.0, axis=1)


def mismatch(lines: np.ndarray, beam: Beam, centre: float) -> float:
    """``2 Σ|p - p'| / Σ|p + p'|`` over a sample of rays p and their conjugates p', or infinity if all are air."""
    views, bins, conjugate = _conjugates(beam, centre)
    there, here = ndimage.map_coordinates(lines, conjugate, order=1, cval=np.nan), lines[np.ix_(views, bins)]
    seen = np.isfinite(there)
    total = np.abs(there + here)[seen].sum() / 2
    return float(np.abs(there - here)[seen].sum() / total) if total > 0.01 * seen.sum() else np.inf


def overlap(beam: Beam) -> float:
    """The share of rays whose line was also measured from the other side."""
    return float((_conjugates(beam, beam.central_bin)[2][0] >= 0).mean())


def centre_of_mass(lines: np.ndarray, beam: Beam) -> float | None:
    """In a parallel beam it swings about the central bin, provided that the detector sees the whole object."""
    angles, totals = beam.view_angles(), lines.sum(1)
    if isinstance(beam, FanBeam) or not turns_enough(beam) or totals.min() <= 0:
        return None
    if np.abs(lines[:, [0, -1]].mean(0)).max() > 0.04 * lines.mean():
        return None
    waves = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)
    return float(np.linalg.lstsq(waves, lines @ np.arange(beam.bins) / totals, rcond=None)[0][0])


def _conjugates(beam: Beam, centre: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Some views and bins, and where in the sinogram their conjugates lie: view -1 if they were not measured."""
    angles = beam.view_angles() % (2 * np.pi)
    order = np.argsort(angles)
    turn = np.r_[angles[order[-1]] - 2 * np.pi, angles[order], angles[order[0]] + 2 * np.pi]
    views, bins = (np.linspace(0, side - 1, _SAMPLES).round().astype(int) for side in beam.shape)
    fan = beam.fan_angles()
    gamma = fan[bins] - np.interp(centre, np.arange(beam.bins), fan)
    wanted = (angles[views, None] + np.pi - 2 * gamma) % (2 * np.pi)
    after = np.searchsorted(turn, wanted).clip(1, len(turn) - 1)
    early, late, numbers = wanted - turn[after - 1], turn[after] - wanted, np.r_[order[-1], order, order[0]]
    first, second = numbers[after - 1], numbers[after]
    between = first + (second - first) * early / np.maximum(early + late, 1e-12)
    view = np.where(np.abs(second - first) == 1, between, np.where(early < late, first, second))
    view = np.where(np.minimum(early, late) <= 1.01 * np.quantile(np.diff(turn), 0.9), view, -1)
    return views, bins, np.stack(np.broadcast_arrays(view, 2 * centre - bins))
