"""How wrong the model may be on each ray.

The variance of a residual is ``noise + Σ_k c_k · errors_k``, over the four kinds of :attr:`Prediction.errors`. The c_k
are estimated from the residuals. All errors here are standard deviations of a line integral, and have no unit.
"""

import torch
from torch import Tensor

from torchmar.methods.auto.model import Prediction
from torchmar.support.filters import dilate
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
_QUIET = 0.045  # below this typical misfit, all of the model's errors shrink with its square
_TYPICAL, _NEIGHBOURS = 1.5, 4  # they grow on rays with so many times the median metal, and for so many bins around


class ModelErrors:
    """The sizes of the four kinds of error in each scan of a batch, and the weights that follow from them."""

    def __init__(self, like: Tensor) -> None:
        levels = like.new_tensor([_FIRST, _LEAST, _ABSORBED, _FOR_SHAPE]).square()
        self._first, self._least, self._absorbed, self._for_shape = levels[..., None, None, None]
        self._sizes = self._first

    def estimate(self, found: Prediction) -> None:
        """Multiplicative steps toward the most likely sizes. A residual counts up to three standard deviations."""
        squares, errors = found.residual.square(), found.errors * found.band.inside
        for _ in range(5):
            total = found.noise + 1e-5 + (self._sizes * errors).sum(0)
            seen, expected = (
                (errors * each).sum((-2, -1), keepdim=True)
                for each in (squares.minimum(9 * total) / total.square(), 1 / total)
            )
            self._sizes = (self._sizes * seen / expected.clamp_min(1e-20)).maximum(self._least)

    def fit_weights(self, found: Prediction) -> Tensor:
        """Inverse variances, with the heavy tails of Student's t."""
        variance = found.noise + (self._sizes * found.errors).sum(0) + _TISSUE**2
        return found.band.inside / (variance + found.residual.square() / 4)

    def shape_weights(self, found: Prediction) -> Tensor:
        """From 0 to 1, and 0 on rays that miss the present shapes."""
        sizes = self._for_shape + self._sizes * (self._for_shape > 0)
        return (found.shadow > 0.001) / (1 + (found.noise + (sizes * found.errors).sum(0)) / _SHAPE_TOLERANCE**2)

    def for_tissue(self, found: Prediction, misfit: Tensor, *, wary: bool) -> Tensor:
        """The variance that the model leaves in the tissue's line integrals.

        Args:
            misfit: the typical residual of each scan's rays through metal.
            wary: whether to allow for errors being shared by many rays. Those do not average out, and an iteration
                would in the end follow them at any weight, so large ones must count for more than their variance.
                If not, the rays are wanted however badly they fit, so no error grows past its first size either.
        """
        errors = found.errors / found.slope.square()
        sizes = self._sizes if wary else self._sizes.minimum(self._first)
        hardening, edge, scatter, unexplained = (sizes + self._absorbed) * errors
        error = hardening + edge * (1 + _OPAQUE_EDGE**2 * errors[1]) + unexplained
        if not wary:
            return error + scatter
        # The model is fitted on these same rays. If most are deep in metal and veiled by scatter, all are less sure.
        typical = item_median(scatter, found.shaded) * item_median(found.shadow, found.shaded).square()
        error = error * (1 + error / _TOLERANCE**2) + scatter * (1 + typical / _SCATTER_TOLERANCE**2)
        shared = _inwardness(found.shaded) / _SHARED_BINS**2 * (found.shadow / _DEEP) ** 4
        error = error + shared * (error + _WEAK_SIGNAL * found.noise / found.slope.square())
        # The typical misfit vouches only for typical rays: not for those along a screw, nor for their neighbours.
        depth = dilate(found.shadow, _NEIGHBOURS, dims=(-1,)) / item_median(found.shadow, found.shaded).clamp_min(0.1)
        error = error * ((misfit / _QUIET).clamp_max(1) * (depth / _TYPICAL).clamp_min(1).square()) ** 4
        return error + (dilate(found.claim, _NEIGHBOURS, dims=(-1,)) / _MOST_TISSUE).clamp_max(10) ** 8


def _inwardness(trace: Tensor) -> Tensor:
    """The product of each ray's distances to the two sides of the trace, in bins."""
    here = torch.arange(trace.shape[-1], device=trace.device)
    before = torch.where(trace, -1, here).cummax(-1).values
    after = torch.where(trace, len(here), here).flip(-1).cummin(-1).values.flip(-1)
    return (here - before) * (after - here)
