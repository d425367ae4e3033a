"""The centre, tilt, arc and direction of a cone scan that states none of them."""

import math
from typing import NamedTuple

import numpy as np

from torchmar.preprocess.alignment.coarse import CoarseScan
from torchmar.preprocess.alignment.opposites import CLEAR_GAIN, Correction, Lead, OppositeRays, lead_of
from torchmar.preprocess.alignment.search import SHIFT, STRETCH, TILT, refined, standard_errors
from torchmar.preprocess.alignment.table import best_guesses

_GUESSES = 6
_PAIRS = (20_000, 100_000, 300_000)  # to follow a guess, to compare guesses, and to finish
_OTHER_ARC = 0.03  # arcs that differ by this share are different answers
_VAGUE_TILT_DEG = 0.5  # a tilt with a larger standard error is left at 0


class Fit(NamedTuple):
    correction: Correction
    errors: np.ndarray  # the standard error of each of its fields, or 0 for one that was not fitted
    has_tilt: bool  # if not, it was left at 0
    free_stretch: float  # before a usual one took its place
    over_other_direction: Lead
    has_rival_arc: bool
    telling_row: float  # the beam's row in which the two directions differ most


def fit(scan: CoarseScan, stretches: np.ndarray, usual: list[float]) -> Fit | None:
    """With one of the ``stretches`` or near it. Two ``usual`` ones, if given, are preferred where they do as well.

    ``None`` if no geometry makes opposite rays agree.
    """
    free = [SHIFT] + [TILT] * (scan.lines.shape[1] > 2) + [STRETCH] * (len(stretches) > 2)
    rough = OppositeRays(scan, pairs=_PAIRS[0], blur=2.0)
    middling, fine = (OppositeRays(scan, pairs=pairs) for pairs in _PAIRS[1:])

    def peaks(among: np.ndarray, count: int) -> list[Correction]:
        found = [refined(rough, guess, free, 0.05) for _, guess in best_guesses(scan, among, count)]
        return middling.ranked(found)

    candidates = peaks(stretches, _GUESSES)
    best = candidates[0]
    if usual:
        candidates.append(preferred := peaks(np.array([-usual[0], usual[0]]), 2)[0])
        best = best if fine.lead(best, preferred).is_clear() else preferred
    best, backward = fine.ranked(refined(middling, each, free, 0.05) for each in (best, best.reversed()))
    rivals = [each for each in candidates if abs(abs(each.stretch / best.stretch) - 1) > _OTHER_ARC]
    rivals = [each for each in rivals if not lead_of(fine.evidence(best), fine.evidence(each)).is_clear()]
    over_direction = fine.lead(best, backward)
    row = fine.rows[(fine.agreement(best) - fine.agreement(backward)).mean(1).argmax()]

    best = refined(fine, best, free)
    if not fine.are_related(best):
        return None
    errors = standard_errors(fine, best, free)
    errors[SHIFT] = max([errors[SHIFT], *(abs(each.shift - best.shift) / 2 for each in rivals)])
    has_tilt = TILT in free and bool(errors[TILT] < _VAGUE_TILT_DEG)
    settled = best if has_tilt else refined(fine, best._replace(tilt_deg=0.0), [SHIFT])
    if usual and abs(usual[0] - abs(best.stretch)) < usual[1] - usual[0] + _OTHER_ARC:
        first, second = (settled._replace(stretch=math.copysign(each, best.stretch)) for each in usual)
        even = second if fine.lead(second, first).is_clear() else first
        settled = settled if fine.lead(settled, even).is_clear(CLEAR_GAIN) else even
    return Fit(settled, errors, has_tilt, best.stretch, over_direction, bool(rivals), float(row))
