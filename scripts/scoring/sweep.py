"""A seeded sweep of slices, implants, scanners and flaws, on torchmar's own simulator."""

import dataclasses
from typing import Any

import numpy as np
from scipy import ndimage

import torchmar
from scoring.data import Case, Data
from torchmar.geometry import Beam
from torchmar.simulation.acquisition import default_scanner

METALS = ["titanium", "steel", "cobalt-chrome", "amalgam", "tantalum", "gold"]
GEOMETRIES = ["parallel", "flat", "arc"]


def beam_for(kind: str, grid: torchmar.ImageGrid, random: np.random.Generator) -> Beam:
    size = grid.size[0]
    views, bins = round(size * random.uniform(1.4, 2)), round(size * random.uniform(1.5, 1.9))
    spacing_mm = 1.15 * size * grid.pixel_mm / bins
    if kind == "parallel":
        return torchmar.ParallelBeam(views=views, bins=bins, bin_mm=spacing_mm)
    distances = {"source_to_center_mm": 570, "source_to_detector_mm": 1040}
    return torchmar.FanBeam(detector=kind, views=views, bins=bins, bin_mm=spacing_mm * 1040 / 570, **distances)


def flaws(random: np.random.Generator) -> tuple[str, dict[str, Any]]:
    """A scanner's flaws, and a word for them. One scanner in four has none."""
    kind, between = str(random.choice(["ideal", "no scatter", "scatter", "corrected scatter"])), random.uniform
    if kind == "ideal":
        return kind, {}
    effects = {"bowtie_mm": between(0, 30), "blur_mm": between(0.1, 0.5), "electronic_noise": between(0, 6)}
    effects["clamp"] = between(10, 14)
    if kind != "no scatter":
        effects |= {"scatter": between(0.003, 0.03), "scatter_mm": np.exp(between(np.log(5), np.log(80)))}
    if kind == "corrected scatter":
        effects["scatter_correction"] = effects["scatter"] * between(0.7, 1.1)
        effects["scatter_correction_mm"] = effects["scatter_mm"] * between(0.7, 2)
    return kind, effects


def seeded_slice(data: Data, seed: int) -> Case:
    """Of a water-corrected scan the methods are told the kVp at most."""
    random = np.random.default_rng(seed)
    patient, hu, pixel_mm = data.anatomy(seed)
    size = int(random.choice([256, 256, 384, 512]))
    grid = torchmar.ImageGrid(size=size, pixel_mm=pixel_mm * len(hu) / size)
    hu = ndimage.zoom(hu, size / len(hu), order=1)
    metal, kind = METALS[seed % 6], GEOMETRIES[seed // 2 % 3]
    kvp, photons = random.choice([80, 100, 120, 140]), np.exp(random.uniform(np.log(5e4), np.log(2e7)))
    length_mm = np.exp(random.uniform(np.log(1), np.log(40)))
    (x, y), inside = grid.coordinates_mm(), np.argwhere(ndimage.binary_erosion(hu > -200, iterations=8))
    implants = [
        torchmar.Implant(
            center_mm=(x[0, across], y[down, 0]),
            radii_mm=(length_mm / 2, max(length_mm / 2 * random.uniform(0.25, 1), 0.5)),
            angle_deg=random.uniform(0, 180),
            metal=metal if index == 0 or random.random() < 0.6 else random.choice(METALS),
        )
        for index, (down, across) in enumerate(random.choice(inside, random.integers(1, 4)))
    ]
    form, filter_mm = ["counts", "water-corrected"][random.integers(2)], random.uniform(3, 12)
    tube = torchmar.DataFormat(kind=form, kvp=kvp, aluminium_mm=filter_mm, photons=photons)
    scanner, (flawed, effects) = torchmar.Scanner(beam_for(kind, grid, random), grid, tube), flaws(random)
    scan = torchmar.simulate(hu, scanner, implant=implants, seed=seed, **effects)
    if form == "water-corrected":
        told = torchmar.DataFormat(kvp=kvp if random.integers(2) else None)
        scan = dataclasses.replace(scan, scanner=dataclasses.replace(scan.scanner, data=told))
    implanted = f"{len(implants)} × {length_mm:.0f} mm {', '.join(dict.fromkeys(each.metal for each in implants))}"
    scanned = f"{kind}, {kvp} kVp, {photons:.0e}, {form}, {flawed}"
    return Case(f"{patient} {size}², {implanted}, {scanned}", scan)


def thin_titanium(data: Data, seed: int) -> Case:
    """One to three titanium wires or plates, 1.5 to 3 mm thick, in the bone of a real slice."""
    random = np.random.default_rng(seed)
    patient, hu, pixel_mm = data.anatomy(seed)
    grid = torchmar.ImageGrid(size=hu.shape, pixel_mm=pixel_mm)
    x, y = grid.coordinates_mm()
    bone = np.argwhere(ndimage.gaussian_filter(hu, 1) > 350)
    implants = [
        torchmar.Implant(
            center_mm=(x[0, column], y[row, 0]),
            radii_mm=(random.choice([1.5, 5, 12]), random.uniform(0.75, 1.5)),
            angle_deg=random.uniform(0, 180),
        )
        for row, column in random.choice(bone, random.integers(1, 4))
    ]
    return Case(patient, torchmar.simulate(hu, default_scanner(grid), implant=implants, seed=seed))
