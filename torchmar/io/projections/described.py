"""Scans that say something of their own scanner: a vendor's file beside its views, and RTK's projections."""

import contextlib
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchmar.io.descriptions import scanners
from torchmar.io.descriptions.scanners import Tables
from torchmar.io.images import volumes
from torchmar.io.images.volumes.header import LPS
from torchmar.io.images.volumes.metaimage import MetaImageHeader
from torchmar.io.projections.views import ViewSeries, grouped
from torchmar.io.registry import format_of
from torchmar.support.errors import InputError, blaming


def names_views(path: Path) -> bool:
    """Whether the file stands for a whole scan: it has the geometry, and names the files of the views."""
    return format_of(path).views is not None and not path.is_dir()


def latest(paths: Sequence[Path]) -> list[Path]:
    """Without a scan's first file, if one that is named after it has the same views, such as ``part_recon``.

    Nikon's software writes the second, with the centre that it found.
    """

    def replaces(later: Path, first: Path) -> bool:
        if later.parent == first.parent and later.stem != first.stem and later.stem.startswith(first.stem):
            with contextlib.suppress(InputError):
                return views_of(later).views == views_of(first).views
        return False

    return [path for path in paths if not any(replaces(other, path) for other in paths)]


def views_of(path: Path) -> ViewSeries:
    find = format_of(path).views
    assert find is not None
    with blaming(path):
        return find(path)


def tables_for(path: Path, *layers: Tables) -> Tables:
    """The ``layers`` merged, over what the input at ``path`` says itself."""
    own = scanners.read_tables(path) if names_views(path) else {}
    tables = scanners.merge(own, *layers)
    if (foreign := tables.get("foreign")) and not foreign["panel"] and format_of(path).holds_projections:
        with blaming(path):
            placed = _of_header(path)
        tables["foreign"] = foreign | placed | {"notes": (*foreign["notes"], *placed.get("notes", ()))}
    return tables


def headed_view(paths: Sequence[Path]) -> Path | None:
    """One view of a series in MetaImage or NRRD files. Its header places the pixels of them all."""
    files = max(grouped([path for path in paths if format_of(path).holds_projections]), key=len, default=[])
    with contextlib.suppress(InputError, OSError):  # opening it reports the fault
        if len(files) > 1 and math.prod(volumes.header_of(files[0]).shape[2:]) == 1:
            return files[0]
    return None


def notes_of(tables: Tables) -> tuple[str, ...]:
    return tuple(tables.get("foreign", {}).get("notes", ()))


class _FlatHeader(MetaImageHeader):
    def directions(self) -> np.ndarray:
        """Of the two axes of a file that has no third."""
        matrix, spacing = self._numbers("TransformMatrix", "Rotation", "Orientation"), self._numbers("ElementSpacing")
        axes = np.eye(2) if matrix is None else matrix.reshape(2, 2)
        return axes if spacing is None else axes * np.sign(spacing[:2, None])


def _of_header(path: Path) -> dict[str, Any]:
    """As ITK places pixels: the first two coordinates are the detector's u and v."""
    header = volumes.header_of(path)
    if len(header.shape) < 2 or header.spacing_mm is None:
        return {}
    first, axes = header.origin_mm[:2], np.eye(2)
    if header.affine is not None:
        plane = (LPS[:, None] * header.affine[:3])[:2]
        first, axes = plane[:, 3], plane[:, :2].T / header.spacing_mm[:2, None]
    elif len(header.shape) == 2 and isinstance(header, MetaImageHeader):
        axes = _FlatHeader(path).directions()
    names, values = ("bins", "rows", "bin_mm", "row_mm"), (*header.shape[:2], *header.spacing_mm[:2].tolist())
    cornered = "the projections' origin is 0, so the central ray is at a corner; bin_mm in a scanner file centres them"
    return {
        "panel": dict(zip(names, values, strict=True)) | {"axes": axes.tolist(), "first_mm": first.tolist()},
        "data": {"kind": "log" if header.dtype.kind == "f" else "counts"},
        "notes": () if first.any() else (cornered,),
    }
