"""Ellipsoids and finite cylinders, with exact line integrals. Where they overlap, the later one holds."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from torchmar.geometry import ConeBeam, VolumeGrid

_LINES = 4  # along y and along z in each voxel. Along x its shares are exact


class Solid(NamedTuple):
    """The unit ball, or the unit cylinder about the first axis, stretched and turned.

    ``axes`` has the three half-axes in mm as its rows, at right angles. ``amounts`` are densities, relative to each
    material's nominal one. A solid without any is air.
    """

    center_mm: np.ndarray
    axes: np.ndarray
    is_cylinder: bool
    amounts: Mapping[str, float]

    def shrunk(self, mm: float, amounts: Mapping[str, float]) -> Self:
        """A core of other materials, which leaves a shell about so thick."""
        radii = np.linalg.norm(self.axes, axis=1, keepdims=True)
        return self._replace(axes=self.axes * (1 - mm / radii), amounts=amounts)


def ellipsoid(
    center_mm: ArrayLike,
    radii_mm: ArrayLike,
    amounts: Mapping[str, float],
    angle_deg: float = 0.0,
    elevation_deg: float = 0.0,
) -> Solid:
    """Its radii lie along x, y and z. Then the first is raised towards z, and all are turned about z."""
    angle, elevation = math.radians(angle_deg), math.radians(elevation_deg)
    level, up = np.array([math.cos(angle), math.sin(angle), 0.0]), np.array([0.0, 0.0, 1.0])
    first = math.cos(elevation) * level + math.sin(elevation) * up
    second = np.cross(up, level)
    axes = np.array([first, second, np.cross(first, second)]) * np.broadcast_to(radii_mm, 3)[:, None]
    return Solid(np.asarray(center_mm, float), axes, False, amounts)


def cylinder(start_mm: ArrayLike, end_mm: ArrayLike, radii_mm: ArrayLike, amounts: Mapping[str, float]) -> Solid:
    """From one point to another. The first radius is level, and lies along x if the cylinder is upright."""
    x, y, z = half = np.subtract(end_mm, start_mm) / 2
    angle = math.atan2(y, x) if x or y else math.pi / 2
    radii = [float(np.linalg.norm(half)), *np.broadcast_to(radii_mm, 2)]
    turned = math.degrees(angle), math.degrees(math.atan2(z, math.hypot(x, y)))
    return ellipsoid(np.add(start_mm, half), radii, amounts, *turned)._replace(is_cylinder=True)


def paths_cm(solids: Sequence[Solid], beam: ConeBeam, views: slice = slice(None)) -> dict[str, np.ndarray]:
    """``(views, rows, bins)`` for each material: its density, integrated along each ray from the source on."""
    from torchmar.simulation.chords import integrate

    (sources, steps), (names, table, amounts) = beam.rays_mm(views), _tables(solids)
    paths = np.zeros((len(names), *steps.shape[:-1]), np.float32)
    integrate(paths, np.ascontiguousarray(sources), np.ascontiguousarray(steps), table, amounts / 10)
    return dict(zip(names, paths, strict=True))


def shares(solids: Sequence[Solid], grid: VolumeGrid) -> dict[str, np.ndarray]:
    """``(slices, H, W)`` for each material: its mean density in each voxel."""
    from torchmar.simulation.chords import fill

    (x, y), (names, table, amounts) = grid.coordinates_mm(), _tables(solids)
    volumes = np.zeros((len(names), *grid.shape), np.float32)
    corner = np.array([x[0, 0] - grid.pixel_mm / 2, y[0, 0], grid.heights_mm()[0]])
    fill(volumes, corner, grid.pixel_mm, grid.slice_mm, _LINES, table, amounts)
    return dict(zip(names, volumes, strict=True))


def _tables(solids: Sequence[Solid]) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The materials' names, a row of :mod:`chords`' numbers for each solid, and ``(solids, materials)`` amounts."""
    names = list(dict.fromkeys(name for solid in solids for name in solid.amounts))
    table, amounts = np.zeros((len(solids), 15)), np.zeros((len(solids), len(names)))
    for index, solid in enumerate(solids):
        radii = np.linalg.norm(solid.axes, axis=1)
        inverse = solid.axes / radii[:, None] ** 2
        table[index] = *inverse.ravel(), *solid.center_mm, solid.is_cylinder, radii.min(), np.linalg.norm(radii)
        amounts[index] = [solid.amounts.get(name, 0.0) for name in names]
    return names, table, amounts
