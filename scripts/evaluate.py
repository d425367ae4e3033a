"""Score auto on scans from XCIST and on quiet ones, or take out one of its parts at a time.

python scripts/evaluate.py --data ../shared/data scores
python scripts/evaluate.py --data ../shared/data quiet
python scripts/evaluate.py --data ../shared/data ablation
python scripts/evaluate.py --data ../shared/data field
"""

import contextlib
import dataclasses
from pathlib import Path
from typing import Any
from unittest.mock import patch

import click
import numpy as np
from printing import header, row
from scipy import ndimage

import torchmar
from torchmar.io.images.slices import read_slice
from torchmar.report.metrics import Truth, rmse
from torchmar.report.pictures import save_panels

CASES = ["hips_titanium", "spine_steel", "dental_gold", "shoulder_cobalt"]
AUTO = "torchmar.methods.auto."
# What is taken out: the settings that do it, and the names to replace.
ABLATIONS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "Nothing": ({}, {}),
    "The rays through metal": ({"metal_rays": "ignore"}, {}),
    "Wariness of shared errors": ({"metal_rays": "use"}, {}),
    "Scatter": ({}, {AUTO + "fit._SCATTER_STD": 1e-6, AUTO + "fit.LEAST_SCATTER": 1e-6}),
    "The smoothing of weak signals": ({}, {AUTO + "model._fitted_gain": lambda *_: 0.0}),
}


def load(truth_file: Path, suffix: str = "") -> torchmar.Scan:
    """A scan in the AAPM challenge's format. Its scanner is the file beside it, or else the preset."""
    stem, truth = str(truth_file).removesuffix("_truth.npz"), np.load(truth_file)
    scanner = torchmar.load_scanner(f"{stem}.toml" if Path(f"{stem}.toml").exists() else "aapm")
    scanner = dataclasses.replace(scanner, image=scanner.image.replace(pixel_mm=truth["pixel_mm"]))
    scan = torchmar.load_scan(f"{stem}{suffix}_900x1000.raw", scanner)
    return dataclasses.replace(scan, truth_hu=truth["hu"], truth_metal=truth["metal"])


def xcist(data: Path, case: str, suffix: str = "") -> torchmar.Scan:
    """By the start of its name."""
    return load(next(data.glob(f"*/{case}*_truth.npz")), suffix)


def score(scan: torchmar.Scan, image: np.ndarray) -> np.ndarray:
    return np.array(list(Truth.of(scan).benchmark(image).values()))


def errors(figures: np.ndarray, digits: int = 0) -> str:
    return " / ".join("–" if np.isnan(each) else f"{each:.{digits}f}" for each in figures[:3])


def quiet_scan(data: Path, metal: str) -> torchmar.Scan:
    """Two screws in a chest, in the geometry and at the dose of Polyner's cases. Only the kVp is told."""
    geometry = torchmar.FanBeam(
        detector="arc",
        views=360,
        bins=611,
        source_to_center_mm=362,
        source_to_detector_mm=724,
        bin_mm=724 * np.radians(0.1),
    )
    told = torchmar.DataFormat(kvp=120)
    scanner = torchmar.Scanner(geometry, torchmar.ImageGrid(size=256, pixel_mm=1), told)
    hu = read_slice(data / "anatomy" / "chest_a.dcm")[0].reshape(256, 2, 256, 2).mean((1, 3))
    screws = [torchmar.Implant(center_mm=(x, -35), radii_mm=(14, 3), angle_deg=at) for x, at in ((-10, 70), (14, 110))]
    true = dataclasses.replace(scanner, data=told.replace(aluminium_mm=3.0, photons=2e7))
    return dataclasses.replace(torchmar.simulate(hu, true, implant=screws, metal=metal), scanner=scanner)


def with_data(text: str | None) -> click.Group:
    """A group of commands that get the folder ``--data``."""

    @click.group(help=text)
    @click.option("--data", type=click.Path(exists=True, path_type=Path), required=True)
    @click.pass_context
    def group(context: click.Context, data: Path) -> None:
        context.obj = data

    return group


main = with_data(__doc__)


