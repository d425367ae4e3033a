"""A head and neck, facing +y. The teeth meet at z = 0, and the axis of rotation passes through the tongue."""

import itertools
import math

import numpy as np

from torchmar.simulation.bodies.tissues import AIR, CORTEX, DENTINE, ENAMEL, FAT, lesions, posed, soft, spongy
from torchmar.simulation.solids import Solid, cylinder, ellipsoid

# From the first incisor to the second molar: the crown's width along the arch and across it, in mm.
_TEETH = ((6.6, 5.6), (6.2, 5.6), (7.2, 7.2), (7.0, 8.2), (7.0, 8.4), (10.6, 10.4), (10.2, 10.2))
_UP = np.array([0.0, 0.0, 1.0])


def jaw(seed: int) -> tuple[list[Solid], list[Solid]]:
    """The tissues; and two to five amalgam fillings, one or two gold crowns, and one or two titanium implants."""
    random = np.random.default_rng([seed, 0])
    arch = random.uniform(26, 30), random.uniform(46, 52)
    tissues = _head(random) + _jaws(random, arch)
    places = list(itertools.product((1, -1), (1, -1), range(len(_TEETH))))  # upper or lower, the side, and the tooth
    treated = [places[index] for index in random.permutation(len(places)) if places[index][2] >= 3]
    kinds = ["filling"] * random.integers(2, 6) + ["crown"] * random.integers(1, 3) + ["post"] * random.integers(1, 3)
    work, implants = dict(zip(treated, kinds, strict=False)), list[Solid]()
    for place in places:
        tooth, metal = _tooth(random, arch, *place, work.get(place))
        tissues, implants = tissues + tooth, implants + metal
    pose = random.uniform(0.93, 1.05), random.uniform(-8, 8), random.uniform(-4, 4), random.uniform(-3, 3, 3)
    return posed(tissues, *pose), posed(implants, *pose)


def _head(random: np.random.Generator) -> list[Solid]:
    outline = [
        ellipsoid((0, -40, 62), (76, 98, 105), FAT),
        ellipsoid((0, -10, -6), (62, 60, 64), FAT),
        cylinder((0, -62, -260), (0, -50, 20), (58, 56), FAT),
    ]
    skin_mm, skull = random.uniform(3, 7), ellipsoid((0, -44, 92), (67, 86, 66), CORTEX)
    solids = [*outline, *(each.shrunk(skin_mm, soft()) for each in outline)]
    solids += [ellipsoid((0, 48, 36), (13, 16, 22), soft()), skull, skull.shrunk(5, soft(-15))]  # the nose first
    for side in (1, -1):
        sinus = ellipsoid((side * 25, 8, 38), random.uniform(0.85, 1.1, 3) * (14, 18, 16), CORTEX, side * 15)
        solids += [
            ellipsoid((side * 42, 6, 0), (6, 14, 20), FAT, side * 20),  # the cheek's pad
            ellipsoid((side * 25, -40, 4), (6, 9, 28), FAT),
            ellipsoid((side * 50, -48, 4), (10, 13, 24), soft(-60)),  # salivary glands
            ellipsoid((side * 24, -22, -42), (9, 13, 11), soft(-30)),
            cylinder((side * 27, -54, -250), (side * 31, -47, 30), 3.5, soft(random.uniform(30, 120))),  # vessels
            cylinder((side * 39, -60, -250), (side * 40, -57, 30), 5, soft(random.uniform(20, 80))),
            sinus,
            sinus.shrunk(1.3, AIR),
            ellipsoid((side * 5.5, 14, 36), (3.5, 36, 13), AIR),  # the nose's passages
        ]
    solids += [
        ellipsoid((0, -4, 4), (19, 26, random.uniform(6, 10)), AIR),  # over the tongue
        ellipsoid((0, -8, -10), (21, 30, 18), soft(20)),
        ellipsoid((0, -6, -14), (1.2, 18, 10), FAT),
        *lesions(random, 6, (0, -10, -12), (11, 16, 9), 5),
        *lesions(random, 6, (0, -22, -8), (40, 10, 22), 5),
        cylinder((0, -36, -250), (0, -43, 28), random.uniform(0.8, 1.2, 2) * (11, 5.5), AIR),  # the throat
    ]
    for z in np.arange(-120, 20, 18) + random.uniform(0, 9):
        body = cylinder((0, -61, z - 6.5), (0, -62, z + 6.5), (12, 8.5), CORTEX)
        ring = cylinder((0, -78, z - 5), (0, -78, z + 3), (17, 14), spongy(0.55))
        solids += [ring, body, body.shrunk(1.3, spongy(random.uniform(0.15, 0.3)))]
    return [*solids, cylinder((0, -79, -250), (0, -79, 35), (11, 8), soft(-30))]


