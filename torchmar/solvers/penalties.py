"""The paper's penalties. A penalty maps images ``(..., H, W)`` to one number each, ``(...)``."""

import math

from torch import Tensor, nn
from torch.nn.functional import pad

from torchmar.solvers.fused_tv import FusedTV
from torchmar.support.tensors import check_number, hold, is_plain_cpu, widen

EPSILON = 1e-6


class TotalVariation(nn.Module):
    """φ_TV: the sum over pixels of ``sqrt(down² + right² + epsilon²)``, with no difference past the image's edge."""

    def __init__(self, *, epsilon: float = EPSILON) -> None:
        super().__init__()
        check_number("epsilon", epsilon, 1e-12, math.inf)
        self.epsilon = epsilon

    def forward(self, image: Tensor) -> Tensor:
        image = widen(image)
        return FusedTV.apply(image, self.epsilon, self._formula) if is_plain_cpu(image) else self._formula(image)

    def _formula(self, image: Tensor) -> Tensor:
        down, right = pad(image.diff(dim=-2), (0, 0, 0, 1)), pad(image.diff(dim=-1), (0, 1))
        return (down**2 + right**2 + self.epsilon**2).sqrt().sum(-1).sum(-1)

    def extra_repr(self) -> str:
        return f"epsilon={self.epsilon:g}"


class PriorImagePenalty(nn.Module):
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

    def forward(self, image: Tensor, prior: Tensor) -> Tensor:
        own, relative = self.terms(image, prior).values()
        alpha = self.alpha.to(own).reshape(())
        return alpha * own + (1 - alpha) * relative

    def terms(self, image: Tensor, prior: Tensor) -> dict[str, Tensor]:
        """The two parts, before they are weighted. A solver reports them."""
        return {"image": self.base(image), "difference": self.base(image - prior)}
