"""A CT slice as amounts of fat, soft tissue, bone and metal."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from scipy import ndimage

from torchmar.geometry import ImageGrid
from torchmar.physics.materials import attenuation
from torchmar.simulation.shapes import Implant
from torchmar.support.errors import InputError

ImplantSet = Literal["pins", "hips", "fillings", "none"]
_FAT_TO_SOFT_HU, _SOFT_TO_BONE_HU = (-80.0, 20.0), (100.0, 1500.0)
# How many, their radii, the least distance between them, and the usual metal.
_SETS = {
    "pins": (2, (3.0, 3.0), 22.0, "titanium"),
    "hips": (2, (14.0, 14.0), 110.0, "titanium"),
    "fillings": (3, (2.5, 2.0), 16.0, "gold"),
}


def split_tissues(hu: np.ndarray, reference_kev: float) -> dict[str, np.ndarray]:
    """Each tissue's density relative to its nominal one, by soft thresholds (after Zhang and Yu 2018).

    At the reference energy they add up to the slice's own attenuation.
    """
    per_cm = np.maximum(1 + hu / 1000, 0) * attenuation("water", reference_kev)
    not_fat, bone = np.interp(hu, _FAT_TO_SOFT_HU, (0, 1)), np.interp(hu, _SOFT_TO_BONE_HU, (0, 1))
    shares = {"fat": 1 - not_fat, "soft-tissue": not_fat - bone, "bone": bone}
    return {name: share * per_cm / attenuation(name, reference_kev) for name, share in shares.items()}


def insert(tissues: dict[str, np.ndarray], implants: Sequence[Implant], grid: ImageGrid) -> dict[str, np.ndarray]:
    """The materials with implants in place of what was there."""
    materials = dict(tissues)
    for implant in implants:
        covered = implant.coverage(grid, 4)
        if not covered.any():
            raise InputError(
                f"the implant at {implant.center_mm} mm is outside the image; center_mm is from its middle"
            )
        materials = {name: amount * (1 - covered) for name, amount in materials.items()}
        materials[implant.metal] = materials.get(implant.metal, 0) + covered
    return materials


def place(kind: ImplantSet, hu: np.ndarray, grid: ImageGrid, metal: str | None) -> tuple[Implant, ...]:
    """Put a set of implants where the slice has the densest bone of about their size."""
    if kind == "none":
        return ()
    count, radii, spacing, usual_metal = _SETS[kind]
    density = ndimage.gaussian_filter(np.maximum(hu, -200.0), radii[0] / grid.pixel_mm)
    (x, y), implants = grid.coordinates_mm(), []
    for _ in range(count):
        row, column = np.unravel_index(density.argmax(), density.shape)
        implants.append(Implant(center_mm=(x[0, column], y[row, 0]), radii_mm=radii, metal=metal or usual_metal))
        density[np.hypot(x - x[0, column], y - y[row, 0]) < spacing] = -np.inf
    return tuple(implants)
