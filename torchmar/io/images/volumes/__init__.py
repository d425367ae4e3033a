"""Volumes in NIfTI, Analyze, NRRD and MetaImage files."""

import contextlib
from pathlib import Path

from torchmar.io.images.volumes import nifti
from torchmar.io.images.volumes.header import Header
from torchmar.io.images.volumes.metaimage import MetaImageHeader
from torchmar.io.images.volumes.nrrd import NrrdHeader
from torchmar.io.images.volumes.volume import Volume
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


def files_of(path: Path) -> tuple[tuple[Path, ...], tuple[str, ...]]:
    """A volume's files, its header first, and the names of those that are written back."""
    with contextlib.suppress(InputError, OSError), parsing("a volume"):  # opening it reports the fault
        header = _HEADERS[suffix(path)](path)
        return header.files, header.results
    return (nifti.partner(path, nifti.HEADERS) or path if suffix(path) in nifti.DATA else path,), ()
