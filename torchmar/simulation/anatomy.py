"""A CT slice or volume as amounts of fat, soft tissue, bone and metal."""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
from scipy import ndimage

from torchmar.geometry import ImageGrid, VolumeGrid
from torchmar.physics.materials import METALS, attenuation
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
_UPRIGHT_PIN = {"length_mm": 30.0, "elevation_deg": 90.0}  # in a volume, where the other sets are ellipsoids


def split_tissues(hu: np.ndarray, reference_kev: float) -> dict[str, np.ndarray]:
    """Each tissue's density relative to its nominal one, by soft thresholds (after Zhang and Yu 2018).

    A tissue's share s of a pixel is a linear ramp in HU, and its density is ``s · μ / μ_tissue``, with
    ``μ = μ_water (1 + HU / 1000)``. So at the reference energy they add up to the slice's own attenuation.
    """
    per_cm = np.maximum(1 + hu / 1000, 0) * attenuation("water", reference_kev)
    not_fat, bone = np.interp(hu, _FAT_TO_SOFT_HU, (0, 1)), np.interp(hu, _SOFT_TO_BONE_HU, (0, 1))
    shares = {"fat": 1 - not_fat, "soft-tissue": not_fat - bone, "bone": bone}
    return {name: share * per_cm / attenuation(name, reference_kev) for name, share in shares.items()}


def insert(tissues: dict[str, np.ndarray], implants: Sequence[Implant], grid: ImageGrid) -> dict[str, np.ndarray]:
    """The materials with implants in place of what was there."""
    materials = dict(tissues)
    for implant in implants:
        if not implant.is_flat:
            raise InputError("an implant with z, a third radius, length_mm or elevation_deg needs a cone scanner")
        covered = implant.coverage(grid, 4)
        if not covered.any():
            raise InputError(
                f"the implant at {implant.center_mm} mm is outside the image; center_mm is from its middle"
            )
        materials = {name: amount * (1 - covered) for name, amount in materials.items()}
        materials[implant.metal] = materials.get(implant.metal, 0) + covered
    return materials


def recast(amounts: Mapping[str, float], metal: str | None) -> dict[str, float]:
    """The same amounts, with ``metal`` in place of any other."""
    return {metal or name if name in METALS else name: amount for name, amount in amounts.items()}


def place(kind: ImplantSet, hu: np.ndarray, grid: ImageGrid, metal: str | None) -> tuple[Implant, ...]:
    """Put a set of implants where the slice or volume has the densest bone of about their size."""
    if kind == "none":
        return ()
    count, radii, spacing, usual_metal = _SETS[kind]
    (x, y), z = grid.coordinates_mm(), grid.heights_mm() if isinstance(grid, VolumeGrid) else np.zeros(1)
    steps_mm = np.array([getattr(grid, "slice_mm", 0.0), grid.pixel_mm, grid.pixel_mm])[-hu.ndim :]
    density = ndimage.gaussian_filter(np.maximum(hu, -200.0), radii[0] / steps_mm).reshape(len(z), *grid.size)
    shape, implants = _UPRIGHT_PIN if kind == "pins" and hu.ndim == 3 else {}, []
    for _ in range(count):
        level, row, column = np.unravel_index(density.argmax(), density.shape)
        center = (x[0, column], y[row, 0], z.item(level))[: hu.ndim]
        implants.append(Implant(center_mm=center, radii_mm=radii, metal=metal or usual_metal, **shape))
        density[:, np.hypot(x - x[0, column], y - y[row, 0]) < spacing] = -np.inf
    return tuple(implants)
