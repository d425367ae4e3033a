"""The iteration that finds the rays' errors.

It seeks the errors e, the model's amounts c and a prior z that minimise

    |image - FBP(e) - z|² / 2  +  strength · TV(z)  +  Σ_rays penalty(e - Σ c_k φ_k)

A round moves z down an edge-preserving TV, and gives to e the part of the image's difference from z that lies in the
trace. The penalty then shrinks e toward the model, except where the two differ by more than a bone could explain. So
rays with a small error keep what they saw. Only FBP(e) is ever subtracted, and z's smoothness stays out of the result.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchmar.methods.images import model
from torchmar.methods.images.scale import AIR_HU
from torchmar.methods.images.virtual import Trace, coarser
from torchmar.solvers.shrinkage import shrink
from torchmar.support.filters import blur, differences, dilate, ramp

_COVERED = 0.3  # of a coarse pixel
_EDGE = 2.5  # a step this many times TV's strength is smoothed half as hard
_BONE_HU = (150.0, 300.0)
_AROUND_RAYS = 2.0  # an error's size is judged over a Gaussian of so many views and bins


class Given(NamedTuple):
    """An image, and the share of each pixel that is clipped, or is metal or its bloom."""

    hu: Tensor
    ceiling: Tensor
    floor: Tensor
    metal: Tensor

    def coarser(self, times: int) -> "Given":
        return Given._make(coarser(each, times) for each in self)


class Stage(NamedTuple):
    """Rounds while TV's strength falls from first to last."""

    rounds: int
    first_hu: float
    last_hu: float
    bone_edge_hu: float  # a higher step at something bright is spared
    bone_hu_mm: float  # what bone can add to a ray: smaller errors are shrunk
    shrinkage: float  # by so much in a round
    momentum: float


class State(NamedTuple):
    artifact: Tensor
    prior: Tensor
    errors: Tensor  # of the trace's rays. The artifact may hold more, from a coarser grid


class Rounds:
    """The iteration on one grid. ``terms`` are the model's."""

    def __init__(self, given: Given, trace: Trace, terms: Tensor | None = None) -> None:
        self._hu, self.trace, self._terms = given.hu, trace, terms
        self._no_upper = (given.ceiling > 0) | (given.metal > _COVERED)
        self._no_lower = (given.floor > _COVERED) | (given.metal > _COVERED)

    def tissue(self, artifact: Tensor, prior: Tensor) -> Tensor:
        """The image less the artifact. Pixels that give only a bound follow the prior as far as that allows."""
        image = self._hu - artifact
        return prior.clamp(image.masked_fill(self._no_lower, -math.inf), image.masked_fill(self._no_upper, math.inf))

    def run(
        self,
        state: State,
        stage: Stage,
        tell: Callable[[Tensor, Tensor], None] | None = None,
        advise: Callable[[Tensor], Tensor] | None = None,
    ) -> State:
        """``tell`` gets each round's tissue and its change. ``advise`` may alter the prior that is compared with."""
        trace, before, dual, trust = self.trace, state, None, torch.ones_like(state.errors)
        base = state.artifact if self._terms is None else 0  # without a model, the errors start anew
        for number in range(stage.rounds):
            strength = stage.first_hu * (stage.last_hu / stage.first_hu) ** (number / max(stage.rounds - 1, 1))
            artifact, errors = (
                old.lerp(new, 1 + stage.momentum) for old, new in zip(before[::2], state[::2], strict=True)
            )
            prior = state.prior
            for _ in range(1 if number or self._terms is None else 3):
                limits = _edge_weights(prior, strength, stage.bone_edge_hu)
                smooth, dual = shrink(self.tissue(artifact, prior)[None], limits[None], dual)
                prior = smooth[0].clamp_min(AIR_HU)
            target = prior if advise is None else advise(prior)
            errors = errors + trace.excess(trace.project(self.tissue(artifact, target) - target))

            modelled = self._modelled(errors, trust)
            power = trace.on_rays(blur(trace.sinogram((errors - modelled).square()), _AROUND_RAYS))
            trust = 1 / (1 + power / stage.bone_hu_mm**2)
            errors = errors.lerp(modelled, stage.shrinkage * trust)
            before, state = state, State(base + trace.image(errors), prior, errors)
            if tell is not None:
                tell(self.tissue(state.artifact, prior), state.artifact - before.artifact)
        return state

    def _modelled(self, errors: Tensor, weights: Tensor) -> Tensor:
        if self._terms is None:
            return torch.zeros_like(errors)
        weighted = self._terms * weights
        return model.solve(weighted @ self._terms.T, weighted @ errors) @ self._terms


def _edge_weights(prior: Tensor, strength: float, bone_edge_hu: float) -> Tensor:
    """TV's weight at each pixel, which is small at the edges that the prior has so far."""
    edge, bone = torch.hypot(*differences(blur(prior, 0.7))), ramp(dilate(prior, 1), *_BONE_HU)
    return strength / (1 + edge / (_EDGE * strength) + bone * (torch.hypot(*differences(prior)) / bone_edge_hu) ** 2)
