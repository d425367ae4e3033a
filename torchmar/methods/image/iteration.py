"""The loop of image correction.

It seeks the rays' errors e, the coefficients c of error_model.py's basis φ, and a prior image z that minimise

    |image - FBP(e) - z|² / 2  +  Σ_rays ρ(e - Σ_k c_k φ_k)  +  β TV(z)

for an edge-preserving TV and Cauchy's loss ρ. This is a proximal gradient method in e, while β falls:

    z ← prox_{β TV}(image - FBP(e))             the data step
    e ← e + (1 - LI) A (image - FBP(e) - z)     A projects, and LI interpolates across the trace

    c ← the weighted least-squares fit of e     the proximal step of ρ
    w ← 1 / (1 + <(e - c·φ)²> / bone²)          <·> is a local mean over rays
    e ← e + shrinkage · w · (c·φ - e)

So e stays with the model, except where the two differ by more than a bone could explain. Only FBP(e) is ever
subtracted, and z's smoothness stays out of the result.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchmar.kernels.filters import blur, differences, dilate, ramp
from torchmar.methods.image.error_model import solve_with_ridge
from torchmar.methods.image.scale import AIR_HU
from torchmar.methods.image.tuning import Tuning
from torchmar.methods.image.virtual_scan import SUBPIXEL_BLUR, Trace, coarser
from torchmar.solvers import Callback, Iteration
from torchmar.solvers.checkpoints import State
from torchmar.solvers.priors import ImagePrior
from torchmar.solvers.proximal import ProximalGradient, falling


class Observed(NamedTuple):
    """An image, and the share of each pixel that is clipped, or is metal or its bloom."""

    hu: Tensor
    ceiling: Tensor
    floor: Tensor
    covered: Tensor

    def coarser(self, times: int) -> "Observed":
        return Observed._make(coarser(each, times) for each in self)


class Estimate(NamedTuple):
    errors: Tensor  # e, for the trace's rays
    artifact: Tensor  # FBP(e), plus what a coarser grid has found
    prior: Tensor  # z


class Stage(NamedTuple):
    name: str
    steps: int
    first_hu: float  # β in the first step
    momentum: float
    shrinkage: float
    bone_hu_mm: float  # what bone can add to a ray
    bone_edge_hu: float  # TV spares a higher step at something bright
    streak_edge_share: float  # of the excess over steep_streak_hu, that is added to β
    adjust_prior: Callable[[Tensor], Tensor] | None = None  # maps z to the image that stands for it in the data step


class SliceOnGrid:
    """A slice on one grid. Without a ``basis`` the model is 0, and e adds to the artifact that it starts with."""

    def __init__(self, observed: Observed, trace: Trace, tuning: Tuning, basis: Tensor | None = None) -> None:
        self.trace = trace
        self.tuning = tuning
        self.basis = basis
        self.clear = ~dilate(observed.covered > 0, 1)
        self._hu = observed.hu
        self._no_upper = (observed.ceiling > 0) | (observed.covered > tuning.covered_share)
        self._no_lower = (observed.floor > tuning.covered_share) | (observed.covered > tuning.covered_share)

    def tissue(self, artifact: Tensor, prior: Tensor) -> Tensor:
        """The image less the artifact. Pixels that give only a bound follow the prior as far as that allows."""
        image = self._hu - artifact
        return prior.clamp(image.masked_fill(self._no_lower, -math.inf), image.masked_fill(self._no_upper, math.inf))


def iterate(grid: SliceOnGrid, start: Estimate, stage: Stage, callback: Callback | None) -> Estimate:
    trace = grid.trace
    _, artifact, prior = start
    from_coarser_grid = artifact if grid.basis is None else 0
    strengths = falling(prior.new_tensor(stage.first_hu), grid.tuning.last_strength_hu, stage.steps)
    tv = ImagePrior(lowest=AIR_HU)
    # A slight error in the outline shifts a streak's edge, and leaves a thin line there that would pass for bone.
    steepness = blur(torch.hypot(*differences(artifact)) * grid.clear, 1.0)
    on_streak_edges = stage.streak_edge_share * (steepness - grid.tuning.steep_streak_hu).clamp_min(0)

    def data_step(step: int, ahead: Tensor, _: Tensor) -> Tensor:
        nonlocal prior
        weights = _edge_weights(prior, strengths[step], stage.bone_edge_hu, grid.tuning) + on_streak_edges
        prior = tv(grid.tissue(artifact, prior)[None], weights[None])[0]
        target = prior if stage.adjust_prior is None else stage.adjust_prior(prior)
        return ahead + trace.excess(trace.project(grid.tissue(artifact, target) - target))

    # The solver's variable is e, and its prior is ρ. TV acts on z, within the data step.
    toward_model = _TowardModel(grid, stage.bone_hu_mm)
    shrinkages = [stage.shrinkage] * stage.steps
    solver = ProximalGradient(data_step, toward_model, start.errors, shrinkages, lambda _: stage.momentum)
    for step in solver:
        before = artifact
        artifact = from_coarser_grid + trace.image(solver.ahead if step + 1 < stage.steps else solver.iterate)
        if callback is not None:
            change = {"change_hu": (artifact - before).square().mean().sqrt()}
            callback(Iteration(step + 1, stage.steps, grid.tissue(artifact, prior), change, stage.name))
    return Estimate(solver.iterate, artifact, prior)


def _edge_weights(prior: Tensor, strength: Tensor, bone_edge_hu: float, tuning: Tuning) -> Tensor:
    """Reweighted TV: ``β / (1 + |∇ blur(z)| / (edge_height β) + bone · |∇z|² / bone_edge²)``, with bone from 0 to 1."""
    edges = torch.hypot(*differences(blur(prior, SUBPIXEL_BLUR))) / (tuning.edge_height * strength)
    bone = ramp(dilate(prior, 1), *tuning.bone_hu)
    return strength / (1 + edges + bone * (torch.hypot(*differences(prior)) / bone_edge_hu) ** 2)


class _TowardModel:
    """The proximal step of ρ, with the shrinkage for its strength."""

    def __init__(self, grid: SliceOnGrid, bone_hu_mm: float) -> None:
        self._grid = grid
        self._bone_hu_mm = bone_hu_mm
        self.state: State = {}

    def __call__(self, errors: Tensor, strength: Tensor | float) -> Tensor:
        if not strength:
            return errors
        grid = self._grid
        modelled = torch.zeros_like(errors)
        if grid.basis is not None:
            weighted = grid.basis * self.state.get("weights", 1.0)
            modelled = solve_with_ridge(weighted @ grid.basis.T, weighted @ errors) @ grid.basis
        power = grid.trace.on_rays(blur(grid.trace.sinogram((errors - modelled).square()), grid.tuning.local_rays))
        self.state["weights"] = weights = 1 / (1 + power / self._bone_hu_mm**2)
        return errors.lerp(modelled, strength * weights)
