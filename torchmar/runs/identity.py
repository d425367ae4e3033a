"""Telling whether an unfinished run is this same job's."""

import dataclasses
from pathlib import Path

from torchmar.io.reader import Reader
from torchmar.methods.settings import PAPER_DECAY, Settings
from torchmar.support.files import fingerprint

# The earliest release whose unfinished runs this one can take up. It is not __version__: releases that keep the
# ledger's format leave it alone, and tests/promises holds them to that.
_FORMAT_OF = "0.1.0"
_LATER = (
    "repair_bins",
    "suppress_rings",
    "level_air",
    "uncalibrated",
    "neighbours",
    "monotone_prior",
    "metal_from",
    "fewest_counts",
    "fill_rim",
)


def job_fingerprint(source: Path, reader: Reader, settings: Settings) -> str:
    """Options that the first release lacked count only when they are used, so that its runs can be resumed."""
    masks = (reader.metal_mask, reader.ignore_rays)
    files = (Path(name) for name in (reader.flat, reader.dark, *masks) if name)
    unused = {name for name in _LATER if getattr(settings, name) == Settings.model_fields[name].default}
    chosen = settings.model_dump(exclude=unused) | {"decay": settings.decay or PAPER_DECAY}
    how = dataclasses.replace(reader, described_by=None), chosen, _FORMAT_OF
    binning = (reader.binning,) if reader.binning else ()
    clinical = reader.metal_structure, reader.metal_value
    used = (masks if any(masks) else ()) + binning + (clinical if any(clinical) else ())
    return fingerprint(files, str(source.resolve()), how + used)
