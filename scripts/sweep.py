"""Run auto and NMAR on a seeded sweep of simulated scans, and report each case, the mean and the worst.

python scripts/sweep.py --slices ../shared/data/anatomy
"""

import dataclasses
from pathlib import Path
from typing import Any

import click
import numpy as np
from printing import header, row
from scipy import ndimage

import torchmar
from torchmar.geometry import Beam
from torchmar.io.images.slices import read_slice
from torchmar.report.metrics import Truth
from torchmar.report.pictures import save_panels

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


def draw(seed: int, slices: list[Path]) -> tuple[list[str], torchmar.Scan]:
    """A case's description, and its scan. Of a water-corrected scan the methods are told the kVp at most."""
    random, path = np.random.default_rng(seed), slices[seed % len(slices)]
    hu, pixel_mm = read_slice(path)
    assert pixel_mm is not None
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
    data = torchmar.DataFormat(kind=form, kvp=kvp, aluminium_mm=filter_mm, photons=photons)
    scanner, (flawed, effects) = torchmar.Scanner(beam_for(kind, grid, random), grid, data), flaws(random)
    scan = torchmar.simulate(hu, scanner, implant=implants, seed=seed, **effects)
    if form == "water-corrected":
        told = torchmar.DataFormat(kvp=kvp if random.integers(2) else None)
        scan = dataclasses.replace(scan, scanner=dataclasses.replace(scan.scanner, data=told))
    implanted = f"{len(implants)} × {length_mm:.0f} mm {', '.join(dict.fromkeys(each.metal for each in implants))}"
    scanned = f"{kind}, {kvp} kVp, {photons:.0e}, {form}, {flawed}"
    return [str(seed), f"{path.stem} {size}²", implanted, scanned], scan


@click.command(help=__doc__)
@click.option("--slices", type=click.Path(exists=True, path_type=Path), required=True, help="The DICOM slices' folder.")
@click.option("--first", default=0, show_default=True, help="The first seed.")
@click.option("--count", default=36, show_default=True)
@click.option("--out", type=click.Path(path_type=Path), default="runs/sweep", show_default=True)
def main(slices: Path, first: int, count: int, out: Path) -> None:
    out.mkdir(parents=True, exist_ok=True)
    header("Seed", "Slice", "Implants", "Scan", "NMAR body / near", "auto body / near")
    ratios = []
    for seed in range(first, first + count):
        cells, scan = draw(seed, sorted(slices.glob("*.dcm")))
        truth = Truth.of(scan)
        images = {name: torchmar.reconstruct(scan, method=name) for name in ("nmar", "auto")}
        before, after = (np.array(list(truth.errors(image).values())) for image in images.values())
        ratios.append(after / before)
        row(*cells, *(f"{body:.0f} / {near:.0f}" for body, near in (before, after)))
        save_panels(out / f"{seed}.png", [images | {"truth": truth.hu}])
    for name, column in zip(("body", "near metal"), np.transpose(ratios), strict=True):
        mean, worst = np.exp(np.log(column).mean()), column.max()
        print(f"auto / NMAR, {name}: geometric mean {mean:.2f}, worst {worst:.2f} (seed {first + column.argmax()})")


if __name__ == "__main__":
    main()
