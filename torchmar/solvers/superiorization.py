"""Superiorization: bounded steps down a penalty, between the sweeps of a solver (the paper's Algorithm 4)."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from torchmar.support.errors import InputError
from torchmar.support.tensors import check_number, divide, hold, is_plain_cpu

_TRIALS_BETWEEN_SYNCS = 8  # at least; a GPU would otherwise wait for the host after every trial
_SKIPPED = -1


class Perturbed(NamedTuple):
    """An image after one round of perturbations. The other fields have one number for each item of the batch."""

    image: Tensor
    exponent: Tensor  # ℓ, the last one tried
    rejected: Tensor


class Superiorization(nn.Module):
    """Perturbs an image along the penalty's normalised negative gradient, which autograd supplies.

    Trial ℓ has length ``step * decay**ℓ`` in 1/cm, as an L2 norm over the image, so its effect on a pixel depends on
    the image's size. ℓ is never reset. A trial is accepted if the penalty is no more than before the first of the
    round; it may leave pixels negative. Each item of a batch has its own ℓ. For autograd, the decisions are constants.

    Args:
        penalty: maps images ``(..., H, W)`` to ``(...)``. It gets the prior as well, if the solver is given one.
        perturbations: N, the steps in a round.
        decay: γ.
        step: the first step's length. Like ``decay``, it may be a tensor or an ``nn.Parameter``.
        line_search: ``False`` accepts every trial: a fixed schedule, with no branches.
        max_trials: ends a round early.
    """

    step: Tensor
    decay: Tensor

    def __init__(
        self,
        penalty: Callable[..., Tensor],
        *,
        perturbations: int = 10,
        decay: float | Tensor = 0.995,
        step: float | Tensor = 1.0,
        line_search: bool = True,
        max_trials: int = 10_000,
    ) -> None:
        super().__init__()
        check_number("perturbations", perturbations, 0, math.inf)
        check_number("max_trials", max_trials, 1, math.inf)
        check_number("decay", decay, 0, 1, open_ends=True)
        check_number("step", step, 0, math.inf, open_ends=True)
        hold(self, "step", step)
        hold(self, "decay", decay)
        self.penalty, self.perturbations = penalty, perturbations
        self.line_search, self.max_trials = line_search, max_trials

    def forward(self, image: Tensor, exponent: Tensor, prior: Tensor | None = None) -> Perturbed:
        """One round. ``exponent`` is each item's last ℓ, which starts at -1."""
        bound = self.measure(image, prior)
        if bound.shape != image.shape[:-2]:
            raise InputError(
                f"the penalty gave shape {tuple(bound.shape)} for images {tuple(image.shape)}; "
                "it should give one number an image, as .sum((-2, -1)) does"
            )
        training = torch.is_grad_enabled() and any(each.requires_grad for each in (image, bound, self.step, self.decay))
        if self.line_search:
            with torch.no_grad():
                result, schedule = self._search(image, exponent, prior, bound)
            if not training:
                return result
        else:
            schedule = [exponent + 1 + index for index in range(self.perturbations)]
            result = Perturbed(image, exponent + self.perturbations, torch.zeros_like(exponent))
        for accepted in schedule:
            if training:
                image = checkpoint(self._advance, image, accepted, prior, True, use_reentrant=False)
            else:
                image = self._advance(image, accepted, prior, False)
        return Perturbed(image, result.exponent, result.rejected)

    def measure(self, image: Tensor, prior: Tensor | None) -> Tensor:
        return self.penalty(image) if prior is None else self.penalty(image, prior)

    def length(self, exponent: Tensor, like: Tensor) -> Tensor:
        """β for each ℓ."""
        return self.step.to(like).reshape(()) * self.decay.to(like).reshape(()) ** exponent

    def _advance(self, image: Tensor, exponent: Tensor, prior: Tensor | None, training: bool) -> Tensor:
        if torch.compiler.is_compiling():
            gradient = torch.func.grad(lambda moved: self.measure(moved, prior).sum())(image)
        else:
            gradient = self._probe(image, prior, training)[1]()
        return _move(image, self.length(exponent, image) * (exponent != _SKIPPED), gradient, _norm(gradient))

    def _probe(self, image: Tensor, prior: Tensor | None, training: bool) -> tuple[Tensor, Callable[[], Tensor]]:
        """The penalty, and a function that gives its gradient."""
        with torch.inference_mode(False), torch.enable_grad():
            if not (training and image.requires_grad):
                image = _ordinary(image).detach().requires_grad_()
            value = self.measure(image, None if prior is None else _ordinary(prior))
        if not value.requires_grad:
            raise InputError("the penalty has no gradient; write it with torch operations on the image")
        return value, functools.partial(_gradient, value, image, training)

    def _search(
        self, image: Tensor, exponent: Tensor, prior: Tensor | None, bound: Tensor
    ) -> tuple[Perturbed, list[Tensor]]:
        """The round's result, and the ℓ of each accepted step. Items that are done sit the remaining trials out."""
        first, taken, trials, at_hand = exponent, torch.zeros_like(exponent), 0, is_plain_cpu(image)
        slots = torch.arange(self.perturbations, device=image.device)
        schedule = exponent.new_full((*exponent.shape, self.perturbations), _SKIPPED)
        gradient = self._probe(image, prior, False)[1]()
        norm = _norm(gradient)
        while image.numel() and trials < self.max_trials and (needed := self.perturbations - int(taken.min())):
            for _ in range(min(needed if at_hand else max(needed, _TRIALS_BETWEEN_SYNCS), self.max_trials - trials)):
                active = taken < self.perturbations
                trials, exponent = trials + 1, exponent + active
                trial = _move(image, self.length(exponent, image), gradient, norm)
                value, slope = self._probe(trial, prior, False)
                accepted = active & (value <= bound)
                if at_hand and not accepted.any():
                    continue
                schedule = torch.where(accepted[..., None] & (slots == taken[..., None]), exponent[..., None], schedule)
                taken = taken + accepted
                if at_hand and accepted.all():
                    image, gradient = trial, slope()
                else:
                    where = accepted[..., None, None]
                    image, gradient = torch.where(where, trial, image), torch.where(where, slope(), gradient)
                norm = _norm(gradient)
        return Perturbed(image, exponent, exponent - first - taken), list(schedule.unbind(-1))

    def extra_repr(self) -> str:
        return f"perturbations={self.perturbations}, line_search={self.line_search}"


def _ordinary(tensor: Tensor) -> Tensor:
    """Autograd refuses tensors that were made in inference mode, but takes their copies."""
    return tensor.clone() if tensor.is_inference() else tensor


def _gradient(value: Tensor, image: Tensor, training: bool) -> Tensor:
    return torch.autograd.grad(value, image, torch.ones_like(value), create_graph=training)[0]


def _norm(gradient: Tensor) -> Tensor:
    """The L2 norm of each image, summed by rows so that the order does not depend on the batch."""
    return torch.linalg.vector_norm(torch.linalg.vector_norm(gradient, dim=-1), dim=-1)


def _move(image: Tensor, length: Tensor, gradient: Tensor, norm: Tensor) -> Tensor:
    """A step of the given length against the gradient. A zero gradient gives no step."""
    return torch.addcmul(image, divide(-length, norm, 1e-15)[..., None, None], gradient)
