"""Scans that say something of their own scanner: Nikon's folders, and RTK's projections."""

import collections
import re
from pathlib import Path
from typing import Any

import numpy as np

from torchmar.io.arrays import formats
from torchmar.io.descriptions import nikon, scanners
from torchmar.io.descriptions.scanners import Tables
from torchmar.io.images import volumes
from torchmar.io.images.volumes.header import LPS
from torchmar.io.projections.numbering import Numbering, pattern
from torchmar.io.projections.views import ViewSeries
from torchmar.support.errors import InputError, blaming


def is_nikon(path: Path) -> bool:
    return path.suffix.lower() == nikon.SUFFIX and not path.is_dir()


def tables_for(path: Path, *layers: Tables) -> Tables:
    """The ``layers`` merged, over what the input at ``path`` says itself."""
    own = scanners.read_tables(path) if is_nikon(path) else {}
    tables = scanners.merge(own, *layers)
    if (foreign := tables.get("foreign")) and not foreign["panel"] and volumes.holds_projections(path):
        with blaming(path):
            tables["foreign"] = foreign | _of_header(path)
    return tables


def notes_of(tables: Tables) -> tuple[str, ...]:
    return tuple(tables.get("foreign", {}).get("notes", ()))


def nikon_views(path: Path) -> ViewSeries:
    """The TIFFs that the file names, or else the one series beside it. A last one that repeats the first is left."""
    with blaming(path):
        file = nikon.Xtekct(path)
        views, named = file.count("Projections"), re.escape(file.text("Name") + file.text("InputSeparator"))
        inner = path.parent / file.text("InputFolderName").replace("\\", "/")
        folder = inner if inner.is_dir() else path.parent
        tiffs = [each for each in sorted(folder.iterdir()) if formats.suffix(each) in formats.TIFF_SUFFIXES]
        groups = collections.defaultdict(list)
        for tiff in (each for each in tiffs if each.name[0] != "."):
            groups[pattern(tiff)].append(tiff)
        whole = [files for files in groups.values() if len(files) in (views, views + 1)]
        own = [tiff for tiff in tiffs if re.fullmatch(rf"{named}_?\d+", tiff.stem, re.IGNORECASE)]
        if not own and len(whole) != 1:
            raise InputError(
                f"its {views:,} projections {file.text('Name'):.60}_0001.tif, ... are not in {folder}; "
                "copy them there, or give them as the input and this file as --scanner"
            )
        numbering = Numbering(own or whole[0])
        repeats = len(numbering.files) == views + 1 and not numbering.gaps()
        texts = tuple(filter(None, (path, nikon.angle_file(file))))
        return ViewSeries(numbering.files[:views] if repeats else numbering.files, described_by=texts)


def _of_header(path: Path) -> dict[str, Any]:
    """As ITK places pixels: the first two coordinates are the detector's u and v."""
    header = volumes.header_of(path)
    if len(header.shape) < 3 or header.spacing_mm is None:
        return {}
    first, axes = header.origin_mm[:2], np.eye(2)
    if header.affine is not None:
        plane = (LPS[:, None] * header.affine[:3])[:2]
        first, axes = plane[:, 3], plane[:, :2].T / header.spacing_mm[:2, None]
    names, values = ("bins", "rows", "bin_mm", "row_mm"), (*header.shape[:2], *header.spacing_mm[:2].tolist())
    cornered = "the projections' origin is 0, so the central ray is at a corner; bin_mm in a scanner file centres them"
    return {
        "panel": dict(zip(names, values, strict=True)) | {"axes": axes.tolist(), "first_mm": first.tolist()},
        "data": {"kind": "log" if header.dtype.kind == "f" else "counts"},
        "notes": () if first.any() else (cornered,),
    }
