"""``torchmar calibrate``."""

import shlex
import warnings
from pathlib import Path

import click

from torchmar.cli import options
from torchmar.support.errors import InputError, TorchmarWarning


@click.command("calibrate")
@click.argument("views", type=options.PATH)
@click.option("--source-to-center-mm", type=float, required=True, help="From the source to the axis of rotation.")
@click.option("--source-to-detector-mm", type=float, required=True, help="From the source to the detector.")
@click.option("--bin-mm", type=float, required=True, help="The side of a view's pixel, at the detector.")
@click.option("--arc-deg", type=float, help="The number of views times their step, if you know it.  [default: found]")
@click.option("--out", type=options.PATH, metavar="DIR", default="calibration", show_default=True, help="A folder.")
@options.overwrite
@click.option("--pattern", metavar="GLOB", help="Only these files of a folder, such as 'view_*.png'.")
@click.option("--key", help="The views' name in a file that holds several arrays.")
def command(views: Path, out: Path, overwrite: bool, pattern: str | None, key: str | None, **known: float) -> None:
    """Find the geometry of a circular cone scan from its VIEWS: a folder with a file for each, or one file of them all.

    It finds what the readings are, which way the axis lies, and the direction, arc, centre and tilt. It writes
    scanner.toml, for `torchmar reconstruct`, and preview.png.
    """
    from torchmar.cli.progress import saying_when_compiling
    from torchmar.io.projections.flattened import FlattenedViews
    from torchmar.io.projections.raw import open_raw
    from torchmar.pipeline.calibration import calibrate
    from torchmar.pipeline.findings import UNKNOWABLE
    from torchmar.pipeline.preview import preview_of
    from torchmar.report.calibration import save_preview
    from torchmar.support.files import atomic

    scanner, picture = out / "scanner.toml", out / "preview.png"
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file; give a folder as --out")
    if scanner.exists() and not overwrite:
        raise InputError(f"{scanner} exists already; choose another --out, or add --overwrite")
    stack = FlattenedViews(open_raw(views, key=key, pattern=pattern))
    with warnings.catch_warnings(action="ignore", category=TorchmarWarning):
        found = calibrate(stack, **known)

    click.echo("{} views of {} rows × {} bins".format(*found.scanner.geometry.shape))
    for name, finding in found.findings.items():
        click.echo(f"{name:<11} {'sure' if finding.sure else 'UNCERTAIN':<10} {finding.text}")
    click.echo(UNKNOWABLE)
    with saying_when_compiling(lambda message: click.echo(message, err=True)):
        preview = preview_of(found)
    out.mkdir(parents=True, exist_ok=True)
    save_preview(picture, preview)
    with atomic(scanner) as temporary:
        temporary.write_text(found.to_toml(), "utf-8")

    if doubts := [name for name, finding in found.findings.items() if not finding.sure]:
        click.echo(f"warning: the views do not decide {', '.join(doubts)}; check {picture}", err=True)
    chosen = [word for flag, value in (("--pattern", pattern), ("--key", key)) if value for word in (flag, value)]
    line = shlex.join(["torchmar", "reconstruct", str(views), *chosen, "--scanner", str(scanner), "--uncalibrated"])
    click.echo(f"wrote {scanner} and {picture}; next: {line}")
