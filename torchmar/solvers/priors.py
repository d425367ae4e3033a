"""The prior of the proximal gradient method for images: a penalty, a denoiser, and a prior image to stay near."""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor, nn

from torchmar.kernels.recompute import recomputed
from torchmar.solvers.checkpoints import State
from torchmar.solvers.penalties import TotalVariation, check_one_for_each, value_and_gradient
from torchmar.solvers.shrinkage import shrink
from torchmar.support.errors import InputError
from torchmar.support.tensors import is_readable

Denoiser = Callable[..., Tensor]  # from images and the size of their error, both in 1/cm, to images
_GRADIENTS = 8  # of a penalty, for each proximal step
_LEAST_SHARE = 1e-6  # of β, for each term of φ_PI, since TV's step divides by it


class Prior(Protocol):
    state: State  # what one call leaves for the next; a checkpoint restores only its "dual"

    def __call__(self, values: Tensor, strength: Tensor | float, /) -> Tensor:
        """``strength`` is β, which broadcasts to the values."""


class ImagePrior:
    """Maps images f ``(N, ...)`` to about the u that minimises ``|u - f|² / 2 + β φ(u)``, and then applies a denoiser.

    With a prior image p, φ becomes the paper's ``φ_PI = α φ(u) + (1 - α) φ(u - p)``, whose terms take their steps in
    turn. The denoiser belongs to the first, as it knows images and not their differences.

    Args:
        penalty: φ. By default it is TV, but a denoiser without a penalty takes the place of TV's step.
        aspect: that TV's, for volumes.
        told: the denoiser's arguments after the images. By default its strength alone, which is the first term's β.
        lowest: a bound on u.
    """

    def __init__(
        self,
        penalty: nn.Module | None = None,
        denoiser: nn.Module | None = None,
        prior: Tensor | None = None,
        alpha: Tensor | float = 1.0,
        *,
        aspect: float | None = None,
        told: tuple[Tensor, ...] = (),
        lowest: float = 0.0,
    ) -> None:
        self.penalty = TotalVariation(aspect=aspect) if penalty is None else penalty
        self.state: State = {}
        self._penalises = denoiser is None or penalty is not None
        self._denoiser = denoiser
        self._prior = prior
        self._alpha = alpha
        self._told = told
        self._lowest = lowest

    def __call__(self, images: Tensor, strength: Tensor | float) -> Tensor:
        own = strength = torch.as_tensor(strength, dtype=images.dtype, device=images.device)
        if self._prior is not None:
            own = strength * torch.as_tensor(self._alpha).to(images).reshape(()).clamp(_LEAST_SHARE, 1 - _LEAST_SHARE)
        if self._penalises:
            images = self._penalised(images, own, "dual")
        if self._denoiser is not None:
            images = _denoised(self._denoiser, images, *self._told or (own,))
        if self._prior is not None:
            images = self._prior + self._penalised(images - self._prior, strength - own, "dual of the difference")
        lowest = self._lowest
        # For the backward pass, where keeps a mask, and clamp_min a whole image.
        return torch.where(images < lowest, lowest, images) if images.requires_grad else images.clamp_min(lowest)

    def _penalised(self, images: Tensor, strength: Tensor, dual: str) -> Tensor:
        penalty = self.penalty
        if type(penalty) is TotalVariation:  # it has a faster and closer step, which ignores epsilon
            smooth, self.state[dual] = shrink(images, strength, self.state.get(dual), penalty.aspect)
            return smooth
        inputs = images, strength, *penalty.parameters(), *penalty.buffers()
        if torch.is_grad_enabled() and any(each.requires_grad for each in inputs):
            return recomputed(penalty, self._minimum, images, strength, True)
        return self._minimum(images, strength, False)

    def _minimum(self, images: Tensor, strength: Tensor, training: bool) -> Tensor:
        """The minimum has ``u = f - β ∇φ(u)``.

        Here ∇φ(u) is the mean of the gradients at the estimates so far (dual averaging), which needs no step size, and
        settles even where φ has corners.
        """
        estimate = images
        for count in range(1, _GRADIENTS + 1):
            value, gradient = value_and_gradient(self.penalty, estimate, None, training)
            check_one_for_each(value, images, images.shape[:1])
            estimate = estimate.lerp(images - strength * gradient(), 1 / count)
        return estimate


class _Function(nn.Module):
    def __init__(self, function: Denoiser) -> None:
        super().__init__()
        self.function = function

    def forward(self, *arguments: Tensor) -> Tensor:
        return self.function(*arguments)


def as_module(denoiser: Denoiser) -> nn.Module:
    if isinstance(denoiser, type) or not callable(denoiser):
        raise InputError(f"denoiser = {denoiser!r} cannot be called; give a function or a module f(image, strength)")
    return denoiser if isinstance(denoiser, nn.Module) else _Function(denoiser)


def _denoised(denoiser: nn.Module, images: Tensor, *told: Tensor) -> Tensor:
    """Under autograd only its input is kept, and it runs again in the backward pass."""
    result = recomputed(denoiser, denoiser, images, *told) if torch.is_grad_enabled() else denoiser(images, *told)
    if not isinstance(result, Tensor) or result.shape != images.shape:
        given = f"shape {tuple(result.shape)}" if isinstance(result, Tensor) else f"a {type(result).__name__}"
        raise InputError(
            f"the denoiser gave {given} for images {tuple(images.shape)}; it should give a tensor of the same shape"
        )
    if is_readable(result) and not result.detach().isfinite().all():
        raise InputError("the denoiser gave NaN or inf; it gets images in 1/cm, where water is about 0.2")
    return result.to(images.dtype)
