"""Where the central ray lands, from how well the readings agree with themselves."""

import numpy as np
from scipy import ndimage

from torchmar.geometry import Beam, FanBeam

_SAMPLES = 96  # of the views and of the bins
_FARTHEST, _FINEST = 0.42, 0.05  # from the middle, as a share of the detector; in bins
_OVERLAP = 0.04  # of the rays: fewer with an opposite tell less than the centre of mass does
_SHORTEST_DEG = 150.0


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
    """Or noise would favour the places between two bins, where interpolation halves it."""
    return ndimage.gaussian_filter1d(lines, 1.0, axis=1)


def mismatch(lines: np.ndarray, beam: Beam, centre: float) -> float:
    """How much a sample of rays differ from those that run the other way along the same lines."""
    views, bins, opposite = _opposites(beam, centre)
    there, here = ndimage.map_coordinates(lines, opposite, order=1, cval=np.nan), lines[np.ix_(views, bins)]
    seen = np.isfinite(there)
    total = np.abs(there + here)[seen].sum() / 2
    return float(np.abs(there - here)[seen].sum() / total) if total > 0.01 * seen.sum() else np.inf


def overlap(beam: Beam) -> float:
    """The share of rays whose line was also measured from the other side."""
    return float((_opposites(beam, beam.central_bin)[2][0] >= 0).mean())


def centre_of_mass(lines: np.ndarray, beam: Beam) -> float | None:
    """In a parallel beam it swings about the central bin, provided that the detector sees the whole object."""
    angles, totals = beam.view_angles(), lines.sum(1)
    if isinstance(beam, FanBeam) or np.degrees(np.ptp(angles)) < _SHORTEST_DEG or totals.min() <= 0:
        return None
    if np.abs(lines[:, [0, -1]].mean(0)).max() > 0.04 * lines.mean():
        return None
    waves = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)
    return float(np.linalg.lstsq(waves, lines @ np.arange(beam.bins) / totals, rcond=None)[0][0])


def _opposites(beam: Beam, centre: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Some views and bins, and where in the sinogram their opposites lie: view -1 if they were not measured."""
    angles = beam.view_angles() % (2 * np.pi)
    order = np.argsort(angles)
    turn = np.r_[angles[order[-1]] - 2 * np.pi, angles[order], angles[order[0]] + 2 * np.pi]
    views, bins = (np.linspace(0, side - 1, _SAMPLES).round().astype(int) for side in beam.shape)
    fan = beam.fan_angles()
    wanted = (angles[views, None] + np.pi - 2 * (fan[bins] - np.interp(centre, np.arange(beam.bins), fan))) % (
        2 * np.pi
    )
    after = np.searchsorted(turn, wanted).clip(1, len(turn) - 1)
    early, late, numbers = wanted - turn[after - 1], turn[after] - wanted, np.r_[order[-1], order, order[0]]
    first, second = numbers[after - 1], numbers[after]
    between = first + (second - first) * early / np.maximum(early + late, 1e-12)
    view = np.where(np.abs(second - first) == 1, between, np.where(early < late, first, second))
    view = np.where(np.minimum(early, late) <= 1.01 * np.quantile(np.diff(turn), 0.9), view, -1)
    return views, bins, np.stack(np.broadcast_arrays(view, 2 * centre - bins))
