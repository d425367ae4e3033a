"""Correcting the volume that Slicer has saved, and leaving the results where it will look for them."""

import contextlib
import shutil
import tempfile
from pathlib import Path

from torchmar.cli.progress import saying_when_compiling
from torchmar.cli.slicer_module.progress import Tags
from torchmar.io.folders import METAL, UNCERTAINTY
from torchmar.io.reader import Reader
from torchmar.methods.settings import Settings
from torchmar.pipeline.recipe import Recipe
from torchmar.runs.job import Job
from torchmar.support.errors import InputError

_IMAGE = "image.nrrd"


def correct(
    tags: Tags,
    *,
    volume: Path,
    corrected: Path,
    mask: Path | None,
    metal: Path | None,
    uncertainty: Path | None,
    threshold: float | None,
    uncalibrated: bool,
    device: str,
    returned: Path | None,
) -> None:
    """It is ``torchmar reconstruct`` in a temporary folder. If any slice fails, Slicer gets no result."""
    wanted = {_IMAGE: corrected, METAL.file_for(_IMAGE): metal, UNCERTAINTY.file_for(_IMAGE): uncertainty}
    targets = {name: path for name, path in wanted.items() if path is not None}
    if other := next((path for path in (volume, *targets.values()) if path.suffix != ".nrrd"), None):
        raise InputError(f"{other}: is not a .nrrd file, as Slicer's are; for other formats run torchmar reconstruct")
    if len({path.resolve() for path in targets.values()}) < len(targets):
        raise InputError("two outputs are the same volume; create a new volume for each")
    settings = Settings(uncalibrated=uncalibrated)
    if threshold not in (None, settings.threshold_hu):  # Slicer always passes one, and a given one skips some checks
        settings = settings.replace(threshold_hu=threshold)
    try:
        with saying_when_compiling(tags.tell), tempfile.TemporaryDirectory("-torchmar", dir=corrected.parent) as folder:
            job = Job(volume, Reader(metal_mask=str(mask) if mask else None), Recipe(settings, device))
            with contextlib.closing(job):
                job.execute(job.claim(Path(folder), overwrite=False), tags)
            if job.failures:
                raise InputError(job.failures[0])
            for name, target in targets.items():
                shutil.move(Path(folder, name), target)
    except InputError as error:
        message = str(error).replace(str(volume), "the CT volume").replace("add --uncalibrated", "tick Uncalibrated")
        raise InputError(message.replace(str(mask), "the metal mask") if mask else message) from None
    if returned is not None:
        returned.write_text(f"warnings = {' | '.join(job.record['warnings']) or 'none'}\n", "utf-8")
