"""Random implants in a slice: screws, stems, cups, plates, fillings and seeds, each where such a thing would be.

An implant is a list of polygons, whose corners are complex numbers ``x + iy`` in mm. Sizes are those of implants for
adults.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from PIL import Image, ImageDraw

from torchmar.geometry import ImageGrid
from torchmar.simulation.sites import Sites

_DRAWN_MM = 0.1  # polygons are drawn on pixels of about this size, and then averaged
_TISSUE_HU = -200.0  # above lung and air
_SECOND_KIND, _BOTH_SIDES = 0.2, 0.5  # the chances of another kind of implant, and of its mirror image


class Part(NamedTuple):
    outline: np.ndarray
    metal: str


def _oval(a: float, b: float, turn: float = 1.0) -> np.ndarray:
    """An ellipse, or so much of a turn of it around +x."""
    angles = np.linspace(-np.pi, np.pi, 48) * turn
    return a * np.cos(angles) + 1j * b * np.sin(angles)


def _shell(outer: np.ndarray, hollow: float) -> np.ndarray:
    """The wall between an outline around 0 and a copy that is ``hollow`` times as large."""
    return np.r_[outer, hollow * outer[::-1]]


def _symmetric(x: Sequence[float] | np.ndarray, half_widths: Sequence[float] | np.ndarray) -> np.ndarray:
    upper = np.asarray(x) + 1j * np.asarray(half_widths)
    return np.r_[upper, upper[::-1].conj()]


def _shaft(length: float, diameter: float) -> np.ndarray:
    """Threaded, from 0 along +x to a point."""
    x = np.linspace(0, length, 2 * round(length / (0.45 * diameter)) + 1)
    return _symmetric(x, diameter * np.resize([0.5, 0.34], len(x)) * np.minimum((length - x) / diameter, 1))


def _direction(random: Generator) -> complex:
    return complex(np.exp(2j * np.pi * random.random()))


def _choose(random: Generator, *metals: str) -> str:
    return str(random.choice(metals))


def _paired(parts: list[Part], at: complex, reach: float, sites: Sites, random: Generator) -> list[Part]:
    """With their mirror image now and then, if that is clear of them and the other side has bone there."""
    is_clear = abs(at.real - sites.middle.real) > reach
    in_bone = sites.hu_at(sites.mirrored(at + _oval(6, 6))).max() >= sites.bone_hu
    if random.random() < _BOTH_SIDES and is_clear and in_bone:
        return parts + [Part(sites.mirrored(outline), metal) for outline, metal in parts]
    return parts


def _screws(sites: Sites, random: Generator) -> list[Part]:
    """Of many tries, the path through most bone whose head rests in soft tissue. Some heads hold a rod."""
    diameter, length = random.uniform(3.5, 7.5), random.uniform(25, 50)
    at = sites.pick(sites.bone * sites.share(sites.bone, 16) ** 4, random)
    ways = np.exp(2j * np.pi * random.random(40))
    heads = at - ways * length * random.uniform(0.2, 0.8, len(ways))
    along = sites.hu_at(heads[:, None] + ways[:, None] * np.linspace(0, length, 16))
    behind = sites.hu_at(heads[:, None] - ways[:, None] * np.array([4, 8, 14]))
    merit = (along >= sites.bone_hu).mean(1) - 0.4 * (behind >= sites.bone_hu).mean(1)
    best = (merit - (np.c_[along, behind] < _TISSUE_HU).mean(1) * 4).argmax()
    metal = _choose(random, "ti6al4v", "ti6al4v", "titanium", "steel")
    parts = [Part(_shaft(length, diameter), metal)]
    if diameter < 5:
        parts.append(Part(_oval(0.5 * diameter, 0.9 * diameter), metal))
    else:
        tulip = _symmetric([-6, -6, -13, -13, -2, 0], [0, 3.2, 3.2, 6, 6, diameter / 2])
        parts += [Part(tulip, metal), Part(_oval(2.75, 2.75) - 9, _choose(random, metal, "cobalt-chrome"))]
    placed = [Part(heads[best] + ways[best] * outline, metal) for outline, metal in parts]
    reach = abs((ways[best] * length).real) / 2 + diameter / 2
    return _paired(placed, heads[best] + ways[best] * length / 2, reach, sites, random)


def _joints(sites: Sites) -> np.ndarray:
    """Thick bone with tissue all round, away from the spine, as in a hip or a shoulder."""
    aside = np.abs(sites.points.real - sites.middle.real) > 55
    buried = sites.share(sites.hu > _TISSUE_HU, 24) > 0.93
    return aside * buried * ~sites.head * np.maximum(sites.share(sites.bone, 20) - 0.25, 0) ** 4


def _stems(sites: Sites, random: Generator) -> list[Part]:
    """The cross-section of a prosthesis' stem or of a nail. Most are hollow."""
    at, radius = sites.pick(_joints(sites), random), random.uniform(5, 11)
    outline = _oval(radius, radius * random.uniform(0.6, 1))
    outline = _shell(outline, random.uniform(0.35, 0.7)) if random.random() < 0.7 else outline
    part = Part(at + _direction(random) * outline, _choose(random, "ti6al4v", "steel", "cobalt-chrome"))
    return _paired([part], at, radius, sites, random)


