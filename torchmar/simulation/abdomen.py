"""A drawn slice through the third lumbar vertebra, with contrast in the portal phase, and its pedicle screws.

Places are in mm from the centre of rotation, with +y to the front and +x to the patient's left.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image, ImageDraw
from scipy import interpolate, ndimage

from torchmar.geometry import ImageGrid
from torchmar.simulation.shapes import Implant

_SAMPLES = 4  # along each side of a pixel
_GRAINS_MM = (0.7, 2.5)  # the standard deviations of the two Gaussians that shape the texture


class _Tissue(NamedTuple):
    hu: float
    texture_hu: float  # its standard deviation


class _Region(NamedTuple):
    outline_mm: np.ndarray
    tissue: _Tissue
    rim: _Tissue | None = None
    rim_mm: float = 0.0


_AIR, _FAT, _FLUID, _MUSCLE = _Tissue(-1000, 0), _Tissue(-100, 10), _Tissue(10, 4), _Tissue(52, 11)
_WALL, _STOOL, _LIVER, _KIDNEY = _Tissue(85, 10), _Tissue(-40, 70), _Tissue(105, 7), _Tissue(175, 12)
_BLOOD, _MARROW, _CORTEX = _Tissue(165, 4), _Tissue(190, 55), _Tissue(950, 110)


def abdomen_hu(grid: ImageGrid) -> np.ndarray:
    """``(H, W)`` in HU. The body is 330 mm wide, and each tissue has a texture of smoothed Gaussian noise."""
    random, (x, y) = np.random.default_rng(0), grid.coordinates_mm()
    regions = [*_body_wall(), *_organs(random), *_vertebra()]
    corner, scale = np.array([x[0, 0], y[0, 0]]), _SAMPLES / grid.pixel_mm
    labels = Image.new("I", (grid.size[1] * _SAMPLES, grid.size[0] * _SAMPLES))
    pen, tissues = ImageDraw.Draw(labels), [_AIR]
    for outline_mm, tissue, rim, rim_mm in regions:
        points = ((outline_mm - corner) * (scale, -scale) + _SAMPLES / 2).ravel().tolist()
        pen.polygon(points, fill=len(tissues))
        pen.line(points, fill=len(tissues) + 1, width=round(rim_mm * scale), joint="curve")
        tissues += [tissue, rim or tissue]
    blocks = np.asarray(labels).reshape(grid.size[0], _SAMPLES, grid.size[1], _SAMPLES)
    hu, texture_hu = (values[blocks].mean((1, 3)) for values in np.array(tissues, np.float32).T)
    grains = [ndimage.gaussian_filter(random.normal(size=grid.size), mm / grid.pixel_mm) for mm in _GRAINS_MM]
    return hu + texture_hu * sum(grain / grain.std() for grain in grains) / math.sqrt(len(grains))


def pedicle_screws() -> list[Implant]:
    """Two screws of Ti-6Al-4V, 6.5 × 45 mm, with their threads and heads, as overlapping ellipses."""
    parts = [(along, 7.0, 2.3) for along in range(4, 40, 5)]  # mm from the entry, then the radii along and across
    parts += [(along, 0.7, 3.25) for along in range(2, 42, 3)]
    parts += [(-7, 7.5, 6.0)]
    return [
        Implant(
            center_mm=(x + along * math.cos(math.radians(angle)), y + along * math.sin(math.radians(angle))),
            radii_mm=radii,
            angle_deg=angle,
            metal="ti6al4v",
        )
        for x, y, angle in ((-21.5, -51.0, 74.0), (22.5, -50.5, 109.0))
        for along, *radii in parts
    ]


def _curve(points: ArrayLike) -> np.ndarray:
    """The closed cubic spline through x₀, y₀, x₁, y₁, ..., with the roots of their distances as its knots' steps."""
    corners = np.reshape(points, (-1, 2))
    corners = np.vstack([corners, corners[:1]])
    knots = np.append(0, np.cumsum(np.linalg.norm(np.diff(corners, axis=0), axis=1) ** 0.5))
    return interpolate.CubicSpline(knots, corners, bc_type="periodic")(np.linspace(0, knots[-1], 12 * len(corners)))


def _symmetric(points: ArrayLike) -> np.ndarray:
    """The curve of which these are the points with x ≥ 0, from one end on the midline to the other."""
    half = np.reshape(points, (-1, 2))
    return _curve(np.vstack([half, half[-2:0:-1] * (-1, 1)]))


def _pair(points: ArrayLike, tissue: _Tissue) -> list[_Region]:
    """A region and its mirror image, which is a little smaller."""
    outline = _curve(points)
    return [_Region(outline, tissue), _Region((0.96 * outline + 0.04 * outline.mean(0)) * (-1, 1), tissue)]


def _oval(x: float, y: float, a: float, b: float, angle_deg: float = 0.0, dents: ArrayLike = 1.0) -> np.ndarray:
    """An ellipse through eight points, whose distances from its centre are multiplied by ``dents``."""
    turns = np.arange(8) * np.pi / 4
    points = (a * np.cos(turns) + 1j * b * np.sin(turns)) * np.asarray(dents) * np.exp(1j * math.radians(angle_deg))
    return _curve(np.stack([x + points.real, y + points.imag], axis=1))


