"""The variance τ² of the model's error on each ray, and the weights that follow from it.

A residual r is taken to have the variance ``v = σ² + Σ_k c_k e_k``, for the noise σ² and four terms e_k:

    hardening   the spectrum and the alloy are not quite right, which matters more the deeper the shadow
    edge        the outline is not quite right, which matters where the shadow bends sharply
    scatter     the kernel is not quite right, which matters where few primary photons arrive
    tissue      the image is not quite right beside the metal

detector.py has their formulas. The variance components c_k of each scan are estimated from its residuals.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmar.kernels.filters import dilate, ramp
from torchmar.kernels.fusion import fused
from torchmar.methods.auto.detector import Comparison, weighted_sum
from torchmar.methods.auto.model import Prediction
from torchmar.methods.auto.tuning import BySource, Tuning

Terms = BySource[Tensor]


class _OfScan(NamedTuple):
    """Each is ``(N, 1, 1)``."""

    estimated: Terms  # the c_k
    with_absorbed: Terms  # and with what streaks can hide from the residuals
    misfit: Tensor
    shadow: Tensor  # the mean of the rays through metal
    quietness: Tensor  # grows with the inverse of the noise's variance


class ModelErrors:
    """``components`` ``(4, N, 1, 1)`` are the c_k. ``ray_noise`` ``(N, 1, 1)`` is a typical ray's σ."""

    def __init__(self, ray_noise: Tensor, tuning: Tuning) -> None:
        self._tuning = tuning
        self._quietness = (tuning.quiet_noise / ray_noise).square()
        levels = ray_noise.new_tensor([tuning.first_errors, tuning.least_errors, tuning.absorbed_errors])
        self._first, self._least, self._absorbed = levels.square()[..., None, None, None]
        self.components = self._first

    def estimate(self, errors: Terms, residual: Tensor, noise: Tensor, valid: Tensor) -> None:
        """Three fixed-point steps toward the maximum of the Gaussian likelihood, with r² clipped at 9 v:

        ``c_k ← c_k · Σ_rays (e_k r² / v²) / Σ_rays (e_k / v)``
        """
        stacked = torch.stack(errors) * valid
        for _ in range(3):
            terms = _likelihood(stacked, errors, BySource(*self.components), noise, residual)
            observed, expected = (each.sum((-2, -1), keepdim=True) for each in terms)
            self.components = _rescaled(self.components, observed, expected, self._least)

    def fit_weights(self, rays: Prediction) -> Tensor:
        """For the Gauss-Newton steps."""
        return _fit_weights(rays.errors, BySource(*self.components), rays.compared, rays.band.valid, self._tuning)

    def weighted_for_shapes(self, rays: Prediction) -> Tensor:
        """The weighted residual, for a step of the implants' shapes."""
        return _for_shapes(rays.errors, BySource(*self.components), rays.compared, rays.shadow, self._tuning)

    def for_tissue(self, rays: Prediction, misfit: Tensor, *, correlated: bool) -> Tensor:
        """τ² in units of the tissue's line integral, which is ``Σ_k c_k e_k / sensitivity²`` before any inflation.

        Args:
            misfit: the median absolute residual of each scan's rays through metal.
            correlated: inflate it for errors that many rays share, and that an iteration would in the end follow.
                It is false for ``metal_rays = "use"``, which also caps each c_k at its first value. In a cone the
                rows above and below limit what such errors do, so there only the rays beside an outlier lose weight.
        """
        tuning = self._tuning
        found = rays.compared
        estimated = self.components if correlated else self.components.minimum(self._first)
        components = BySource(*(estimated + self._absorbed))
        if not correlated or tuning.area_outlier < math.inf:
            error = weighted_sum(rays.errors, components) / found.sensitivity.square()
            return error + _beside_outliers(rays, tuning.area_outlier) if correlated else error
        distances = _distance_product(found.through_metal)
        through = found.through_metal
        shadow = (rays.shadow * through).sum((-2, -1), keepdim=True) / through.sum((-2, -1), keepdim=True).clamp_min(1)
        scan = _OfScan(BySource(*estimated), components, misfit, shadow, self._quietness)
        return _inflated(rays.errors, found, rays.shadow, distances, scan, tuning)


@fused
def for_detail(found: Comparison, ray_noise: Tensor, tuning: Tuning) -> Tensor:
    """The weight of a ray's fine detail, within a trace. The error from hardening is smooth, so it does not count."""
    of_edge, of_scatter = tuning.detail_errors
    errors = of_edge**2 * found.edge_error + of_scatter**2 * found.scatter_error
    outlier = (2 * found.discrepancy / tuning.outlier).clamp_max(10) ** 8
    variance = dilate((found.noise + errors) / found.sensitivity.square() + outlier, 2, dims=(-1,))
    inside = ~dilate(~found.through_metal, tuning.neighbour_bins, dims=(-1,))
    return inside * tuning.detail_share * ramp(ray_noise, *tuning.detail_noise) / (1 + variance / tuning.detail_std**2)


@fused
def _rescaled(components: Tensor, observed: Tensor, expected: Tensor, least: Tensor) -> Tensor:
    return (components * observed / expected.clamp_min(1e-20)).maximum(least)


