"""Telling whether an unfinished run is this same job's."""

import dataclasses
from pathlib import Path

import torchmar
from torchmar.io.reader import Reader
from torchmar.io.runs.ledger import fingerprint
from torchmar.methods.settings import Settings


def job_fingerprint(source: Path, reader: Reader, settings: Settings) -> str:
    fields = (Path(name) for name in (reader.flat, reader.dark) if name)
    how = dataclasses.replace(reader, described_by=None), settings.model_dump(), torchmar.__version__
    return fingerprint(fields, str(source.resolve()), how)
