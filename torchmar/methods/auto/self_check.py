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
from torchmar.methods.auto.data_term import DataTerm, Residual
from torchmar.solvers.checkpoints import State
from torchmar.support.tensors import divide, per_item

_RAYS = 40_000  # about so many are judged, which bounds the time


class SelfCheck:
    """For the scans of a batch, each by itself. It lowers ``term.trust``.

    Attributes:
        alarm: ``(N,)``, the scans that the last check found to have got worse.
        best_image: the image that has fitted best since the last alarm.
    """

    def __init__(self, term: DataTerm, image: Tensor) -> None:
        self._term = term
        self._least_misfit = torch.full_like(term.trust.flatten(), torch.inf)
        self.alarm = torch.zeros_like(term.with_metal.mask)
        self.best_image = image

    def judge(self, image: Tensor, ahead: Tensor, residual: Residual, views: slice) -> None:
        """``residual`` is that of ``ahead``, the image with its momentum, on ``views``."""
        term = self._term
        misfit, count = self._misfit(image, ahead, residual, views)
        limit = term.tuning.alarm_ratio + 3 / count**0.5  # with three standard deviations of the ratio of two misfits
        self.best_image = torch.where(per_item(misfit < self._least_misfit, image), image, self.best_image)
        self.alarm = term.with_metal.mask & (misfit > limit * self._least_misfit)
        term.trust = torch.where(self.alarm[:, None, None], term.tuning.trust_kept * term.trust, term.trust)
        # After an alarm the least misfit is forgotten, so that the next alarm needs a new rise.
        self._least_misfit = torch.where(self.alarm, torch.inf, self._least_misfit.minimum(misfit))

    def state(self) -> State:
        return {"best": self.best_image, "least": self._least_misfit, "trust": self._term.trust}

    def restore(self, state: State) -> None:
        if "best" in state:  # a checkpoint may be older than the check
            self.best_image = state["best"]
            self._least_misfit = state["least"]
            self._term.trust = state["trust"]

    @torch.no_grad()
    def _misfit(self, image: Tensor, ahead: Tensor, residual: Residual, views: slice) -> tuple[Tensor, int]:
        """The clean rays' mean absolute residual after pooling, and how many went into it.

        The momentum in ``ahead`` magnifies noise, so its projection is taken back out of the residual.
        """
        term = self._term
        stride = max(residual.values[0].numel() // _RAYS, 1)
        some = slice(views.start, None, views.step * stride)
        values = residual.values[:, ::stride] + term.projector(ahead - image, views=some)
        weights = residual.weights[:, ::stride].clamp_max(1) * term.clean[:, some].reshape(values.shape)
        sums = pooled(torch.stack([values * weights, weights]), term.tuning.pooled_bins, dims=(-1,)).flatten(2)
        return divide(*sums.abs().sum(-1)), sums.shape[-1]