def _on_arch(arch: tuple[float, float], mm: float) -> tuple[np.ndarray, float]:
    """The point so far along the arch from its front, towards +x, and the arch's direction there in degrees."""
    turns = np.linspace(0, 2.2, 200)
    points = arch[0] * np.sin(turns) + 1j * (arch[1] * np.cos(turns) - 18)
    turn = np.interp(abs(mm), np.concatenate([[0], np.abs(np.diff(points)).cumsum()]), turns) * np.sign(mm)
    direction = math.degrees(math.atan2(-arch[1] * math.sin(turn), arch[0] * math.cos(turn)))
    return np.array([arch[0] * math.sin(turn), arch[1] * math.cos(turn) - 18, 0.0]), direction


def _jaws(random: np.random.Generator, arch: tuple[float, float]) -> list[Solid]:
    """Each jaw is a chain of cylinders with rounded joints, and has a spongy core."""
    nodes, shell_mm = [_on_arch(arch, mm)[0] for mm in np.linspace(-60, 60, 9)], random.uniform(1.4, 2.2)
    marrow, shells, cores = spongy(random.uniform(0.2, 0.35)), [ellipsoid((0, 0, 18), (24, 28, 2.5), CORTEX)], []
    for z, radii in ((-23, (7.0, 14.0)), (17, (6.5, 8.5))):
        for start, end in itertools.pairwise(node + z * _UP for node in nodes):
            shells.append(cylinder(start, end, radii, CORTEX))
            cores.append(cylinder(start, end, np.subtract(radii, shell_mm), marrow))
        joints = [ellipsoid(node + z * _UP, (radii[0], *radii), CORTEX) for node in nodes]
        shells, cores = shells + joints, cores + [each.shrunk(shell_mm, marrow) for each in joints]
    for side in (1, -1):
        ramus = ellipsoid((side * (arch[0] + 8), -27, -2), (17, 5.5, 36), CORTEX, -side * 60)
        start, end = (_on_arch(arch, side * mm)[0] - 29 * _UP for mm in (34, 60))
        nerve = cylinder(start, end, 1.4, soft())
        shells, cores = [*shells, ramus], [*cores, ramus.shrunk(shell_mm, marrow), nerve]
    return shells + cores


def _tooth(
    random: np.random.Generator, arch: tuple[float, float], upper: int, side: int, number: int, work: str | None
) -> tuple[list[Solid], list[Solid]]:
    """A tooth's tissues and its metal. A post stands in the gap of a tooth that is gone."""
    (along, across), up = np.divide(_TEETH[number], 2), upper * _UP
    foot, angle = _on_arch(arch, side * (sum(width for width, _ in _TEETH[:number]) + along))
    lean = np.append(random.uniform(-1.5, 1.5, 2), 0)
    if work == "post":
        neck, tip = foot + 8 * up, foot + random.uniform(18, 22) * up + lean
        titanium = {"titanium": 1.0}
        return [], [
            cylinder(neck, tip, random.uniform(1.7, 2.3), titanium),
            cylinder(foot + 2 * up, neck, 1.5, titanium),
        ]
    crown = ellipsoid(foot + 4.8 * up, (along, across, 4.6), ENAMEL, angle)
    root = ellipsoid(foot + 12 * up + lean / 3, (0.7 * along, 0.75 * across, random.uniform(9, 11)), DENTINE, angle)
    pulp = ellipsoid(root.center_mm - up, (0.2 * along, 0.25 * across, 7), soft(), angle)
    tissues = [crown, root, crown.shrunk(1.2, DENTINE), pulp]
    if work == "filling":
        radii = random.uniform(0.35, 0.7, 3) * (along, across, 4)
        return tissues, [ellipsoid(foot + 2.8 * up + lean / 2, radii, {"amalgam": 1.0}, angle)]
    if work == "crown":  # a cap that is open towards the root, with the tooth's stump in it
        cap = ellipsoid(foot + 4.4 * up, (along + 0.2, across + 0.2, 4.4), {"gold": 1.0}, angle)
        stump = cap.shrunk(random.uniform(0.6, 1.1), DENTINE)
        return tissues, [cap, stump, root, pulp]
    return tissues, []
