"""The loop of ``auto``. It seeks the tissue x ≥ 0, the implants m and the scanner's parameters θ that minimise

    Σ_i (y_i - f_i(x, m, θ))² / (σ_i² + τ_i²)  +  β TV(x)  -  2 log p(m, θ)

Here y_i is a ray's water-corrected reading, f the forward model (model.py), σ² the variance of the noise, τ² that of
the model's error (weights.py), and p the prior (fit.py). It alternates between (m, θ) and x. Step k takes one block of
views, and for x it is an accelerated proximal gradient step, with FBP as the preconditioner:

    m, θ ← a Gauss-Newton step                          in the first steps of the second stage
    x'   = max(prox_{rate · β_k TV}(z + update), 0)     the update is FilteredStep's, from the residual y - f(z, m, θ)
    z    = x' + momentum · (x' - x)

The first stage leaves out the rays through metal, and the second takes all. β_k falls geometrically to a value that
follows from the noise. The weights are estimated anew in each step and the preconditioner mixes rays, so the objective
need not fall in every step. If the rays that miss the metal come to fit worse, self_check.py steps in.
"""

import torch
from torch import Tensor

from torchmar.methods.auto.data_term import UNIT_WEIGHT_STD, DataTerm
from torchmar.methods.auto.self_check import SelfCheck
from torchmar.methods.auto.summary import report
from torchmar.methods.settings import Settings
from torchmar.solvers import Callback, checkpoints
from torchmar.solvers.filtered import FilteredStep, extrapolate
from torchmar.solvers.shrinkage import shrink
from torchmar.support.tensors import per_item

_FIRST_STAGE = 6  # steps: they give the tissue on which the model is first fitted
_WITHOUT_METAL = 10  # steps for a scan that needs only denoising
_FITTED = 16  # steps of the second stage that update m and θ; in the others x settles
_CHECKED = 3  # the steps from one self-check to the next
_FIRST_FITS = 8  # Gauss-Newton steps in the first of those, as the fit starts from the prior's mean
_SOLID = 3  # steps in which the implants are held solid (patches.py)
_FIRST_STRENGTH_HU = 100.0  # β_0 where there is metal, about the size of NMAR's streaks
_LAST_STRENGTH = 0.45  # the last β, over the image noise that rays of weight 1 would leave
_MOST_STRENGTH = 0.6  # and its limit, over the image noise of the scan's own rays, so that quiet scans stay sharp


def iterate(
    data: DataTerm, update: FilteredStep, start: Tensor, settings: Settings, callback: Callback | None
) -> Tensor:
    """The tissue ``(N, ...)`` in 1/cm. Under the metal TV continues it smoothly."""
    plain_steps = min(_WITHOUT_METAL, settings.iterations)
    first_stage = min(_FIRST_STAGE, settings.iterations) if data.with_metal.any else plain_steps
    steps = first_stage + settings.iterations * data.with_metal.any
    strengths = per_item(_strengths(data, steps, settings.denoising), start[None])
    aspect, slot = data.projector.grid.aspect, checkpoints.slot()

    check = SelfCheck(data, start)
    if state := slot.load(start):
        image, ahead, dual, done = state["image"], state["ahead"], state["dual"], int(state["done"])
        data.restore(state)
        check.restore(state)
    else:
        image = ahead = shrink(start, strengths[0], None, aspect)[0].clamp_min(0)
        dual, done = None, 0
    del state

    for step in range(done, steps):
        views, in_second_stage = update.block(step), step - first_stage
        if in_second_stage == 0:
            data.begin_fit(image)
        rays = data.project(ahead, views, bone_from=image)
        if 0 <= in_second_stage < _FITTED:
            data.improve_fit(rays, steps=1 if in_second_stage else _FIRST_FITS, solid=in_second_stage < _SOLID)
        residual = data.residual(rays)
        del rays

        new = ahead + update(residual.values, residual.weights, views, residual.drift)
        if residual.drift is not None:  # no ray sees the tissue under an implant, so nothing would undo the anchor
            new = data.under_implants(new, ahead)
        new, dual = shrink(new, update.rate * strengths[step + 1], dual, aspect)
        new = new.clamp_min(0)
        if step >= plain_steps and not data.with_metal.all:  # a scan without metal ends as it would alone
            new = torch.where(per_item(data.with_metal.mask, new), new, image)
        if in_second_stage >= 0 and in_second_stage % _CHECKED == 0 and settings.metal_rays == "auto":
            alarm = check.alarm(image, ahead, residual, views)
            image, new = check.best_where(alarm, image), check.best_where(alarm, new)
        image, ahead = new, extrapolate(image, new, step)

        slot.save(step + 1, steps, image=image, ahead=ahead, dual=dual, **data.state(), **check.state())
        if callback is not None:
            callback(report(step, first_stage, steps, image, residual, strengths[step + 1], aspect))
        del residual
    return image


def _strengths(data: DataTerm, steps: int, denoising: float) -> Tensor:
    """``(1 + steps, N, 1, 1)``: β in 1/cm for the start image, and for each step."""
    last = data.image_noise * (_LAST_STRENGTH * UNIT_WEIGHT_STD / data.ray_noise).clamp_max(_MOST_STRENGTH) * denoising
    first = torch.where(per_item(data.with_metal.mask, last), last.clamp_min(_FIRST_STRENGTH_HU * data.one_hu), last)
    numbers = torch.arange(-1, steps, device=last.device).clamp_min(0).reshape(-1, 1, 1, 1)
    return first * (last / first) ** (numbers / max(steps - 1, 1))
