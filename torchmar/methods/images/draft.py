"""One slice's correction: the model and most rounds on a coarse grid, where they are cheap, then the fine streaks."""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from torchmar.methods.images import model
from torchmar.methods.images.iteration import Given, Rounds, Stage, State
from torchmar.methods.images.scale import AIR_HU, Scale
from torchmar.methods.images.virtual import Trace, coarser, finer
from torchmar.solvers import Callback, Iteration
from torchmar.support.filters import blur, dilate, ramp

_COARSEST, _FEWEST_PIXELS = 320, 128
_BLOOM_PIXELS = (1.5, 2.5)  # around metal whose streaks are not clipped, and are
_RINGS_MM = ((2.0, 20.0), (20.0, 45.0))  # where streaks are measured; the inner one may be all bone
P = dict(n0=14, n1=3, nn=8, a=0.2, b=0.8, hard=300.0, least=60.0, last=60.0, last1=40.0, be=900.0, tau=3500.0, tau1=1000.0, leak=0.3, mom=0.7, ts=0.0, f1=3.0, leak1=1.0, air=-450.0, doubt=900.0, ds=2.0, free=1.0, grow=3.5, nl=0.05, dk=40.0, dk2=60.0, nr=6.0)


def coarseness(shape: tuple[int, ...]) -> int:
    return 2 ** max(math.ceil(math.log2(max(shape) / _COARSEST)), int(min(shape) >= _FEWEST_PIXELS))


class Draft:
    """Building it fits the model. :meth:`refine` then works on the coarse grid, and :meth:`finish` on the fine one.

    Attributes:
        streak_hu: how dark the streaks around the metal are.
        times: how much coarser the coarse grid is.
    """

    def __init__(self, scale: Scale, metal: np.ndarray, level_hu: float, pixel_mm: float, device: torch.device | str, backend: str) -> None:
        self._pixel_mm, self._backend, shape = pixel_mm, backend, metal.shape
        self.times = times = coarseness(shape)
        self._debris = min(((scale.values >= level_hu) & ~metal).sum() / metal.sum(), 3.0)
        distance = ndimage.distance_transform_edt(~metal)
        bloom = distance <= (1.5, P["grow"])[int(self._debris > 0.3)]
        hu, ceiling, floor, bloom, mask, distance_mm = (
            torch.as_tensor(each, device=device)
            for each in (scale.values, scale.ceiling, scale.floor, bloom, metal, (distance * pixel_mm).astype("f4"))
        )
        self.bloom, self._fine, self._near_mm = bloom, Given(hu, ceiling, floor, bloom), distance_mm
        given, self._distance_mm = self._fine.coarser(times), coarser(distance_mm, times)
        trace = Trace(given.metal, times * pixel_mm, backend)
        bright = hu >= level_hu
        terms = model.terms(trace, mask, coarser((hu / 1000 + 1).clamp(0, 2).masked_fill(bright, 1), times), times)
        self._rounds, streaks = Rounds(given, trace, terms), trace.image(terms)

        usable = coarser(dilate(ceiling | mask, 1) | (floor & (hu < AIR_HU)), times) == 0
        amounts = model.fit(given.hu, streaks, usable, self._distance_mm, trace.pixel_mm)
        artifact = torch.einsum("k,khw->hw", amounts, streaks)
        blank = (given.ceiling > 0) | (given.metal > 0)
        before, after = ((given.hu - each).clamp(AIR_HU, level_hu).masked_fill(blank, 0) for each in (0, artifact))
        self._state = State(artifact, after, amounts @ terms)
        self.streak_hu, left_hu = self._darkness(before), self._darkness(after * (blur(before - trace.part_of(before), 1.0) > P["air"]))
        self.error_hu = self._first_hu = min(max(P["a"] * self.streak_hu + P["b"] * left_hu + P["hard"] * self._debris, P["least"]), 1500)

    def refine(self, callback: Callback | None = None) -> None:
        stage = self._stage(round(P["n0"]) + round(self._first_hu / 120), self._first_hu, P["last"])
        self._state = self._rounds.run(self._state, stage, _telling(callback, "coarse", stage.rounds))

    def tissue(self) -> Tensor:
        """On the coarse grid."""
        return self._rounds.tissue(*self._state[:2])

    def prior(self) -> Tensor:
        return self._state.prior

    def finish(self, callback: Callback | None, advise: Callable[[Tensor], Tensor] | None) -> Tensor:
        """The tissue. Under the metal it goes on smoothly."""
        state, rounds, times = self._state, self._rounds, self.times
        if advise is not None:
            stage = self._stage(round(P["nn"]), P["last"], P["last"])._replace(shrinkage=P["nl"])
            state = rounds.run(state, stage, _telling(callback, "neighbours", stage.rounds), advise)
        smooth = finer(state.prior, times, self.bloom.shape)
        stage = self._stage(round(P["n1"]), max(self._first_hu / P["f1"], 60), P["last1"])
        stage = stage._replace(bone_hu_mm=P["tau1"], shrinkage=P["leak1"], momentum=0.3)  # more would amplify aliasing
        while True:
            step, times = min(times, 2), max(times // 2, 1)
            given = self._fine.coarser(times)
            if P["free"]:
                given = given._replace(floor=given.floor + given.ceiling)
            rounds = Rounds(given, Trace(given.metal, times * self._pixel_mm, self._backend))
            errors = given.hu.new_zeros(int(rounds.trace.rays.sum()))
            state = State(*(finer(each, step, given.hu.shape) for each in state[:2]), errors)
            least = -dilate(-state.prior.clamp_max(0), 1) - P["dk"]  # a thin, dark edge is a streak
            state = rounds.run(state, stage, _telling(callback if times == 1 else None, "fine", stage.rounds), least.maximum)
            if times == 1:
                size = blur(state.artifact.abs().masked_fill(self.bloom, 0).clamp_max(4000), P["ds"]) / P["doubt"]
                tissue = smooth.lerp(rounds.tissue(*state[:2]), 1 / (1 + size.square()))
                return tissue.lerp(tissue.maximum(least - P["dk2"]), 1 - ramp(self._near_mm, P["nr"], 2 * P["nr"]))

    def _stage(self, rounds: int, first_hu: float, last_hu: float) -> Stage:
        tau = P["tau"] * (max(self._first_hu, 60) / 200) ** -P["ts"]
        return Stage(rounds, first_hu, last_hu, 25 + self._first_hu**2 / P["be"], tau, P["leak"], P["mom"])

    def _darkness(self, hu: Tensor) -> float:
        """Bone can pass for a bright streak, so the dark ones are measured."""
        dark = blur(-hu.maximum(self._rounds.trace.part_of(hu)), 0.6)
        rings = ((self._distance_mm > inner) & (self._distance_mm <= outer) for inner, outer in _RINGS_MM)
        return max([0.0, *(float(dark[ring].quantile(0.95)) for ring in rings if ring.any())])


def _telling(callback: Callback | None, stage: str, total: int) -> Callable[[Tensor, Tensor], None] | None:
    numbers = iter(range(1, total + 1))

    def tell(image: Tensor, change: Tensor) -> None:
        assert callback is not None
        callback(Iteration(next(numbers), total, image, {"change_hu": change.square().mean().sqrt()}, stage))

    return None if callback is None else tell
