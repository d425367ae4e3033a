"""How wrong the model may be on each ray.

The variance of a residual is ``noise + Σ_k c_k · errors_k``, over the four kinds of :attr:`Prediction.errors`. The c_k
are estimated from the residuals. All errors here are standard deviations of a line integral, and have no unit.
"""

import math

import torch
from torch import Tensor

from torchmar.methods.auto.detection import weighted_sum
from torchmar.methods.auto.model import Prediction
from torchmar.support.filters import dilate
from torchmar.support.fusion import fused
from torchmar.support.tensors import item_median

# √c for each kind: hardening, edge, scatter, tissue.
_FIRST, _LEAST = (0.02, 0.2, 0.1, 0.1), (0.003, 0.03, 0.02, 0.003)
_ABSORBED = (0.012, 0.03, 0.07, 0.0)  # what streaks in the image can take up, so that no residual shows it
_FOR_SHAPE = (0.03, 0.0, 0.1, 0.0)  # edges are what a shape is found from, so their error does not count there
_SHAPE_TOLERANCE = 0.2  # a ray with this error counts half for the shape
_TISSUE = 0.025  # the least error of the tissue's projection, while the model is fitted
_OPAQUE_EDGE = 6.0  # an edge's error grows with the square of its curvature, once that is above 1 / this
_TOLERANCE, _SCATTER_TOLERANCE = 0.08, 0.15  # at these errors the variance doubles
_SHARED_BINS, _DEEP = 15.0, 4.0  # and it doubles so far inside the trace, on a ray with so much metal
_WEAK_SIGNAL = 3.0  # times its noise's variance: what a scanner's treatment of weak signals may add to such a ray
_MOST_TISSUE = 1.2  # a ray that asks the tissue for so much, 4 cm of dense bone, has met metal that the model lacks
_UNMODELLED = 0.3  # in a cone beam, a ray beside one that asks the tissue for so much has that error too
_QUIET = 0.045  # below this typical misfit, all of the model's errors shrink with its square
_TYPICAL, _NEIGHBOURS = 1.5, 4  # they grow on rays with so many times the median metal, and for so many bins around


class ModelErrors:
    """The sizes of the four kinds of error in each scan of a batch, and the weights that follow from them."""

    def __init__(self, like: Tensor) -> None:
        levels = like.new_tensor([_FIRST, _LEAST, _ABSORBED, _FOR_SHAPE]).square()
        self._first, self._least, self._absorbed, self._for_shape = levels[..., None, None, None]
        self._sizes, self._counts_for_shape = self._first, self._for_shape.sign()

    def estimate(self, found: Prediction) -> None:
        """Multiplicative steps toward the most likely sizes. A residual counts up to three standard deviations."""
        squares, errors = found.residual.square(), found.errors * found.band.inside
        for _ in range(5):
            terms = _likelihood(errors, errors.unbind(), self._sizes.unbind(), found.noise, squares)
            seen, expected = (each.sum((-2, -1), keepdim=True) for each in terms)
            self._sizes = _resized(self._sizes, seen, expected, self._least)

    def fit_weights(self, found: Prediction) -> Tensor:
        """Inverse variances, with the heavy tails of Student's t."""
        return _fit_weights(found.errors.unbind(), self._sizes.unbind(), found.noise, found.residual, found.band.inside)

    def shape_weights(self, found: Prediction) -> Tensor:
        """From 0 to 1, and 0 on rays that miss the present shapes."""
        sizes = self._for_shape.addcmul(self._sizes, self._counts_for_shape)
        return _shape_weights(found.errors.unbind(), sizes.unbind(), found.noise, found.shadow)

    def for_tissue(self, found: Prediction, misfit: Tensor, *, wary: bool) -> Tensor:
        """The variance that the model leaves in the tissue's line integrals.

        Args:
            misfit: the typical residual of each scan's rays through metal.
            wary: whether to allow for errors being shared by many rays. Those do not average out, and an iteration
                would in the end follow them at any weight, so large ones must count for more than their variance.
                If not, the rays are wanted however badly they fit, so no error grows past its first size either.
        """
        sizes = (self._sizes if wary else self._sizes.minimum(self._first)) + self._absorbed
        error, scatter = _in_tissue(found.errors.unbind(), sizes.unbind(), found.slope)
        if not wary:
            return error + scatter
        medians = item_median(torch.stack([scatter, found.shadow]), found.shaded.expand(2, -1, -1, -1))
        rays = found.shadow, found.noise, found.slope, found.claim, _inwardness(found.shaded)
        error = _warily(error, scatter, misfit, medians[0], medians[1], rays)
        if len(found.band.detector) == 1:
            return error
        # A close fit does not vouch for an edge, which voxels follow less well than pixels.
        return error + sizes[1] * found.errors[1] / found.slope.square() + _beside_unmodelled(found)


