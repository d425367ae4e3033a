"""The paper's penalties. A penalty maps images ``(..., H, W)``, or volumes, to one number each, ``(...)``."""

import contextlib
import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.autograd.graph import saved_tensors_hooks

from torchmar.kernels.filters import differences, divergence
from torchmar.solvers.fused_tv import FusedTV, lengths, summed
from torchmar.support.errors import InputError
from torchmar.support.tensors import Holder, check_number, hold, is_eager, is_plain_cpu, is_transformed, per_item, widen

EPSILON = 1e-6  # in 1/cm, or 0.005 HU: it only keeps the root differentiable


class TotalVariation(nn.Module):
    """φ_TV: the sum over pixels of ``sqrt(down² + right² + epsilon²)``, with no difference past the image's edge.

    Args:
        aspect: for volumes ``(..., slices, H, W)``, their ``pixel_mm / slice_mm``. The root then also holds the
            square of that times the difference to the next slice.
    """

    aspect: float | None = None

    def __init__(self, *, epsilon: float = EPSILON, aspect: float | None = None) -> None:
        super().__init__()
        check_number("epsilon", epsilon, 1e-12, math.inf)
        check_number("aspect", aspect or 0, 0, math.inf)
        self.epsilon, self.aspect = epsilon, aspect

    def forward(self, image: Tensor) -> Tensor:
        image = widen(image)
        direct = is_plain_cpu(image) if image.is_cpu else is_eager()
        return FusedTV.apply(image, self.epsilon, self.aspect, self._formula) if direct else self._formula(image)

    def _formula(self, image: Tensor) -> Tensor:
        return summed(lengths(differences(image, self.aspect), self.epsilon), self.aspect)

    def extra_repr(self) -> str:
        return f"epsilon={self.epsilon:g}" + ("" if self.aspect is None else f", aspect={self.aspect:g}")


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


def tv_of(penalty: Callable[..., Tensor]) -> TotalVariation | None:
    """The TV that one of our two penalties is made of, or ``None`` for any other penalty."""
    base = penalty.base if type(penalty) is PriorImagePenalty else penalty
    return base if type(base) is TotalVariation else None


def damped_gradient(
    penalty: TotalVariation, floor: Tensor, image: Tensor, prior: Tensor | None = None, alpha: Tensor | None = None
) -> Tensor:
    """The gradient of φ_TV, or of φ_PI. Its own derivative is as if no term curved by more than 1 / ``floor``.

    Where an image is flat, the true curvature reaches 1 / epsilon. ``floor`` has one number for each image.
    """
    if prior is not None and alpha is not None:
        return _mix(alpha, damped_gradient(penalty, floor, image), damped_gradient(penalty, floor, image - prior))
    steps = differences(image, penalty.aspect)
    share = (lengths([each.detach() for each in steps], penalty.epsilon) / per_item(floor, image)).clamp_max(1)
    steps = tuple(torch.lerp(each.detach(), each, share) for each in steps)  # the same values
    terms = lengths(steps, penalty.epsilon)
    return -divergence(*(each / terms for each in steps), aspect=penalty.aspect)


def evaluate(penalty: Callable[..., Tensor], image: Tensor, prior: Tensor | None) -> Tensor:
    return penalty(image) if prior is None else penalty(image, prior)


def value_and_gradient(
    penalty: Callable[..., Tensor], image: Tensor, prior: Tensor | None, training: bool
) -> tuple[Tensor, Callable[[], Tensor]]:
    """The penalty, and a function that gives its gradient. With ``training``, autograd follows that gradient too."""
    if torch.compiler.is_compiling() or is_transformed():
        value, pull_back, *_ = torch.func.vjp(lambda moved: evaluate(penalty, moved, prior), image)
        return value, lambda: pull_back(torch.ones_like(value))[0]
    # A caller's checkpoint would run the caller again for each gradient, so a graph that is ours alone evades it.
    private = contextlib.nullcontext() if training else saved_tensors_hooks(Tensor.detach, Tensor.detach)
    with torch.inference_mode(False), torch.enable_grad(), private:
        # A view of its own keeps the derivative partial when the prior is the image, or is made from it.
        image = image.view_as(image) if training and image.requires_grad else _ordinary(image).detach().requires_grad_()
        value = evaluate(penalty, image, None if prior is None else _ordinary(prior))
    if not value.requires_grad:
        raise InputError("the penalty has no gradient; write it with torch operations on the image")
    return value, functools.partial(_gradient, value, image, training)


def _ordinary(tensor: Tensor) -> Tensor:
    """Autograd refuses tensors that were made in inference mode, but takes their copies."""
    return tensor.clone() if tensor.is_inference() else tensor


def _gradient(value: Tensor, image: Tensor, training: bool) -> Tensor:
    with torch.inference_mode(False), torch.enable_grad():
        return torch.autograd.grad(value.sum(), image, create_graph=training)[0]  # grad_outputs would import SymPy


def _mix(alpha: Tensor, own: Tensor, relative: Tensor) -> Tensor:
    alpha = alpha.to(own).reshape(())
    return alpha * own + (1 - alpha) * relative


def check_one_for_each(value: Tensor, images: Tensor, volumes: torch.Size | None) -> None:
    """A penalty's ``value`` must have one number for each slice, or for each of so many ``volumes``."""
    if value.shape not in (images.shape[:-2], volumes):
        raise InputError(
            f"the penalty gave shape {tuple(value.shape)} for images {tuple(images.shape)}; "
            "it should give one number an image, as .sum((-2, -1)) does"
        )
