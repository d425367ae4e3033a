"""Volumes in NIfTI, Analyze, NRRD and MetaImage files.

header          what all formats' headers have; ``nifti``, ``nrrd`` and ``metaimage`` (with ``text``) parse theirs
storage         the voxels on disk
volume          the stack of axial slices, which ``orientation`` finds
writing         a cone scan's result as NIfTI
"""

import contextlib
import functools
from pathlib import Path

from torchmar.io.arrays.stored import StoredArray
from torchmar.io.images.volumes import nifti
from torchmar.io.images.volumes.header import Header
from torchmar.io.images.volumes.metaimage import MetaImageHeader
from torchmar.io.images.volumes.nrrd import NrrdHeader
from torchmar.io.images.volumes.storage import open_voxels
from torchmar.io.images.volumes.volume import Volume
from torchmar.io.images.volumes.writing import write_volume as write_volume
from torchmar.io.stacks import Stack
from torchmar.support.errors import InputError, blaming, parsing

_HEADERS: dict[str, type[Header]] = {
    **dict.fromkeys((".nii", ".nii.gz"), nifti.NiftiHeader),
    **dict.fromkeys(nifti.HEADERS + nifti.DATA, nifti.PairHeader),
    **dict.fromkeys((".nrrd", ".nhdr"), NrrdHeader),
    **dict.fromkeys((".mha", ".mhd"), MetaImageHeader),
}


def suffix(path: Path) -> str:
    """Empty for a file of any other kind."""
    return next((each for each in _HEADERS if path.name.lower().endswith(each)), "")


def is_volume(path: Path) -> bool:
    """By its name. Other formats use ``.hdr`` and ``.img`` too, so for those the header decides."""
    return nifti.is_pair(path) if _HEADERS.get(suffix(path)) is nifti.PairHeader else bool(suffix(path))


def format_of(path: Path) -> str:
    return _HEADERS[suffix(path)].format


def open_volume(path: Path, pixel_mm: float | None = None) -> Stack:
    with blaming(path), parsing(f"a readable {format_of(path)}"):
        return Volume(_HEADERS[suffix(path)](path), pixel_mm)


def holds_projections(path: Path) -> bool:
    """Whether it is NRRD or MetaImage, in which a cone's projections may come."""
    return _HEADERS.get(suffix(path)) in (NrrdHeader, MetaImageHeader)


def header_of(path: Path) -> Header:
    with parsing(f"a readable {format_of(path)}"):
        return _HEADERS[suffix(path)](path)


def voxels_of(path: Path) -> StoredArray:
    """As they are stored, with the fastest axis first. Compressed ones are unpacked when they are first read."""
    header = header_of(path)
    stored = functools.cache(lambda: open_voxels(header.parts, header.shape, header.dtype))
    if all(part.encoding == "raw" for part in header.parts[:1]) and len(header.parts) == 1:
        stored()  # refuses a truncated file at once
    return StoredArray(header.shape, header.dtype, lambda index: stored().fetch(index), lambda: stored().storage())


def files_of(path: Path) -> tuple[tuple[Path, ...], tuple[str, ...]]:
    """A volume's files, its header first, and the names of those that are written back."""
    with contextlib.suppress(InputError, OSError), parsing("a volume"):  # opening it reports the fault
        header = _HEADERS[suffix(path)](path)
        return header.files, header.results
    return (nifti.partner(path, nifti.HEADERS) or path if suffix(path) in nifti.DATA else path,), ()
