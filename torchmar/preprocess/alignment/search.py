"""The correction with which opposite rays agree best, and how well the data decide it."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from torchmar.preprocess.alignment.opposites import Correction, OppositeRays, grouped

SHIFT, TILT, STRETCH = range(3)  # the fields of a correction
_REACH = 0.1  # the share by which a local search may change the arc
_ARCS_DEG = np.arange(170, 402, 2)  # less has no opposite rays, and with more a square would match at a quarter turn


def stretches_to_try(arc_deg: float | None) -> np.ndarray:
    """Both directions, and with the ``arc_deg`` that the beam states, all arcs too."""
    forward = np.ones(1) if arc_deg is None else _ARCS_DEG / abs(arc_deg)
    return np.concatenate([-forward[::-1], forward])


def units(rays: OppositeRays) -> np.ndarray:
    """The changes of a correction's fields that each move typical rays by about a sample."""
    beam = rays.scan.beam
    side = max(beam.shape[1:])
    return np.array([rays.spacing, math.degrees(4 * rays.spacing / side), 3 * rays.spacing / beam.bins])


def refined(rays: OppositeRays, start: Correction, free: Sequence[int], tolerance: float = 0.02) -> Correction:
    """The nearest maximum over the ``free`` fields, to a ``tolerance`` in :func:`units`."""
    from scipy import optimize  # slow to load, and a geometry that is right needs no search

    if not free:
        return start
    basis = np.diag(units(rays))[list(free)]

    def moved(steps: np.ndarray) -> Correction:
        shift, tilt_deg, stretch = (np.array(start) + steps @ basis).tolist()
        return Correction(shift, tilt_deg, start.stretch * min(max(stretch / start.stretch, 1 - _REACH), 1 + _REACH))

    simplex = np.vstack([np.zeros(len(free)), np.eye(len(free)) / 2])
    best = optimize.minimize(
        lambda steps: -rays.agreement(moved(steps)).mean(),
        simplex[0],
        method="Nelder-Mead",
        options={"initial_simplex": simplex, "xatol": tolerance, "fatol": np.inf, "maxfev": 50 * len(free)},
    )
    return moved(best.x)


def standard_errors(rays: OppositeRays, best: Correction, free: Sequence[int]) -> np.ndarray:
    """Of the three fields, from how far the parts of the scan disagree. Infinite where there is no maximum.

    A quadratic is fitted to each part's agreement. With gradients g and the whole's Hessian H, the covariance is
    ``H⁻¹ (Σ g gᵀ) H⁻¹``.
    """
    scale, count = units(rays)[list(free)] / 4, len(free)
    points = np.array([each for each in itertools.product((-1, 0, 1), repeat=count) if np.count_nonzero(each) < 3])
    changes = np.zeros((len(points), 3))
    changes[:, free] = points * scale
    values = [grouped(rays.agreement(Correction(*(np.array(best) + each).tolist()))) for each in changes]
    squares = (points[:, :, None] * points[:, None]).reshape(len(points), -1) / 2
    fit = np.linalg.lstsq(np.hstack([np.ones((len(points), 1)), points, squares]), np.array(values), rcond=None)[0]
    gradients, hessian = fit[1 : count + 1], fit[count + 1 :].sum(1).reshape(count, count)
    errors = np.zeros(3)
    if np.linalg.eigvalsh(hessian).max() < 0:
        errors[list(free)] = np.linalg.norm(np.linalg.solve(hessian, gradients), axis=1) * scale
    else:
        errors[list(free)] = np.inf
    return errors
