"""A waist that lies on its back, with +y to the front and the head towards +z."""

import itertools

import numpy as np

from torchmar.simulation.bodies.tissues import AIR, CORTEX, FAT, FLUID, lesions, posed, soft, spongy
from torchmar.simulation.solids import Solid, cylinder, ellipsoid

_LEVELS, _HALF_LENGTH_MM = range(-5, 6), 400.0
_METALS = ("titanium", "steel", "cobalt-chrome")


def spine(seed: int) -> tuple[list[Solid], list[Solid]]:
    """The tissues; and pairs of pedicle screws in two or three vertebrae, on two rods of about 300 mm."""
    random = np.random.default_rng([seed, 1])
    pitch, first, bend = random.uniform(32, 37), random.uniform(-12, 12), random.uniform((-4e-4, -8e-4), (4e-4, -2e-4))
    centers = {level: np.append((0, -18) + bend * (z := first + level * pitch) ** 2, z) for level in _LEVELS}
    tissues = _trunk(random)
    for center in centers.values():
        tissues += _vertebra(random, center, pitch)
    for below, above in itertools.pairwise(_at(center, 0, -26, 0) for center in centers.values()):
        tissues += [cylinder(below, above, (9, 7.5), FLUID), cylinder(below, above, (4.5, 4), soft())]
    implants = _fixation(random, centers)
    pose = random.uniform(0.9, 1.03), random.uniform(-6, 6), random.uniform(-2, 2), random.uniform(-4, 4, 3)
    return posed(tissues, *pose), posed(implants, *pose)


def _at(center: np.ndarray, x: float, y: float, z: float) -> np.ndarray:
    return center + np.array([x, y, z])


def _upright(x: float, y: float, radii_mm: float | tuple[float, float], amounts: dict[str, float]) -> Solid:
    return cylinder((x, y, -_HALF_LENGTH_MM), (x, y, _HALF_LENGTH_MM), radii_mm, amounts)


def _trunk(random: np.random.Generator) -> list[Solid]:
    skin = ellipsoid((0, 0, 0), (random.uniform(132, 144), random.uniform(100, 108), 1.5 * _HALF_LENGTH_MM), FAT)
    wall = skin.shrunk(random.uniform(7, 14), soft())
    solids = [skin, wall, wall.shrunk(10, FAT)]
    liver = np.array([-58, 22, 55]) + random.uniform(-6, 6, 3)
    solids += [ellipsoid(liver, (52, 48, 85), soft(20), 30), *lesions(random, 8, liver - (0, 0, 35), (22, 22, 35), 10)]
    for _ in range(12):  # the bowel, with gas in every third loop or so
        place, radii = random.uniform((-10, 25, -110), (62, 52, 110)), random.uniform((16, 10, 10), (28, 14, 14))
        loop = ellipsoid(place, radii, soft(), random.uniform(0, 180), random.uniform(-60, 60))
        solids += [loop, loop.shrunk(3, AIR if random.random() < 0.35 else FLUID)]
    for side in (1, -1):
        kidney = np.array([side * 70, -26, random.uniform(-15, 25)])
        solids += [
            _upright(side * 29, -64, (28, 22), soft(10)),  # the muscles of the back
            ellipsoid((side * 36, -16, -70), (15, 18, 150), soft(10)),
            ellipsoid(kidney, (22, 27, 52), soft(random.uniform(-20, 60)), side * 30),
            ellipsoid(_at(kidney, -side * 7, 4, 0), (8, 9, 24), FAT),
            *lesions(random, 2, kidney, (10, 12, 30), 7),
            *lesions(random, 4, (side * 32, -66, 0), (14, 8, 45), 7),
            ellipsoid((side * 56, -5, 215), (48, 62, 130), {"soft-tissue": 0.25}),  # a lung
        ]
        for z in (45, 75, 105):
            rib = cylinder((side * 62, -70, z + 12), (side * 106, -40, z - 8), (4, 6), CORTEX)
            solids += [rib, rib.shrunk(1.5, spongy(0.2))]
    return [*solids, _upright(11, 13, 10, soft(random.uniform(20, 150))), _upright(-16, 12, (12, 8), soft(30))]


def _vertebra(random: np.random.Generator, center: np.ndarray, pitch: float) -> list[Solid]:
    """With the disc above it. The canal is cut out afterwards."""
    half, radii = np.array([0, 0, pitch / 2 - 4.5]), random.uniform(0.95, 1.05) * np.array([22, 17])
    body, marrow = cylinder(center - half, center + half, radii, CORTEX), spongy(random.uniform(0.1, 0.22))
    shells = [body, ellipsoid(_at(center, 0, -53, -7), (4, 17, 9), CORTEX)]
    for side in (1, -1):
        shells += [
            cylinder(_at(center, side * 11, -9, 3), _at(center, side * 17, -33, 3), (5, 7.5), CORTEX),  # pedicle
            cylinder(_at(center, side * 18, -31, 0), _at(center, -side * 2, -41, -4), (3.8, 10), CORTEX),  # lamina
            ellipsoid(_at(center, side * 28, -30, 3), (15, 3.5, 5), CORTEX, -side * 15),
        ]
    disc = cylinder(center + half, _at(center, 0, 0, pitch) - half, radii - 1, soft(50))
    return [disc, *shells, *(each.shrunk(1.6, marrow) for each in shells)]


def _fixation(random: np.random.Generator, centers: dict[int, np.ndarray]) -> list[Solid]:
    screws, rods = ({str(name): 1.0} for name in random.choice(_METALS, 2, p=(0.5, 0.25, 0.25)))
    levels = [(-1, 0, 1), (-1, 1), (0, 1), (-1, 0)][random.integers(4)]
    radius, rod_radius, solids = random.uniform(2.5, 3.4), random.uniform(2.5, 3.0), []
    for side in (1, -1):
        heads = {level: _at(center, side * 21, -48, 4) for level, center in centers.items()}
        for level in levels:
            tip = centers[level] + random.uniform((-3, 2, -5), (3, 10, 7)) + (side * 7, 0, 0)
            head, inward = heads[level], (tip - heads[level]) / np.linalg.norm(tip - heads[level])
            solids += [cylinder(head, tip, radius, screws), cylinder(head - 5 * inward, head + 7 * inward, 5.5, screws)]
        bends = [heads[level] for level in range(-4, 5)]
        solids += [cylinder(*ends, rod_radius, rods) for ends in itertools.pairwise(bends)]
        solids += [ellipsoid(bend, rod_radius, rods) for bend in bends]
    return solids
