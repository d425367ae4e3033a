"""Scanning a known object.

The simulation is finer than any reconstruction of it: exact line integrals or a finer grid, several rays a bin, and
1 keV steps. It has beam hardening, Poisson noise and partial volume, and on request a real scanner's flaws.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import ndimage

from torchmar.geometry import Beam, ConeBeam, FanBeam, ImageGrid, ParallelBeam, VolumeGrid
from torchmar.physics.calibration import Calibration, DataFormat
from torchmar.physics.materials import METALS, attenuation
from torchmar.physics.scan import Scan, Scanner
from torchmar.projection import Projector
from torchmar.simulation import anatomy, bodies, phantoms, volumes
from torchmar.simulation.insertion import add_metal
from torchmar.simulation.readout import read_out
from torchmar.simulation.resampling import AIR_HU, coarser, fineness, finer
from torchmar.simulation.settings import Simulation
from torchmar.simulation.volumes import Materials, Paths
from torchmar.support.errors import InputError, suggest
from torchmar.support.threads import shares_cores

PHANTOMS = ("simple", "pelvis", *bodies.BODIES)
PAPER_DATA = DataFormat(kind="counts", kvp=130, photons=2e5)
_ROUNDING = 1e-4  # of a share that was resampled


def default_scanner(source: str | ImageGrid) -> Scanner:
    """The paper's scanner for a phantom's name, or for a slice on the given grid. For a volume it has rows too."""
    if isinstance(source, str) and source in bodies.BODIES:
        return bodies.scanner_for(source)
    if source == "simple":
        return Scanner(ParallelBeam(views=720, bins=400, bin_mm=0.75), phantoms.SIMPLE_GRID, PAPER_DATA)
    grid = phantoms.PELVIS_GRID if isinstance(source, str) else source
    scale = max(grid.size) / 512  # a smaller image needs fewer rays
    distance = max(541.0, 1.5 * grid.radius_mm)
    half_fan = math.asin(max(grid.size) * grid.pixel_mm / 2 / distance)
    bins, detector_mm = max(round(888 * scale), 16), distance * 949 / 541
    geometry = FanBeam(
        views=max(round(900 * scale), 24),
        bins=bins,
        bin_mm=2 * detector_mm * math.tan(half_fan) / bins,
        source_to_center_mm=distance,
        source_to_detector_mm=detector_mm,
    )
    if isinstance(grid, VolumeGrid):
        row_mm = max(grid.slice_mm * detector_mm / distance, geometry.bin_mm)
        height_mm = grid.slices * grid.slice_mm * detector_mm / (distance - max(grid.size) * grid.pixel_mm / 2)
        rows = math.ceil(min(height_mm, detector_mm) / row_mm)  # the cone opens by 53° at most
        geometry = ConeBeam(**geometry.model_dump(exclude_unset=True), rows=rows, row_mm=row_mm)
    return Scanner(geometry, grid, PAPER_DATA)


@shares_cores
def simulate(
    source: str | np.ndarray | Scan,
    scanner: Scanner | None = None,
    *,
    metal_mask: Any = None,
    **settings: Any,
) -> Scan:
    """Scan one object that is on the scanner's grid. ``torchmar.simulate`` adds files, other sizes and batches."""
    options = Simulation(**settings)
    if metal_mask is not None:
        if not isinstance(source, np.ndarray) and source != "pelvis":
            raise InputError("metal_mask needs a slice or a volume in HU, or the pelvis; give one, or leave it out")
        check_shares(metal_mask)
        options = options.replace(implants=options.implants or "none")
    if isinstance(source, Scan):
        if scanner is not None:
            raise InputError("a scan has its own scanner, so leave scanner out")
        return add_metal(source, options)
    if isinstance(source, str) and source not in PHANTOMS:
        raise InputError(f"unknown phantom '{source}'; {suggest(source, PHANTOMS)}")
    if scanner is None:
        if not isinstance(source, str):
            raise InputError("a slice or a volume needs a scanner, whose image table gives its pixel size")
        scanner = default_scanner(source)
    beam = scanner.geometry
    masks = {} if metal_mask is None else {options.metal or "titanium": metal_mask.astype(np.float32).clip(0, 1)}
    paths, shares = _object(source, scanner, masks, options)
    spectrum = scanner.data.make_spectrum().binned(1.0)
    rows = np.stack([spectrum.energies_kev, spectrum.weights.numpy()], axis=1).tolist()
    data = scanner.data.replace(kvp=None, spectrum=rows, photons=scanner.data.photons or PAPER_DATA.photons)
    readings = read_out(paths, beam, data, spectrum, options)
    nothing = np.zeros(scanner.image.shape, np.float32)
    per_cm = sum((share * float(attenuation(name, data.reference_kev)) for name, share in shares.items()), nothing)
    truth_hu = (per_cm / Calibration(data, spectrum).water_per_cm - 1) * 1000
    metal = sum((share for name, share in shares.items() if name in METALS), nothing)
    return Scan(readings, Scanner(beam, scanner.image, data), truth_hu.astype(np.float32), metal.astype(np.float32))


def check_shares(mask: np.ndarray) -> None:
    if not np.all((mask >= -_ROUNDING) & (mask <= 1 + _ROUNDING)):
        raise InputError("metal_mask should be each pixel's share of metal, from 0 to 1; scale it to that range")


