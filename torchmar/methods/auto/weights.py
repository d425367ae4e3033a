"""The variance τ² of the model's error on each ray, and the weights that follow from it.

A residual r is taken to have the variance ``v = σ² + Σ_k c_k e_k``, for the noise σ² and the four terms e_k of
:attr:`Prediction.errors`. The variance components c_k of each scan are estimated from its residuals.
"""

import math

import torch
from torch import Tensor

from torchmar.kernels.filters import dilate
from torchmar.kernels.fusion import fused
from torchmar.methods.auto.detection import weighted_sum
from torchmar.methods.auto.model import Prediction
from torchmar.support.tensors import item_median

# √c for hardening, edge, scatter and tissue.
_FIRST = (0.02, 0.2, 0.1, 0.1)  # where the estimate starts
_LEAST = (0.003, 0.03, 0.02, 0.003)  # its floor
_ABSORBED = (0.012, 0.03, 0.07, 0.0)  # added for the tissue: streaks can take up so much, and no residual shows it
_FOR_SHAPE = (0.03, 0.0, 0.1, 0.0)  # added for the shapes; a term with 0 is left out, as shapes are found from edges

ON_SHAPE = 0.001  # the least shadow of a ray that can move a shape
_SHAPE_STD = 0.2  # a ray with this error counts half for the shapes
_TISSUE_STD = 0.025  # the least error of the tissue's projection, while the model is fitted

# The values at which an error's variance is doubled, for being correlated between rays.
_DOUBLING_SHARPNESS = 1 / 6  # of an edge, per bin²
_DOUBLING_STD, _DOUBLING_SCATTER_STD = 0.08, 0.15  # of the error itself, and of the typical one from scatter
_DOUBLING_BINS, _DOUBLING_SHADOW = 10.0, 4.0  # so far from both sides of the trace, on a ray with this shadow
_WEAK_SIGNAL = 3.0  # times the noise's variance: what a scanner's treatment of weak signals may add to such a ray

_CLOSE_FIT = 0.045  # below this typical residual the standard deviations shrink with its square; above it they grow
_QUIET_NOISE = 0.085  # over a scan's noise: the distance in bins from clean rays at which a visible error counts once
_NEAREST_BINS2 = 6  # the least product of a ray's distances from the clean rays on each side
_DEEP = 1.5  # times the median shadow: above it they grow again
_NEIGHBOUR_BINS = 4  # a deep or an outlying ray counts against so many on each side
_OUTLIER = 1.2  # a discrepancy of 4 cm of dense bone: the ray has met metal that the model lacks
_CONE_OUTLIER = 0.3  # the same in a cone beam, for a ray and its eight neighbours


class ModelErrors:
    """``components`` ``(4, N, 1, 1)`` are the c_k. ``ray_noise`` ``(N, 1, 1)`` is a typical ray's σ."""

    def __init__(self, ray_noise: Tensor) -> None:
        self._quietness = (_QUIET_NOISE / ray_noise).square()
        levels = ray_noise.new_tensor([_FIRST, _LEAST, _ABSORBED, _FOR_SHAPE]).square()
        self._first, self._least, self._absorbed, self._for_shape = levels[..., None, None, None]
        self.components, self._counts_for_shape = self._first, self._for_shape.sign()

    def estimate(self, rays: Prediction) -> None:
        """Three fixed-point steps toward the maximum of the Gaussian likelihood, with r² clipped at 9 v:

        ``c_k ← c_k · Σ_rays (e_k r² / v²) / Σ_rays (e_k / v)``
        """
        squares, errors = rays.residual.square(), rays.errors * rays.band.valid
        for _ in range(3):
            terms = _likelihood(errors, errors.unbind(), self.components.unbind(), rays.noise, squares)
            observed, expected = (each.sum((-2, -1), keepdim=True) for each in terms)
            self.components = _rescaled(self.components, observed, expected, self._least)

    def fit_weights(self, rays: Prediction) -> Tensor:
        """``1 / (v + _TISSUE_STD² + r² / 4)``: inverse variances, reweighted for the heavy tails of Student's t."""
        return _fit_weights(rays.errors.unbind(), self.components.unbind(), rays.noise, rays.residual, rays.band.valid)

    def shape_weights(self, rays: Prediction) -> Tensor:
        """``1 / (1 + v / _SHAPE_STD²)``, and 0 on rays that miss the present shapes."""
        components = self._for_shape.addcmul(self.components, self._counts_for_shape)
        return _shape_weights(rays.errors.unbind(), components.unbind(), rays.noise, rays.shadow)

    def for_tissue(self, rays: Prediction, misfit: Tensor, *, correlated: bool) -> Tensor:
        """τ² in units of the tissue's line integral, which is ``Σ_k c_k e_k / sensitivity²`` before any inflation.

        Args:
            misfit: the median absolute residual of each scan's rays through metal.
            correlated: whether to inflate it for errors that many rays share. Those do not average out, and an
                iteration would in the end follow them at any weight. If not, the rays are wanted however badly they
                fit, so no component grows past its first value either.
        """
        components = (self.components if correlated else self.components.minimum(self._first)) + self._absorbed
        error, scatter = _in_tissue(rays.errors.unbind(), components.unbind(), rays.sensitivity)
        if not correlated:
            return error + scatter
        medians = item_median(torch.stack([scatter, rays.shadow]), rays.through_metal.expand(2, -1, -1, -1))
        distances = _distance_product(rays.through_metal)
        terms = rays.shadow, rays.noise, rays.sensitivity, rays.discrepancy, distances
        error = _inflated(error, scatter, misfit, medians[0], medians[1], terms)
        sharp = rays.errors[1:].unbind(), self.components[1:].unbind()
        error = _with_streak_risk(error, *sharp, rays.sensitivity, distances, self._quietness)
        if not rays.band.cone:
            return error
        # Voxels follow an edge less well than pixels, so its error stays however close the fit is.
        return error + components[1] * rays.errors[1] / rays.sensitivity.square() + _beside_outliers(rays)


