"""``torchmar demo``."""

import typing
from pathlib import Path

import click

from torchmar.cli import options
from torchmar.methods.settings import MethodName, Settings


@click.command("demo")
@options.out_folder
@options.overwrite
@options.device
def command(out: Path | None, overwrite: bool, device: str) -> None:
    """Simulate a pelvis with two titanium hips, run each method on it, and leave a picture and a table."""
    import numpy as np

    from torchmar.batch.job import Job
    from torchmar.batch.work import Recipe, choose_device
    from torchmar.cli.progress import progress_bar
    from torchmar.io.projections.scans import save_scan
    from torchmar.io.reader import Reader
    from torchmar.io.runs.folders import claim_folder
    from torchmar.report.pictures import save_panels
    from torchmar.simulation import simulate
    from torchmar.support.files import atomic

    choose_device(device)
    methods = typing.get_args(MethodName)
    folder = claim_folder(out, "demo", overwrite=overwrite, results=("demo.png", "table.md", "scan.npz", *methods))
    with progress_bar("simulating"):
        scan = simulate("pelvis")
    save_scan(scan, folder / "scan.npz")
    images = {}
    rows = [
        "| method      | body RMSE (HU) | near metal (HU) | seconds |",
        "|-------------|---------------:|----------------:|--------:|",
    ]
    for name in methods:
        with progress_bar(name) as progress:
            job = Job(folder / "scan.npz", Reader(), Recipe(Settings(method=name), device))
            job.execute(job.claim(folder / name, overwrite=True), progress)
        images[name], record = np.load(folder / name / "image.npy"), job.record
        body, near = record["errors"].values()
        rows.append(f"| {name:<11} | {body:14.1f} | {near:15.1f} | {record['timings_s']['reconstruction']:7.1f} |")
    assert scan.truth_hu is not None
    panels = [*images.items(), ("truth", scan.truth_hu)]
    half = (len(panels) + 1) // 2
    save_panels(folder / "demo.png", [dict(panels[:half]), dict(panels[half:])])
    with atomic(folder / "table.md") as temporary:
        temporary.write_text("\n".join(rows) + "\n")
    click.echo("\n".join(["", *rows, "", f"Look at {folder / 'demo.png'}, or run: tensorboard --logdir {folder}"]))
