"""The paper's experiments from configs/: Table I, and the anatomical slices.

    python scripts/reproduce.py table
    python scripts/reproduce.py anatomy --slices ../shared/data/anatomy

Each leaves the pictures of docs/paper.md in --out. Their figures are in the scorecard, which runs the same functions.
"""

from pathlib import Path
from typing import Any

import click
import numpy as np
import torch

import torchmar
from torchmar.io.descriptions.experiments import simulate_from
from torchmar.io.descriptions.scanners import merge, read_tables
from torchmar.metrics import psnr
from torchmar.metrics.truth import Truth
from torchmar.report.pictures import save_panels

CONFIGS = Path(__file__).parents[1] / "configs"
ALPHAS = {"D": 1.0, "E": 0.8, "F": 0.5, "G": 0.2, "H": 0.0}
ROI = np.s_[175:226, 175:226]
SLICES = {
    "abdomen": "abdomen_a",
    "shoulder": "shoulder_a",
    "pelvis": "pelvis_a",
    "head": "jaw_a",
    "head-titanium": "jaw_a",
}


def in_hu(per_cm: float) -> float:
    return float(per_cm / torchmar.attenuation("water") - 1) * 1000


def reconstruct_all(scan: torchmar.Scan, settings: dict[str, Any], alphas: list[float]) -> list[np.ndarray]:
    """In HU: the prior, wPSART-TV, and wPSART-PICS for each α. All α share the one prior."""
    projector, sinogram = torchmar.Projector(scan.scanner.geometry, scan.scanner.image), torch.tensor(scan.sinogram)

    def method(**changes: Any) -> torchmar.Method:
        return torchmar.make_method(projector, scan.scanner.data, **settings | changes)

    prior = method(iterations=0).run(sinogram).prior
    assert prior is not None
    images = [prior, method(method="wpsart-tv")(sinogram), *(method(alpha=a)(sinogram, prior=prior) for a in alphas)]
    return [method().to_hu(image).numpy() for image in images]


def table_window() -> tuple[float, float]:
    """10 % on each side of soft tissue, in HU."""
    background = float(torchmar.attenuation("soft-tissue"))
    return in_hu(0.9 * background), in_hu(1.1 * background)


def table_psnr(image: np.ndarray, truth: np.ndarray) -> float:
    """In the simple phantom's central 51 × 51 pixels."""
    low, high = table_window()
    return psnr(image[ROI], truth[ROI], high - low)


def table_row(photons: float, **of_auto: Any) -> dict[str, np.ndarray]:
    """The simple phantom in HU, by the letters of the paper's columns, and by auto."""
    tables = read_tables(CONFIGS / "simple.toml")
    scan = simulate_from("simple", merge(tables, {"data": {"photons": photons}}))
    assert scan.truth_hu is not None
    labels = ["B prior", "C wPSART-TV", *(f"{column} alpha {alpha:g}" for column, alpha in ALPHAS.items())]
    images = dict(zip(labels, reconstruct_all(scan, tables["method"], list(ALPHAS.values())), strict=True))
    return {"A truth": scan.truth_hu} | images | {"auto": torchmar.reconstruct(scan, **of_auto)}


def anatomy_row(slice_file: Path, case: str, **of_auto: Any) -> tuple[torchmar.Scan, dict[str, np.ndarray]]:
    """A scan, and its image in HU by each method."""
    tables = read_tables(CONFIGS / f"{case}.toml")
    scan = simulate_from(slice_file, tables)
    images = {name: torchmar.reconstruct(scan, method=name) for name in ("fbp", "nmar")}
    labels = ["prior", "wPSART-TV", "PICS, alpha 1", "PICS, alpha 0.5", "PICS, alpha 0"]
    images |= dict(zip(labels, reconstruct_all(scan, tables["method"], [1.0, 0.5, 0.0]), strict=True))
    return scan, images | {"auto": torchmar.reconstruct(scan, **of_auto)}


@click.group(help=__doc__)
@click.option("--out", type=click.Path(path_type=Path), default="runs/paper", show_default=True)
@click.pass_context
def main(context: click.Context, out: Path) -> None:
    out.mkdir(parents=True, exist_ok=True)
    context.obj = out


@main.command()
@click.option("--photons", default=5e5, show_default=True)
@click.pass_obj
def table(out: Path, photons: float) -> None:
    """The simple phantom, and its centre enlarged."""
    chosen = {label: image for label, image in table_row(photons).items() if label[0] in "ABCDH"}
    zoomed = {label: image[ROI].repeat(7, 0).repeat(7, 1) for label, image in chosen.items()}
    save_panels(out / f"simple-{photons:.0e}.png", [chosen, zoomed], table_window())


@main.command()
@click.option("--slices", type=click.Path(exists=True, path_type=Path), required=True, help="The DICOM slices' folder.")
@click.option("--case", "cases", type=click.Choice(list(SLICES)), multiple=True, help="Only these.")
@click.pass_obj
def anatomy(out: Path, slices: Path, cases: tuple[str, ...]) -> None:
    """Each anatomical slice by each method."""
    for case in cases or SLICES:
        scan, images = anatomy_row(slices / f"{SLICES[case]}.dcm", case)
        truth = Truth.of(scan)
        rows = np.flatnonzero(truth.body.sum(1) > 60)
        panels = [(label, image[rows[0] : rows[-1]]) for label, image in ({"truth": truth.hu} | images).items()]
        save_panels(out / f"{case}.png", [dict(panels[at : at + 3]) for at in (0, 3, 6)], (in_hu(0.15), in_hu(0.25)))


if __name__ == "__main__":
    main()
