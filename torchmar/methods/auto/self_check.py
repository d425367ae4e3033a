"""The check of ``auto`` on itself: the rays that miss the metal must not fit worse as the others are used.

TV weakens from step to step, so those clean rays should fit ever more closely. If they do not, the rays through metal
are drawing streaks, whatever their own residuals say. The iteration then returns to the image that fitted best, and
goes on with less trust in them.

A check judges the image on the block of views that has been out of the fit longest. The check is an alarm, and no
fine control: it cannot see a streak that only the rays of the trace cross.
"""

import torch
from torch import Tensor

from torchmar.kernels.filters import pooled
from torchmar.kernels.fusion import fused
from torchmar.methods.auto.data_term import DataTerm, Residual
from torchmar.solvers.checkpoints import State
from torchmar.support.tensors import divide, per_item

_RAYS = 40_000  # that are judged in each step, about
_POOLED_BINS = 6  # residuals are averaged over so many, which keeps a streak and loses much of the noise
_WORSE = 1.2  # times the least misfit so far. As TV lets noise and aliasing in, that of a sound run rises a little too.
_CHANCE = 3.0  # over the root of the number of residuals: three standard deviations of the ratio of two misfits
_TRUST_KEPT = 0.003  # at each alarm


class SelfCheck:
    """For the scans of a batch, each by itself. It changes ``data.trust``."""

    def __init__(self, data: DataTerm, image: Tensor) -> None:
        self._data, self._best = data, image
        self._least = torch.full_like(data.trust.flatten(), torch.inf)

    def alarm(self, image: Tensor, ahead: Tensor, residual: Residual, views: slice) -> Tensor:
        """``(N,)``: the scans whose ``image`` has got worse. ``residual`` is that of ``ahead``, on ``views``."""
        misfit, count = self._misfit(image, ahead, residual, views)
        data, limit = self._data, _WORSE + _CHANCE / count**0.5
        ratio = misfit / (limit * self._least)
        worse, better, self._least, trust = _judged(
            misfit, self._least, ratio, data.trust.flatten(), data.with_metal.mask
        )
        self._best, data.trust = torch.where(per_item(better, image), image, self._best), trust[:, None, None]
        return worse

    def best_where(self, alarm: Tensor, image: Tensor) -> Tensor:
        return torch.where(per_item(alarm, image), self._best, image)

    def state(self) -> State:
        return {"best": self._best, "least": self._least, "trust": self._data.trust}

    def restore(self, state: State) -> None:
        if "best" in state:  # a checkpoint may be older than the check
            self._best, self._least, self._data.trust = state["best"], state["least"], state["trust"]

    @torch.no_grad()
    def _misfit(self, image: Tensor, ahead: Tensor, residual: Residual, views: slice) -> tuple[Tensor, int]:
        """The clean rays' mean absolute residual after pooling, and how many went into it.

        The momentum in ``ahead`` magnifies noise, so its projection is taken back out of the residual.
        """
        stride = max(residual.values[0].numel() // _RAYS, 1)
        some = slice(views.start, None, views.step * stride)
        values = residual.values[:, ::stride] + self._data.projector(ahead - image, views=some)
        weights = residual.weights[:, ::stride].clamp_max(1) * self._data.clean[:, some].reshape(values.shape)
        sums = pooled(torch.stack([values * weights, weights]), _POOLED_BINS, dims=(-1,)).flatten(2)
        return divide(*sums.abs().sum(-1)), sums.shape[-1]


@fused
def _judged(misfit: Tensor, least: Tensor, ratio: Tensor, trust: Tensor, has_metal: Tensor) -> tuple[Tensor, ...]:
    """Whether it is worse, whether it is the best so far, the new least misfit, and the new trust.

    After an alarm the least misfit is forgotten, so that the next alarm needs a new rise.
    """
    worse = has_metal & (ratio > 1)
    new_least = torch.where(worse, torch.inf, least.minimum(misfit))
    return worse, misfit < least, new_least, torch.where(worse, _TRUST_KEPT * trust, trust)