def _beside_unmodelled(found: Prediction) -> Tensor:
    band = found.band
    claims = band.put(found.claim, found.claim.new_zeros(*found.claim.shape[:2], math.prod(band.detector)))
    nearby = band.take(dilate(claims.unflatten(-1, band.detector), 1).flatten(-2))
    return (nearby / _UNMODELLED).clamp_max(10) ** 4 * _UNMODELLED**2


_Kinds = tuple[Tensor, ...]  # one for each kind of error


@fused
def _likelihood(
    stacked: Tensor, errors: _Kinds, sizes: _Kinds, noise: Tensor, squares: Tensor
) -> tuple[Tensor, Tensor]:
    """The two terms of the log-likelihood's derivative by each size: what was seen, and what is expected."""
    total = noise + 1e-5 + weighted_sum(errors, sizes)
    return stacked * (squares.minimum(9 * total) / total.square()), stacked * (1 / total)


@fused
def _resized(sizes: Tensor, seen: Tensor, expected: Tensor, least: Tensor) -> Tensor:
    return (sizes * seen / expected.clamp_min(1e-20)).maximum(least)


@fused
def _fit_weights(errors: _Kinds, sizes: _Kinds, noise: Tensor, residual: Tensor, inside: Tensor) -> Tensor:
    return inside / (noise + weighted_sum(errors, sizes) + _TISSUE**2 + residual.square() / 4)


@fused
def _shape_weights(errors: _Kinds, sizes: _Kinds, noise: Tensor, shadow: Tensor) -> Tensor:
    return (shadow > 0.001) / (1 + (noise + weighted_sum(errors, sizes)) / _SHAPE_TOLERANCE**2)


@fused
def _in_tissue(errors: _Kinds, sizes: _Kinds, slope: Tensor) -> tuple[Tensor, Tensor]:
    """The variance from all but scatter, and from scatter."""
    square = slope.square()
    errors = tuple(each / square for each in errors)
    hardening, edge, scatter, unexplained = (size * each for size, each in zip(sizes, errors, strict=True))
    return hardening + edge * (1 + _OPAQUE_EDGE**2 * errors[1]) + unexplained, scatter


@fused
def _warily(
    error: Tensor,
    scatter: Tensor,
    misfit: Tensor,
    usual_scatter: Tensor,
    usual_shadow: Tensor,
    rays: tuple[Tensor, ...],
) -> Tensor:
    shadow, noise, slope, claim, inwardness = rays
    # The model is fitted on these same rays. If most are deep in metal and veiled by scatter, all are less sure.
    typical = usual_scatter * usual_shadow.square()
    error = error * (1 + error / _TOLERANCE**2) + scatter * (1 + typical / _SCATTER_TOLERANCE**2)
    shared = inwardness * (shadow / _DEEP) ** 4 / _SHARED_BINS**2
    error = error + shared * (error + _WEAK_SIGNAL * noise / slope.square())
    # The typical misfit vouches only for typical rays: not for those along a screw, nor for their neighbours.
    depth = dilate(shadow, _NEIGHBOURS, dims=(-1,)) / usual_shadow.clamp_min(0.1)
    error = error * ((misfit / _QUIET).clamp_max(1) * (depth / _TYPICAL).clamp_min(1).square()) ** 4
    return error + (dilate(claim, _NEIGHBOURS, dims=(-1,)) / _MOST_TISSUE).clamp_max(10) ** 8


def _inwardness(trace: Tensor) -> Tensor:
    """The product of each ray's distances to the two sides of the trace, in bins."""
    here = torch.arange(trace.shape[-1], device=trace.device)
    before, after = here - torch.where(torch.stack([trace, trace.flip(-1)]), -1, here).cummax(-1).values
    return before * after.flip(-1)
