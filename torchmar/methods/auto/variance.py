"""The variance τ² of the model's error on each ray, and the weights that follow from it.

A residual r is taken to have the variance ``v = σ² + Σ_k c_k e_k``, for the noise σ² and four terms e_k:

    hardening   the spectrum and the alloy are not quite right, which matters more the deeper the shadow
    edge        the outline is not quite right, which matters where the shadow bends sharply
    scatter     the kernel is not quite right, which matters where few primary photons arrive
    tissue      the image is not quite right beside the metal

detection.py has their formulas. The variance components c_k of each scan are estimated from its residuals.
"""

import math

import torch
from torch import Tensor

from torchmar.kernels.filters import dilate
from torchmar.kernels.fusion import fused
from torchmar.methods.auto.detection import Comparison, weighted_sum
from torchmar.methods.auto.model import Prediction
from torchmar.methods.auto.tuning import BySource, Tuning
from torchmar.support.tensors import item_median

Terms = BySource[Tensor]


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
            self.components = (self.components * observed / expected.clamp_min(1e-20)).maximum(self._least)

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
            correlated: whether to inflate it for errors that many rays share. Those do not average out, and an
                iteration would in the end follow them at any weight. If not, the rays are wanted however badly they
                fit, so no component grows past its first value either.
        """
        tuning = self._tuning
        found = rays.compared
        components = (self.components if correlated else self.components.minimum(self._first)) + self._absorbed
        error, scatter = _in_tissue(rays.errors, BySource(*components), found.sensitivity, tuning)
        if not correlated:
            return error + scatter
        medians = item_median(torch.stack([scatter, rays.shadow]), found.through_metal.expand(2, -1, -1, -1))
        distances = _distance_product(found.through_metal)
        error = _inflated(error, scatter, found, rays.shadow, distances, misfit, medians[0], medians[1], tuning)
        error = _with_streak_risk(
            error, rays.errors, BySource(*self.components), found.sensitivity, distances, self._quietness, tuning
        )
        if tuning.lasting_edge_error:
            error = error + BySource(*components).edge * rays.errors.edge / found.sensitivity.square()
        return error + _beside_outliers(rays, tuning.area_outlier) if tuning.area_outlier < math.inf else error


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
    hardening = (components.hardening + tuning.shape_errors[0] ** 2) * errors.hardening
    scatter = (components.scatter + tuning.shape_errors[1] ** 2) * errors.scatter
    on_shape = shadow > tuning.shape_shadow
    weighted = on_shape * found.residual / (1 + (found.noise + hardening + scatter) / tuning.shape_std**2)
    if not tuning.thin_shadow:
        return weighted
    # A dark ray on a shape's rim has a large variance, and so no weight. But it does show that metal is missing.
    missing = on_shape * found.residual.clamp_max(tuning.thin_shadow) / (1 + (shadow / tuning.thin_shadow) ** 4)
    return torch.where(found.residual > 0, weighted.maximum(missing), weighted)


@fused
def _in_tissue(errors: Terms, components: Terms, sensitivity: Tensor, tuning: Tuning) -> tuple[Tensor, Tensor]:
    """The variance from all but scatter, and from scatter. A sharp edge counts for more than its share."""
    square = sensitivity.square()
    hardening, edge, scatter, tissue = (factor * each / square for factor, each in zip(components, errors, strict=True))
    return hardening + edge * (1 + errors.edge / square / tuning.doubling_sharpness**2) + tissue, scatter


@fused
def _inflated(
    error: Tensor,
    scatter: Tensor,
    found: Comparison,
    shadow: Tensor,
    distances: Tensor,
    misfit: Tensor,
    median_scatter: Tensor,
    median_shadow: Tensor,
    tuning: Tuning,
) -> Tensor:
    """Variance inflation for correlated errors. It is a heuristic, not a derived variance."""
    # Large errors count for more than their variance. So does all scatter, if it dominates the rays of the fit.
    typical = median_scatter * median_shadow.square()
    error = error * (1 + error / tuning.doubling_std**2) + scatter * (1 + typical / tuning.doubling_scatter_std**2)
    # Deep in a wide trace, no good ray nearby limits what an error does to the image.
    interior = distances * (shadow / tuning.doubling_shadow) ** 4 / tuning.doubling_bins**2
    error = error + interior * (error + tuning.weak_signal_variance * found.noise / found.sensitivity.square())
    # A close fit lowers the variance, but only of typical rays: not of those along a screw, nor of their neighbours.
    depth = dilate(shadow, tuning.neighbour_bins, dims=(-1,)) / median_shadow.clamp_min(0.1)
    error = error * ((misfit / tuning.close_fit).clamp_max(1) * (depth / tuning.deep_shadow).clamp_min(1).square()) ** 4
    # A poor fit raises it, on the rays through metal.
    error = torch.where(distances > 0, error * (misfit / tuning.close_fit).clamp_min(1), error)
    # Outliers are rejected, by a steep but continuous threshold.
    return error + (dilate(found.discrepancy, tuning.neighbour_bins, dims=(-1,)) / tuning.outlier).clamp_max(10) ** 8


@fused
def _with_streak_risk(
    error: Tensor,
    errors: Terms,
    components: Terms,
    sensitivity: Tensor,
    distances: Tensor,
    quietness: Tensor,
    tuning: Tuning,
) -> Tensor:
    """Adds the errors that change from ray to ray, which are all but hardening, times ``quietness / distances``.

    Such errors become fine streaks unless TV removes them, and TV is only as strong as the noise needs. So they count
    with the inverse of the noise's variance. They count less deep in a trace, where no clean ray could stand in.
    """
    changing = weighted_sum(errors[1:], components[1:]) / sensitivity.square()
    return error + changing * quietness / distances.clamp_min(tuning.nearest_bins2)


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
    from_left, from_right = places - (places * ~torch.stack([trace, trace.flip(-1)])).cummax(-1).values
    return from_left * from_right.flip(-1)
