"""The objects that need no data."""

import numpy as np

from torchmar.geometry import ImageGrid
from torchmar.simulation.shapes import Ellipse

SIMPLE_GRID = ImageGrid(size=(400, 400), pixel_mm=0.75)
PELVIS_GRID = ImageGrid(size=(140, 200), pixel_mm=1.8)
_UNIT_MM = 150.0


def simple_phantom() -> list[tuple[Ellipse, dict[str, float]]]:
    """The paper's simple phantom: ellipses, and how much of each material each adds.

    The numbers are its first author's, but for the places of the bone and the air, which are the paper's.
    """
    features = [(0.046, 0.023, -0.08, 0.06), (0.023, 0.023, 0.0, 0.06), (0.023, 0.046, 0.06, 0.06)]
    parts = [
        ((0.9, 0.9, 0.0, 0.0), {"soft-tissue": 1.0}),
        ((0.075, 0.075, -0.45, 0.45), {"soft-tissue": -1.0, "titanium": 1.0}),
        ((0.075, 0.075, 0.45, -0.45), {"soft-tissue": -1.0, "titanium": 1.0}),
        ((0.15, 0.1, 0.22, -0.66), {"soft-tissue": -1.0, "bone": 1.0}),
        ((0.1, 0.15, 0.45, 0.45), {"soft-tissue": -1.0}),
        *(((a, b, sign * x, sign * y), {"soft-tissue": 0.05 * sign}) for a, b, x, y in features for sign in (1, -1)),
    ]
    return [
        (Ellipse(center_mm=(x * _UNIT_MM, y * _UNIT_MM), radii_mm=(a * _UNIT_MM, b * _UNIT_MM)), amounts)
        for (a, b, x, y), amounts in parts
    ]


def pelvis_hu(grid: ImageGrid) -> np.ndarray:
    """A drawn slice through the hips, 330 mm wide, in HU."""
    # x, y, the radii, the angle, and HU. Later ones cover earlier ones, and each is mirrored left to right.
    strokes = [
        (0, 0, 165, 108, 0, -100),  # fat
        (0, 2, 148, 88, 0, 50),  # muscle
        (0, -5, 52, 68, 0, -90),  # the fat around the organs
        (66, -48, 34, 5, 20, -80),
        (112, 32, 26, 4, -50, -80),
        (0, 26, 36, 27, 0, 45),  # bladder
        (0, 26, 32, 23, 0, 5),
        (0, -17, 21, 14, 0, 55),  # prostate
        (8, -17, 4, 4, 0, 110),
        (0, -48, 15, 13, 0, 40),  # rectum
        (0, -46, 8, 6, 0, -1000),
        (72, 0, 21, 44, 0, 900),  # hip socket
        (72, 0, 17, 40, 0, 250),
        (86, 2, 26, 26, 0, 70),  # joint
        (86, 2, 23, 23, 0, 800),  # head of the femur
        (86, 2, 20, 20, 0, 330),
        (0, -77, 18, 8, 0, 700),  # coccyx
        (0, -77, 15, 5, 0, 220),
        (66, 60, 6, 6, 0, 160),  # vessels
        (53, 62, 5, 5, 0, 120),
    ]
    image = np.full(grid.size, -1000.0)
    for x, y, a, b, angle, hu in strokes:
        for side in (1, -1) if x else (1,):
            ellipse = Ellipse(center_mm=(side * x, y), radii_mm=(a, b), angle_deg=side * angle)
            image += ellipse.coverage(grid, 3) * (hu - image)
    return image
