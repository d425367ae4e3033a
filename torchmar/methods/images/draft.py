"""One slice's correction: the model and most rounds on a coarse grid, where they are cheap, then the fine streaks."""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from torchmar.methods.images import model
from torchmar.methods.images.iteration import Given, Rounds, Stage, State
from torchmar.methods.images.scale import AIR_HU, USUAL_FLOOR_HU, Scale
from torchmar.methods.images.virtual import Trace, coarseness, coarser, finer
from torchmar.solvers import Callback, Iteration
from torchmar.support.filters import blur, dilate, ramp

_BLOOM_PIXELS, _DEBRIS = (1.5, 3.5), 0.3  # around metal; the second if so much more than it is clipped
_RINGS_MM = ((2.0, 20.0), (20.0, 45.0))  # where streaks are measured; the inner one may be all bone
_LUNG_HU = -250.0  # what is darker even after interpolation across the trace is no streak
_STRENGTH = (0.2, 0.8, 300.0)  # TV's first: of the streaks before and after the model, and HU for clipped ones
_STRENGTH_HU = (60.0, 1500.0)
_SEVERE_HU = 500.0  # from this strength on, no edge of bone is spared
# Their first strength and their bone's edge follow the streaks. Much momentum on the fine grid would amplify aliasing.
_COARSE = Stage(14, math.nan, 45.0, math.nan, 5000.0, 0.35, 0.7)
_ADVISED = _COARSE._replace(rounds=8, first_hu=45.0, shrinkage=0.0)
_FINE = Stage(3, math.nan, 30.0, math.nan, 1000.0, 1.0, 0.3)
_SPIKE_HU, _NEAR_MM = 100.0, 12.0  # what is so much darker than the coarse prior, so near the metal, is a streak
_LOST_HU, _LOST_SPIKE_HU = 900.0, 30.0  # under an artifact or spikes this strong, half of the fine detail is error


