"""The scans among some files, and the scanner of each."""

import functools
from pathlib import Path

from torchmar.io.descriptions import scanners
from torchmar.io.projections.scans import open_sinograms, stored_scanner
from torchmar.io.reader import Reader
from torchmar.io.stacks import Found, Stack
from torchmar.physics.scan import Scanner
from torchmar.support.errors import blaming


def scans_in(source: Path, paths: list[Path], reader: Reader) -> list[Found]:
    """``paths`` are the files of arrays in the folder ``source``, or ``source`` itself."""
    if reader.scanner and source.is_dir():
        _scanner(source, None, reader)  # a wrong scanner is one error, not one for each file
    return [Found(path, (path,), functools.partial(_open, path, reader)) for path in paths]


def _open(path: Path, reader: Reader) -> Stack:
    scanner = _scanner(path, stored_scanner(path), reader)
    return open_sinograms(path, scanner, dtype=reader.dtype, flat=reader.flat, dark=reader.dark)


def _scanner(path: Path, stored: Scanner | None, reader: Reader) -> Scanner | None:
    if stored is None and not reader.describes_scanner:
        return None
    # A scan file knows its scanner better than the config that it may have been made from.
    own = {} if stored is None else scanners.to_tables(stored)
    flags: scanners.Tables = {"image": {"pixel_mm": reader.pixel_mm}, "data": {"key": reader.key}}
    with blaming(reader.described_by or path):
        return scanners.from_tables(scanners.merge(reader.config, own, reader.scanner, flags))