def _cups(sites: Sites, random: Generator) -> list[Part]:
    """A shell that opens away from the body's middle, around a head. Some heads show the hole for their neck."""
    at, radius, head = sites.pick(_joints(sites), random), random.uniform(21, 28), random.uniform(11, 16)
    inwards = np.exp(1j * (np.angle(sites.middle - at) + random.uniform(-0.6, 0.6)))
    cup = _shell(_oval(radius, radius, random.uniform(0.5, 1)), 1 - random.uniform(2.5, 4.5) / radius)
    ball = _shell(_oval(head, head), 0.45) if random.random() < 0.4 else _oval(head, head)
    parts = [
        Part(at + inwards * cup, _choose(random, "ti6al4v", "titanium")),
        Part(at + ball, _choose(random, "cobalt-chrome", "steel", "ti6al4v")),
    ]
    return _paired(parts, at, radius, sites, random)


def _plates(sites: Sites, random: Generator) -> list[Part]:
    """Bent to the surface of a bone, under soft tissue, with a screw or two into the bone."""
    length, thickness = random.uniform(14, 45), random.uniform(2, 4.5)
    covered = sites.share(sites.hu > _TISSUE_HU, 8) > 0.9
    at = sites.pick(sites.body * ~sites.bone * covered * np.maximum(sites.share(sites.bone, 8) - 0.25, 0), random)
    ring = _oval(7, 7)[1:]
    outwards = np.exp(1j * np.angle(-ring @ (sites.hu_at(at + ring) >= sites.bone_hu)))
    across, heights = np.linspace(-length / 2, length / 2, 15), np.arange(4, -14, -0.5)
    in_bone = sites.hu_at(at + outwards * (heights + 1j * across[:, None])) >= sites.bone_hu
    met = in_bone.any(1) & ~in_bone[:, 0]
    curve = np.zeros(3)
    if met.sum() > 4:
        curve = np.polyfit(across[met], heights[in_bone.argmax(1)][met], 2)
        across = np.linspace(across[met][0], across[met][-1], 15)
    surface = np.polyval(curve, across) + 1j * across
    outlines = [np.r_[surface, surface[::-1] + thickness]]
    for hole in random.choice(surface[2:-2:5], random.integers(1, 3), replace=False):
        outlines.append(hole + thickness - _shaft(random.uniform(10, 24), random.uniform(2.4, 4)))
    metal = _choose(random, "titanium", "ti6al4v", "steel")
    return [Part(at + outwards * outline, metal) for outline in outlines]


