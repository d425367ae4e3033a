"""How bone and one metal harden a water-corrected beam, with a few parameters that are fitted on the scan."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchmar.physics.materials import attenuation
from torchmar.physics.spectrum import Spectrum
from torchmar.physics.water import WaterCorrection
from torchmar.projection import Projector
from torchmar.support.filters import ramp

USUAL_FILTER_MM, _FILTER_SPREAD_CM, _HARDEST_MM = 7.0, 0.6, 40.0
_INDEPENDENT_RAYS = 60  # errors in the tissue are shared by neighbouring rays, so all of them weigh as this many
_FIT_STEPS, _NUDGE, _LONGEST_STEP = 5, 0.01, 0.7
_FLOOR = 0.05  # a misfit that is as good as none when metals are compared


class Paths(NamedTuple):
    """What rays meet. All three have one shape."""

    tissue: Tensor  # the line integral at the reference energy, bone included
    bone: Tensor  # the part of it that is bone
    metal_cm: Tensor

    def pick(self, rays: Tensor | slice) -> "Paths":
        return Paths(*(each.flatten()[rays] for each in self))


def tissue_paths(projector: Projector, image: Tensor, water_per_cm: float) -> Paths:
    """The paths through an image without metal. Its share of bone grows from 100 to 1500 HU."""
    tissue, bone = projector(torch.stack([image, image * ramp(image / water_per_cm, 1.1, 2.5)]))
    return Paths(tissue, bone, torch.zeros_like(tissue))


@dataclass(frozen=True)
class Hardening:
    """Maps :class:`Paths` to water-corrected line integrals. Metal takes the place of water.

    Args:
        spectrum: the beam before ``filter_mm`` more of filtration, which is in mm of bone, a stand-in for aluminium.
        density: of the metal, relative to its nominal one.
    """

    spectrum: Spectrum
    reference_kev: float
    filter_mm: float = 0.0
    metal: str = "titanium"
    density: float = 1.0

    def __call__(self, paths: Paths) -> Tensor:
        energies, weights = self.spectrum.energies_kev, self.spectrum.weights
        water, bone, metal = (attenuation(name, energies) for name in ("water", "bone", self.metal))
        beam = Spectrum(energies, weights * weights.new_tensor(np.exp(-self.filter_mm / 10 * bone)))
        like_water, like_bone = (
            curve / attenuation(name, self.reference_kev) for name, curve in (("water", water), ("bone", bone))
        )
        curves = paths.tissue.new_tensor(np.stack([like_water, like_bone - like_water, self.density * (metal - water)]))
        measured = beam(torch.stack(paths).flatten(1), curves)
        return WaterCorrection(beam, reference_kev=self.reference_kev)(measured).reshape(paths.tissue.shape)

    @property
    def water_per_cm(self) -> float:
        return float(attenuation("water", self.reference_kev))

    @property
    def excess_per_cm(self) -> float:
        """The metal's attenuation over water's, at the reference energy."""
        return self.density * (float(attenuation(self.metal, self.reference_kev)) - self.water_per_cm)

    def fitted(self, paths: Paths, readings: Tensor, variance: Tensor, metals: list[str], fit_filter: bool) -> Self:
        """The best of ``metals`` for a list of rays, with its density and, if asked, the filter."""

        def cost(model: Hardening) -> float:
            misfit = ((readings - model(paths)).abs() / (variance + _FLOOR**2).sqrt()).mean()
            return float((misfit + 1e-9).log()) + np.log(model.density) ** 2 / 2

        starts = [self if name == self.metal else dataclasses.replace(self, metal=name, density=1.0) for name in metals]
        return min((start._refined(paths, readings, variance, fit_filter) for start in starts), key=cost)

    def _refined(self, paths: Paths, readings: Tensor, variance: Tensor, fit_filter: bool) -> Self:
        """Gauss-Newton steps, with less weight on rays that fit badly."""
        model, nudges = self, _NUDGE * np.eye(2)[: 1 + fit_filter]
        for _ in range(_FIT_STEPS):
            expected = model(paths)
            residual = readings - expected
            slopes = torch.stack([(model._moved(*nudge)(paths) - expected) / _NUDGE for nudge in nudges])
            weighted = slopes / (variance + residual**2 + (2 * residual.abs().median()) ** 2) * _INDEPENDENT_RAYS
            normal, pull = ((weighted * other).mean(-1).cpu().numpy() for other in (slopes[:, None], residual))
            belief = np.array([1, _FILTER_SPREAD_CM**-2])[: len(pull)]
            off = np.array([0, (USUAL_FILTER_MM - model.filter_mm) / 10])[: len(pull)]
            step = np.linalg.solve(normal + np.diag(belief), pull + belief * off)
            model = model._moved(*step.clip(-_LONGEST_STEP, _LONGEST_STEP))
        return model

    def _moved(self, log_density: float, filter_cm: float = 0.0) -> Self:
        filter_mm = float(np.clip(self.filter_mm + 10 * filter_cm, 0, _HARDEST_MM))
        return dataclasses.replace(self, density=self.density * float(np.exp(log_density)), filter_mm=filter_mm)
