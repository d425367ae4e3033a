"""The steps of ``auto``, in order."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmar.methods.auto.evidence import Evidence
from torchmar.methods.auto.items import one_by_one
from torchmar.methods.auto.outline import modelled, trimmed
from torchmar.methods.auto.texture import restore_texture
from torchmar.methods.auto.through import MetalRays
from torchmar.methods.base import Method, Parts, Result
from torchmar.methods.direct import Completion, Found
from torchmar.physics.calibration import USUAL_KVP, Measurement
from torchmar.physics.hardening import USUAL_FILTER_MM, Hardening, tissue_paths
from torchmar.physics.spectrum import Spectrum
from torchmar.solvers import Callback, Iteration, TotalVariation
from torchmar.solvers.filtered import FilteredIteration, Goal
from torchmar.solvers.shrinkage import shrink
from torchmar.support.errors import InputError
from torchmar.support.filters import blur
from torchmar.support.tensors import full_precision, is_transformed

_FIRST_HU, _FIRST_THROUGH_HU = 150.0, 40.0  # TV's strength at the start, when it has streaks to clear
_BEFORE_TRIAL, _TRIAL, _BETWEEN_UPDATES = 10, 6, 3  # steps
_SOFTEST_MM = 1.0  # the filter that a fit can only add to
_CLINICAL_MM = 20.0  # stands for a scanner's filter, its bowtie, and a detector that weighs photons by energy
_TEXTURE_NOISE_LEVELS, _GRAIN_HU = 3.0, 18.0
_POOR_FIT = 0.03
_UNUSED = (
    "the rays through the metal do not fit a model of beam hardening (too few photons, or scatter), so they were "
    "left out; detail that only they cross, as between two implants, is a guess"
)
_MISFIT = "the image leaves much of the data unexplained; check the geometry, and that the image covers the whole body"


class Auto(Method):
    """Each scan of a batch is solved by itself. What is estimated from a scan is a constant for autograd."""

    def __init__(self, parts: Parts) -> None:
        super().__init__(parts)
        self.steps, self.solver = Completion(parts), FilteredIteration(parts.projector)
        self._hu = self.calibration.water_per_cm / 1000

    def solve(self, data: Measurement, prior: Tensor | None, callback: Callback | None) -> Result:
        if is_transformed() or data.corrected.is_meta:
            raise InputError("auto decides by each scan's values, which torch.func and meta tensors hide; pass a batch")
        with full_precision(data.corrected):
            solve = functools.partial(self._solve_one, callback=callback)
            return one_by_one(solve, data, prior, self.projector.image_shape)

    def _solve_one(self, data: Measurement, prior: Tensor | None, callback: Callback | None) -> Result:
        # 1. NMAR gives the first image, and with it the noise of each ray.
        found = self.steps.find(data.corrected)
        prior = self.steps.prior(data.corrected, found) if prior is None else prior
        image = rough = self.steps.fbp(self.steps.nmar(data.corrected, found.trace, prior))
        evidence = Evidence(self.projector, self.calibration, data, found.trace, image)
        has_metal, total = bool(found.metal.any()), self.settings.iterations

        # 2. Fit the rays that miss the metal, and let TV fill in for the others.
        goal = Goal(evidence.sinogram - self._bone_hardening(image), evidence.trust(evidence.trace))
        count, first = (total, _FIRST_HU) if has_metal else (min(total, _BEFORE_TRIAL), 0.0)
        image = shrink(image, self._strengths(evidence, first, 2)[0])[0].clamp_min(0)
        outside = self._iterate(image, goal, self._strengths(evidence, first, count), "outside", callback)
        image = _last(image, itertools.islice(outside, _BEFORE_TRIAL))

        # 3. Calibrate the metal, and go on with its rays too if a trial shows that the model explains them.
        tried = has_metal and self.settings.metal_rays != "ignore"
        rays, through = self._try_metal_rays(image, evidence, found, callback) if tried else (None, image)
        image, goal = (_last(image, outside), goal) if rays is None else (through, rays.goal)

        # 4. Give back the texture and the metal.
        eager = Goal(goal.sinogram, goal.trust * evidence.eagerness(_TEXTURE_NOISE_LEVELS))
        wish = self.solver.wish(image, eager)
        image, texture = restore_texture(image, wish, self.solver.fbp, image > 500 * self._hu, _GRAIN_HU * self._hu)
        misfit = float(blur(wish.detach(), 2.0).abs().median())
        if misfit > _POOR_FIT:  # what lies outside the image piles up along its border
            inner = torch.zeros_like(found.metal)
            inner[2:-2, 2:-2] = True
            image = torch.where(inner, image, rough)
        darkest = (1000 + self.settings.threshold_hu) * self._hu
        found, image = (trimmed(found), image) if rays is None else modelled(found, rays.implant, image, darkest)
        image = self.steps.put_back(image.clamp_min(0), found)

        estimates: dict[str, Any] = {
            "ray_noise": round(evidence.noise, 5),
            "image_noise_hu": round(evidence.image_noise / self._hu, 1),
            "texture_share": round(texture, 2),
            "misfit": round(misfit, 5),
            "metal_rays_used": rays is not None,
        }
        if rays is not None:
            estimates |= rays.estimates()
            if not self.calibration.spectrum_given:
                estimates["filter_mm"] = round(_SOFTEST_MM + rays.implant.beam.filter_mm, 1)
        warnings = (_UNUSED,) * (tried and rays is None) + (_MISFIT,) * (misfit > _POOR_FIT)
        return Result(image, found.metal, evidence.trace, prior, estimates, warnings)

    def _try_metal_rays(
        self, image: Tensor, evidence: Evidence, found: Found, callback: Callback | None
    ) -> tuple[MetalRays | None, Tensor]:
        """The calibration and the image from all rays. If the trial fails, there is no calibration."""
        settings, unknown = self.settings, not self.calibration.spectrum_given
        beam = self._beam(USUAL_FILTER_MM)
        rays = MetalRays(self.projector, evidence, found.metal, image, beam, metal=settings.metal, fit_filter=unknown)
        rays.update(image)
        strengths = self._strengths(evidence, _FIRST_THROUGH_HU, max(settings.iterations * 3 // 4, _TRIAL))
        through = self._iterate(image, rays.goal, strengths, "through", callback, rays.update)
        image = _last(image, itertools.islice(through, _TRIAL))
        for _ in range(_TRIAL, len(strengths) - _BETWEEN_UPDATES, _BETWEEN_UPDATES):
            if rays.promising and not rays.explained:
                image = _last(image, itertools.islice(through, _BETWEEN_UPDATES))
        return (rays, _last(image, through)) if settings.metal_rays == "use" or rays.explained else (None, image)

    def _iterate(
        self,
        start: Tensor,
        goal: Goal,
        strengths: list[float],
        stage: str,
        callback: Callback | None,
        update: Callable[[Tensor], None] | None = None,
    ) -> Iterator[Tensor]:
        for number, (image, wish) in enumerate(self.solver(start, goal, strengths), 1):
            if update is not None and number % _BETWEEN_UPDATES == 0 and (number < len(strengths) or number == _TRIAL):
                update(image)
            if callback is not None:
                scalars = {
                    "residual": wish.detach().norm(),
                    "penalty": TotalVariation()(image.detach()),
                    "step": torch.tensor(strengths[number - 1]),
                }
                callback(Iteration(number, len(strengths), image.detach(), scalars, stage))
            yield image

    def _strengths(self, evidence: Evidence, first_hu: float, count: int) -> list[float]:
        last = evidence.strength * self.settings.denoising
        return np.geomspace(max(first_hu * self._hu, last), last, count).tolist()

    def _beam(self, filter_mm: float) -> Hardening:
        calibration = self.calibration
        if calibration.spectrum_given:
            return Hardening(calibration.spectrum, calibration.reference_kev)
        softest = Spectrum.tube(calibration.kvp or USUAL_KVP, aluminium_mm=_SOFTEST_MM).binned(4.0)
        return Hardening(softest, calibration.reference_kev, filter_mm)

    @torch.no_grad()
    def _bone_hardening(self, image: Tensor) -> Tensor:
        """What bone adds to each ray. An unknown beam is taken to be hard, since too little correction is safer."""
        beam = self._beam(_CLINICAL_MM)
        paths = tissue_paths(self.projector, image, beam.water_per_cm)
        return beam(paths) - paths.tissue


def _last(image: Tensor, later: Iterator[Tensor]) -> Tensor:
    for image in later:  # noqa: B007
        pass
    return image
