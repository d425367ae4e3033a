"""The loop of ``auto``. It seeks the tissue x ≥ 0, the implants m and the scanner's parameters θ that minimise

    Σ_i (y_i - f_i(x, m, θ))² / (σ_i² + τ_i²)  +  β φ(x)  -  2 log p(m, θ)

Here y_i is a ray's water-corrected reading, f the forward model (model.py), σ² the variance of the noise, τ² that of
the model's error (variance.py), φ TV or the user's penalty, and p the prior (scanner.py). It alternates between
(m, θ) and x. Each step takes one block of views. For x it is a proximal gradient step, preconditioned by FBP.

The first stage leaves out the rays through metal, and the second takes all. β falls geometrically to a value that
follows from the noise. The weights are estimated anew in each step and the preconditioner mixes rays, so the objective
need not fall in every step.
"""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from torchmar.kernels.recompute import affine
from torchmar.methods.auto.data_term import DataTerm
from torchmar.methods.auto.self_check import SelfCheck
from torchmar.methods.auto.summary import Progress
from torchmar.methods.settings import Settings
from torchmar.solvers import Callback, checkpoints
from torchmar.solvers.preconditioner import FilteredStep
from torchmar.solvers.priors import ImagePrior
from torchmar.solvers.proximal import ProximalGradient, falling
from torchmar.support.tensors import per_item


def iterate(
    term: DataTerm,
    update: FilteredStep,
    steering: Callable[[], ImagePrior],
    start: Tensor,
    denoising: Tensor | float,
    settings: Settings,
    callback: Callback | None,
) -> Tensor:
    """The tissue ``(N, ...)`` in 1/cm. Under the metal the penalty continues it smoothly."""
    tuning = term.tuning
    denoising_steps = min(tuning.denoising_steps, settings.iterations)
    steps = first_stage = denoising_steps
    if term.with_metal.any:
        first_stage = min(tuning.first_stage_steps, settings.iterations)
        steps = first_stage + settings.iterations
    checked = range(first_stage, steps, tuning.check_every_steps) if settings.metal_rays == "auto" else ()
    first_strength, last_strength = (per_item(each, start) for each in strengths_of(term, denoising))
    strengths = falling(first_strength, last_strength, steps)
    check = SelfCheck(term, start)
    prior = steering()
    progress = Progress(callback, prior.penalty, first_stage, steps)

    def data_step(step: int, ahead: Tensor, image: Tensor) -> Tensor:
        views = update.block(step)
        if step == first_stage:
            term.begin_fit(image)
        rays = term.project(ahead, views, bone_from=image)
        if 0 <= step - first_stage < tuning.fitted_steps:
            count = tuning.first_fit_steps if step == first_stage else 1
            term.improve_fit(rays, steps=count, solid=step - first_stage < tuning.solid_steps)
        residual = term.residual(rays, with_drift=update.anchored)
        del rays  # a cone's are large
        progress.measure(residual)
        if step in checked:
            check.judge(image, ahead, residual, views)
        detail = residual.detail if step > first_stage + tuning.solid_steps else None  # once the shapes have settled
        weighted = functools.partial(update, weights=residual.weights, views=views, drift=residual.drift, detail=detail)
        moved = ahead + affine(weighted, residual.values)
        # No ray sees the tissue under an implant, so nothing there would undo what the anchor does.
        return term.under_implants(moved, ahead) if update.anchored else moved

    start = steering()(start, first_strength)  # a prior of its own, whose state the loop must not inherit
    solver = ProximalGradient(data_step, prior, start, update.rate * strengths)
    slot = checkpoints.slot()
    slot.restore(start, solver, term, check)
    finished = solver.iterate
    for step in solver:
        if step in checked:
            solver.restart_where(check.alarm, check.best_image)
        if step < denoising_steps:
            finished = solver.iterate
        elif not term.with_metal.all:  # a scan without metal ends as it would alone
            solver.restart_where(~term.with_metal.mask, finished)
        slot.save(step + 1, steps, **solver.state(), **term.state(), **check.state())
        progress.report(step, solver.iterate, strengths[step])
    return solver.iterate


def strengths_of(term: DataTerm, denoising: Tensor | float) -> tuple[Tensor, Tensor]:
    """The first and the last β of each scan, in 1/cm."""
    tuning = term.tuning
    share = (tuning.last_strength * tuning.unit_weight_std / term.ray_noise).clamp_max(tuning.most_strength)
    last = term.image_noise * share * (denoising.to(share).reshape(()) if isinstance(denoising, Tensor) else denoising)
    first = last.clamp_min(tuning.first_strength_hu * term.one_hu)
    return torch.where(per_item(term.with_metal.mask, last), first, last), last
