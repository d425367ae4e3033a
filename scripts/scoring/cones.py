"""Cone scans that torchmar makes itself: seeded jaws and spines, and a measured walnut with added metal."""

import dataclasses
import math
from typing import Any

import numpy as np

import torchmar
from scoring.data import Case, Data
from torchmar.geometry import ConeBeam, VolumeGrid

# The width of the field and the source's distance in mm, the tube's voltages, and the photons of a ray in air.
BODIES = {
    "jaw": ((95, 130), (350, 500), (80, 90, 100, 120), (5e4, 1e6)),
    "spine": ((180, 240), (600, 1000), (100, 120, 140), (3e5, 5e6)),
}
METALS = {"jaw": [None, None, "amalgam", "titanium"], "spine": [None, None, "titanium", "steel", "cobalt-chrome"]}
WALNUT_IMPLANTS = [
    {"center_mm": (-6, 3, 3), "radii_mm": (1.0, 1.0), "length_mm": 16, "angle_deg": 70, "elevation_deg": 55},
    {"center_mm": (1, -7, -2), "radii_mm": (0.75, 0.75), "length_mm": 14, "angle_deg": 160, "elevation_deg": -35},
    {"center_mm": (6, 3, 0), "radii_mm": (1.5, 1.5), "length_mm": 18, "angle_deg": -60, "elevation_deg": 40},
]


def seeded_cone(data: Data, seed: int, size: int = 96) -> Case:
    """A jaw (even seeds) or a spine, ``size`` voxels across.

    Of a water-corrected scan the methods are told the kVp at most. ``size`` changes nothing but the sampling.
    """
    random, body = np.random.default_rng(seed), ("jaw", "spine")[seed % 2]
    field_mm, distance_mm, voltages, doses = BODIES[body]
    pixel_mm, kvp = random.uniform(*field_mm) / size, int(random.choice(voltages))
    grid = VolumeGrid(size=size, pixel_mm=pixel_mm, slices=round(size * (0.55, 0.4)[seed % 2]), slice_mm=pixel_mm)
    orbit, beam = _beam(random, grid, random.uniform(*distance_mm))
    form, photons = str(random.choice(["counts", "water-corrected"])), np.exp(random.uniform(*np.log(doses)))
    true = torchmar.DataFormat(kind=form, kvp=kvp, aluminium_mm=random.uniform(3, 10), photons=photons)
    told = true if form == "counts" else torchmar.DataFormat(kvp=kvp if random.integers(2) else None)
    (flawed, effects), metal = _flaws(random, size * pixel_mm), METALS[body][random.integers(len(METALS[body]))]
    scan = torchmar.simulate(body, torchmar.Scanner(beam, grid, true), anatomy=seed, seed=seed, metal=metal, **effects)
    scanned = f"{beam.detector} {orbit}, {kvp} kVp, {photons:.0e}, {form}, {flawed}"
    scan = dataclasses.replace(scan, scanner=torchmar.Scanner(beam, grid, told))
    return Case(f"{body}, {metal or 'mixed metals'}, {scanned}", scan)


def _beam(random: np.random.Generator, grid: VolumeGrid, distance_mm: float) -> tuple[str, ConeBeam]:
    """A detector that covers the circle within the grid, and the slices at the axis."""
    size, orbit = grid.size[0], str(random.choice(["full", "full", "short", "half-fan"]))
    detector, magnification = str(random.choice(["flat", "flat", "arc"])), random.uniform(1.4, 1.7)
    half_fan, pitch_mm = math.asin(size * grid.pixel_mm / 2 / distance_mm), grid.pixel_mm * random.uniform(0.85, 1)
    half = math.ceil(distance_mm * (math.tan(half_fan) if detector == "flat" else half_fan) / pitch_mm)
    overlap = round(half * random.uniform(0.2, 0.4))
    arc_deg = 184 + 2 * math.degrees(half_fan) if orbit == "short" else 360
    return orbit, ConeBeam(
        detector=detector,
        views=round(size * random.uniform(1.6, 2.2) * (0.75 if orbit == "short" else 1)),
        start_deg=random.uniform(0, 360),
        arc_deg=arc_deg,
        rows=math.ceil(grid.slices * grid.slice_mm / pitch_mm * random.uniform(1.1, 1.25)),
        bins=half + (overlap if orbit == "half-fan" else half),
        center_bin=(overlap if orbit == "half-fan" else half) - 0.5 + random.uniform(-0.5, 0.5),
        row_mm=pitch_mm * magnification,
        bin_mm=pitch_mm * magnification,
        source_to_center_mm=distance_mm,
        source_to_detector_mm=distance_mm * magnification,
    )


def _flaws(random: np.random.Generator, field_mm: float) -> tuple[str, dict[str, Any]]:
    """Every scanner has scatter, and every other one corrects it, roughly."""
    between = random.uniform
    effects = {"bowtie_mm": between(0, 15), "blur_mm": field_mm * between(0.001, 0.002)}
    effects |= {"electronic_noise": between(0, 6), "scatter_mm": field_mm * between(0.15, 0.35)}
    effects["scatter"] = np.exp(between(np.log(0.04), np.log(0.3)))
    if corrected := random.integers(2):
        effects["scatter_correction"] = effects["scatter"] * between(0.6, 0.9)
        effects["scatter_correction_mm"] = effects["scatter_mm"] * between(0.8, 1.3)
    return f"scatter {effects['scatter']:.2f}{' corrected' if corrected else ''}", effects


def walnut(data: Data, binning: int) -> Case:
    """The measured walnut with two steel pins and a titanium screw. Its truth is FDK of the scan without them.

    The file names neither tube nor dose. The tube is assumed, with 0.5 mm of aluminium, and the dose is the one that
    gives the noise of the rays in air. ``binning`` merges detector pixels, and keeps every view.
    """
    with np.load(data.path("measured/walnut_cone.npz")) as file:
        passed = np.exp(-file["sinogram"][:240].astype(np.float32))
    size = 256 // binning
    photons = binning**2 * 2 / np.diff(np.log(passed[:, 20:-20, :12]), axis=0).var()
    passed = passed[:, : size * binning, : size * binning].reshape(240, size, binning, size, binning).mean((2, 4))
    distances = {"source_to_center_mm": 210.66, "source_to_detector_mm": 553.74}
    beam = ConeBeam(views=240, rows=256, bins=256, row_mm=0.4, bin_mm=0.4, **distances)
    beam, voxel_mm = beam.resampled((0, size * binning), (0, size * binning), binning), binning * 0.4 * 210.66 / 553.74
    grid = VolumeGrid(size=size, pixel_mm=voxel_mm, slices=size, slice_mm=voxel_mm)
    tube = torchmar.DataFormat(kind="log", kvp=40, aluminium_mm=0.5, photons=photons)
    without = torchmar.Scan(-np.log(passed), torchmar.Scanner(beam, grid, tube))
    implants = [
        each | {"metal": metal} for each, metal in zip(WALNUT_IMPLANTS, ("steel", "steel", "titanium"), strict=True)
    ]
    scan = torchmar.simulate(without, implant=implants)
    return Case(f"{size}³ voxels", dataclasses.replace(scan, truth_hu=torchmar.reconstruct(without, method="fbp")))