@fused
def _likelihood(
    stacked: Tensor, errors: Terms, components: Terms, noise: Tensor, residual: Tensor
) -> tuple[Tensor, Tensor]:
    """``e_k r² / v²`` and ``e_k / v``. ``stacked`` holds the e_k too, along its first axis."""
    variance = noise + 1e-5 + weighted_sum(errors, components)
    return stacked * (residual.square().minimum(9 * variance) / variance.square()), stacked * (1 / variance)


@fused
def _fit_weights(errors: Terms, components: Terms, found: Comparison, valid: Tensor, tuning: Tuning) -> Tensor:
    """Inverse variances, reweighted for the heavy tails of Student's t."""
    variance = found.noise + weighted_sum(errors, components) + tuning.tissue_std**2
    return valid / (variance + found.residual.square() / 4)


@fused
def _for_shapes(errors: Terms, components: Terms, found: Comparison, shadow: Tensor, tuning: Tuning) -> Tensor:
    """Shapes are found from edges, so only the errors of hardening and of scatter count against a ray."""
    hardening = (components.hardening + tuning.first_errors.hardening**2) * errors.hardening
    scatter = (components.scatter + tuning.first_errors.scatter**2) * errors.scatter
    on_shape = shadow > tuning.grazing_shadow
    weighted = on_shape * found.residual / (1 + (found.noise + hardening + scatter) / tuning.shape_std**2)
    if not tuning.thin_shadow:
        return weighted
    # A dark ray on a shape's rim has a large variance, and so no weight. But it does show that metal is missing.
    missing = on_shape * found.residual.clamp_max(tuning.thin_shadow) / (1 + (shadow / tuning.thin_shadow) ** 4)
    return torch.where(found.residual > 0, weighted.maximum(missing), weighted)


@fused
def _inflated(
    errors: Terms, found: Comparison, shadow: Tensor, distances: Tensor, scan: _OfScan, tuning: Tuning
) -> Tensor:
    """τ², with variance inflation for correlated errors. It is a heuristic, not a derived variance:

        τ² = (E + i · (E + weak_signal_variance · σ²)) · c  +  (discrepancy / outlier)⁸  +  E' · quietness / D
        i  = D · s⁴ / interior_bins²
        c  = (min(m, 1) · max(s / deep shadow, 1)²)⁴ · max(m, 1)

    E is ``Σ_k c_k e_k``, in which the edge's term doubles at ``sharp_edge``, and the whole at ``large_error``. E' is
    the plain sum without hardening. D is the product of a ray's distances to the trace's two sides, s its shadow, and
    m the misfit over ``close_fit``.
    """
    square = found.sensitivity.square()
    error = weighted_sum(errors, scan.with_absorbed) / square
    # Sharp edges and large errors count for more than their variance.
    error = error + scan.with_absorbed.edge * (errors.edge / square / tuning.sharp_edge).square()
    error = error * (1 + error / tuning.large_error**2)
    # Deep in a wide trace, no good ray nearby limits what an error does to the image.
    interior = distances * shadow**4 / tuning.interior_bins**2
    error = error + interior * (error + tuning.weak_signal_variance * found.noise / square)
    # A close fit lowers the variance, but only of typical rays: not of those along a screw, nor of their neighbours.
    closeness = scan.misfit / tuning.close_fit
    depth = dilate(shadow, tuning.neighbour_bins, dims=(-1,)) / (tuning.deep_shadow * scan.shadow.clamp_min(0.1))
    error = error * (closeness.clamp_max(1) * depth.clamp_min(1).square()) ** 4
    # A poor fit raises it, on the rays through metal.
    error = torch.where(distances > 0, error * closeness.clamp_min(1), error)
    # Outliers are rejected, by a steep but continuous threshold.
    error = error + (dilate(found.discrepancy, tuning.neighbour_bins, dims=(-1,)) / tuning.outlier).clamp_max(10) ** 8
    # All errors but hardening change from ray to ray. They become fine streaks unless TV removes them, and TV is only
    # as strong as the noise needs. They count less deep in a trace, where no clean ray could stand in.
    changing = weighted_sum(errors[1:], scan.estimated[1:]) / square
    return error + changing * scan.quietness / distances.clamp_min(tuning.nearest_bins2)


def _beside_outliers(rays: Prediction, outlier: float) -> Tensor:
    """``(d / outlier)⁴ outlier²``, for the largest discrepancy d within 3 × 3 rays of a cone's detector."""
    band = rays.band
    discrepancy = rays.compared.discrepancy
    whole = band.put_(discrepancy, discrepancy.new_zeros(*discrepancy.shape[:2], math.prod(band.detector)))
    nearby = band.take(dilate(whole.unflatten(-1, band.detector), 1).flatten(-2))
    return (nearby / outlier).clamp_max(10) ** 4 * outlier**2


def _distance_product(trace: Tensor) -> Tensor:
    """The product of each ray's distances to the two sides of the trace, in bins²."""
    places = torch.arange(1, trace.shape[-1] + 1, dtype=torch.float32, device=trace.device)
    from_left, from_right = places - torch.where(torch.stack([trace, trace.flip(-1)]), 0, places).cummax(-1).values
    return from_left * from_right.flip(-1)
