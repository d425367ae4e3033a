"""Volumes in NIfTI, Analyze, NRRD and MetaImage files.

header          what all formats' headers have; ``nifti``, ``nrrd`` and ``metaimage`` (with ``text``) parse theirs
storage         the voxels on disk
volume          the stack of axial slices, which ``orientation`` finds
writing         a cone scan's result as NIfTI
"""

import contextlib
import dataclasses
import functools
from pathlib import Path

from torchmar.io.arrays.stored import Arrays, StoredArray, deferred
from torchmar.io.images.volumes import nifti
from torchmar.io.images.volumes.header import Header
from torchmar.io.images.volumes.storage import open_voxels
from torchmar.io.images.volumes.volume import Volume
from torchmar.io.images.volumes.writing import write_volume as write_volume
from torchmar.io.registry import format_of, is_input, suffix_of
from torchmar.io.stacks import Stack
from torchmar.support.errors import InputError, blaming, parsing


def suffix(path: Path) -> str:
    """Empty for a file of any other kind."""
    return suffix_of(path) if format_of(path).header else ""


def is_volume(path: Path) -> bool:
    """By its name. Other formats use ``.hdr`` and ``.img`` too, so for those the header decides."""
    return bool(suffix(path)) and is_input(path)


def open_volume(path: Path, pixel_mm: float | None = None) -> Stack:
    with blaming(path), parsing(f"a readable {format_of(path).name}"):
        return Volume(header_of(path), pixel_mm)


def header_of(path: Path) -> Header:
    own = format_of(path)
    assert own.header is not None
    with parsing(f"a readable {own.name}"):
        return own.header(path)


def list_volume(path: Path) -> Arrays:
    """Its one array, scaled as its header says."""
    header = header_of(path)
    stored = voxels_of(header)
    return {"": dataclasses.replace(stored, fetch=lambda index: stored.fetch(index) * header.slope + header.intercept)}


def voxels_of(header: Header) -> StoredArray:
    """As they are stored, with the fastest axis first. Compressed ones are unpacked when they are first read."""
    voxels = functools.partial(open_voxels, header.parts, header.shape, header.dtype)
    plain = [part.encoding for part in header.parts] == ["raw"]  # then a truncated file is refused at once
    return voxels() if plain else deferred(header.shape, header.dtype, voxels)


def files_of(path: Path) -> tuple[tuple[Path, ...], tuple[str, ...]]:
    """A volume's files, its header first, and the names of those that are written back."""
    with contextlib.suppress(InputError, OSError), parsing("a volume"):  # opening it reports the fault
        header = header_of(path)
        return header.files, header.results
    return (nifti.partner(path, nifti.HEADERS) or path if suffix(path) in nifti.DATA else path,), ()
