"""The figures and pictures of docs/images.md.

python scripts/images.py --data ../shared/data scores
python scripts/images.py --data ../shared/data thin
python scripts/images.py --data ../shared/data series
"""

from collections.abc import Iterable
from pathlib import Path

import click
import numpy as np
from evaluate import load, with_data
from printing import header, row
from scipy import ndimage

import torchmar
from torchmar.io.images.slices import read_slice
from torchmar.io.inputs import contents
from torchmar.io.reader import Reader
from torchmar.io.stacks import Slice
from torchmar.report.metrics import Truth
from torchmar.report.pictures import save_panels
from torchmar.simulation.acquisition import default_scanner


def table(scans: Iterable[tuple[str, torchmar.Scan]]) -> None:
    """Near-metal / bone RMSE in HU of each scan's clipped FBP, before and after, and the metal's Dice."""
    header("Scan", "Before", "After", "Dice")
    ratios = []
    for name, scan in scans:
        hu = torchmar.reconstruct(scan, method="fbp").clip(-1024, 3071)
        both = hu, torchmar.correct_image(hu, scan.scanner.image.pixel_mm)
        figures = [Truth.of(scan).benchmark(image) for image in both]
        errors = np.array([[each["near"], each["bone"]] for each in figures])
        row(
            name, *("{:.0f} / {:.0f}".format(*each).replace("nan", "–") for each in errors), f"{figures[1]['dice']:.2f}"
        )
        ratios.append(errors[1] / errors[0])
    mean, worst = np.exp(np.nanmean(np.log(ratios), 0)), np.nanmax(ratios, 0)
    row("After over before", "", "{:.2f} / {:.2f}, at worst {:.2f} / {:.2f}".format(*mean, *worst), "")


main = with_data(__doc__)


@main.command()
@click.option("--folder", default="cases", help="Of XCIST scans: in --data, or anywhere.")
@click.pass_obj
def scores(data: Path, folder: str) -> None:
    paths = sorted((data / folder).glob("*_truth.npz"), key=lambda path: path.name.split("_")[0].zfill(9))
    table((path.name.removesuffix("_truth.npz").replace("_", " "), load(path)) for path in paths)


@main.command()
@click.option("--seeds", nargs=2, default=(100, 110), show_default=True)
@click.pass_obj
def thin(data: Path, seeds: tuple[int, int]) -> None:
    """One to three titanium wires or plates, 1.5 to 3 mm thick, in the bone of real slices."""
    paths = sorted((data / "anatomy").glob("*.dcm"))

    def scanned(seed: int) -> tuple[str, torchmar.Scan]:
        random, (hu, pixel_mm) = np.random.default_rng(seed), read_slice(path := paths[seed % len(paths)])
        assert pixel_mm is not None
        grid = torchmar.ImageGrid(size=hu.shape, pixel_mm=pixel_mm)
        (x, y), bone = grid.coordinates_mm(), np.argwhere(ndimage.gaussian_filter(hu, 1) > 350)
        implants = [
            torchmar.Implant(
                center_mm=(x[0, column], y[line, 0]),
                radii_mm=(random.choice([1.5, 5, 12]), random.uniform(0.75, 1.5)),
                angle_deg=random.uniform(0, 180),
            )
            for line, column in random.choice(bone, random.integers(1, 4))
        ]
        return f"{seed} {path.stem}", torchmar.simulate(hu, default_scanner(grid), implant=implants, seed=seed)

    table(map(scanned, range(*seeds)))


@main.command()
@click.option("--out", type=click.Path(path_type=Path), default="runs/images.png", show_default=True)
@click.pass_obj
def series(data: Path, out: Path) -> None:
    """Banding and dark streaks around the real rods of spine-series."""
    stack = contents(data / "spine-series", Reader()).items[0].open()
    slices = [each for each, _ in map(stack.read, range(len(stack))) if isinstance(each, Slice)]
    given, pixel_mm = np.stack([each.hu for each in slices]), slices[0].pixel_mm
    distance = np.stack([ndimage.distance_transform_edt(each < 2850) for each in given])
    volumes = {"Before": given} | {
        name: torchmar.correct_image(given, pixel_mm, neighbours=name == "After") for name in ("Each alone", "After")
    }
    cortex = (ndimage.gaussian_filter(given, (0, 0.7, 0.7)) > 350) & (distance > 10) & (distance < 35)
    header("", "Banding, RMS", "Banding, mean size", "Pixels under −300 HU", "Cortex (HU)")
    for name, volume in volumes.items():
        smooth, inner = ndimage.gaussian_filter(volume, (0, 1.5, 1.5)), distance[1:-1]
        bands, soft = np.abs(np.diff(smooth, 2, axis=0)), ndimage.minimum_filter1d(abs(smooth) < 150, 3, axis=0)[1:-1]
        near, far = (bands[soft & (inner > low) & (inner <= high)] for low, high in ((3, 25), (60, 120)))
        ratios = np.sqrt(np.mean(near**2) / np.mean(far**2)), near.mean() / far.mean()
        dark = (volume[distance <= 20] < -300).sum()
        row(name, *(f"{each:.2f}" for each in ratios), f"{dark:,}", f"{volume[cortex].mean():.0f}")
    dental, dental_mm = read_slice(data / "clinical-metal" / "dental.dcm")
    teeth = dental, torchmar.correct_image(dental, dental_mm or 1.0)
    panels = [
        {f"{name}, slice {number}": volumes[name][number, 280:408, 190:318] for number in (3, 7, 11)}
        | {f"{name}, fillings": tooth[ndimage.find_objects(_box(dental > 2850))[0]]}
        for name, tooth in zip(("Before", "After"), teeth, strict=True)
    ]
    out.parent.mkdir(parents=True, exist_ok=True)
    save_panels(out, panels, (-300, 800))


def _box(mask: np.ndarray) -> np.ndarray:
    """128² pixels around a mask."""
    offsets = np.indices(mask.shape) - np.rint(ndimage.center_of_mass(mask))[:, None, None] + 0.5
    return (np.abs(offsets).max(0) < 64).astype(int)


if __name__ == "__main__":
    main()
