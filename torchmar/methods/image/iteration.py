"""The iteration that finds the rays' errors.

It seeks the errors e, the coefficients c of model.py's basis φ, and a prior image z that minimise

    |image - FBP(e) - z|² / 2  +  β TV(z)  +  Σ_rays ρ(e - Σ_k c_k φ_k)

for an edge-preserving TV and Cauchy's loss ρ. It alternates between them, with momentum on e, while β falls:

    z ← prox_{β TV}(image - FBP(e))
    e ← e + (1 - LI) A (image - FBP(e) - z)     A projects, and LI interpolates across the trace
    c ← the weighted least-squares fit of e
    w ← 1 / (1 + <(e - c·φ)²> / scale²)         <·> is a local mean over rays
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
from torchmar.methods.image import model
from torchmar.methods.image.scale import AIR_HU, BONE_HU
from torchmar.methods.image.virtual import Trace, coarser
from torchmar.solvers.shrinkage import shrink

_COVERED = 0.3  # a coarse pixel of which so much is metal or clipped gives no value
_EDGE = 2.5  # times β: a step of this height halves TV's weight
_LOCAL_RAYS = 2.0  # the Gaussian of <·>, in views and bins

Report = Callable[[int, Tensor, Tensor], None]  # of the iteration's number, the tissue, and the artifact's change


class Observed(NamedTuple):
    """An image, and the share of each pixel that is clipped, or is metal or its bloom."""

    hu: Tensor
    ceiling: Tensor
    floor: Tensor
    metal: Tensor

    def coarser(self, times: int) -> "Observed":
        return Observed._make(coarser(each, times) for each in self)


class Stage(NamedTuple):
    iterations: int
    first_hu: float  # β, which falls geometrically
    last_hu: float
    bone_edge_hu: float  # TV spares a higher step at something bright
    bone_hu_mm: float  # the scale of ρ: what bone can add to a ray
    shrinkage: float
    momentum: float


class State(NamedTuple):
    artifact: Tensor  # FBP(e), plus what a coarser grid has found
    prior: Tensor
    errors: Tensor  # e, for the trace's rays


class Solver:
    """The iteration on one grid. Without a ``basis``, the model is 0 and e adds to the artifact that it starts with."""

    def __init__(self, observed: Observed, trace: Trace, basis: Tensor | None = None) -> None:
        self._hu, self.trace, self._basis = observed.hu, trace, basis
        self._no_upper = (observed.ceiling > 0) | (observed.metal > _COVERED)
        self._no_lower = (observed.floor > _COVERED) | (observed.metal > _COVERED)

    def tissue(self, artifact: Tensor, prior: Tensor) -> Tensor:
        """The image less the artifact. Pixels that give only a bound follow the prior as far as that allows."""
        image = self._hu - artifact
        return prior.clamp(image.masked_fill(self._no_lower, -math.inf), image.masked_fill(self._no_upper, math.inf))

    def run(
        self,
        state: State,
        stage: Stage,
        report: Report | None = None,
        adjust_prior: Callable[[Tensor], Tensor] | None = None,
    ) -> State:
        """``adjust_prior`` maps z to the image that takes its place in the update of e."""
        trace, before, dual, weights = self.trace, state, None, torch.ones_like(state.errors)
        base = state.artifact if self._basis is None else 0
        for step in range(stage.iterations):
            strength = stage.first_hu * (stage.last_hu / stage.first_hu) ** (step / max(stage.iterations - 1, 1))
            artifact = before.artifact.lerp(state.artifact, 1 + stage.momentum)
            errors, prior = before.errors.lerp(state.errors, 1 + stage.momentum), state.prior
            for _ in range(1 if step or self._basis is None else 3):  # at first, TV's weights have to settle
                strengths = _edge_weights(prior, strength, stage.bone_edge_hu)
                smooth, dual = shrink(self.tissue(artifact, prior)[None], strengths[None], dual)
                prior = smooth[0].clamp_min(AIR_HU)
            target = prior if adjust_prior is None else adjust_prior(prior)
            errors = errors + trace.excess(trace.project(self.tissue(artifact, target) - target))

            if stage.shrinkage:
                modelled = self._modelled(errors, weights)
                power = trace.on_rays(blur(trace.sinogram((errors - modelled).square()), _LOCAL_RAYS))
                weights = 1 / (1 + power / stage.bone_hu_mm**2)
                errors = errors.lerp(modelled, stage.shrinkage * weights)
            before, state = state, State(base + trace.image(errors), prior, errors)
            if report is not None:
                report(step + 1, self.tissue(state.artifact, prior), state.artifact - before.artifact)
        return state

    def _modelled(self, errors: Tensor, weights: Tensor) -> Tensor:
        if self._basis is None:
            return torch.zeros_like(errors)
        weighted = self._basis * weights
        return model.solve(weighted @ self._basis.T, weighted @ errors) @ self._basis


def _edge_weights(prior: Tensor, strength: float, bone_edge_hu: float) -> Tensor:
    """Reweighted TV: ``β / (1 + |∇ blur(z)| / (2.5 β) + bone · |∇z|² / bone_edge²)``, with bone from 0 to 1."""
    edge, bone = torch.hypot(*differences(blur(prior, 0.7))), ramp(dilate(prior, 1), *BONE_HU)
    return strength / (1 + edge / (_EDGE * strength) + bone * (torch.hypot(*differences(prior)) / bone_edge_hu) ** 2)