def _object(
    source: str | np.ndarray, scanner: Scanner, masks: Materials, options: Simulation
) -> tuple[Paths, Materials]:
    """Each material's path lengths on the sub-rays, and its share of each pixel."""
    rays, grid = scanner.geometry.subdivided(options.subrays), scanner.image
    name = source if isinstance(source, str) else None
    if name not in bodies.BODIES and options.anatomy:
        raise InputError("only the jaw and the spine vary with anatomy; leave it out")
    if isinstance(rays, ConeBeam) and isinstance(grid, VolumeGrid):
        if not isinstance(source, str):
            return _volume(source, rays, grid, scanner.data.reference_kev, masks, options)
        if name not in bodies.BODIES:
            raise InputError(f"the phantom '{name}' is one slice; a cone beam scans jaw, spine or a volume")
        return volumes.drawn(source, rays, grid, options)
    if name in bodies.BODIES:
        raise InputError(f"the {name} is a volume; give a cone scanner, or none")
    paths, shares = _simple(rays, grid, options) if name == "simple" else _slice(source, rays, scanner, masks, options)
    return lambda views: {material: path[views] for material, path in paths.items()}, shares


def _simple(rays: Beam, grid: ImageGrid, options: Simulation) -> tuple[Materials, Materials]:
    """Each material's path lengths in cm, and its share of each pixel, taken at the pixel's centre."""
    if options.implants or options.implant:
        raise InputError("the simple phantom has its own two implants; only their metal can be chosen")
    paths: Materials = {}
    shares: Materials = {}
    for ellipse, amounts in phantoms.simple_phantom():
        chords, covered = ellipse.chords_cm(rays), ellipse.coverage(grid)
        for name, amount in anatomy.recast(amounts, options.metal).items():
            paths[name], shares[name] = paths.get(name, 0) + amount * chords, shares.get(name, 0) + amount * covered
    return paths, shares


def _slice(
    source: str | np.ndarray, rays: Beam, scanner: Scanner, masks: Materials, options: Simulation
) -> tuple[Materials, Materials]:
    """Each material's path lengths in cm, and its mean share of each pixel."""
    grid, times = scanner.image, options.refinement or 2
    hu = phantoms.pelvis_hu(grid) if isinstance(source, str) else np.maximum(np.asarray(source, float), -1000)
    if hu.shape != grid.size or not np.isfinite(hu).all():
        raise InputError(f"the slice has shape {hu.shape}; it should be {grid.size} finite values in HU, as in [image]")
    usual: anatomy.ImplantSet = "none" if options.implant else "hips" if isinstance(source, str) else "pins"
    implants = [*options.given_implants(), *anatomy.place(options.implants or usual, hu, grid, options.metal)]
    fine = grid.replace(size=[side * times for side in grid.size], pixel_mm=grid.pixel_mm / times)
    finer_hu = ndimage.zoom(hu, times, order=3, mode="nearest", grid_mode=True)
    materials = anatomy.insert(anatomy.split_tissues(finer_hu, scanner.data.reference_kev), implants, fine)
    projector = Projector(rays, fine)
    for mask in masks.values():
        left = 1 - _at_fineness(mask, grid, times)
        materials = {name: amount * left for name, amount in materials.items()}
    paths = {name: projector(torch.from_numpy(amount).float()).numpy() for name, amount in materials.items()}
    shares = {name: coarser(amount, times) for name, amount in materials.items()}
    for name, mask in masks.items():
        paths[name] = paths.get(name, 0) + _mask_paths(mask, rays, grid, times)(slice(None))
        shares[name] = shares.get(name, 0) + _at_fineness(mask, grid, 1)
    return paths, shares


def _volume(
    hu: np.ndarray, rays: ConeBeam, grid: VolumeGrid, reference_kev: float, masks: Materials, options: Simulation
) -> tuple[Paths, Materials]:
    """A mask's metal thins the tissue in its voxels, and is projected beside it."""
    if not masks or hu.shape != grid.shape:  # which volumes.voxels refuses
        return volumes.voxels(hu, rays, grid, reference_kev, options)
    ((name, mask),) = masks.items()
    share, through_metal = _at_fineness(mask, grid, 1), _mask_paths(mask, rays, grid, options.refinement or 1)
    through_rest, shares = volumes.voxels(hu + share * (AIR_HU - hu), rays, grid, reference_kev, options)

    def paths(views: slice) -> Materials:
        rest = through_rest(views)
        return rest | {name: rest.get(name, 0) + through_metal(views)}

    return paths, shares | {name: shares.get(name, 0) + share}


def _at_fineness(mask: np.ndarray, grid: ImageGrid, times: int) -> np.ndarray:
    """A mask's shares on a grid that is so many times finer than the image."""
    own = fineness(mask, grid)
    common = math.lcm(own, times)
    return coarser(np.kron(mask, np.ones((common // own,) * mask.ndim, np.float32)), common // times)


def _mask_paths(mask: np.ndarray, rays: Beam, grid: ImageGrid, times: int) -> Callable[[slice], np.ndarray]:
    """Path lengths in cm for some views. The mask is projected on its own grid, if that is finer than the tissues'."""
    times = max(fineness(mask, grid), times)
    projector, shares = Projector(rays, finer(grid, times)), torch.from_numpy(_at_fineness(mask, grid, times))
    return lambda views: projector(shares, views=views).numpy()
