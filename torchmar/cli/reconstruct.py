"""``torchmar reconstruct``."""

from pathlib import Path
from typing import Any

import click

from torchmar.cli import options


@click.command("reconstruct")
@click.argument("source", metavar="INPUT", type=options.PATH)
@options.scanner
@options.pixel_mm
@options.device
@options.out_folder
@options.overwrite
@options.config
@click.option("--key", help="The sinogram's name in a file that holds several arrays.")
@click.option("--backend", default="auto", help="The projector's back end.  [default: the fastest for the device]")
@options.settings
def command(
    source: Path,
    scanner: str | None,
    pixel_mm: float | None,
    device: str,
    out: Path | None,
    overwrite: bool,
    config: Path | None,
    key: str | None,
    backend: str,
    **flags: Any,
) -> None:
    """Reconstruct INPUT: a scan file from `torchmar simulate`, or with --scanner a .raw, .npy or .h5 sinogram.

    The run's folder gets image.npy (HU), picture.png, run.json and TensorBoard events.
    """
    from torchmar.batch.single import RESULTS, Run, choose_device
    from torchmar.cli.progress import progress_bar
    from torchmar.io import scanners
    from torchmar.io.runs import claim_folder
    from torchmar.io.scans import load_scan, stored_scanner
    from torchmar.io.text import blaming
    from torchmar.methods.settings import Settings

    stored, configured = stored_scanner(source), scanners.read_tables(config) if config else {}
    if stored is not None:  # a scan file knows its scanner better than the config that it may have been made from
        configured = scanners.merge(configured, scanners.to_tables(stored))
    tables = scanners.merge(
        configured,
        scanners.scanner_tables(scanner) if scanner else {},
        {"image": {"pixel_mm": pixel_mm}, "data": {"key": key}, "method": flags},
    )
    settings = Settings(**tables["method"])
    with blaming(scanner or config or source):
        described = scanners.from_tables(tables) if scanner or "geometry" in tables else None
    run = Run(load_scan(source, described), settings, choose_device(device), backend)
    folder = claim_folder(out, settings.method, overwrite=overwrite, results=RESULTS)
    with progress_bar(settings.method) as progress:
        _, record = run.execute(folder, source.name, progress)
    for warning in record["warnings"]:
        click.echo(f"warning: {warning}", err=True)
    click.echo(f"wrote {folder} in {record['timings_s']['total']:.1f} s ({record['backend']} on {record['device']})")
