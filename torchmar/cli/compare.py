"""``torchmar compare``."""

from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from torchmar.cli import options
from torchmar.support.errors import InputError

_FOR_A_RUN = ("source", "out", "overwrite", "number", "original", "series", "pattern", "pixel_mm")


@click.command("compare")
@click.argument("source", metavar="INPUT", type=options.PATH)
@click.option("--out", type=options.PATH, metavar="FILE|DIR", help="The .html page.  [default: a new one under runs/]")
@options.overwrite
@click.option("--methods", help="With commas between them.  [default: li,nmar,auto; for a series, auto]")
@click.option("--truth", type=options.PATH, help="The true image in HU: .npy, DICOM, or .npz with `hu` and `metal`.")
@click.option("--slice", "number", type=click.IntRange(0), metavar="N", help="Only this slice of a series, from 0.")
@click.option("--input", "original", type=options.PATH, help="What a run corrected, if it has no uncorrected.npy.")
@options.reading
@options.device
@options.backend
@options.settings_but_method
def command(
    source: Path,
    out: Path | None,
    overwrite: bool,
    methods: str | None,
    truth: Path | None,
    number: int | None,
    original: Path | None,
    device: str,
    backend: str,
    **flags: Any,
) -> int:
    """Write one HTML page for judging a result, which needs no other file.

    If INPUT is a run's folder, the page shows that run, and nothing is computed again. Otherwise INPUT is anything that
    `torchmar reconstruct` reads, and several methods are run on it. The page of a series scrolls through it, with
    coronal and sagittal views. That of one slice scores the methods, given a truth, which a scan file has. That of a
    cone scan does both.
    """
    from torchmar.cli.progress import progress_bar
    from torchmar.pipeline.recipe import Recipe
    from torchmar.runs.comparison import Comparison, Opened
    from torchmar.runs.run_comparison import RunComparison
    from torchmar.runs.series_comparison import SeriesComparison
    from torchmar.runs.stored_runs import is_run

    reader, settings = options.interpret(flags)
    # --pattern and --series pick an input that lies among a run's results.
    if is_run(source) and (original or not (reader.pattern or reader.series)):
        _refuse_other_flags(source)
        with progress_bar("compare", transient=True) as progress:
            stored = RunComparison(source, number, original, reader, progress)
        stored.write(page := _claim(out, overwrite))
        click.echo(f"wrote {page}")
        return 0
    if original is not None:
        raise InputError(f"{source}: is not a run's folder, which --input is for; leave --input out")
    names = ("li,nmar,auto" if methods is None else methods).lower().replace(",", " ").split()
    if not (recipes := [Recipe(settings.replace(method=name), device, backend) for name in dict.fromkeys(names)]):
        raise InputError("--methods is empty; name some, such as li,nmar")
    comparison: Comparison | None = None
    with progress_bar("compare", transient=True):
        opened = Opened(source, reader, recipes)
        if number is not None or len(opened.stack) == 1:
            comparison = Comparison(opened, number, truth)
    if comparison is not None:
        page = _claim(out, overwrite)
        for recipe in recipes:
            with progress_bar(recipe.settings.method) as progress:
                comparison.run(recipe, progress.iteration)
        comparison.write(page)
        click.echo(f"wrote {page}")
        return 0
    if truth is not None:
        raise InputError(f"{source}: has {len(opened.stack)} slices, and --truth scores one; choose it with --slice")
    recipes = recipes[-1:] if methods is None else recipes
    series, page = SeriesComparison(opened, recipes), _claim(out, overwrite)
    with progress_bar(",".join(recipe.settings.method for recipe in recipes)) as progress:
        series.run(progress)
    series.write(page)
    click.echo(f"wrote {page}")
    return 1 if series.failures else 0


def _refuse_other_flags(folder: Path) -> None:
    context = click.get_current_context()
    for flag in context.command.params:
        if flag.name not in _FOR_A_RUN and context.get_parameter_source(str(flag.name)) == ParameterSource.COMMANDLINE:
            raise InputError(
                f"{folder}: is a run's folder, and is shown as it is; leave {flag.opts[0]} out, or give the run's input"
            )


def _claim(out: Path | None, overwrite: bool) -> Path:
    from torchmar.io.folders import claim_folder

    place, name = (out.parent, out.name) if out and out.suffix.lower() in (".html", ".htm") else (out, "compare.html")
    return claim_folder(place, "compare", overwrite=overwrite, results=[name]) / name
