"""Superiorization in which a denoiser supplies the perturbation (plug and play)."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchmar.solvers.penalties import PriorImagePenalty
from torchmar.solvers.priors import ImagePrior
from torchmar.solvers.superiorization import Perturbed, Superiorization
from torchmar.support.tensors import divide, per_item


class DenoisingSteps(Superiorization):
    """A round moves the image x toward ``f(x, σ)``, for the denoiser f, by at most the length of its N steps together.

    So the lengths still have a finite sum, and the solver converges whatever the denoiser does. σ is how far N steps in
    random directions would move a pixel. With a prior image, φ_PI's second term takes its step after the denoiser.

    Args:
        penalty: the one that is reported.
        own_penalty: whether the user gave the penalty, which then takes a proximal step before the denoiser.
        aspect: TV's, for volumes.
    """

    def __init__(
        self, penalty: nn.Module, denoiser: nn.Module, *, own_penalty: bool, aspect: float | None, **options: Any
    ) -> None:
        super().__init__(penalty, **options)
        self.denoiser = denoiser
        self.own_penalty = own_penalty
        self.aspect = aspect

    def forward(self, image: Tensor, exponent: Tensor, prior: Tensor | None = None, *, rounds: int = 1) -> Perturbed:
        shape = image.shape[-2 if self.aspect is None else -3 :]
        images = image.reshape(-1, *shape)
        count = self.perturbations
        lengths = [self.length(exponent.flatten() + 1 + index, images) for index in range(count)]
        most = per_item(torch.stack(lengths).sum(0), images)

        penalty = self.penalty
        base, alpha = (penalty.base, penalty.alpha) if isinstance(penalty, PriorImagePenalty) else (penalty, 1.0)
        priors = None if prior is None else prior.expand_as(image).reshape(images.shape)
        own = base if self.own_penalty and isinstance(base, nn.Module) else None
        steer = ImagePrior(own, self.denoiser, priors, alpha, aspect=self.aspect, lowest=-math.inf)
        change = steer(images, most / math.sqrt(count * shape.numel())) - images
        norm = per_item(torch.linalg.vector_norm(change.flatten(1), dim=1), images)
        moved = images + change * divide(most, norm.maximum(most))
        return Perturbed(moved.reshape(image.shape), exponent + count, torch.zeros_like(exponent))
