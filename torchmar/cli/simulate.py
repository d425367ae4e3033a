"""``torchmar simulate``."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from torchmar.cli import options
from torchmar.support.errors import InputError, blaming, parsing

if TYPE_CHECKING:
    import numpy as np


@click.command("simulate")
@click.argument("source", metavar="OBJECT")
@click.option("--out", type=options.PATH, default="scan.npz", show_default=True, help="The scan file to write.")
@options.overwrite
@options.config
@options.scanner
@options.pixel_mm
@click.option("--implants", help="pins, hips, fillings or none. They go into the densest bone.")
@click.option(
    "--metal-mask", type=options.PATH, metavar="FILE", help="Each pixel's share of metal, as .npy or a picture."
)
@click.option("--metal", help="The implants' material, such as titanium, steel, cobalt-chrome or gold.")
@click.option("--photons", type=float, help="The count of a ray in air.  [default: 2e5, or the scanner's]")
@click.option("--kvp", type=float, help="The tube's voltage.  [default: 130, or the scanner's]")
@click.option("--anatomy", type=int, help="The seed of the jaw or the spine, and of its implants.  [default: 0]")
@click.option("--seed", type=int, help="Of the noise.  [default: 0]")
def command(
    source: str,
    out: Path,
    overwrite: bool,
    config: Path | None,
    scanner: str | None,
    pixel_mm: float | None,
    metal_mask: Path | None,
    photons: float | None,
    kvp: float | None,
    **flags: str | int | None,
) -> None:
    """Scan OBJECT: `simple` (the paper's phantom), `pelvis` (a drawn one), or a CT slice (DICOM, or .npy in HU).

    A cone beam scans `jaw` or `spine` (drawn ones), or a volume: a folder of DICOM slices, a NIfTI file, or .npy in HU.

    The scan file holds the scanner and the truth, so `torchmar reconstruct` takes it with no flags.
    """
    from torchmar.cli.progress import saying_when_compiling
    from torchmar.cli.subjects import scan_of
    from torchmar.io.descriptions import scanners
    from torchmar.io.projections.scans import save_scan

    if out.exists() and not overwrite:
        raise InputError(f"{out} exists already; choose another --out, or add --overwrite")
    tables = scanners.merge(
        scanners.read_tables(config) if config else {},
        scanners.scanner_tables(scanner) if scanner else {},
        {"data": {"photons": photons, "kvp": kvp}, "simulation": flags},
    )
    if metal_mask is not None:
        tables["simulation"]["metal_mask"] = _shares(metal_mask)
    with saying_when_compiling(lambda message: click.echo(message, err=True)):
        scan = scan_of(source, tables, pixel_mm)
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        save_scan(scan, out)
    except OSError as error:
        raise InputError(f"cannot write {out} ({error.strerror}); choose another --out") from None
    click.echo(f"wrote {out}; next: torchmar reconstruct {out}")


def _shares(path: Path) -> "np.ndarray":
    """An array's numbers as they are. In a picture, white is all metal."""
    import numpy as np
    from PIL import Image

    with blaming(path), parsing("a mask as .npy or a picture"):
        if path.suffix.lower() == ".npy":
            return np.load(path).astype(np.float32)
        with Image.open(path) as picture:
            grey = np.asarray(picture.convert("L"), np.float32)
        return grey / (255 if grey.max() > 1 else 1)
