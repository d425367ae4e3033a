"""Linear attenuation of tissues and implant materials, from xraydb's tables (Elam et al. 2002)."""

import functools
from typing import Annotated

import numpy as np
from numpy.typing import ArrayLike
from pydantic import AfterValidator

from torchmar.support.errors import InputError, suggest
from torchmar.support.files import cached_array

REFERENCE_KEV = 70.0  # about the effective energy of a 120 kVp beam in a body
USUAL_THRESHOLD_HU = 3000.0  # for metal: above bone, and about where a 12-bit Hounsfield scale ends
LOWEST_KEV, HIGHEST_KEV = 1.0, 500.0

# Density in g/cm³, and fractions by mass. Tissues are those of ICRU Report 44; alloys are typical of their kind.
_Recipe = tuple[float, dict[str, float]]
_TISSUES: dict[str, _Recipe] = {
    "water": (1.0, {"H": 0.111894, "O": 0.888106}),
    "fat": (0.95, {"H": 0.114, "C": 0.598, "N": 0.007, "O": 0.278, "Na": 0.001, "S": 0.001, "Cl": 0.001}),
    "soft-tissue": (1.06, {"H": 0.102, "C": 0.143, "N": 0.034, "O": 0.708, "Na": 0.002, "P": 0.003, "S": 0.003,
                           "Cl": 0.002, "K": 0.003}),
    "bone": (1.92, {"H": 0.034, "C": 0.155, "N": 0.042, "O": 0.435, "Na": 0.001, "Mg": 0.002, "P": 0.103, "S": 0.003,
                    "Ca": 0.225}),
}  # fmt: skip
METALS: dict[str, _Recipe] = {
    "titanium": (4.54, {"Ti": 1.0}),
    "ti6al4v": (4.43, {"Ti": 0.9, "Al": 0.06, "V": 0.04}),
    "nitinol": (6.45, {"Ni": 0.558, "Ti": 0.442}),
    "iron": (7.874, {"Fe": 1.0}),
    "steel": (8.0, {"Fe": 0.655, "Cr": 0.17, "Ni": 0.12, "Mo": 0.025, "Mn": 0.02, "Si": 0.01}),
    "cobalt-chrome": (8.3, {"Co": 0.66, "Cr": 0.28, "Mo": 0.06}),
    "copper": (8.96, {"Cu": 1.0}),
    "amalgam": (11.6, {"Hg": 0.5, "Ag": 0.35, "Sn": 0.12, "Cu": 0.03}),
    "tantalum": (16.65, {"Ta": 1.0}),
    "gold": (19.32, {"Au": 1.0}),
    "platinum": (21.45, {"Pt": 1.0}),
}
MATERIALS = _TISSUES | METALS | {"aluminium": (2.699, {"Al": 1.0})}
_TABLE_KEV = np.concatenate([np.arange(LOWEST_KEV, 150, 0.1), np.arange(150, HIGHEST_KEV + 1)])


def attenuation(material: str, energies_kev: ArrayLike = REFERENCE_KEV) -> np.ndarray:
    """The linear attenuation of a named material in 1/cm, coherent scatter included, at each of ``energies_kev``."""
    if material not in MATERIALS:
        raise InputError(f"unknown material '{material}'; {suggest(material, MATERIALS)}")
    energies = np.asarray(energies_kev, float)
    if not np.all((energies >= LOWEST_KEV) & (energies <= HIGHEST_KEV)):
        raise InputError(
            f"energies should be from {LOWEST_KEV:g} to {HIGHEST_KEV:g} keV; check that they are not in eV"
        )
    return np.exp(np.interp(np.log(energies), np.log(_TABLE_KEV), _log_table(material)))


@functools.cache
def _log_table(material: str) -> np.ndarray:
    """The logarithm of ``ρ Σ fraction · (μ/ρ)`` over the elements, which is the mixture rule."""
    density, fractions = MATERIALS[material]

    def make() -> np.ndarray:
        import xraydb

        return np.log(
            density * sum(share * xraydb.mu_elam(name, _TABLE_KEV * 1e3) for name, share in fractions.items())
        )

    return cached_array(f"attenuation {density} {fractions} {len(_TABLE_KEV)}", make)


def _known_metal(name: str) -> str:
    if name.lower() not in METALS:
        raise ValueError(f"unknown metal '{name}'; {suggest(name, METALS)}")
    return name.lower()


Metal = Annotated[str, AfterValidator(_known_metal)]
