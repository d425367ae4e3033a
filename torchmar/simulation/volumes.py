"""The objects that a cone beam scans: a drawn patient, or a volume in HU."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from scipy import ndimage

from torchmar.geometry import ConeBeam, VolumeGrid
from torchmar.projection import Projector
from torchmar.simulation import anatomy, solids
from torchmar.simulation.bodies import BODIES
from torchmar.simulation.settings import Simulation
from torchmar.simulation.shapes import Implant
from torchmar.simulation.solids import Solid
from torchmar.support.errors import InputError

Materials = dict[str, np.ndarray]
Paths = Callable[[slice], Materials]  # each material's path lengths in cm, for some of the views
_PROBING_VIEWS = 16
_USUAL_SIDE = 160  # voxels. The time of a scan grows with the fourth power of this


def drawn(name: str, rays: ConeBeam, grid: VolumeGrid, options: Simulation) -> tuple[Paths, Materials]:
    """Exact path lengths, and each material's share of each voxel."""
    if options.implants not in (None, "none"):
        raise InputError(f"the {name} has its own implants; leave implants out, or set it to none")
    parts, own = BODIES[name](options.anatomy)
    if not (options.implants or options.implant):
        parts += [each._replace(amounts=anatomy.recast(each.amounts, options.metal)) for each in own]
    parts += implanted(options.given_implants(), rays, grid)
    return lambda views: solids.paths_cm(parts, rays, views), solids.shares(parts, grid)


def voxels(
    source: np.ndarray, rays: ConeBeam, grid: VolumeGrid, reference_kev: float, options: Simulation
) -> tuple[Paths, Materials]:
    """The tissues are projected, less what the implants displace. The implants' path lengths are exact."""
    hu = np.maximum(np.asarray(source, np.float32), -1000)
    if hu.shape != grid.shape or not np.isfinite(hu).all():
        raise InputError(
            f"the volume has shape {hu.shape}; it should be {grid.shape} finite values in HU, as in [image]"
        )
    placed = anatomy.place(options.implants or ("none" if options.implant else "pins"), hu, grid, options.metal)
    metal, times = implanted([*options.given_implants(), *placed], rays, grid), options.refinement or 1
    fine = grid.resampled([slice(0, side) for side in grid.shape], 1 / times)
    if times > 1:
        hu = ndimage.zoom(hu, times, order=3, mode="nearest", grid_mode=True)
    shares = solids.shares(metal, fine)
    tissues: Materials = {}
    for index, plane in enumerate(hu):
        left = 1 - sum(share[index] for share in shares.values())
        for name, amount in anatomy.split_tissues(plane, reference_kev).items():
            if not index:
                tissues[name] = np.empty_like(hu)
            tissues[name][index] = amount * left
    projector = Projector(rays, fine)

    def paths(views: slice) -> Materials:
        projected = {name: projector(torch.from_numpy(each), views=views).numpy() for name, each in tissues.items()}
        return projected | solids.paths_cm(metal, rays, views)

    blocks = [count for side in grid.shape for count in (side, times)]
    return paths, {name: amount.reshape(blocks).mean((1, 3, 5)) for name, amount in (tissues | shares).items()}


def implanted(implants: Sequence[Implant], rays: ConeBeam, grid: VolumeGrid) -> list[Solid]:
    """The implants as solids. They may lie outside the volume, but not outside the beam as well."""
    corners, parts = grid.corners_mm(), [implant.solid() for implant in implants]
    probes = range(0, rays.views, max(rays.views // _PROBING_VIEWS, 1))
    for implant, part in zip(implants, parts, strict=True):
        inside = np.all((corners.min(0) <= part.center_mm) & (part.center_mm <= corners.max(0)))
        seen = (solids.paths_cm([part], rays, slice(view, view + 1))[implant.metal].any() for view in probes)
        if not inside and not any(seen):
            raise InputError(
                f"the implant at {implant.center_mm} mm is outside the volume and the beam; "
                "center_mm is from the centre of rotation"
            )
    return parts


def grid_around(extent_mm: np.ndarray, voxel_mm: np.ndarray, given: Mapping[str, Any]) -> VolumeGrid:
    """A grid that holds a volume, in its own voxels unless they are very many. ``given`` fields take precedence.

    Both lengths are along x, y and z.
    """
    pixel_mm, step_mm, across = float(voxel_mm[:2].min()), float(voxel_mm[2]), float(extent_mm[:2].max())
    usual = VolumeGrid(size=(1, 1), pixel_mm=max(pixel_mm, across / _USUAL_SIDE), slices=1, slice_mm=step_mm)
    grid = usual.replace(**given)
    if "size" in given and "pixel_mm" not in given:
        grid = grid.replace(pixel_mm=across / max(grid.size))
    own = np.isclose(grid.pixel_mm, pixel_mm)
    slice_mm = grid.slice_mm if "slice_mm" in given or own else max(step_mm, grid.pixel_mm)
    width, height, slices = (max(round(each), 1) for each in extent_mm / [grid.pixel_mm, grid.pixel_mm, slice_mm])
    return grid.replace(**{"size": (height, width), "slices": slices, "slice_mm": slice_mm} | dict(given))
