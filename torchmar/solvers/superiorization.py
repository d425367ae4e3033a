"""Superiorization: bounded steps down a penalty, between the sweeps of a solver (the paper's Algorithm 4).

Each trial is ``x - β_ℓ ∇φ(x) / |∇φ(x)|``, for the penalty φ. The lengths ``β_ℓ = step · γ^ℓ`` have a finite sum, which
is what lets the solver converge in spite of them.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchmar.kernels.fusion import fused
from torchmar.kernels.recompute import recomputed, with_derivative_of
from torchmar.solvers.penalties import (
    PriorImagePenalty,
    TotalVariation,
    check_one_for_each,
    damped_gradient,
    evaluate,
    tv_of,
    value_and_gradient,
)
from torchmar.support.tensors import (
    Holder,
    check_count,
    check_number,
    divide,
    full_precision,
    hold,
    is_plain_cpu,
    is_transformed,
    least,
    per_item,
)

_TRIALS_BETWEEN_SYNCS = 8  # at least; a GPU would otherwise wait for the host after every trial
_MISSES_BEFORE_LEAPS = 4
_LEAPS = (64, 16, 4)  # in trials; they change the time, and not the result
_SKIPPED = -1  # in place of ℓ, for a step that max_trials cut off
_ZERO_GRADIENT = 1e-15  # a norm below which an image is not moved
# A step of rate r has the Jacobian 1 - r·H. With each of TV's terms curving by at most 1 / floor, H is at most
# 8 / floor, so a floor of 4r keeps the Jacobian between -1 and 1.
_FLOOR_PER_RATE = 4
_MOST_EXACT_STEPS = 32  # each can magnify by about 1e7, and float64 ends at 1e308


class Perturbed(NamedTuple):
    """An image after one round of perturbations. The other fields have one number for each item of the batch."""

    image: Tensor
    exponent: Tensor  # ℓ, the last one tried
    rejected: Tensor


class Superiorization(Holder):
    """Perturbs an image along the penalty's normalised negative gradient, which autograd supplies.

    Trial ℓ has length ``step * decay**ℓ`` in 1/cm, as an L2 norm over the image, so its effect on a pixel depends on
    the image's size. ℓ is never reset. A trial is accepted if the penalty is no more than before the first of the
    round; it may leave pixels negative. Each item of a batch has its own ℓ. For autograd, the decisions are constants.

    Args:
        penalty: maps images ``(..., H, W)``, or volumes, to ``(...)``. It also gets the solver's prior, if any.
        perturbations: N, the steps in a round.
        decay: γ.
        step: the first step's length. Like ``decay``, it may be a tensor or an ``nn.Parameter``.
        line_search: ``False`` accepts every trial: a fixed schedule, with no branches.
        monotone: compare each trial with the latest accepted one, so that steps shorten once they stop helping.
        max_trials: ends a round early.
        exact_gradients: steps down TV are chaotic, so the exact derivative of many of them is huge and useless.
            ``False`` limits TV's curvature in the backward pass, so that no step magnifies a gradient. The image is
            the same. By default gradients are exact only in float64 runs of up to 32 steps, such as ``gradcheck``'s.
    """

    step: Tensor
    decay: Tensor
    step_per_slice = False  # whether a volume's steps grow as √slices, so that each slice moves as an image does
    monotone = False  # for pickles that lack it

    def __init__(
        self,
        penalty: Callable[..., Tensor],
        *,
        perturbations: int = 10,
        decay: float | Tensor = 0.995,
        step: float | Tensor = 1.0,
        line_search: bool = True,
        max_trials: int = 10_000,
        exact_gradients: bool | None = None,
        monotone: bool = False,
    ) -> None:
        super().__init__()
        check_count("perturbations", perturbations, 0, math.inf)
        check_count("max_trials", max_trials, 1, math.inf)
        check_number("decay", decay, 0, 1, open_ends=True)
        check_number("step", step, 0, math.inf, open_ends=True)
        hold(self, "step", step)
        hold(self, "decay", decay)
        self.penalty = penalty
        self.perturbations = perturbations
        self.monotone = monotone
        self.line_search = line_search
        self.max_trials = max_trials
        self.exact_gradients = exact_gradients

    def forward(self, image: Tensor, exponent: Tensor, prior: Tensor | None = None, *, rounds: int = 1) -> Perturbed:
        """One of a run's ``rounds``. ``exponent`` is each item's last ℓ, which starts at -1."""
        with full_precision(image):  # a penalty in half precision cannot tell a small step from none
            bound = self.measure(image, prior)
            check_one_for_each(bound, image, image.shape[:-3] if exponent.ndim == image.ndim - 3 else None)
            exponent = per_item(exponent, bound).expand(bound.shape)
            tracked = is_transformed() or any(each.requires_grad for each in (image, bound, self.step, self.decay))
            training = tracked and torch.is_grad_enabled()
            if self.line_search:
                search = torch.compiler.disable(self._search) if torch.compiler.is_compiling() else self._search
                with torch.no_grad():
                    result, schedule = search(image, exponent, prior, bound)
                if not training:
                    return result
            else:
                schedule = [exponent + 1 + index for index in range(self.perturbations)]
                result = Perturbed(image, exponent + self.perturbations, torch.zeros_like(exponent))
            tv = None if self._is_exact(image, rounds) else tv_of(self.penalty)
            for accepted in schedule:
                length = self.length(accepted, image) * (accepted != _SKIPPED)
                if not training:
                    image = self._advance(image, length, prior)[0]
                elif tv is not None:
                    image = self._advance_damped(tv, image, length, prior)
                elif torch.compiler.is_compiling():  # the compiler cannot take a derivative inside a checkpoint
                    image = self._advance_tracked(image, length, prior)
                else:
                    image = recomputed(self, self._advance_tracked, image, length, prior)
            return Perturbed(image, result.exponent, result.rejected)

    def measure(self, image: Tensor, prior: Tensor | None) -> Tensor:
        return evaluate(self.penalty, image, prior)

    def length(self, exponent: Tensor, like: Tensor) -> Tensor:
        """β for each ℓ."""
        length = self.step.to(like).reshape(()) * self.decay.to(like).reshape(()) ** exponent
        slices = math.prod(like.shape[exponent.ndim : -2]) if self.step_per_slice else 1
        return length if slices == 1 else math.sqrt(slices) * length

    def _is_exact(self, image: Tensor, rounds: int) -> bool:
        if self.exact_gradients is not None:
            return self.exact_gradients
        return image.dtype == torch.float64 and rounds * self.perturbations <= _MOST_EXACT_STEPS

    def _advance(self, image: Tensor, length: Tensor, prior: Tensor | None) -> tuple[Tensor, Tensor]:
        """One step that autograd does not follow, and the norm of the gradient."""
        gradient = value_and_gradient(self.penalty, image, prior, False)[1]()
        norm = _norm(gradient, length)
        return _move(image, length, gradient, norm), norm

    def _advance_tracked(self, image: Tensor, length: Tensor, prior: Tensor | None) -> Tensor:
        gradient = value_and_gradient(self.penalty, image, prior, True)[1]()
        return _move(image, length, gradient, _norm(gradient, length))

    def _advance_damped(self, tv: TotalVariation, image: Tensor, length: Tensor, prior: Tensor | None) -> Tensor:
        """The very same step, with a derivative that does not magnify."""
        with torch.no_grad():
            moved, norm = (each.detach() for each in self._advance(image, length, prior))
            floor = _FLOOR_PER_RATE * divide(length.detach().abs(), norm, _ZERO_GRADIENT)

        def step(start: Tensor, length: Tensor, *others: Tensor) -> Tensor:
            gradient = damped_gradient(tv, floor, start, *others)
            return _move(start, length, gradient, _norm(gradient, length))

        if isinstance(self.penalty, PriorImagePenalty) and prior is not None:
            return with_derivative_of(step, moved, image, length, prior, self.penalty.alpha)
        return with_derivative_of(step, moved, image, length)

    def _search(
        self, image: Tensor, exponent: Tensor, prior: Tensor | None, bound: Tensor
    ) -> tuple[Perturbed, list[Tensor]]:
        """The round's result, and the ℓ of each accepted step. Items that are done sit the remaining trials out."""
        first = exponent
        taken = torch.zeros_like(exponent)
        trials = misses = needed_at_last_sync = 0
        on_cpu = is_plain_cpu(image)
        slots = torch.arange(self.perturbations, device=image.device)
        schedule = exponent.new_full((*exponent.shape, self.perturbations), _SKIPPED)
        gradient = value_and_gradient(self.penalty, image, prior, False)[1]()
        norm = _norm(gradient, bound)
        convex = tv_of(self.penalty) is not None

        def leap() -> tuple[int, Tensor]:
            active = taken < self.perturbations
            spare = self.max_trials - trials - self.perturbations
            count = self._leap(image, exponent, gradient, norm, prior, torch.where(active, bound, -math.inf), spare)
            return trials + count, exponent + count * active

        while image.numel() and trials < self.max_trials and (needed := self.perturbations - least(taken)):
            if convex and not on_cpu and needed == needed_at_last_sync:  # all trials since then have failed
                trials, exponent = leap()
            needed_at_last_sync = needed
            for _ in range(min(needed if on_cpu else max(needed, _TRIALS_BETWEEN_SYNCS), self.max_trials - trials)):
                active = taken < self.perturbations
                trials, exponent = trials + 1, exponent + active
                trial = _move(image, self.length(exponent, image), gradient, norm)
                value, gradient_of_trial = value_and_gradient(self.penalty, trial, prior, False)
                accepted = active & (value <= bound)
                if on_cpu and not accepted.any():
                    misses += 1
                    if convex and misses == _MISSES_BEFORE_LEAPS:
                        trials, exponent = leap()
                    continue
                misses = 0
                if self.monotone:
                    bound = torch.where(accepted, value.detach(), bound)
                schedule = _recorded(schedule, slots, accepted[..., None], taken[..., None], exponent[..., None])
                taken = taken + accepted
                if on_cpu and accepted.all():
                    image, gradient = trial, gradient_of_trial()
                else:
                    where = per_item(accepted, image)
                    image = torch.where(where, trial, image)
                    gradient = torch.where(where, gradient_of_trial(), gradient)
                norm = _norm(gradient, bound)
        return Perturbed(image, exponent, exponent - first - taken), list(schedule.unbind(-1))

    def _leap(
        self,
        image: Tensor,
        exponent: Tensor,
        gradient: Tensor,
        norm: Tensor,
        prior: Tensor | None,
        bound: Tensor,
        spare: int,
    ) -> int:
        """How many more trials are sure to fail: TV is convex, so where a step is too long, all longer ones are."""
        leap = 0
        for stride in _LEAPS:
            while leap + stride <= spare:
                trial = _move(image, self.length(exponent + leap + stride, image), gradient, norm)
                if not least((~(self.measure(trial, prior) <= bound)).int()):
                    break
                leap += stride
        return leap

    def extra_repr(self) -> str:
        return f"perturbations={self.perturbations}, line_search={self.line_search}"


def _norm(gradient: Tensor, batch: Tensor) -> Tensor:
    """The L2 norm of each item, in the shape of ``batch``. It sums by rows, so the order does not depend on that."""
    while gradient.ndim > batch.ndim:
        gradient = torch.linalg.vector_norm(gradient, dim=-1)
    return gradient


def _move(image: Tensor, length: Tensor, gradient: Tensor, norm: Tensor) -> Tensor:
    """A step of the given length against the gradient. A zero gradient gives no step."""
    return _moved(image, per_item(length, image), gradient, per_item(norm, image))


@fused
def _moved(image: Tensor, length: Tensor, gradient: Tensor, norm: Tensor) -> Tensor:
    return torch.addcmul(image, divide(-length, norm, _ZERO_GRADIENT), gradient)


@fused
def _recorded(schedule: Tensor, slots: Tensor, accepted: Tensor, taken: Tensor, exponent: Tensor) -> Tensor:
    """The schedule, with the ℓ of an accepted trial in its next slot."""
    return torch.where(accepted & slots.eq(taken), exponent, schedule)