def _teeth(sites: Sites) -> np.ndarray:
    """The densest bone in the front of a head."""
    front = sites.bone & sites.head & (sites.points.imag > sites.middle.imag)
    return front * (np.maximum(sites.hu, 0) / 1000) ** 4


def _fillings(sites: Sites, random: Generator) -> list[Part]:
    """Lumps, and the rings of crowns."""
    weights, parts = _teeth(sites), []
    for _ in range(random.integers(1, 6)):
        at, radius = sites.pick(weights, random), random.uniform(1.5, 4.5)
        if (apart := weights * (np.abs(sites.points - at) > 9)).any():
            weights = apart
        outline = _oval(radius, radius * random.uniform(0.6, 1))
        outline *= 1 + 0.15 * np.cos(3 * np.angle(outline) + random.uniform(0, 2 * np.pi))
        crown = radius > 3.5
        metal = _choose(random, "gold", "cobalt-chrome") if crown else _choose(random, "amalgam", "amalgam", "gold")
        parts.append(Part(at + _direction(random) * (_shell(outline, 0.7) if crown else outline), metal))
    return parts


def _seeds(sites: Sites, random: Generator) -> list[Part]:
    """A cluster of brachytherapy seeds, markers or clips in soft tissue, each cut at its own angle."""
    soft = sites.body & (sites.hu > -30) & ~sites.bone
    weights = soft * sites.share(soft, 24) ** 8
    weights = weights * (np.abs(sites.points - sites.pick(weights, random)) < random.uniform(12, 25))
    metal, radius = _choose(random, "gold", "platinum", "tantalum"), random.uniform(0.4, 0.7)
    outlines = [_oval(random.uniform(radius, 2.5), radius) for _ in range(random.integers(2, 10))]
    return [Part(sites.pick(weights, random) + _direction(random) * outline, metal) for outline in outlines]


KINDS: dict[str, Callable[[Sites, Generator], list[Part]]] = {
    "screws": _screws,
    "stems": _stems,
    "cups": _cups,
    "plates": _plates,
    "fillings": _fillings,
    "seeds": _seeds,
}


def random_implants(sites: Sites, kinds: Sequence[str], random: Generator) -> list[Part]:
    """Of one kind or two, among those that suit the slice. If none does, any is put into bone."""
    has_joint = _joints(sites).any()
    suits = {"fillings": _teeth(sites).any(), "stems": has_joint, "cups": has_joint}
    suited = [kind for kind in kinds if suits.get(kind, True)] or list(kinds)
    chosen = random.permutation(suited)[: 1 + (random.random() < _SECOND_KIND)]
    return [part for kind in chosen for part in KINDS[kind](sites, random)]


def shares_of(parts: Sequence[Part], grid: ImageGrid) -> dict[str, np.ndarray]:
    """Each metal's share of each pixel of a grid whose centre is at 0. A later part covers an earlier one."""
    times, (height, width) = min(math.ceil(grid.pixel_mm / _DRAWN_MM), 32), grid.size
    shares = {part.metal: np.zeros(grid.size, np.float32) for part in parts}
    for outline, metal in parts:
        corners = np.c_[outline.real, -outline.imag] / grid.pixel_mm + (width / 2, height / 2)
        left, top = np.floor(corners.min(0)).clip(0).astype(int)
        right, bottom = np.ceil(corners.max(0)).clip(None, (width, height)).astype(int)
        if right <= left or bottom <= top:
            continue
        canvas = Image.new("F", ((right - left) * times, (bottom - top) * times))
        ImageDraw.Draw(canvas).polygon(((corners - (left, top)) * times).ravel().tolist(), fill=1.0)
        covered, box = np.asarray(canvas.reduce(times)).clip(0, 1), np.s_[top:bottom, left:right]
        for share in shares.values():
            share[box] *= 1 - covered
        shares[metal][box] += covered
    return shares
