"""X-ray spectra, and the attenuation of a beam that has one."""

from typing import Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchmar.physics.energies import sum_energies
from torchmar.physics.materials import HIGHEST_KEV, LOWEST_KEV
from torchmar.support.errors import InputError
from torchmar.support.files import cached_array
from torchmar.support.tensors import Holder, hold

ALUMINIUM_MM = 6.0  # typical of a clinical tube
_NEGLIGIBLE = 1e-6  # of the beam: energies with less are dropped


class Spectrum(Holder):
    """How much each energy adds to a reading in air.

    Args:
        energies_kev: the energies. They are fixed.
        weights: one for each energy, on any scale: photons, or photons times energy for a detector that integrates
            energy. Gradients reach a tensor given here, and an ``nn.Parameter`` is trained.
    """

    weights: Tensor

    def __init__(self, energies_kev: ArrayLike, weights: ArrayLike | Tensor) -> None:
        super().__init__()
        self.energies_kev = np.array(energies_kev, float)
        values = weights if isinstance(weights, Tensor) else torch.tensor(np.array(weights, float))
        if self.energies_kev.ndim != 1 or self.energies_kev.shape != values.shape:
            raise InputError("a spectrum needs a list of energies and a list of as many weights")
        if not np.all((self.energies_kev >= LOWEST_KEV) & (self.energies_kev <= HIGHEST_KEV)):
            raise InputError(
                f"a spectrum's energies should be from {LOWEST_KEV:g} to {HIGHEST_KEV:g} keV, not in eV or MeV"
            )
        if not (values.isfinite().all() and (values >= 0).all() and values.sum() > 0):
            raise InputError("a spectrum's weights should be finite and not negative, and some above zero")
        hold(self, "weights", values)

    @classmethod
    def tube(cls, kvp: float, *, aluminium_mm: float = ALUMINIUM_MM) -> Self:
        """The photons of a tungsten tube with a 12° anode behind an aluminium filter, in 0.5 keV steps, by SpekPy."""
        if not 20 <= kvp <= HIGHEST_KEV or not 0 <= aluminium_mm <= 100:
            raise InputError(f"a tube needs a kvp from 20 to {HIGHEST_KEV:g} and aluminium_mm from 0 to 100")

        def make() -> np.ndarray:
            import spekpy

            return np.array(spekpy.Spek(kvp=kvp, th=12, dk=0.5).filter("Al", aluminium_mm).get_spectrum())

        energies, photons = cached_array(f"tube {float(kvp)} {float(aluminium_mm)}", make)
        present = np.cumsum(photons) > _NEGLIGIBLE * photons.sum()
        return cls(energies[present], photons[present] / photons.sum())

    def binned(self, width_kev: float) -> "Spectrum":
        """A cheaper spectrum: each bin's weight at the bin's mean energy. It does not pass gradients to this one."""
        weights, index = self.weights.detach().double().cpu().numpy(), (self.energies_kev // width_kev).astype(int)
        totals, moments = np.bincount(index, weights), np.bincount(index, weights * self.energies_kev)
        kept = totals > _NEGLIGIBLE * totals.sum()
        return Spectrum(moments[kept] / totals[kept], totals[kept] / totals.sum())

    def forward(self, amounts: Tensor, curves: Tensor) -> Tensor:
        """``-log`` of the share of the beam that passes: ``−log Σ_E w(E) exp(−Σ_m amounts_m · curves_m(E))``.

        The weights w are scaled to sum to 1.

        Args:
            amounts: ``(materials, rays)``, how much of each material each ray meets.
            curves: ``(materials, energies)``, the attenuation of one unit of each.
        """
        return sum_energies(amounts, curves, self.offsets(amounts))

    def offsets(self, like: Tensor) -> Tensor:
        """The logarithm of each energy's share."""
        weights = self.weights.to(like).clamp_min(1e-30)
        return (weights / weights.sum()).log()

    def extra_repr(self) -> str:
        return f"{len(self.energies_kev)} energies up to {self.energies_kev.max():.0f} keV"
