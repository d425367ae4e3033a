"""One slice's correction: the model and most iterations on a coarse grid, where they are cheap, then a fine one."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchmar.kernels.filters import blur, dilate, ramp
from torchmar.methods.image import model
from torchmar.methods.image.iteration import Report, Solver, Stage, State
from torchmar.methods.image.scale import AIR_HU
from torchmar.methods.image.streaks import BLOOM_PIXELS, Streaks
from torchmar.methods.image.virtual import Trace, coarser, finer
from torchmar.solvers import Callback, Iteration

_ERROR_WEIGHTS = (
    0.2,
    0.8,
    300.0,
)  # in error_hu: of the darkness before and after the model, and HU for clipped streaks
_ERROR_HU = (60.0, 1500.0)  # its least and greatest value
_SEVERE_HU = 500.0  # from this error on, TV spares no edge of bone
_HU_PER_ITERATION = 120.0  # of the error, for each further coarse iteration

# What is NaN follows from the error. Much momentum on the fine grid would amplify aliasing.
_COARSE = Stage(14, first_hu=math.nan, last_hu=45, bone_edge_hu=math.nan, bone_hu_mm=5000, shrinkage=0.35, momentum=0.7)
_NEIGHBOURS = _COARSE._replace(iterations=8, first_hu=_COARSE.last_hu, shrinkage=0.0)
_FINE = _COARSE._replace(iterations=3, last_hu=30, bone_hu_mm=1000, shrinkage=1.0, momentum=0.3)

_UNDERSHOOT_HU, _NEAR_MM = 100.0, 12.0  # what is so much darker than the coarse prior, so near the metal, is a streak
_LOST_HU, _LOST_UNDERSHOOT_HU = 900.0, 30.0  # under so much artifact or undershoot, half of the fine detail is error


class Correction:
    """Building it fits the model and iterates on the coarse grid. :meth:`finish` goes on to the fine one.

    Attributes:
        error_hu: about how strong the streaks are that the model leaves. It is TV's first strength.
    """

    def __init__(self, streaks: Streaks, callback: Callback | None) -> None:
        self._streaks, fine, coarse, times = streaks, streaks.fine, streaks.coarse, streaks.times
        density = coarser((fine.hu / 1000 + 1).clamp(0, 2).masked_fill(fine.ceiling, 1), times)
        basis = model.basis(streaks.trace, streaks.metal, density, times)
        images = streaks.trace.image(basis)
        usable = coarser(dilate(fine.ceiling | streaks.metal, 1) | (fine.hu < AIR_HU), times) == 0
        coefficients = model.fit(coarse.hu, images, usable, streaks.distance_mm, streaks.trace.pixel_mm)
        artifact = torch.einsum("k,khw->hw", coefficients, images)
        tissue = streaks.without_metal(coarse.hu - artifact)

        signs = streaks.darkness_hu, streaks.darkness(tissue), streaks.clipped
        self.error_hu = float(np.clip(np.dot(_ERROR_WEIGHTS, signs), *_ERROR_HU))
        self._bone_edge_hu = 25 + self.error_hu * (self.error_hu / _SEVERE_HU) ** 2
        count = _COARSE.iterations + round(self.error_hu / _HU_PER_ITERATION)
        stage = _COARSE._replace(iterations=count, first_hu=self.error_hu, bone_edge_hu=self._bone_edge_hu)
        self._solver, start = Solver(coarse, streaks.trace, basis), State(artifact, tissue, coefficients @ basis)
        self._state = self._solver.run(start, stage, _reporting(callback, "streaks", count))

    def coarse_tissue(self) -> Tensor:
        return self._solver.tissue(self._state.artifact, self._state.prior)

    def finish(self, callback: Callback | None, toward_neighbours: Callable[[Tensor], Tensor] | None) -> Tensor:
        """The tissue, continued smoothly under the metal. The coarse result stays as it is, for the neighbours.

        Fine detail, the difference from the coarse prior, is kept by the factor ``1 / (1 + loss²)``. The loss grows
        with the artifact that was removed there, with what undershoots the prior, and in the bloom of severe streaks.
        """
        state, streaks, times = self._state, self._streaks, self._streaks.times
        if toward_neighbours is not None:
            stage = _NEIGHBOURS._replace(bone_edge_hu=self._bone_edge_hu)
            report = _reporting(callback, "neighbours", stage.iterations)
            state = self._solver.run(state, stage, report, toward_neighbours)
        smooth = finer(state.prior, times, streaks.metal.shape)
        while times > 2:
            times //= 2
            state = self._on_finer(state, times, 2, None)[0]
        state, tissue, least = self._on_finer(state, 1, times, callback)

        near = 1 - ramp(streaks.distance_pixels * streaks.pixel_mm, _NEAR_MM / 2, _NEAR_MM)
        severity = self.error_hu / _SEVERE_HU
        loss = blur(state.artifact.abs().masked_fill(streaks.fine.metal, 0), 2.0) / _LOST_HU * min(severity, 1) ** 0.5
        loss = loss + near * blur((least - tissue).clamp_min(0), 2.5) / _LOST_UNDERSHOOT_HU
        loss = loss + (streaks.distance_pixels < BLOOM_PIXELS[1]) * 2 * severity**2
        tissue = smooth.lerp(tissue, 1 / (1 + loss.square()))
        return tissue.lerp(tissue.maximum(least), near)

    def _on_finer(self, state: State, times: int, step: int, callback: Callback | None) -> tuple[State, Tensor, Tensor]:
        """A few iterations on a grid ``step`` times as fine. Returns the tissue too, and a lower bound for it."""
        streaks = self._streaks
        observed = streaks.fine.coarser(times)
        # The coarse artifact is too blurred to tell whether a clipped pixel keeps to its bound, so it has none.
        observed = observed._replace(floor=observed.floor + observed.ceiling)
        solver = Solver(observed, Trace(observed.metal, times * streaks.pixel_mm, streaks.backend))
        artifact, prior = (finer(each, step, observed.hu.shape) for each in (state.artifact, state.prior))

        least = -dilate(-prior.clamp_max(0), 1) - _UNDERSHOOT_HU
        near = (coarser(streaks.distance_pixels, times) * streaks.pixel_mm < _NEAR_MM) & (observed.metal == 0)
        undershoots = (least - solver.tissue(artifact, prior))[near]
        deepest = max(float(undershoots.quantile(0.98)), 0) if len(undershoots) else 0
        first_hu = max(self.error_hu / 3, _ERROR_HU[0] + deepest)

        stage = _FINE._replace(first_hu=first_hu, bone_edge_hu=self._bone_edge_hu)
        state = State(artifact, prior, observed.hu.new_zeros(len(solver.trace)))
        report = _reporting(callback, "fine", stage.iterations)
        state = solver.run(state, stage, report, (least + _UNDERSHOOT_HU / 2).maximum)
        return state, solver.tissue(state.artifact, state.prior), least


def _reporting(callback: Callback | None, stage: str, total: int) -> Report | None:
    if callback is None:
        return None
    return lambda number, image, change: callback(
        Iteration(number, total, image, {"change_hu": change.square().mean().sqrt()}, stage)
    )
