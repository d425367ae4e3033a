"""The centre, tilt, arc and direction of a cone scan that states none of them."""

import math
from typing import NamedTuple

import numpy as np

from torchmar.preprocess.alignment.coarse import CoarseScan
from torchmar.preprocess.alignment.opposites import Correction, Lead, OppositeRays
from torchmar.preprocess.alignment.search import SHIFT, STRETCH, TILT, refined, standard_errors
from torchmar.preprocess.alignment.table import best_guesses

_GUESSES = 6
_ROUGH_PAIRS, _FINE_PAIRS = 40_000, 400_000
_OTHER_ARC = 0.03  # arcs that differ by this share are different answers
_VAGUE_TILT_DEG = 0.5  # a tilt with a larger standard error is left at 0
_NEAR_DEG = 0.3  # an arc this near to a usual one, or within three standard errors, is that one


class Fit(NamedTuple):
    correction: Correction
    errors: np.ndarray  # the standard error of each of its fields, or 0 for one that was not fitted
    agreement: float  # in the best row
    over_other_direction: Lead
    over_other_arc: Lead | None
    telling_row: float  # the beam's row in which the two directions differ most


def fit(scan: CoarseScan, stretches: np.ndarray, usual: list[float]) -> Fit:
    """With one of the ``stretches`` or near it. The ``usual`` ones, above 0, are preferred where they do as well."""
    free = [SHIFT] + [TILT] * (scan.lines.shape[1] > 2) + [STRETCH] * (len(stretches) > 2)
    rough, fine = OppositeRays(scan, pairs=_ROUGH_PAIRS, blur=2.0), OppositeRays(scan, pairs=_FINE_PAIRS)

    def peaks(among: np.ndarray, count: int) -> list[Correction]:
        found = [refined(rough, guess, free, 0.05) for _, guess in best_guesses(scan, among, count)]
        return sorted(found, key=lambda each: -fine.agreement(each).mean())

    candidates = peaks(stretches, _GUESSES)
    best = candidates[0]
    if usual:
        preferred = peaks(np.array([-usual[0], usual[0]]), 2)[0]
        best = best if fine.lead(best, preferred).is_clear() else preferred
        candidates.append(preferred)
    both = [refined(fine, best._replace(stretch=sign * best.stretch), free, 0.01) for sign in (1, -1)]
    best, backward = sorted(both, key=lambda each: -fine.agreement(each).mean())
    rivals = [each for each in candidates if abs(abs(each.stretch / best.stretch) - 1) > _OTHER_ARC]
    over_arc = min((fine.lead(best, each) for each in rivals), key=lambda lead: lead.sigmas, default=None)
    agreement, errors = fine.agreement(best), standard_errors(fine, best, free)
    row = fine.rows[(agreement - fine.agreement(backward)).mean(1).argmax()]
    over_direction = fine.lead(best, backward)

    settled = best._replace(tilt_deg=0.0) if errors[TILT] > _VAGUE_TILT_DEG else best
    nearest = min(usual, key=lambda each: abs(each - abs(best.stretch)), default=math.nan)
    if abs(nearest - abs(best.stretch)) < np.clip(3 * errors[STRETCH], _NEAR_DEG / abs(scan.beam.arc_deg), _OTHER_ARC):
        settled = settled._replace(stretch=math.copysign(nearest, best.stretch))
    if settled.tilt_deg != best.tilt_deg:
        settled = refined(fine, settled, [SHIFT], 0.01)
    return Fit(settled, errors, float(agreement.mean(1).max()), over_direction, over_arc, float(row))
