"""The centre of rotation alone, for ``center_bin = "auto"``."""

import numpy as np

from torchmar.geometry import Beam, FanBeam
from torchmar.preprocess.alignment.coarse import coarse_scan, in_order, is_comparable
from torchmar.preprocess.alignment.opposites import OppositeRays
from torchmar.preprocess.alignment.search import SHIFT, refined
from torchmar.preprocess.alignment.table import best_guesses
from torchmar.preprocess.detector.bins import turns_enough

_MOST = (48, 512)  # rows and bins
_PAIRS = 100_000


def find_center(
    readings: np.ndarray, beam: Beam, ignored: np.ndarray | None = None, *, counts: bool = False
) -> float | None:
    """The ``center_bin`` that fits best in either direction of rotation, or ``None`` if the scan cannot tell."""
    if not is_comparable(beam):
        return None
    if not counts and (centre := centre_of_mass(readings, beam)) is not None:
        return centre
    scan = coarse_scan(readings, beam, ignored, counts=counts, most=_MOST)
    span = np.ptp(scan.angles)
    stretch = 1.0
    if not isinstance(beam, FanBeam) and np.pi - 1.5 * span / beam.views < span <= np.pi:
        stretch = 1.0001 * np.pi / span  # the last view stands in for the opposite of the first
    rays = OppositeRays(scan, pairs=_PAIRS)
    guesses = best_guesses(scan, np.array([-stretch, stretch]), 2)
    best = rays.ranked(refined(rays, guess, [SHIFT]) for _, guess in guesses)[0]
    if not rays.are_related(best):
        return None
    return float(np.clip(beam.central_bin + best.shift, 0, beam.bins - 1))


def has_opposites(beam: Beam) -> bool:
    """Whether the scan goes far enough past half a turn for its central rays to have opposites."""
    return bool(np.ptp(in_order(beam.view_angles())[1]) > np.radians(183))


def centre_of_mass(lines: np.ndarray, beam: Beam) -> float | None:
    """The central bin of a parallel beam without opposite rays, if the detector sees the whole object.

    Each view's centre of mass is ``c + A cos β + B sin β``, which is fitted by least squares.
    """
    if isinstance(beam, FanBeam) or has_opposites(beam) or not turns_enough(beam):
        return None
    angles, totals = beam.view_angles(), lines.sum(1)
    if not lines.mean() > 0.01 or totals.min() <= 0 or np.abs(lines[:, [0, -1]].mean(0)).max() > 0.04 * lines.mean():
        return None
    waves = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)
    return float(np.linalg.lstsq(waves, lines @ np.arange(beam.bins) / totals, rcond=None)[0][0])
