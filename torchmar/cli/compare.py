"""``torchmar compare``."""

from pathlib import Path
from typing import Any

import click

from torchmar.cli import options
from torchmar.support.errors import InputError


@click.command("compare")
@click.argument("source", metavar="INPUT", type=options.PATH)
@click.option("--out", type=options.PATH, metavar="FILE|DIR", help="The .html page.  [default: a new one under runs/]")
@options.overwrite
@click.option("--methods", default="li,nmar,auto", show_default=True, help="With commas between them.")
@click.option("--truth", type=options.PATH, help="The true image in HU: .npy, DICOM, or .npz with `hu` and `metal`.")
@click.option("--slice", "number", type=click.IntRange(0), metavar="N", help="Which of several slices, from 0.")
@options.reading
@options.device
@options.backend
@options.settings_but_method
def command(
    source: Path,
    out: Path | None,
    overwrite: bool,
    methods: str,
    truth: Path | None,
    number: int | None,
    device: str,
    backend: str,
    **flags: Any,
) -> None:
    """Run several methods on one slice of INPUT, and write one HTML page that needs no other file.

    INPUT is anything that `torchmar reconstruct` reads. With a truth, which a scan file has, the page scores them.
    """
    from torchmar.batch.comparison import Comparison
    from torchmar.batch.work import Recipe
    from torchmar.cli.progress import progress_bar
    from torchmar.io.runs.folders import claim_folder

    reader, settings = options.interpret(flags)
    if not (names := list(dict.fromkeys(methods.lower().replace(",", " ").split()))):
        raise InputError("--methods is empty; name some, such as li,nmar")
    recipes = [Recipe(settings.replace(method=name), device, backend) for name in names]
    comparison = Comparison(source, reader, number, recipes, truth)
    place, name = (out.parent, out.name) if out and out.suffix.lower() in (".html", ".htm") else (out, "compare.html")
    page = claim_folder(place, "compare", overwrite=overwrite, results=[name]) / name
    for recipe in recipes:
        with progress_bar(recipe.settings.method) as progress:
            comparison.run(recipe, progress.iteration)
    comparison.write(page)
    click.echo(f"wrote {page}")
