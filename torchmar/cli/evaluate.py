"""``torchmar evaluate``."""

import warnings
from pathlib import Path
from typing import Any

import click

from torchmar.cli import options
from torchmar.support.errors import InputError, TorchmarNote


@click.command("evaluate")
@click.argument("data", type=options.PATH, nargs=-1, required=True)
@click.option("--method", "methods", multiple=True, metavar="NAME", help="A method to score. It may be repeated.")
@click.option("--results", type=options.PATH, multiple=True, metavar="DIR", help="A folder of images to score, too.")
@click.option("--baselines", default="fbp,li,nmar", show_default=True, help="The methods to score first, or none.")
@click.option("--split", type=click.Choice(["test", "train"]), help="Of SynDeepLesion.  [default: test]")
@click.option("--size", type=int, help="For clean CT, the side of the images in pixels.  [default: 256]")
@options.scanner
@click.option("--repeats", type=int, help="For clean CT, the cases that each slice gives.  [default: 1]")
@click.option("--seed", type=int, help="For clean CT, of the implants and the scans.  [default: 0]")
@options.device
@options.out_folder
@options.overwrite
def command(
    data: tuple[Path, ...],
    methods: tuple[str, ...],
    results: tuple[Path, ...],
    baselines: str,
    device: str,
    out: Path | None,
    overwrite: bool,
    **flags: Any,
) -> None:
    """Score methods or folders of results on DATA, by size of metal, and write the tables.

    DATA is a folder of SynDeepLesion, or else folders or files of clean CT, which get random implants.

    A folder of results has NAME.npy or NAME/image.npy for each case, in HU or in 1/cm. The cases are named 0, 1, 2...
    for clean CT, and PATIENT/SLICE/IMPLANT for SynDeepLesion.
    """
    from torchmar.cli.progress import progress_bar
    from torchmar.datasets.evaluation import evaluate
    from torchmar.datasets.scores import FILES
    from torchmar.io.folders import claim_folder
    from torchmar.methods.registry import checked_name
    from torchmar.pipeline.devices import choose_device
    from torchmar.support.stages import listening

    first = [] if baselines == "none" else baselines.replace(",", " ").split()
    names = [checked_name(name.lower()) for name in (*first, *methods)]
    choose_device(device)
    if out is not None and out.exists():  # refused now, and not after the work
        claim_folder(out, "evaluate", overwrite=overwrite, results=FILES)
    with progress_bar("evaluate") as progress, listening(lambda stage: None), warnings.catch_warnings():
        warnings.showwarning = lambda message, kind, *_: progress.tell(
            f"{'note' if issubclass(kind, TorchmarNote) else 'warning'}: {message}"
        )
        dataset = _dataset(data, {name: value for name, value in flags.items() if value is not None})
        scores = evaluate(results, dataset, baselines=names, device=device, callback=progress.count)
    click.echo(scores)
    scores.save(out := claim_folder(out, "evaluate", overwrite=overwrite, results=FILES))
    click.echo(f"wrote {', '.join(FILES)} in {out}")


def _dataset(data: tuple[Path, ...], flags: dict[str, Any]) -> Any:
    from torchmar.datasets import SimulatedPairs, SynDeepLesion, syndeeplesion

    if "split" in flags or any(next(path.rglob(syndeeplesion.TRUTH), None) for path in data):
        if unused := [name for name in flags if name != "split"]:
            raise InputError(f"SynDeepLesion has its own scans, so leave --{unused[0]} out")
        if len(data) > 1:
            raise InputError("SynDeepLesion is one folder; give only that")
        return SynDeepLesion(data[0], **flags)
    if "size" in flags and "scanner" in flags:
        raise InputError("a scanner has its own image; give --size or --scanner, not both")
    return SimulatedPairs(data, **{"scanner" if name == "size" else name: value for name, value in flags.items()})
