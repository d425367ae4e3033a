"""Scanning a known object.

The simulation is finer than any reconstruction of it: exact line integrals or a finer grid, several rays a bin, and
1 keV steps. It has beam hardening, Poisson noise and partial volume, and on request a real scanner's flaws.
"""

import math
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import Field
from scipy import ndimage

from torchmar.geometry import Beam, FanBeam, ImageGrid, ParallelBeam
from torchmar.physics.calibration import Calibration, DataFormat
from torchmar.physics.materials import METALS, Metal, attenuation
from torchmar.physics.scan import Scan, Scanner
from torchmar.physics.spectrum import Spectrum
from torchmar.projection import Projector
from torchmar.simulation import anatomy, phantoms
from torchmar.simulation.detector import Effects, bowtie_cm, detect
from torchmar.simulation.shapes import Implant
from torchmar.support.description import Count, Whole
from torchmar.support.errors import InputError, suggest

PHANTOMS = ("simple", "pelvis")
PAPER_DATA = DataFormat(kind="counts", kvp=130, photons=2e5)
_MOST_PHOTONS = 1e15
_WATER_CM = np.concatenate([[-1.0], 120 * np.linspace(0, 1, 200) ** 2])  # the nodes of a bin's water correction


class Simulation(Effects):
    """The ``[simulation]`` table of a config file. It has the fields of :class:`Effects` too.

    Args:
        implants: ``"pins"``, ``"hips"`` or ``"fillings"``, placed in the densest bone, or ``"none"``. By default
            hips for the pelvis phantom and pins for a slice, unless ``implant`` is given.
        implant: a list of :class:`Implant`, each where you say.
        metal: replaces the metal of every implant.
        seed: of the noise.
        noise: ``False`` gives the expected readings.
        subrays: rays across each bin.
        refinement: how many times finer than the image a slice is projected.
    """

    implants: anatomy.ImplantSet | None = None
    implant: tuple[Implant, ...] = ()
    metal: Metal | None = None
    seed: Whole = 0
    noise: bool = True
    subrays: Annotated[Count, Field(le=16)] = 2
    refinement: Annotated[Count, Field(le=8)] = 2


def default_scanner(source: str | ImageGrid) -> Scanner:
    """The paper's scanner for a phantom's name, or for a slice on the given grid."""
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
    return Scanner(geometry, grid, PAPER_DATA)


def simulate(source: str | np.ndarray, scanner: Scanner | None = None, **settings: Any) -> Scan:
    """Scan an object, with its truth attached.

    Args:
        source: ``"simple"`` (the paper's phantom), ``"pelvis"`` (a drawn one), or a CT slice in HU on the scanner's
            image grid.
        scanner: its ``data`` give the spectrum, the dose (by default 2e5 photons) and the kind of readings. The
            phantoms have a default.
        settings: the fields of :class:`Simulation`.
    """
    options = Simulation(**settings)
    if isinstance(source, str) and source not in PHANTOMS:
        raise InputError(f"unknown phantom '{source}'; {suggest(source, PHANTOMS)}")
    if scanner is None:
        if not isinstance(source, str):
            raise InputError("a slice needs a scanner, whose image table gives its pixel size")
        scanner = default_scanner(source)
    beam = scanner.geometry
    rays = beam.subdivided(options.subrays)
    if isinstance(source, str) and source == "simple":
        paths, shares = _simple(rays, scanner.image, options)
    else:
        paths, shares = _slice(source, rays, scanner, options)

    spectrum = scanner.data.make_spectrum().binned(1.0)
    rows = np.stack([spectrum.energies_kev, spectrum.weights.numpy()], axis=1).tolist()
    data = scanner.data.replace(kvp=None, spectrum=rows, photons=scanner.data.photons or PAPER_DATA.photons)
    readings = _read_out(paths, beam, data, spectrum, options)
    per_cm = np.sum([share * attenuation(name, data.reference_kev) for name, share in shares.items()], axis=0)
    truth_hu = (per_cm / Calibration(data, spectrum).water_per_cm - 1) * 1000
    metal = sum((share for name, share in shares.items() if name in METALS), np.zeros(scanner.image.size))
    return Scan(readings, Scanner(beam, scanner.image, data), truth_hu.astype(np.float32), metal.astype(np.float32))


_Materials = dict[str, np.ndarray]