class Draft:
    """Building it fits the model. :meth:`refine` then works on the coarse grid, and :meth:`finish` on the fine one.

    Attributes:
        streak_hu: how dark the streaks around the metal are.
        error_hu: about how strong those are that the model leaves.
        bloom: on the coarse grid, each pixel's share of the metal and its bloom.
    """

    def __init__(
        self, scale: Scale, metal: np.ndarray, level_hu: float, pixel_mm: float, device: str, backend: str
    ) -> None:
        self._pixel_mm, self._backend, self._times = pixel_mm, backend, coarseness(metal.shape)
        times, debris = self._times, min((scale.ceiling & ~metal).sum() / metal.sum(), 3.0)
        distance = ndimage.distance_transform_edt(~metal).astype(np.float32)
        arrays = scale.values.clip(USUAL_FLOOR_HU, level_hu), scale.ceiling, scale.floor, metal, distance
        hu, ceiling, floor, mask, self._pixels = (torch.as_tensor(each, device=device) for each in arrays)
        self._fine = Given(hu, ceiling, floor, self._pixels <= _BLOOM_PIXELS[int(debris > _DEBRIS)])
        given, distance_mm = self._fine.coarser(times), coarser(self._pixels, times) * pixel_mm
        self.bloom, trace = given.metal, Trace(given.metal, times * pixel_mm, backend)
        terms = model.terms(trace, mask, coarser((hu / 1000 + 1).clamp(0, 2).masked_fill(ceiling, 1), times), times)
        self._rounds, streaks = Rounds(given, trace, terms), trace.image(terms)

        usable = coarser(dilate(ceiling | mask, 1) | (hu < AIR_HU), times) == 0
        amounts = model.fit(given.hu, streaks, usable, distance_mm, trace.pixel_mm)
        artifact, blank = torch.einsum("k,khw->hw", amounts, streaks), (given.ceiling > 0) | (given.metal > 0)
        before, after = ((given.hu - each).clamp(AIR_HU, level_hu).masked_fill(blank, 0) for each in (0, artifact))
        self._state = State(artifact, after, amounts @ terms)

        lung = dilate(blur(before - trace.part_of(before), 1.0) < _LUNG_HU, 2)  # its edge would pass for a streak
        both = torch.stack([before, after]) * ~lung
        self.streak_hu, left_hu = (_darkness(each, distance_mm) for each in both.maximum(trace.part_of(both)))
        self.error_hu = float(np.clip(np.dot(_STRENGTH, (self.streak_hu, left_hu, debris)), *_STRENGTH_HU))
        self._bone_edge_hu = 25 + self.error_hu * (self.error_hu / _SEVERE_HU) ** 2

    def refine(self, callback: Callback | None = None) -> None:
        rounds = _COARSE.rounds + round(self.error_hu / 120)
        stage = _COARSE._replace(rounds=rounds, first_hu=self.error_hu, bone_edge_hu=self._bone_edge_hu)
        self._state = self._rounds.run(self._state, stage, _telling(callback, "streaks", rounds))

    def tissue(self) -> Tensor:
        """On the coarse grid."""
        return self._rounds.tissue(self._state.artifact, self._state.prior)

    def finish(self, callback: Callback | None, advise: Callable[[Tensor], Tensor] | None) -> Tensor:
        """The tissue. Under the metal it goes on smoothly. The draft itself stays as it is."""
        state, times = self._state, self._times
        if advise is not None:
            stage = _ADVISED._replace(bone_edge_hu=self._bone_edge_hu)
            state = self._rounds.run(state, stage, _telling(callback, "neighbours", stage.rounds), advise)
        smooth = finer(state.prior, times, self._pixels.shape)
        while times > 2:
            times //= 2
            state = self._on_finer(state, times, 2, None)[0]
        state, tissue, least = self._on_finer(state, 1, times, callback)

        near, severity = 1 - ramp(self._pixels * self._pixel_mm, _NEAR_MM / 2, _NEAR_MM), self.error_hu / _SEVERE_HU
        lost = blur(state.artifact.abs().masked_fill(self._fine.metal, 0), 2.0) / _LOST_HU * min(severity, 1) ** 0.5
        lost = lost + near * blur((least - tissue).clamp_min(0), 2.5) / _LOST_SPIKE_HU
        lost = lost + (self._pixels < _BLOOM_PIXELS[1]) * 2 * severity**2
        tissue = smooth.lerp(tissue, 1 / (1 + lost.square()))
        return tissue.lerp(tissue.maximum(least), near)

    def _on_finer(self, state: State, times: int, step: int, callback: Callback | None) -> tuple[State, Tensor, Tensor]:
        """A few rounds on a grid ``step`` times as fine. Returns the tissue too, and the least that it should be."""
        given = self._fine.coarser(times)
        # The coarse artifact is too blurred to tell whether a clipped pixel keeps to its bound.
        given = given._replace(floor=given.floor + given.ceiling)
        rounds = Rounds(given, Trace(given.metal, times * self._pixel_mm, self._backend))
        artifact, prior = (finer(each, step, given.hu.shape) for each in (state.artifact, state.prior))
        least = -dilate(-prior.clamp_max(0), 1) - _SPIKE_HU
        near = (coarser(self._pixels, times) * self._pixel_mm < _NEAR_MM) & (given.metal == 0)
        spikes = (least - rounds.tissue(artifact, prior))[near]
        first_hu = max(
            self.error_hu / 3, _STRENGTH_HU[0] + (max(float(spikes.quantile(0.98)), 0) if len(spikes) else 0)
        )
        stage = _FINE._replace(first_hu=first_hu, bone_edge_hu=self._bone_edge_hu)
        state = State(artifact, prior, given.hu.new_zeros(len(rounds.trace)))
        state = rounds.run(state, stage, _telling(callback, "fine", stage.rounds), (least + _SPIKE_HU / 2).maximum)
        return state, rounds.tissue(state.artifact, state.prior), least


def _darkness(hu: Tensor, distance_mm: Tensor) -> float:
    """Of the streaks around the metal. Bone can pass for a bright streak, so the dark ones are measured."""
    dark = blur(-hu, 0.6)
    rings = (dark[(distance_mm > inner) & (distance_mm <= outer)] for inner, outer in _RINGS_MM)
    return max([0.0, *(float(ring.quantile(0.95)) for ring in rings if len(ring))])


def _telling(callback: Callback | None, stage: str, total: int) -> Callable[[Tensor, Tensor], None] | None:
    if callback is None:
        return None
    numbers = iter(range(1, total + 1))
    return lambda image, change: callback(
        Iteration(next(numbers), total, image, {"change_hu": change.square().mean().sqrt()}, stage)
    )
