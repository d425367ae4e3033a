"""Scores of the methods on cone beams: the walnut with added metal, and a sweep of simulated jaws and spines.

    python scripts/cone.py walnut --data ../shared/data
    python scripts/cone.py sweep --seeds 300 308

Errors are RMSE in HU over the body, and within a tenth of the volume's width of the metal. Both leave out the two
voxels next to the metal, and what lies outside the field of view.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
from cone_cases import seeded_case, walnut_with_metal
from printing import header, row
from scipy import ndimage

import torchmar

_CLEAR_VOXELS, _NEAR = 2, 0.1


class Regions(NamedTuple):
    body: np.ndarray
    near: np.ndarray

    @classmethod
    def of(cls, scan: torchmar.Scan, reference: np.ndarray) -> "Regions":
        assert scan.truth_metal is not None
        beam, grid = scan.scanner.geometry, scan.scanner.image
        distance = ndimage.distance_transform_edt(scan.truth_metal < 0.02)
        seen = np.hypot(*grid.coordinates_mm()) < np.abs(beam.ray_offsets_mm()).max() - 2 * grid.pixel_mm
        body = ndimage.maximum_filter(reference > -500, 9) & seen & (distance > _CLEAR_VOXELS)
        return cls(body, body & (distance < _NEAR * grid.size[1]))

    def errors(self, volume: np.ndarray, reference: np.ndarray) -> np.ndarray:
        return np.array([np.sqrt(np.mean(np.square(volume - reference)[region])) for region in self])


def pair(values: np.ndarray, digits: int = 0) -> str:
    return " / ".join(f"{value:.{digits}f}" for value in values)


def walnut(data: Path, binning: int, methods: list[str], picture: Path | None) -> None:
    """Against FDK of the measured projections, before the metal was added."""
    scan, without = walnut_with_metal(data, binning)
    volumes = {"no metal": (reference := torchmar.reconstruct(without, method="fbp"))}
    regions = Regions.of(scan, reference)
    header("Method", "Body / near the metal")
    for method in methods:
        volumes[method] = torchmar.reconstruct(scan, method=method)
        row(f"`{method}`", pair(regions.errors(volumes[method], reference)))
    if picture:
        draw(picture, scan, volumes, (-1100, 1200))


def sweep(seeds: range, size: int, picture: Path | None) -> None:
    """Against the truth. FDK of the same scan without metal has the same cupping, but also FDK's blur and noise."""
    header("Scan", "`fbp`", "`nmar`", "`auto`", "`auto` over `nmar`", "The same, against FDK without metal")
    ratios = []
    for seed in seeds:
        scan, without, name = seeded_case(seed, size)
        assert without.truth_hu is not None
        references = without.truth_hu, torchmar.reconstruct(without, method="fbp")
        regions = Regions.of(scan, without.truth_hu)
        volumes = {method: torchmar.reconstruct(scan, method=method) for method in ("fbp", "nmar", "auto")}
        errors = np.array([[regions.errors(volume, each) for each in references] for volume in volumes.values()])
        ratios.append(errors[2] / errors[1])
        row(name, *map(pair, errors[:, 0]), *(pair(each, 2) for each in ratios[-1]))
        if picture:
            draw(picture.with_stem(f"{picture.stem}{seed}"), scan, {"no metal": references[1]} | volumes, (-600, 900))
    for name, values in (("Geometric mean", np.exp(np.log(ratios).mean(0))), ("Worst", np.max(ratios, 0))):
        row(name, "", "", "", *(pair(each, 2) for each in values))


def draw(path: Path, scan: torchmar.Scan, volumes: dict[str, np.ndarray], window: tuple[float, float]) -> None:
    """A column for each volume, with the slice and the coronal plane that hold the most metal."""
    from PIL import Image, ImageDraw

    assert scan.truth_metal is not None
    level, line = scan.truth_metal.sum((1, 2)).argmax(), scan.truth_metal.sum((0, 2)).argmax()
    sheet = np.hstack([np.vstack([volume[level], volume[:, line]]) for volume in volumes.values()])
    image = Image.fromarray(np.interp(sheet, window, (0, 255)).astype(np.uint8))
    times = max(round(256 * len(volumes) / image.width), 1)
    image = image.resize((image.width * times, image.height * times), Image.Resampling.BICUBIC)
    for column, name in enumerate(volumes):
        ImageDraw.Draw(image).text((column * image.width // len(volumes) + 4, 2), name, fill=255, font_size=14)
    image.save(path, optimize=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["walnut", "sweep"])
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--binning", type=int, default=1)
    parser.add_argument("--methods", nargs="+", default=["fbp", "li", "nmar", "auto"])
    parser.add_argument("--seeds", type=int, nargs=2, default=(300, 308), metavar=("FIRST", "STOP"))
    parser.add_argument("--size", type=int, default=96)
    parser.add_argument("--picture", type=Path)
    options = parser.parse_args()
    if options.what == "walnut":
        walnut(options.data, options.binning, options.methods, options.picture)
    else:
        sweep(range(*options.seeds), options.size, options.picture)


if __name__ == "__main__":
    main()
