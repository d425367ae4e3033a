"""The check of every run: is there a geometry that the data clearly prefer to the stated one?"""

import math

import numpy as np
from scipy import ndimage

from torchmar.geometry import ConeBeam
from torchmar.preprocess.alignment.coarse import CoarseScan
from torchmar.preprocess.alignment.coverage import is_full_turn
from torchmar.preprocess.alignment.opposites import CLEAR_GAIN, Correction, OppositeRays
from torchmar.preprocess.alignment.search import SHIFT, STRETCH, TILT, refined, stretches_to_try
from torchmar.preprocess.alignment.table import best_guesses

MOST = (24, 320)  # rows and bins of the coarse scan that is reviewed
_PAIRS = 30_000
_SAME_BINS = 0.75  # a change that moves no ray by more than this gives the same image
_SAME_ARC_DEG = 2.0
_GOOD, _POOR = 1.6, 0.5  # agreements in the best row: mismatches of 0.2 and 0.6
_MOVING = 0.7  # the correlation of neighbouring views, above which they show an object and not noise


class Review:
    """A geometry that agrees well, and better than its neighbours, costs eight comparisons. Any other is searched."""

    def __init__(self, scan: CoarseScan) -> None:
        self._scan, self._rays, beam = scan, OppositeRays(scan, pairs=_PAIRS), scan.beam
        self._own = self._rays.agreement(Correction())
        self._free = [SHIFT] + [TILT] * (scan.lines.shape[1] > 2) + [STRETCH]
        self._arc_deg = math.degrees(np.ptp(scan.angles))
        self._row = _row_of_the_orbit(scan)
        tilt = 2 * _SAME_BINS / max(beam.shape[1:])
        if self._row is None or not is_full_turn(beam):  # seen from one side only, a slanted screw mimics a tilt
            tilt = max(tilt, np.ptp(beam.fan_angles()) / 4)
        self._tolerances = np.array([_SAME_BINS, math.degrees(tilt), _SAME_ARC_DEG / self._arc_deg])

    def better(self) -> Correction | None:
        """With only those changes that the data ask for."""
        steps = np.diag(self._tolerances)[self._free]
        near = [Correction(*np.add(Correction(), step)) for step in (*steps, *-steps)] + [Correction(stretch=-1)]
        is_peak = all(self._rays.agreement(each).mean() <= self._own.mean() for each in near)
        if is_peak and self._own.mean(1).max() > _GOOD:
            return None
        guesses = [guess for _, guess in best_guesses(self._scan, stretches_to_try(self._arc_deg), 1)]
        found = [refined(self._rays, start, self._free, 0.1) for start in (Correction(), near[-1], *guesses)]
        best = self._plainest(self._rays.ranked(found)[0])
        return best if self._rays.are_related(best) and self._rays.lead(best, Correction()).is_clear() else None

    def is_poor(self) -> bool:
        """Whether opposite rays hardly agree, although they see an object in the plane of the orbit."""
        scan, beam, row = self._scan, self._scan.beam, self._row
        if row is None or self._own.mean(1).max() > _POOR:
            return False
        centre = beam.central_bin / scan.steps[1]
        paired = np.abs(np.arange(scan.lines.shape[2]) - centre) < min(centre, scan.lines.shape[2] - 1 - centre)
        slopes = ndimage.gaussian_filter1d(scan.lines[:, row], 1.0, order=1)[:, paired]
        slopes -= slopes.mean(0)
        return bool((slopes[1:] * slopes[:-1]).sum() > _MOVING * (slopes**2).sum() + 1e-6)

    def _plainest(self, best: Correction) -> Correction:
        """Each field in turn goes back to the stated value, unless that is clearly worse."""
        free = list(self._free)
        for field in reversed(self._free):
            values = list(best)
            values[field] = math.copysign(1.0, best.stretch) if field == STRETCH else 0.0
            others = [each for each in free if each != field]
            plain = refined(self._rays, Correction(*values), others, 0.05)
            is_same = abs(best[field] - values[field]) < self._tolerances[field]
            if is_same or not self._rays.lead(best, plain).is_clear(CLEAR_GAIN):
                best, free = plain, others
        forward = refined(self._rays, best._replace(stretch=abs(best.stretch)), free, 0.05)
        return best if best.stretch < 0 and self._rays.lead(best, forward).is_clear() else forward


def _row_of_the_orbit(scan: CoarseScan) -> int | None:
    """Where opposite rays are the same line. A helix has no such row."""
    if not isinstance(beam := scan.beam, ConeBeam):
        return 0
    row = math.floor((beam.central_row + 0.5) / scan.steps[0])
    return row if 0 <= row < scan.lines.shape[1] and np.ptp(scan.heights_mm) < beam.row_mm * scan.steps[0] else None
