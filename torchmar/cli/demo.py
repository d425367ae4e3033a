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
    from torchmar.batch.single import Run, choose_device
    from torchmar.cli.progress import progress_bar
    from torchmar.io.runs import claim_folder
    from torchmar.io.scans import save_scan
    from torchmar.report.pictures import save_panels
    from torchmar.simulation import simulate
    from torchmar.support.files import atomic

    chosen, methods = choose_device(device), typing.get_args(MethodName)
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
        (folder / name).mkdir(exist_ok=True)
        with progress_bar(name) as progress:
            images[name], record = Run(scan, Settings(method=name), chosen).execute(folder / name, "scan.npz", progress)
        body, near = record["errors"].values()
        rows.append(f"| {name:<11} | {body:14.1f} | {near:15.1f} | {record['timings_s']['reconstruction']:7.1f} |")
    assert scan.truth_hu is not None
    panels = [*images.items(), ("truth", scan.truth_hu)]
    half = (len(panels) + 1) // 2
    save_panels(folder / "demo.png", [dict(panels[:half]), dict(panels[half:])])
    with atomic(folder / "table.md") as temporary:
        temporary.write_text("\n".join(rows) + "\n")
    click.echo("\n".join(["", *rows, "", f"Look at {folder / 'demo.png'}, or run: tensorboard --logdir {folder}"]))
