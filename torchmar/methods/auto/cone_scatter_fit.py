"""Estimating cone_scatter.py's model from a coarse copy of the scan. Scatter shows in three ways:

    flatness    Soft tissue is flat, but for its edges. So in a coarse NMAR most pairs of voxels should read the same.
    beam stop   No ray reads less than its scatter, least of all the darkest of a view.
    agreement   The other views tell how much metal that ray has crossed. What it reads above that is scatter.

The amplitudes are those, none negative, that meet all three best, by Gauss-Newton steps with a robust loss. The
hardening of the beam and of bone, and the shading from a truncated body, bend the volume too, and are fitted beside
them. The scatter is removed only if it explains something that those cannot.

Fat under the skin looks like narrow scatter, and like a hard beam. So the narrowest Gaussian is used only if the
darkest rays confirm it, and the hardening only as far as it also brings the soft tissue up to the level of muscle.
"""

import math

import numpy as np
import torch
from scipy.optimize import lsq_linear
from torch import Tensor

from torchmar.methods.auto.coarse_cone import HARDENING, CoarseCone, Residuals
from torchmar.methods.auto.cone_scatter import TERMS, WIDE_TERMS, ConeScatter
from torchmar.methods.auto.tuning import Tuning
from torchmar.methods.base import Method

_STEPS = 3
_REWEIGHTINGS = 8  # in each step
_PRIOR_STDS = (0.05,) * (TERMS - 1) + (0.02, 0.7, 0.5, 0.03, 0.03, 0.03)  # of the unknowns of coarse_cone.py
_NEGLIGIBLE = 0.002  # of water's attenuation: removing less would only darken the rays that are starved already
_MUSCLE = (1.0, 1.08)  # over water: the upper quartile of soft tissue lies between that and a liver with contrast


@torch.no_grad()
def estimate_scatter(method: Method, corrected: Tensor, tuning: Tuning) -> ConeScatter | None:
    """Of one scan's water-corrected readings ``(views, rows, bins)``, or ``None`` if they show nothing to remove."""
    scan = CoarseCone(method, corrected, tuning)
    unknowns = np.zeros(len(_PRIOR_STDS))
    if (residuals := scan.linearised(unknowns)) is None:
        return None
    free = np.arange(TERMS)
    change, loss = _best_change(residuals, unknowns, free, tuning)
    if 1 + np.quantile(residuals.stops @ change, 0.95) < tuning.confirming_share:
        free = np.array(WIDE_TERMS)
        change, loss = _best_change(residuals, unknowns, free, tuning)
    without_scatter, plain_loss = _best_change(residuals, unknowns, free[:0], tuning)
    belief = float(np.interp(plain_loss - loss, tuning.scatter_evidence, (0, 1)))
    change = change if belief else without_scatter
    for _ in range(_STEPS - 1 if belief else 0):
        if (later := scan.linearised(unknowns + change[:-1])) is None:
            break
        residuals, unknowns = later, unknowns + change[:-1]
        change, _ = _best_change(residuals, unknowns, free, tuning)

    fitted = unknowns + change[:-1]
    darkening = abs(residuals.level[:TERMS] @ fitted[:TERMS])
    belief = belief if darkening > _NEGLIGIBLE else 0.0
    kept = np.where(np.arange(len(fitted)) < TERMS, belief * fitted, 0)
    hardening = 0.0
    calibration = method.calibration
    if residuals.patient and calibration.kind != "water-corrected" and not calibration.spectrum_given:
        to_muscle = (np.mean(_MUSCLE) - residuals.level @ np.r_[kept - unknowns, 1]) / residuals.level[HARDENING]
        hardening = float(np.clip(fitted[HARDENING], 0, max(to_muscle, 0)))
    left = darkening * (1 - belief + tuning.scatter_error)
    return ConeScatter(corrected.new_tensor(kept[:TERMS]), hardening, float(left)) if belief or hardening else None


def _best_change(
    residuals: Residuals, unknowns: np.ndarray, free: np.ndarray, tuning: Tuning
) -> tuple[np.ndarray, float]:
    """The change of the unknowns with the least loss, with a 1 appended, and that loss. Only ``free`` amplitudes move.

    The pairs have Geman and McClure's loss, so edges count for nothing. A darkest ray has a square loss where its
    primary, as a share of its reading, is under 0 or over ``most_primary``. So has a patient's soft tissue outside its
    usual range.
    """
    moving = np.r_[free, TERMS : len(unknowns)]
    stds = np.array(_PRIOR_STDS)
    lowest = np.where(moving < TERMS, -unknowns[moving], -np.inf)
    prior = np.column_stack([np.eye(len(stds)), unknowns]) / stds[:, None]
    pairs = residuals.pairs / tuning.flat_std
    change = np.r_[np.zeros_like(unknowns), 1.0]
    best = change.copy(), math.inf
    for _ in range(_REWEIGHTINGS + 1):
        shrink = 1 / (1 + (pairs @ change / 2) ** 2)
        stops = _outside(residuals.stops, change, -residuals.most_primary, 0) / tuning.stop_std
        level = _outside(residuals.level[None], change, *_MUSCLE) * (residuals.patient / tuning.level_std)
        squared = np.vstack([prior, level, stops * math.sqrt(tuning.independent_rays / len(residuals.stops))])
        normal = squared.T @ squared + (pairs.T * shrink**2) @ pairs * (tuning.independent_rays / len(pairs))
        loss = np.square(squared @ change).sum() + tuning.independent_rays * 4 * (1 - shrink).mean()
        if loss > best[1]:  # the step has passed a bound that did not hold it
            change = (change + best[0]) / 2
            continue
        best = change.copy(), float(loss)
        normal += 1e-12 * np.diag(normal.diagonal())  # a starved ray's bound is so steep that rounding would tell
        root = np.linalg.cholesky(normal[np.ix_(moving, moving)])
        change[moving] = lsq_linear(root.T, -np.linalg.solve(root, normal[moving, -1]), (lowest, np.inf), "bvls").x
    return best


def _outside(rows: np.ndarray, change: np.ndarray, low: np.ndarray | float, high: float) -> np.ndarray:
    """The residuals that the change leaves outside a range, measured from the end that they have passed."""
    values = rows @ change
    nearest = values.clip(low, high)
    return np.column_stack([rows[:, :-1], rows[:, -1] - nearest])[values != nearest]
