"""``torchmar slicer``."""

from pathlib import Path
from typing import Any

import click

from torchmar.cli import options
from torchmar.support.errors import InputError


@click.group("slicer", invoke_without_command=True, subcommand_metavar="")
@click.option("--out", type=options.PATH, metavar="DIR", help="The module's folder, which Slicer is then told of.")
@options.overwrite
def command(out: Path | None, overwrite: bool) -> None:
    """Write a module for 3D Slicer that runs this torchmar. Nothing is installed into Slicer's own Python.

    The module takes a CT volume and an optional mask of the metal, and returns the corrected volume, the metal and the
    uncertainty.
    """
    from torchmar.cli.slicer_module.writing import write_module

    if click.get_current_context().invoked_subcommand:
        return
    if out is None:
        raise InputError("say where the module should go, such as --out ~/torchmar-slicer")
    folder = write_module(out, overwrite=overwrite)
    click.echo(f"wrote {folder}")
    click.echo("In Slicer, add that folder under Edit > Application Settings > Modules > Additional module paths.")
    click.echo("After a restart, the module is Filtering > Metal Artifact Reduction (torchmar).")


# Modules that were written earlier call this, so its arguments must keep working.
@command.command("run", hidden=True)
@click.argument("volume", type=options.PATH)
@click.argument("corrected", type=options.PATH)
@click.option("--mask", type=options.PATH)
@click.option("--metal", type=options.PATH)
@click.option("--uncertainty", type=options.PATH)
@click.option("--threshold", type=float)
@click.option("--uncalibrated", is_flag=True)
@click.option("--device", default="auto")
@click.option("--returnparameterfile", "returned", type=options.PATH)
def run(**arguments: Any) -> None:
    """What the module runs. The flags are those of its XML descriptor."""
    from torchmar.cli.slicer_module.progress import Tags

    tags = Tags()
    tags.start()  # before the slow imports
    from torchmar.cli.slicer_module.correction import correct

    correct(tags, **arguments)
    tags.end()
