"""Score the methods on the XCIST scans, auto with one part at a time taken out, or the correction of images.

python scripts/evaluate.py --data ../shared/data scores
python scripts/evaluate.py --data ../shared/data ablation
python scripts/evaluate.py --data ../shared/data images
"""

import contextlib
import dataclasses
import runpy
from pathlib import Path
from typing import Any
from unittest.mock import patch

import click
import numpy as np
from printing import header, row
from scipy import ndimage

import torchmar
from torchmar.io.slices import read_slice
from torchmar.report.metrics import Truth
from torchmar.report.pictures import save_panels

CASES = ["hips_titanium", "spine_steel", "dental_gold", "shoulder_cobalt"]
AUTO = "torchmar.methods.auto."
# What is taken out: the settings that do it, and the names to replace.
ABLATIONS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "Nothing": ({}, {}),
    "The iteration": ({"iterations": 0, "metal_rays": "ignore"}, {}),
    "Momentum": ({}, {"torchmar.solvers.filtered._MOMENTUM": 0.0}),
    "The rays through metal": ({"metal_rays": "ignore"}, {}),
    "The trial that may refuse them": ({"metal_rays": "use"}, {}),
    "The metal's finer grid": ({}, {AUTO + "implant._FINER": 1}),
    "Doubt of grazing and misfit rays": ({}, {AUTO + "through._GRAZING_DOUBT": 0, AUTO + "through._MISFIT_DOUBT": 0}),
    "Bone's hardening": ({}, {"torchmar.physics.hardening.ramp": lambda image, *_: 0 * image}),
    "Texture": ({}, {AUTO + "method.restore_texture": lambda image, *_: (image, 0.0)}),
}


def xcist(data: Path, case: str, suffix: str = "") -> torchmar.Scan:
    truth, scanner = np.load(data / "xcist" / f"{case}_truth.npz"), torchmar.load_scanner("aapm")
    scanner = dataclasses.replace(scanner, image=scanner.image.replace(pixel_mm=truth["pixel_mm"]))
    scan = torchmar.load_scan(data / "xcist" / f"{case}{suffix}_900x1000.raw", scanner)
    return dataclasses.replace(scan, truth_hu=truth["hu"], truth_metal=truth["metal"])


def score(data: Path, case: str, image: np.ndarray) -> str:
    body, near, sharp, _ = (figures := scorer(data)(data / "xcist" / f"{case}_truth.npz", image)).values()
    return f"{body} / {near}, {sharp:.2f}" + f", {figures['metal']:.2f}" * bool(figures["metal"])


def scorer(data: Path) -> Any:
    return runpy.run_path(str(data.parent / "score.py"))["score"]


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


@click.group(help=__doc__)
@click.option("--data", type=click.Path(exists=True, path_type=Path), required=True)
@click.pass_context
def main(context: click.Context, data: Path) -> None:
    context.obj = data


@main.command()
@click.option("--method", "methods", multiple=True, default=["fbp", "nmar", "wpsart-pics", "auto"])
@click.option("--out", type=click.Path(path_type=Path), default="runs/xcist", show_default=True)
@click.pass_obj
def scores(data: Path, methods: list[str], out: Path) -> None:
    """Body / near-metal RMSE in HU, sharpness, and the metal's Dice."""
    out.mkdir(parents=True, exist_ok=True)
    header("Case", *methods, "No metal: fbp", "No metal: auto")
    for case in CASES:
        scan, clean = xcist(data, case), xcist(data, case, "_clean")
        images = {method: torchmar.reconstruct(scan, method=method) for method in methods}
        without = [torchmar.reconstruct(clean, method=method) for method in ("fbp", "auto")]
        row(case, *(score(data, case, image) for image in [*images.values(), *without]))
        assert scan.truth_hu is not None
        rows = np.flatnonzero((scan.truth_hu > -300).sum(1) > 80)
        shown = {name: image[rows[0] - 8 : rows[-1] + 8] for name, image in (images | {"truth": scan.truth_hu}).items()}
        save_panels(out / f"{case}.png", [{name: image for name, image in shown.items() if name != "wpsart-pics"}])


@main.command()
@click.pass_obj
def ablation(data: Path) -> None:
    """As in scores for the two XCIST scans, and body / near-metal RMSE for the quiet ones."""
    cases = {case: xcist(data, case) for case in ("hips_titanium", "dental_gold")}
    quiet = [quiet_scan(data, metal) for metal in ("titanium", "steel")]

    def errors(scan: torchmar.Scan, **settings: Any) -> str:
        found = Truth.of(scan).errors(torchmar.reconstruct(scan, **settings))
        return " / ".join(f"{error:.1f}" for error in found.values())

    header("Taken out", *cases, "Quiet, titanium screws", "Quiet, steel screws")
    for name, (settings, replacements) in ABLATIONS.items():
        with contextlib.ExitStack() as stack:
            for target, value in replacements.items():
                stack.enter_context(patch(target, value))
            found = [score(data, case, torchmar.reconstruct(scan, **settings)) for case, scan in cases.items()]
            row(name, *found, *(errors(scan, **settings) for scan in quiet))
    row("All but nmar", "", "", *(errors(scan, method="nmar") for scan in quiet))


@main.command()
@click.pass_obj
def images(data: Path) -> None:
    """Near-metal RMSE in the clipped FBP of each XCIST scan, and dark pixels near the metal in clinical slices."""
    header("Scan", "Before", "After")
    for case in CASES:
        scan = xcist(data, case)
        hu = torchmar.reconstruct(scan, method="fbp").clip(-1024, 3071)
        both = hu, torchmar.correct_image(hu, scan.scanner.image.pixel_mm)
        row(case, *(round(Truth.of(scan).errors(image)["near_metal_rmse_hu"]) for image in both))
    for path in sorted((data / "clinical-metal").glob("*.dcm")):
        hu, pixel_mm = read_slice(path)
        assert pixel_mm is not None
        near = ndimage.distance_transform_edt(hu < 2850) <= 20
        row(path.stem, *((image[near] < -300).sum() for image in (hu, torchmar.correct_image(hu, pixel_mm))))


if __name__ == "__main__":
    main()