def _simple(rays: Beam, grid: ImageGrid, options: Simulation) -> tuple[_Materials, _Materials]:
    """Each material's path lengths in cm, and its share of each pixel, taken at the pixel's centre."""
    if options.implants or options.implant:
        raise InputError("the simple phantom has its own two implants; only their metal can be chosen")
    paths: _Materials = {}
    shares: _Materials = {}
    for ellipse, amounts in phantoms.simple_phantom():
        chords, covered = ellipse.chords_cm(rays), ellipse.coverage(grid)
        for material, amount in amounts.items():
            name = options.metal or material if material in METALS else material
            paths[name], shares[name] = paths.get(name, 0) + amount * chords, shares.get(name, 0) + amount * covered
    return paths, shares


def _slice(
    source: str | np.ndarray, rays: Beam, scanner: Scanner, options: Simulation
) -> tuple[_Materials, _Materials]:
    """Each material's path lengths in cm, and its mean share of each pixel."""
    grid, times = scanner.image, options.refinement
    hu = phantoms.pelvis_hu(grid) if isinstance(source, str) else np.maximum(np.asarray(source, float), -1000)
    if hu.shape != grid.size or not np.isfinite(hu).all():
        raise InputError(f"the slice has shape {hu.shape}; it should be {grid.size} finite values in HU, as in [image]")
    usual: anatomy.ImplantSet = "none" if options.implant else "hips" if isinstance(source, str) else "pins"
    implants = [
        *(implant.replace(metal=options.metal or implant.metal) for implant in options.implant),
        *anatomy.place(options.implants or usual, hu, grid, options.metal),
    ]
    fine = grid.replace(size=[side * times for side in grid.size], pixel_mm=grid.pixel_mm / times)
    finer_hu = ndimage.zoom(hu, times, order=3, mode="nearest", grid_mode=True)
    materials = anatomy.insert(anatomy.split_tissues(finer_hu, scanner.data.reference_kev), implants, fine)
    projector = Projector(rays, fine)
    paths = {name: projector(torch.from_numpy(amount).float()).numpy() for name, amount in materials.items()}
    blocks = grid.size[0], times, grid.size[1], times
    return paths, {name: amount.reshape(blocks).mean((1, 3)) for name, amount in materials.items()}


def _transmission(paths: _Materials, spectrum: Spectrum) -> np.ndarray:
    """The share of the beam that passes. The paths broadcast."""
    curves = torch.tensor(np.array([attenuation(name, spectrum.energies_kev) for name in paths]), dtype=torch.float32)
    amounts = torch.tensor(np.stack(np.broadcast_arrays(*paths.values())), dtype=torch.float32)
    return np.exp(-spectrum(amounts.flatten(1), curves).double().numpy()).reshape(amounts.shape[1:])


def _read_out(paths: _Materials, beam: Beam, data: DataFormat, spectrum: Spectrum, options: Simulation) -> np.ndarray:
    """Counts, or their logarithm as the format asks. Like a real scanner's, that is finite where nothing arrived.

    Counts are flat-fielded to the ``photons`` of the central ray, and a water correction is each bin's own.
    """
    photons = data.photons or 0.0
    if photons > _MOST_PHOTONS:
        raise InputError(f"photons = {photons:g} is over {_MOST_PHOTONS:g}; for a scan without noise set noise = false")
    bowtie, air = bowtie_cm(beam, options), np.ones(beam.bins)
    if options.bowtie_mm:
        air, paths = (
            _transmission({"aluminium": bowtie}, spectrum),
            paths | {"aluminium": bowtie.repeat(options.subrays)},
        )
    passed = _transmission(paths, spectrum) / air.repeat(options.subrays)
    random = np.random.default_rng(options.seed) if options.noise else None
    counts = photons * detect(passed, photons * air, beam, options, random)
    if data.kind == "counts":
        return counts.astype(np.float32)
    measured = Calibration(data.replace(kind="counts"), spectrum)(torch.from_numpy(counts))
    if data.kind == "log":
        return measured.target.float().numpy()
    corrected, water = measured.corrected.numpy(), attenuation("water", data.reference_kev)
    if options.bowtie_mm:
        table = -np.log(_transmission({"aluminium": bowtie[:, None], "water": _WATER_CM}, spectrum) / air[:, None])
        columns = zip(measured.target.numpy().T, table, strict=True)
        corrected = water * np.stack([np.interp(raw, nodes, _WATER_CM) for raw, nodes in columns], axis=1)
    return (corrected * ((data.water_per_cm or water) / water)).astype(np.float32)