@main.command()
@click.option("--folder", "folders", multiple=True, default=["cases", "xcist"], help="In --data, or anywhere.")
@click.option("--out", type=click.Path(path_type=Path), default="runs/xcist", show_default=True)
@click.pass_obj
def scores(data: Path, folders: list[str], out: Path) -> None:
    """Body / near-metal / bone RMSE in HU, auto's sharpness over nmar's, and its metal's Dice."""
    out.mkdir(parents=True, exist_ok=True)
    header("Scan", "`fbp`", "`nmar`", "`auto`", "Sharpness", "Dice")
    for folder in folders:
        ratios = []
        for path in sorted((data / folder).glob("*_truth.npz"), key=lambda path: path.name.split("_")[0].zfill(9)):
            scan, name = load(path), path.name.removesuffix("_truth.npz")
            images = {method: torchmar.reconstruct(scan, method=method) for method in ("fbp", "nmar", "auto")}
            plain, nmar, auto = (score(scan, image) for image in images.values())
            row(name.replace("_", " "), *map(errors, (plain, nmar, auto)), f"{auto[3] / nmar[3]:.2f}", f"{auto[4]:.2f}")
            ratios.append(auto / nmar)
            np.savez(out / f"{name}.npz", allow_pickle=False, **images)
            save_panels(out / f"{name}.png", [images | {"truth": Truth.of(scan).hu}], (-300, 700))
        mean, worst = np.exp(np.nanmean(np.log(ratios), 0)), np.nanmax(ratios, 0)
        row(f"{folder}: over `nmar`", "", "", f"{errors(mean, 2)}, at worst {errors(worst, 2)}", "", "")


@main.command()
@click.pass_obj
def quiet(data: Path) -> None:
    """Body / near-metal / bone RMSE in HU, and sharpness, on quiet scans and on scans without metal."""
    scans = {f"Quiet, {metal} screws": quiet_scan(data, metal) for metal in ("titanium", "steel")}
    scans |= {f"{case.split('_')[0].title()}, no metal": xcist(data, case, "_clean") for case in CASES}
    header("Scan", "`nmar`", "`auto`")
    for name, scan in scans.items():
        found = (score(scan, torchmar.reconstruct(scan, method=method)) for method in ("nmar", "auto"))
        row(name, *(f"{errors(each, 1)}, {each[3]:.2f}" for each in found))


@main.command()
@click.pass_obj
def ablation(data: Path) -> None:
    """Body / near-metal / bone RMSE in HU."""
    scans = {
        "Scan 0": xcist(data, "0_"),
        "Titanium hips": xcist(data, "hips"),
        "Quiet, steel": quiet_scan(data, "steel"),
    }
    header("Taken out", *scans)
    for name, (settings, replacements) in ABLATIONS.items():
        with contextlib.ExitStack() as stack:
            for target, value in replacements.items():
                stack.enter_context(patch(target, value))
            row(name, *(errors(score(scan, torchmar.reconstruct(scan, **settings))) for scan in scans.values()))


@main.command()
@click.option("--method", "methods", multiple=True, default=["fbp", "nmar", "auto"])
@click.option("--case", default="0_", show_default=True, help="The start of a scan's name.")
@click.pass_obj
def field(data: Path, methods: list[str], case: str) -> None:
    """RMS difference in HU from the whole image, for 192² pixels around the metal and for half of the bins."""
    scan = xcist(data, case)
    assert scan.truth_metal is not None
    scanner, clear = scan.scanner, ndimage.distance_transform_edt(scan.truth_metal == 0) > 3
    (x, y), beam = scanner.image.coordinates_mm(), scanner.geometry
    rows, columns = (slice(round(at) - 96, round(at) + 96) for at in ndimage.center_of_mass(scan.truth_metal))
    zoom = scanner.image.replace(size=192, center_mm=(x[0, columns].mean(), y[rows, 0].mean()))
    narrow = beam.replace(bins=beam.bins // 2, center_bin=beam.central_bin - beam.bins // 4)
    zoomed = torchmar.Scan(scan.sinogram, dataclasses.replace(scanner, image=zoom))
    cut = torchmar.Scan(
        scan.sinogram[:, beam.bins // 4 :][:, : narrow.bins], dataclasses.replace(scanner, geometry=narrow)
    )
    seen = clear & (np.hypot(x, y) < np.abs(narrow.ray_offsets_mm()[[0, -1]]).min())
    header("Method", "Zoomed", "Narrow detector")
    for method in methods:
        whole, part, inner = (torchmar.reconstruct(each, method=method) for each in (scan, zoomed, cut))
        off = clear[rows, columns]
        row(f"`{method}`", f"{rmse(part[off], whole[rows, columns][off]):.1f}", f"{rmse(inner[seen], whole[seen]):.1f}")


if __name__ == "__main__":
    main()
