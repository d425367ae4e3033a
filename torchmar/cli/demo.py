"""``torchmar demo``."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import click

from torchmar.cli import options
from torchmar.cli.ahead import compiling_ahead
from torchmar.methods.settings import Settings

if TYPE_CHECKING:
    from torchmar.physics.scan import Scan

_METHODS = ("fbp", "li", "nmar", "auto")  # the paper's two would double the time
_PICTURED = {"fbp": "Uncorrected (fbp)", "nmar": "NMAR (nmar)", "auto": "The default (auto)"}
_PHOTONS = 2e6  # without the metal, FBP then has the noise of a diagnostic scan, about 20 HU
_FLAWS = {
    "bowtie_mm": 20,
    "blur_mm": 0.3,
    "scatter": 0.015,
    "scatter_mm": 30,
    "scatter_correction": 0.0135,
    "scatter_correction_mm": 40,
    "electronic_noise": 4,
    "clamp": 12,
}
_OPENING = """\
Simulating a 512 x 512 scan of an abdomen with two titanium screws in the spine, and correcting it.
A first run takes up to about a minute on two cores. Some goes on compiling, so the bars stand still at times."""


@click.command("demo")
@options.out_folder
@options.overwrite
@options.device
def command(out: Path | None, overwrite: bool, device: str) -> None:
    """Simulate a clinical scan of a spine with two screws, correct it, and leave a picture and a table."""
    click.get_current_context().with_resource(compiling_ahead())  # before the slow imports
    import numpy as np

    from torchmar.cli.progress import progress_bar
    from torchmar.io.folders import IMAGE, claim_folder
    from torchmar.io.projections.scans import save_scan
    from torchmar.io.reader import Reader
    from torchmar.metrics.truth import Truth
    from torchmar.pipeline.devices import choose_device
    from torchmar.pipeline.recipe import Recipe
    from torchmar.report.plate import save_plate
    from torchmar.runs.job import Job
    from torchmar.support.files import atomic

    choose_device(device)
    folder = claim_folder(out, "demo", overwrite=overwrite, results=("demo.png", "table.md", "scan.npz", *_METHODS))
    scan_file, picture = folder / "scan.npz", folder / "demo.png"
    click.echo(_OPENING, err=True)
    with progress_bar("simulating"):
        scan = demo_scan()
    save_scan(scan, scan_file)
    records = {}
    for name in _METHODS:
        with progress_bar(name) as progress:
            job = Job(scan_file, Reader(), Recipe(Settings(method=name), device))
            job.execute(job.claim(folder / name, overwrite=True), progress)
        records[name] = job.record

    truth, note = Truth.of(scan), "RMSE {body_rmse_hu:.0f} HU, near the metal {near_metal_rmse_hu:.0f} HU"
    columns = {
        title: (note.format(**records[name]["errors"]), np.load(folder / name / IMAGE))
        for name, title in _PICTURED.items()
    }
    save_plate(picture, {"The truth": ("A drawn slice", truth.hu), **columns}, truth)
    table = _table(records)
    with atomic(folder / "table.md") as temporary:
        temporary.write_text(table)
    click.echo(f"\n{table}\nLook at {picture}, or run: tensorboard --logdir {folder}")
    click.echo("For a page with the paper's two slower methods too, run:")
    click.echo(f"torchmar compare {scan_file} --methods nmar,wpsart-tv,wpsart-pics,auto --out {folder / 'page.html'}")


def demo_scan(seed: int = 0) -> Scan:
    """The drawn abdomen on the preset ``aapm``. As with a real scan, it tells of neither its spectrum nor its dose."""
    from torchmar.io.descriptions.scanners import load_scanner
    from torchmar.simulation import simulate
    from torchmar.simulation.abdomen import abdomen_hu, pedicle_screws

    preset = load_scanner("aapm")
    scanner = dataclasses.replace(preset, data=preset.data.replace(photons=_PHOTONS))
    scan = simulate(abdomen_hu(scanner.image), scanner, implant=pedicle_screws(), seed=seed, **_FLAWS)
    return dataclasses.replace(scan, scanner=preset)


def _table(records: Mapping[str, dict]) -> str:
    """Markdown, from each method's ``run.json``."""
    rows = [
        "| method      | body RMSE (HU) | near metal (HU) | seconds |",
        "|-------------|---------------:|----------------:|--------:|",
    ]
    for name, record in records.items():
        body, near = record["errors"].values()
        rows.append(f"| {name:<11} | {body:14.1f} | {near:15.1f} | {record['timings_s']['reconstruction']:7.1f} |")
    return "\n".join(rows) + "\n"
