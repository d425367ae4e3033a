"""Reproduce the paper's experiments from configs/: Table I, and the anatomical slices.

    python scripts/reproduce.py table
    python scripts/reproduce.py anatomy --slices ../shared/data/anatomy

Each prints a Markdown table and leaves pictures in --out.
"""

from pathlib import Path
from typing import Any

import click
import numpy as np
import torch
from printing import header, row

import torchmar
from torchmar.io.descriptions.experiments import simulate_from
from torchmar.io.descriptions.scanners import merge, read_tables
from torchmar.report.metrics import Truth, psnr
from torchmar.report.pictures import save_panels

CONFIGS = Path(__file__).parents[1] / "configs"
PAPER_TABLE = {
    1e5: (21.36, 21.41, 21.24, 21.73, 21.92, 21.97, 21.97),
    2e5: (21.96, 22.00, 21.30, 22.35, 22.49, 22.58, 22.62),
    5e5: (23.28, 22.24, 21.37, 23.56, 23.82, 23.93, 23.97),
    1e6: (23.95, 20.46, 21.67, 24.20, 24.52, 24.62, 24.66),
}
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


@click.group()
@click.option("--out", type=click.Path(path_type=Path), default="runs/paper", show_default=True)
@click.pass_context
def main(context: click.Context, out: Path) -> None:
    out.mkdir(parents=True, exist_ok=True)
    context.obj = out


@main.command()
@click.option("--photons", type=float, multiple=True, help="Only these of the four doses.")
@click.option("--seed", default=0, show_default=True, help="Of the noise.")
@click.pass_obj
def table(out: Path, photons: tuple[float, ...], seed: int) -> None:
    """PSNR in dB in the simple phantom's central 51 × 51 pixels, with the paper's in brackets."""
    tables, background = read_tables(CONFIGS / "simple.toml"), float(torchmar.attenuation("soft-tissue"))
    low, high = in_hu(0.9 * background), in_hu(1.1 * background)
    labels = ["B prior", "C wPSART-TV", *(f"{column} α = {alpha:g}" for column, alpha in ALPHAS.items())]
    header("Photons", *labels, "auto")
    for dose, paper in PAPER_TABLE.items():
        if photons and dose not in photons:
            continue
        scan = simulate_from("simple", merge(tables, {"data": {"photons": dose}, "simulation": {"seed": seed}}))
        assert scan.truth_hu is not None
        images = reconstruct_all(scan, tables["method"], list(ALPHAS.values()))
        ours = [psnr(image[ROI], scan.truth_hu[ROI], high - low) for image in images]
        cells = [f"{mine:.2f} ({theirs:.2f})" for mine, theirs in zip(ours, paper, strict=True)]
        row(f"{dose:.0e}", *cells, f"{psnr(torchmar.reconstruct(scan)[ROI], scan.truth_hu[ROI], high - low):.2f}")
        shown = dict(
            zip(["A truth", *(label.replace("α", "alpha") for label in labels)], [scan.truth_hu, *images], strict=True)
        )
        chosen = {label: image for label, image in shown.items() if label[0] in "ABCDH"}
        zoomed = {label: image[ROI].repeat(7, 0).repeat(7, 1) for label, image in chosen.items()}
        save_panels(out / f"simple-{dose:.0e}.png", [chosen, zoomed], (low, high))


@main.command()
@click.option("--slices", type=click.Path(exists=True, path_type=Path), required=True, help="The DICOM slices' folder.")
@click.option("--case", "cases", type=click.Choice(list(SLICES)), multiple=True, help="Only these.")
@click.pass_obj
def anatomy(out: Path, slices: Path, cases: tuple[str, ...]) -> None:
    """RMSE in HU over the body / within 30 mm of the metal."""
    labels = ["FBP", "NMAR", "Prior", "wPSART-TV", "PICS, alpha 1", "PICS, alpha 0.5", "PICS, alpha 0", "auto"]
    header("Case", *labels)
    for case in cases or SLICES:
        tables = read_tables(CONFIGS / f"{case}.toml")
        scan = simulate_from(slices / f"{SLICES[case]}.dcm", tables)
        truth = Truth.of(scan)
        images = [torchmar.reconstruct(scan, method=name) for name in ("fbp", "nmar")]
        images += [*reconstruct_all(scan, tables["method"], [1.0, 0.5, 0.0]), torchmar.reconstruct(scan)]
        row(case, *(" / ".join(f"{error:.0f}" for error in truth.errors(image).values()) for image in images))
        rows = np.flatnonzero(truth.body.sum(1) > 60)
        panels = [
            (label, image[rows[0] : rows[-1]])
            for label, image in zip(["Truth", *labels], [truth.hu, *images], strict=True)
        ]
        save_panels(out / f"{case}.png", [dict(panels[at : at + 3]) for at in (0, 3, 6)], (in_hu(0.15), in_hu(0.25)))


if __name__ == "__main__":
    main()