def _body_wall() -> Iterator[_Region]:
    skin = _symmetric((0, 114, 60, 108, 122, 76, 160, 20, 161, -38, 128, -88, 70, -108, 24, -107, 0, -103))
    yield _Region(skin, _FAT, _MUSCLE, 2.0)
    yield from _pair((4, 96, 30, 97, 60, 87, 58, 81, 30, 85, 6, 89), _MUSCLE)  # rectus abdominis
    # The external and internal obliques, and the transversus.
    yield from _pair((84, 78, 120, 52, 145, 8, 143, -36, 120, -66, 135, -32, 137, 6, 116, 48), _MUSCLE)
    yield from _pair((66, 81, 108, 52, 133, 8, 131, -32, 104, -64, 123, -28, 124, 6, 102, 48), _MUSCLE)
    yield from _pair((68, 75, 100, 46, 121, 6, 120, -28, 96, -60, 116, -27, 117, 5, 97, 43), _MUSCLE)
    yield from _pair((26, -12, 36, -5, 48, -14, 50, -30, 38, -36, 27, -30), _MUSCLE)  # psoas
    yield from _pair((50, -38, 70, -44, 90, -60, 82, -64, 62, -53, 49, -46), _MUSCLE)  # quadratus lumborum
    yield from _pair((6, -62, 22, -52, 46, -51, 72, -65, 74, -82, 48, -93, 20, -93, 6, -85), _MUSCLE)  # erector spinae
    yield from _pair((28, -62, 31, -76, 24, -91, 28, -76), _FAT)
    yield from _pair((46, -54, 53, -70, 51, -89, 51, -70), _FAT)
    yield from _pair((9, -68, 15, -74, 13, -84, 12, -75), _FAT)


def _organs(random: np.random.Generator) -> Iterator[_Region]:
    for x, y in random.uniform((-45, 22), (85, 60), (45, 2)):  # the mesentery's vessels
        yield _Region(_oval(x, y, random.uniform(1, 4), 1, random.uniform(0, 180)), _BLOOD)
    yield _Region(_curve((-84, 52, -106, 24, -116, -8, -110, -34, -98, -24, -90, 2, -72, 24, -68, 44)), _LIVER)
    yield _Region(_oval(-96, 16, 5, 4.5), _Tissue(70, 5))  # a faint lesion
    yield _Region(_oval(-83, 33, 4, 1.8, 50), _BLOOD)
    for side, y in ((-1, -20), (1, -16)):
        yield _Region(_oval(side * 74, y, 19, 25, side * 30), _KIDNEY)
        for turn in np.radians([-130, -75, -20, 35, 90]):  # the medulla's pyramids
            yield _Region(_oval(side * (75 + 10 * np.cos(turn)), y + 14 * np.sin(turn), 4, 4), _Tissue(120, 8))
        yield _Region(_oval(side * 65, y + 5, 12, 5.5, -side * 30), _FAT)
        yield _Region(_oval(side * 63, y + 6, 7, 2.2, -side * 30), _FLUID, _WALL, 1.0)
    loops = [(-34, 34, 13, 8), (24, 46, 10, 8), (48, 30, 13, 8), (52, 57, 14, 8), (76, 44, 9, 8), (80, 24, 10, 7)]
    colon = [(-46, 62, 18, 14), (-12, 70, 17, 11), (22, 71, 14, 9), (104, 4, 11, 11)]
    for contents, sections in ((_Tissue(25, 14), loops), (_STOOL, colon)):
        for x, y, a, b in sections:
            dents, angle = random.uniform(0.88, 1.12, 8), random.uniform(-40, 40)
            yield _Region(_oval(x, y, a, b, angle, dents), contents, _WALL, 2.5)
            if contents is _STOOL:
                yield _Region(_oval(x, y + 0.3 * b, 0.6 * a, 0.4 * b, angle / 2, dents), _AIR)
    yield _Region(_oval(-19, 14, 12, 8, 20), _Tissue(125, 6))  # vena cava
    yield _Region(_oval(9, 15, 9.5, 9.5), _BLOOD, _WALL, 1.2)  # aorta
    yield _Region(_oval(15, 8.5, 3, 1, 45), _Tissue(600, 60))  # its calcified plaque
    yield _Region(_oval(3, 38, 3.5, 3.5), _BLOOD)
    yield _Region(_oval(-9, 41, 5, 4.5), _BLOOD)


def _vertebra() -> Iterator[_Region]:
    body = (0, 2, 14, -1, 23, -11, 23, -23, 21.5, -32)
    arch = (25, -38, 42, -41, 44, -45, 28, -46, 23, -53, 14, -58, 5, -62, 3.5, -72, 4.5, -83, 0, -88)
    yield _Region(_symmetric((*body, *arch)), _MARROW, _CORTEX, 1.7)
    yield _Region(_symmetric((0, -31, 8, -31.5, 11.5, -37, 8, -45, 0, -51)), _Tissue(-60, 10), _CORTEX, 1.5)
    yield _Region(_oval(0, -39, 7.5, 6), _FLUID, _MUSCLE, 0.8)  # the thecal sac
    for x, y in ((-4, -40), (-1.5, -42), (1.5, -42), (4, -40)):  # nerve roots
        yield _Region(_oval(x, y, 1, 1), _MUSCLE)
