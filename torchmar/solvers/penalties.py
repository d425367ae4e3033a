"""The paper's penalties. A penalty maps images ``(..., H, W)`` to one number each, ``(...)``."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchmar.solvers.fused_tv import FusedTV, lengths
from torchmar.support.errors import InputError
from torchmar.support.filters import differences, divergence
from torchmar.support.tensors import Holder, check_number, hold, is_eager, is_plain_cpu, widen

EPSILON = 1e-6


class TotalVariation(nn.Module):
    """φ_TV: the sum over pixels of ``sqrt(down² + right² + epsilon²)``, with no difference past the image's edge."""

    def __init__(self, *, epsilon: float = EPSILON) -> None:
        super().__init__()
        check_number("epsilon", epsilon, 1e-12, math.inf)
        self.epsilon = epsilon

    def forward(self, image: Tensor) -> Tensor:
        image = widen(image)
        direct = is_plain_cpu(image) if image.is_cpu else is_eager()
        return FusedTV.apply(image, self.epsilon, self._formula) if direct else self._formula(image)

    def _formula(self, image: Tensor) -> Tensor:
        return self._lengths(*differences(image)).sum(-1).sum(-1)

    def _lengths(self, down: Tensor, right: Tensor) -> Tensor:
        return lengths(down, right, self.epsilon)

    def extra_repr(self) -> str:
        return f"epsilon={self.epsilon:g}"


class PriorImagePenalty(Holder):
    """φ_PI: ``alpha * φ(image) + (1 - alpha) * φ(image - prior)``.

    Args:
        alpha: from 0 to 1. Gradients reach a tensor given here, and an ``nn.Parameter`` is trained.
        base: φ; by default :class:`TotalVariation`.
    """

    alpha: Tensor

    def __init__(self, *, alpha: float | Tensor = 0.5, base: nn.Module | None = None) -> None:
        super().__init__()
        check_number("alpha", alpha, 0, 1)
        hold(self, "alpha", alpha)
        self.base = TotalVariation() if base is None else base

    def forward(self, image: Tensor, prior: Tensor | None = None) -> Tensor:
        if prior is None:
            raise InputError("PriorImagePenalty needs a prior; give the solver prior=...")
        return _mix(self.alpha, *self.terms(image, prior).values())

    def terms(self, image: Tensor, prior: Tensor) -> dict[str, Tensor]:
        """The two parts, before they are weighted. A solver reports them."""
        return {"image": self.base(image), "difference": self.base(image - prior)}


def sharp_tv(penalty: Callable[..., Tensor]) -> TotalVariation | None:
    """The TV that one of our two penalties is made of. Where an image is flat, its curvature reaches 1 / epsilon."""
    base = penalty.base if type(penalty) is PriorImagePenalty else penalty
    return base if type(base) is TotalVariation else None


def blunt_gradient(
    penalty: TotalVariation, floor: Tensor, image: Tensor, prior: Tensor | None = None, alpha: Tensor | None = None
) -> Tensor:
    """The gradient of φ_TV, or of φ_PI. Its own derivative is as if no term curved by more than 1 / ``floor``.

    ``floor`` has one number for each image.
    """
    if prior is not None and alpha is not None:
        return _mix(alpha, blunt_gradient(penalty, floor, image), blunt_gradient(penalty, floor, image - prior))
    down, right = differences(image)
    share = (penalty._lengths(down.detach(), right.detach()) / floor[..., None, None]).clamp_max(1)
    down, right = (torch.lerp(each.detach(), each, share) for each in (down, right))  # the same values
    terms = penalty._lengths(down, right)
    return -divergence(down / terms, right / terms)


def _mix(alpha: Tensor, own: Tensor, relative: Tensor) -> Tensor:
    alpha = alpha.to(own).reshape(())
    return alpha * own + (1 - alpha) * relative