def _beside_outliers(rays: Prediction) -> Tensor:
    """``(d / d₀)⁴ d₀²``, for the largest discrepancy d within 3 × 3 rays, and d₀ = ``_CONE_OUTLIER``."""
    band, discrepancy = rays.band, rays.discrepancy
    whole = band.put_(discrepancy, discrepancy.new_zeros(*discrepancy.shape[:2], math.prod(band.detector)))
    nearby = band.take(dilate(whole.unflatten(-1, band.detector), 1).flatten(-2))
    return (nearby / _CONE_OUTLIER).clamp_max(10) ** 4 * _CONE_OUTLIER**2


_Terms = tuple[Tensor, ...]  # one for each k


@fused
def _likelihood(
    stacked: Tensor, errors: _Terms, components: _Terms, noise: Tensor, squares: Tensor
) -> tuple[Tensor, Tensor]:
    variance = noise + 1e-5 + weighted_sum(errors, components)
    return stacked * (squares.minimum(9 * variance) / variance.square()), stacked * (1 / variance)


@fused
def _rescaled(components: Tensor, observed: Tensor, expected: Tensor, least: Tensor) -> Tensor:
    return (components * observed / expected.clamp_min(1e-20)).maximum(least)


@fused
def _fit_weights(errors: _Terms, components: _Terms, noise: Tensor, residual: Tensor, valid: Tensor) -> Tensor:
    return valid / (noise + weighted_sum(errors, components) + _TISSUE_STD**2 + residual.square() / 4)


@fused
def _shape_weights(errors: _Terms, components: _Terms, noise: Tensor, shadow: Tensor) -> Tensor:
    return (shadow > ON_SHAPE) / (1 + (noise + weighted_sum(errors, components)) / _SHAPE_STD**2)


@fused
def _in_tissue(errors: _Terms, components: _Terms, sensitivity: Tensor) -> tuple[Tensor, Tensor]:
    """The variance from all but scatter, and from scatter."""
    square = sensitivity.square()
    errors = tuple(each / square for each in errors)
    hardening, edge, scatter, tissue = (factor * each for factor, each in zip(components, errors, strict=True))
    return hardening + edge * (1 + _DOUBLING_SHARPNESS**-2 * errors[1]) + tissue, scatter


@fused
def _inflated(
    error: Tensor, scatter: Tensor, misfit: Tensor, median_scatter: Tensor, median_shadow: Tensor, terms: _Terms
) -> Tensor:
    """A heuristic in four steps, not a derived variance."""
    shadow, noise, sensitivity, discrepancy, distances = terms
    # Large errors count for more than their variance. So does all scatter, if it dominates the rays of the fit.
    typical = median_scatter * median_shadow.square()
    error = error * (1 + error / _DOUBLING_STD**2) + scatter * (1 + typical / _DOUBLING_SCATTER_STD**2)
    # Deep in a wide trace, no good ray nearby limits what an error does to the image.
    interior = distances * (shadow / _DOUBLING_SHADOW) ** 4 / _DOUBLING_BINS**2
    error = error + interior * (error + _WEAK_SIGNAL * noise / sensitivity.square())
    # A close fit lowers the variance, but only of typical rays: not of those along a screw, nor of their neighbours.
    depth = dilate(shadow, _NEIGHBOUR_BINS, dims=(-1,)) / median_shadow.clamp_min(0.1)
    error = error * ((misfit / _CLOSE_FIT).clamp_max(1) * (depth / _DEEP).clamp_min(1).square()) ** 4
    # A poor fit raises it, on the rays through metal.
    error = torch.where(distances > 0, error * (misfit / _CLOSE_FIT).clamp_min(1), error)
    # Outliers are rejected, by a steep but continuous threshold.
    return error + (dilate(discrepancy, _NEIGHBOUR_BINS, dims=(-1,)) / _OUTLIER).clamp_max(10) ** 8


@fused
def _with_streak_risk(
    error: Tensor, errors: _Terms, components: _Terms, sensitivity: Tensor, distances: Tensor, quietness: Tensor
) -> Tensor:
    """Adds the errors that change from ray to ray, as the residuals show them, times ``quietness / distances``.

    Such errors become fine streaks unless TV removes them, and TV is only as strong as the noise needs. So they count
    with the inverse of the noise's variance. They count less deep in a trace, where no clean ray could stand in.
    """
    return error + weighted_sum(errors, components) / sensitivity.square() * quietness / distances.clamp_min(
        _NEAREST_BINS2
    )


def _distance_product(trace: Tensor) -> Tensor:
    """The product of each ray's distances to the two sides of the trace, in bins²."""
    places = torch.arange(1, trace.shape[-1] + 1, dtype=torch.float32, device=trace.device)
    from_left, from_right = places - (places * ~torch.stack([trace, trace.flip(-1)])).cummax(-1).values
    return from_left * from_right.flip(-1)
