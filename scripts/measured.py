"""The figures and the picture of docs/measured.md.

python scripts/measured.py faults
python scripts/measured.py wire RUN FBP_RUN
"""

import dataclasses
import json
import warnings
from pathlib import Path
from typing import Any

import click
import numpy as np
from printing import header, row
from scipy import ndimage

import torchmar
from torchmar.metrics import rmse
from torchmar.metrics.truth import Truth
from torchmar.report.pictures import save_panels

_REPAIRS_OFF: dict[str, Any] = {"repair_bins": False, "suppress_rings": False, "level_air": False}


@click.group(help=__doc__)
def main() -> None:
    pass


@main.command()
def faults() -> None:
    """RMS difference in HU over the body from the healthy detector's image, on the drawn pelvis."""
    scan = torchmar.simulate("pelvis")
    body, bins = Truth.of(scan).body, np.arange(scan.sinogram.shape[1])
    gains = {
        "Two dead bins": ~np.isin(bins, [133, 196]),
        "Eight dead bins side by side": (bins < 193) | (bins > 200),
        "Two bins that count double": 1 + np.isin(bins, [113, 183]),
        "Gains that scatter by 1 %": 1 + 0.01 * np.random.default_rng(0).normal(size=len(bins)),
        "Air at 70 % of the flat field": np.full(len(bins), 0.7),
    }
    healthy = {method: torchmar.reconstruct(scan, method=method) for method in ("auto", "nmar", "fbp")}
    header("Fault", "`auto`, not repaired", *(f"`{method}`" for method in healthy))
    for name, gain in gains.items():
        spoilt = dataclasses.replace(scan, sinogram=scan.sinogram * gain)
        with warnings.catch_warnings(action="ignore"):
            found = [("auto", torchmar.reconstruct(spoilt, **_REPAIRS_OFF))]
            found += [(method, torchmar.reconstruct(spoilt, method=method)) for method in healthy]
        row(name, *(f"{rmse(image[body], healthy[method][body]):.0f}" for method, image in found))


@main.command()
@click.argument("folders", nargs=2, type=click.Path(exists=True, path_type=Path))
def wire(folders: tuple[Path, Path]) -> None:
    """From the run folders of auto and of fbp. The picture goes into the first."""
    auto, fbp = (np.load(folder / "image.npy") for folder in folders)
    levels = json.loads((folders[0] / "run.json").read_text("utf-8"))["stack_estimates"]
    bulk, rows = levels["bulk"], slice(76, 108)
    rod = ndimage.binary_fill_holes(ndimage.gaussian_filter(fbp[125], 1) > bulk / 2)
    inner, away = ndimage.distance_transform_edt(rod) > 20, ndimage.distance_transform_edt(~rod) > 8
    air = away & (np.hypot(*(np.indices(rod.shape) - 79.5)) < 72)
    header("", "Slices with metal", "Pieces", "Air", "Gap, under 68 %", "Gap, under 50 %")
    for name, volume in (("`fbp`", fbp), ("`auto`", auto)):
        metal = volume > levels["threshold"]
        slices, pieces = np.flatnonzero(metal.any((1, 2))), ndimage.label(metal, np.ones((3, 3, 3)))[1]
        level = f"{100 * volume[:, air].mean() / bulk:.1f} ± {100 * volume[:, air].std() / bulk:.1f} %"
        gaps = (f"{(volume[rows][:, inner] < share * bulk).sum():,}" for share in (0.68, 0.5))
        row(name, f"{slices[0]} to {slices[-1]}", pieces, level, *gaps)
    panels = [
        {f"{name}, slice {number}": volume[number, 25:, 6:141] for number in (66, 80, 100)}
        | {f"{name}, from the side": volume[:, 91, 6:141]}
        for name, volume in (("fbp", fbp), ("auto", auto))
    ]
    save_panels(folders[0] / "steel-wire.png", panels, (-0.2 * bulk, 1.5 * bulk))


if __name__ == "__main__":
    main()
