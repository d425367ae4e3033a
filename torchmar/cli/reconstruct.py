"""``torchmar reconstruct``."""

import contextlib
import functools
from pathlib import Path
from typing import Any

import click

from torchmar.cli import options
from torchmar.support.errors import InputError


@click.command("reconstruct")
@click.argument("source", metavar="INPUT", type=options.PATH)
@options.out_folder
@options.overwrite
@click.option(
    "--export",
    type=click.Choice(["tiff", "dicom", "seg"], case_sensitive=False),
    multiple=True,
    help="Also write a cone's volume as image.tif, or as a series in dicom/; or a DICOM series' structures as a "
    "Segmentation. May be given twice.",
)
@click.option("--metal-value", metavar="NAME|HU", help="Write an image's metal as this material or CT number.")
@options.reading
@options.device
@options.backend
@click.option(
    "--memory-gb",
    type=float,
    metavar="X",
    help="The budget for a cone scan. A larger one is solved in slabs, from disk.  [default: 8, or what is free]",
)
@click.option(
    "--workers", type=click.IntRange(1, 512), metavar="N", help="Share slices or slabs among N local processes."
)
@click.option("--scheduler", metavar="ADDRESS", help="Share them among the workers of a Dask cluster.")
@options.settings
def command(
    source: Path,
    out: Path | None,
    overwrite: bool,
    export: tuple[str, ...],
    device: str,
    backend: str,
    memory_gb: float | None,
    workers: int | None,
    scheduler: str | None,
    **flags: Any,
) -> int:
    """Reduce the metal artifact in INPUT, a file or a folder.

    Images (DICOM, also zipped or by its DICOMDIR; NIfTI, NRRD, MetaImage, Analyze) and scan files from `torchmar
    simulate` need no flags. Sinograms (.raw, .npy, .npz, .mat, HDF5, TIFF, NIfTI) and a cone beam's projections need
    --scanner, which `torchmar calibrate` writes for a cone. The run's folder gets image.npy (HU), metal.npy and, from
    auto, uncertainty.npy (HU), all also in the format that came in (NIfTI for a cone beam), picture.png, run.json and
    TensorBoard events. To resume an interrupted run, repeat it with the same --out.
    """
    from torchmar.cli.progress import progress_bar
    from torchmar.pipeline.recipe import Recipe
    from torchmar.runs.cluster import connect
    from torchmar.runs.job import Job

    if workers is not None and scheduler is not None:
        raise InputError("give --workers to start a cluster, or --scheduler to join one, not both")
    reader, settings = options.interpret(flags)
    with progress_bar(settings.method, transient=True):
        recipe = Recipe(settings, device, backend, memory_gb=memory_gb)
        job = Job(source, reader, recipe, here=scheduler is None, workers=workers or 1, exports=export)
    tell = functools.partial(click.echo, err=True)
    if workers and job.one_volume and not job.in_slabs:
        tell("one cone scan is not shared among workers, so it runs here on all threads")
        workers = None
    cluster = connect(workers, scheduler, tell) if workers or scheduler else contextlib.nullcontext()
    with contextlib.closing(job), cluster as mapper:
        folder = job.claim(out, overwrite=overwrite)
        if out is None and (job.one_volume or not job.one_slice):
            tell(f"writing to {folder}; if this run stops, repeat it with --out {folder}")
        with progress_bar(settings.method) as progress:
            job.execute(folder, progress, mapper)
    served = f" ({job.record['backend']} on {job.record['device']})" if job.record else ""
    click.echo(f"wrote {folder} in {job.seconds:.1f} s{served}")
    if job.failures:
        tell(f"error: {len(job.failures)} failed, see {folder / 'failures.txt'}; the same --out retries those")
    return 1 if job.failures else 0
