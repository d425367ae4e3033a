"""What the drawn patients are made of, as densities relative to the materials' nominal ones."""

import numpy as np
from numpy.typing import ArrayLike

from torchmar.simulation.solids import Solid, ellipsoid

AIR: dict[str, float] = {}
FAT, FLUID = {"fat": 1.0}, {"water": 1.0}
CORTEX, DENTINE, ENAMEL = {"bone": 0.9}, {"bone": 1.05}, {"bone": 1.5}


def soft(contrast_hu: float = 0.0) -> dict[str, float]:
    """Soft tissue, about so much brighter than usual."""
    return {"soft-tissue": 1 + contrast_hu / 1000}


def spongy(bone: float) -> dict[str, float]:
    """Marrow with this share of bone."""
    return {"bone": bone, "soft-tissue": 0.7 * (1 - bone), "fat": 0.3 * (1 - bone)}


def lesions(
    random: np.random.Generator, count: int, center_mm: ArrayLike, within_mm: ArrayLike, mm: float
) -> list[Solid]:
    """Lumps of up to ``mm`` in radius, 20 to 80 HU above or below soft tissue, strewn over a box."""
    return [
        ellipsoid(
            np.add(center_mm, random.uniform(-1, 1, 3) * np.asarray(within_mm)),
            random.uniform(0.4, 1, 3) * mm,
            soft(random.choice([-1, 1]) * random.uniform(20, 80)),
            random.uniform(0, 180),
        )
        for _ in range(count)
    ]


def posed(
    solids: list[Solid], scale: float, angle_deg: float, elevation_deg: float, shift_mm: ArrayLike
) -> list[Solid]:
    """The same solids, in a patient of another size who lies a little askew."""
    turn = ellipsoid((0, 0, 0), scale, AIR, angle_deg, elevation_deg).axes
    return [
        each._replace(center_mm=each.center_mm @ turn + np.asarray(shift_mm), axes=each.axes @ turn) for each in solids
    ]
