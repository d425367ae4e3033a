"""How filter, tissue and metal attenuate and harden a beam."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmar.kernels.filters import ramp
from torchmar.kernels.fusion import fused
from torchmar.physics.energies import sum_broadcast
from torchmar.physics.materials import attenuation
from torchmar.physics.spectrum import Spectrum

_BONE_LEVELS = (1.1, 2.5)  # times water's attenuation: the densest soft tissue, and cortical bone
_THIN_CM = 0.3  # a typical path through a screw or a pin
SECANT = 0.2  # the line integral over which a slope is taken: 1 cm of water, far above float32's rounding


class Integral(NamedTuple):
    """:class:`Hardening`'s P alone, in a form that a fused formula can take."""

    offsets: Tensor
    curves: Tensor

    def of(self, filter_mm: Tensor, *amounts: Tensor) -> Tensor:
        return sum_broadcast(*self, filter_mm, *amounts)


class Hardening:
    """``P = -log Σ_E S(E) exp(-Σ_m amount_m μ_m(E))``, for a spectrum S behind a filter whose thickness may be fitted.

    The amounts are those of :meth:`__call__`. The filter is in mm of bone, which stands in for aluminium. Metal takes
    the place of water.

    Args:
        metals: a lighter and a heavier one. An implant is a mix of them, or a thinner or denser form of one.
        like: gives the device and the dtype.
    """

    def __init__(self, spectrum: Spectrum, reference_kev: float, metals: tuple[str, str], like: Tensor) -> None:
        water, bone, light, heavy = (attenuation(name, spectrum.energies_kev) for name in ("water", "bone", *metals))
        self.water_per_cm, bone_per_cm = (float(attenuation(name, reference_kev)) for name in ("water", "bone"))
        self.excess_per_cm = [float(attenuation(name, reference_kev)) - self.water_per_cm for name in metals]
        like_water = water / self.water_per_cm
        curves = [bone / 10, like_water, bone / bone_per_cm - like_water, light - water, heavy - water]
        self.integral = Integral(spectrum.offsets(like), like.new_tensor(np.stack(curves)))

    def __call__(self, filter_mm: Tensor, *amounts: Tensor) -> Tensor:
        """P of rays, the filter's own attenuation included. The arguments broadcast.

        ``amounts`` are as many as are wanted of: the tissue's line integral at the reference energy, the part of it
        that is bone, and the cm of the lighter and of the heavier metal.
        """
        return self.integral.of(filter_mm, *amounts)

    def bone_of(self, image: Tensor) -> Tensor:
        return bone_of(image, self.water_per_cm)

    def bone_excess(self, filter_mm: Tensor, tissue: Tensor, bone: Tensor) -> Tensor:
        """What bone adds to a water-corrected reading, beyond its line integral at the reference energy.

        To first order that is ``(P(tissue, bone) - P(tissue)) / P'(tissue)``.
        """
        return _bone_excess(self.integral, filter_mm, tissue, bone)

    def apparent(self, filter_mm: Tensor, tissue: Tensor) -> Tensor:
        """What a water-corrected reading gains from a few mm of the lighter metal, over their line integral.

        That is ``(P(tissue, metal) - P(tissue)) / P'(tissue) / (the metal's excess over water · its path)``.
        It is near 1 in a hospital's beam, and several times that in a laboratory's soft one.
        """
        none, as_water = torch.zeros_like(tissue), self(filter_mm, tissue)
        added = self(filter_mm, tissue, none, none + _THIN_CM) - as_water
        return SECANT * added / (self(filter_mm, tissue + SECANT) - as_water) / (_THIN_CM * self.excess_per_cm[0])

    def mixture(self, excess_per_cm: Tensor) -> Tensor:
        """``(2, ...)``: how much of the two metals makes one that attenuates so much more than water."""
        return torch.stack(_mixture(excess_per_cm, *self.excess_per_cm))


@fused
def bone_of(image: Tensor, water_per_cm: float) -> Tensor:
    """The part of an image's attenuation that is bone's: a share that rises linearly from 100 to 1500 HU."""
    return image * ramp(image, *(level * water_per_cm for level in _BONE_LEVELS))


@fused
def _bone_excess(beam: Integral, filter_mm: Tensor, tissue: Tensor, bone: Tensor) -> Tensor:
    as_water = beam.of(filter_mm, tissue)
    return SECANT * (beam.of(filter_mm, tissue, bone) - as_water) / (beam.of(filter_mm, tissue + SECANT) - as_water)


@fused
def _mixture(excess_per_cm: Tensor, light: float, heavy: float) -> tuple[Tensor, Tensor]:
    share = ramp(excess_per_cm, light, heavy) if heavy > light else torch.zeros_like(excess_per_cm)
    amount = excess_per_cm / (light + share * (heavy - light))
    return (1 - share) * amount, share * amount
