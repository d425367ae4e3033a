"""The scans among some files, and the scanner of each."""

import collections
import contextlib
import functools
from pathlib import Path
from typing import Any

from torchmar.io.descriptions import scanners
from torchmar.io.projections import described
from torchmar.io.projections.field_files import without_fields
from torchmar.io.projections.scans import load, open_sinograms
from torchmar.io.projections.views import may_be_views, open_views, series_in
from torchmar.io.reader import Reader
from torchmar.io.registry import TIFF, format_of, is_input
from torchmar.io.stacks import Item, Stack
from torchmar.io.user_formats import LoadedImages
from torchmar.physics.scan import Scanner
from torchmar.support.errors import InputError, blaming


def scans_in(source: Path, paths: list[Path], reader: Reader) -> list[Item]:
    """``paths`` are the files of arrays and views in the folder ``source``, or ``source`` itself."""
    found, unsure = [], set()
    if source.is_dir():
        paths = without_fields(source, paths, reader.flat, reader.dark)
        tiffs = any(format_of(path) is TIFF for path in paths)
        # A wrong scanner is one error, not one for each file.
        headed = any(format_of(path).holds_projections for path in paths)  # whose headers may complete the scanner
        view = described.headed_view(paths)
        wanted = view or tiffs or (not headed and (reader.scanner or not all(map(is_input, paths))))
        scanner, notes = _scanner(view or source, None, reader) if wanted else (None, ())
        if scanner:
            scans, paths = series_in(source, paths, scanner.geometry.shape)
            unsure = may_be_views(paths, scanner.geometry.shape)
            holders = collections.Counter(folder for scan in scans for folder in scan.views[0].parents)
            holders.update(folder for path in paths for folder in path.parents)
            for scan in scans:
                alone = holders[scan.views[0].parent] == 1
                opener = functools.partial(open_views, scan, scanner, notes=notes, **_options(reader))
                found.append(Item(scan.views[0].parent if alone else scan.views[0], scan.files, opener))
    paths = list(filter(is_input, paths)) if source.is_dir() else paths
    return found + [Item(path, (path,), functools.partial(_open, path, reader, path in unsure)) for path in paths]


def _options(reader: Reader) -> dict[str, Any]:
    return {"dtype": reader.dtype, "flat": reader.flat, "dark": reader.dark}


def described_scans(paths: list[Path], reader: Reader) -> list[Item]:
    """Of files that name their views. One whose views are absent, as beside a volume, counts only if all are so."""
    views, paths = {}, described.latest(paths)
    for path in paths:
        with contextlib.suppress(InputError):  # opening it reports the fault
            views[path] = described.views_of(path).files
    return [
        Item(path, views.get(path, (path,)), functools.partial(_open, path, reader, False)) for path in views or paths
    ]


def _open(path: Path, reader: Reader, may_be_a_view: bool) -> Stack:
    loaded = load(path)
    if loaded.pixel_mm is not None and not reader.scanner:
        return LoadedImages(path, loaded, reader.pixel_mm or loaded.pixel_mm)
    scanner, notes = _scanner(path, loaded.scanner, reader)
    if may_be_a_view:
        notes += ("took each TIFF for a sinogram; if they are the views of one scan, name their folder 'views'",)
    return open_sinograms(path, scanner, loaded, notes=notes, **_options(reader))


def _scanner(path: Path, stored: Scanner | None, reader: Reader) -> tuple[Scanner | None, tuple[str, ...]]:
    """It comes with notes on another program's geometry file."""
    if stored is None and not reader.describes_scanner and not described.names_views(path):
        return None, ()
    # A scan file knows its scanner better than the config that it may have been made from.
    own = {} if stored is None else scanners.to_tables(stored)
    config = {name: table for name, table in reader.config.items() if name != "foreign" or stored is None}
    flags: scanners.Tables = {"image": {"pixel_mm": reader.pixel_mm}, "data": {"key": reader.key}}
    flags |= {"geometry": {"binning": reader.binning}} if reader.binning else {}
    tables = described.tables_for(path, config, own, reader.scanner, flags)
    if reader.binning and not scanners.is_cone(tables):
        raise InputError(f"{path}: is not a cone beam's projections; leave --binning out")
    with blaming(reader.described_by or path):
        return scanners.from_tables(tables), described.notes_of(tables)
