"""The scans among some files, and the scanner of each."""

import collections
import functools
from pathlib import Path
from typing import Any

from torchmar.io.arrays import formats
from torchmar.io.descriptions import scanners
from torchmar.io.projections.field_files import without_fields
from torchmar.io.projections.scans import open_sinograms, stored_scanner
from torchmar.io.projections.views import ViewFiles, may_be_views, series_in
from torchmar.io.reader import Reader
from torchmar.io.stacks import Found, Stack
from torchmar.physics.scan import Scanner
from torchmar.support.errors import blaming


def scans_in(source: Path, paths: list[Path], reader: Reader) -> list[Found]:
    """``paths`` are the files of arrays in the folder ``source``, or ``source`` itself."""
    found, unsure = [], set()
    if source.is_dir():
        paths = without_fields(source, paths, reader.flat, reader.dark)
        tiffs = any(formats.suffix(path) in formats.TIFF_SUFFIXES for path in paths)
        # A wrong scanner is one error, not one for each file.
        if (reader.scanner or tiffs) and (scanner := _scanner(source, None, reader)):
            scans, paths = series_in(source, paths, scanner.geometry.shape)
            unsure = may_be_views(paths, scanner.geometry.shape)
            holders = collections.Counter(folder for scan in scans for folder in scan.views[0].parents)
            holders.update(folder for path in paths for folder in path.parents)
            for scan in scans:
                alone = holders[scan.views[0].parent] == 1
                opener = functools.partial(ViewFiles, scan, scanner, **_options(reader))
                found.append(Found(scan.views[0].parent if alone else scan.views[0], scan.files, opener))
    return found + [Found(path, (path,), functools.partial(_open, path, reader, path in unsure)) for path in paths]


def _options(reader: Reader) -> dict[str, Any]:
    return {"dtype": reader.dtype, "flat": reader.flat, "dark": reader.dark}


def _open(path: Path, reader: Reader, may_be_a_view: bool) -> Stack:
    scanner = _scanner(path, stored_scanner(path), reader)
    stack = open_sinograms(path, scanner, **_options(reader))
    if may_be_a_view:
        stack.notes += ("took each TIFF for a sinogram; if they are the views of one scan, name their folder 'views'",)
    return stack


def _scanner(path: Path, stored: Scanner | None, reader: Reader) -> Scanner | None:
    if stored is None and not reader.describes_scanner:
        return None
    # A scan file knows its scanner better than the config that it may have been made from.
    own = {} if stored is None else scanners.to_tables(stored)
    flags: scanners.Tables = {"image": {"pixel_mm": reader.pixel_mm}, "data": {"key": reader.key}}
    with blaming(reader.described_by or path):
        return scanners.from_tables(scanners.merge(reader.config, own, reader.scanner, flags))
