"""Priors for the proximal gradient method. Each maps f to about the u that minimises ``|u - f|² / 2 + β φ(u)``."""

from typing import Protocol

import torch
from torch import Tensor, nn

from torchmar.kernels.recompute import recomputed
from torchmar.solvers.checkpoints import State
from torchmar.solvers.penalties import TotalVariation, check_one_for_each, value_and_gradient
from torchmar.solvers.shrinkage import shrink

_GRADIENTS = 8  # of a penalty, for each proximal step


class Prior(Protocol):
    state: State  # what one call leaves for the next; a checkpoint restores only its "dual"

    def __call__(self, values: Tensor, strength: Tensor | float, /) -> Tensor:
        """``strength`` is β, which broadcasts to the values. The priors here take images ``(N, ...)``."""


class TVPrior:
    """φ is total variation, and u is at least ``lowest``. ``aspect`` is :class:`TotalVariation`'s."""

    def __init__(self, aspect: float | None = None, lowest: float = 0.0) -> None:
        self._aspect = aspect
        self._lowest = lowest
        self.state: State = {}

    def __call__(self, images: Tensor, strength: Tensor | float) -> Tensor:
        assert isinstance(strength, Tensor)
        smooth, self.state["dual"] = shrink(images, strength, self.state.get("dual"), self._aspect)
        return smooth.clamp_min(self._lowest)


class PenaltyPrior:
    """φ is any differentiable module, and u is at least 0.

    The minimum has ``u = f - β ∇φ(u)``. Here ∇φ(u) is the mean of the gradients at the estimates so far (dual
    averaging), which needs no step size, and settles even where φ has corners.
    """

    def __init__(self, penalty: nn.Module) -> None:
        self._penalty = penalty
        self.state: State = {}

    def __call__(self, images: Tensor, strength: Tensor | float) -> Tensor:
        trained = any(each.requires_grad for each in (images, *self._penalty.parameters(), *self._penalty.buffers()))
        if trained and torch.is_grad_enabled():
            return recomputed(self._penalty, self._minimum, images, strength, True)
        return self._minimum(images, strength, False)

    def _minimum(self, images: Tensor, strength: Tensor | float, training: bool) -> Tensor:
        estimate = images
        for count in range(1, _GRADIENTS + 1):
            value, gradient = value_and_gradient(self._penalty, estimate, None, training)
            check_one_for_each(value, images, images.shape[:1])
            estimate = estimate.lerp(images - strength * gradient(), 1 / count)
        return estimate.clamp_min(0)


def prior_for(penalty: nn.Module) -> Prior:
    """Our own TV has a faster and closer proximal step, that of shrinkage.py. It ignores ``epsilon``."""
    return TVPrior(penalty.aspect) if type(penalty) is TotalVariation else PenaltyPrior(penalty)
