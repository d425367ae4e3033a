"""Telling DICOM files by their first bytes and their names. Every input is asked, so this does without pydicom."""

from pathlib import Path

from torchmar.support.errors import blaming

_FIRST_GROUPS = (b"\x02\x00", b"\x08\x00")
_DIRECTORY_CLASS = b"1.2.840.10008.1.3.10"  # the UID of Media Storage Directory Storage


def is_dicom(path: Path) -> bool:
    """By its marker, or for old files that have none, by its first tag or its name."""
    with path.open("rb") as file:
        start = file.read(132)
    bare = start[:2] in _FIRST_GROUPS and start[2:4] in (b"\0\0", b"\1\0", b"\5\0", b"\x08\0", b"\x16\0")
    return start[128:] == b"DICM" or path.suffix.lower() in (".dcm", ".ima") or (bare and path.suffix != ".raw")


def may_be_dicom(path: Path) -> bool:
    """A file that cannot be opened may be a slice, so the survey gets to report it."""
    try:
        return is_dicom(path)
    except OSError:
        return True


def holds_structures(path: Path) -> bool:
    """Whether it is an RT Structure Set or a Segmentation. Only a DICOM file loads pydicom."""
    if not (path.is_file() and may_be_dicom(path)):
        return False
    from torchmar.io.images.dicom import files, kinds

    with blaming(path), files.reading():
        header = files.read_header(path)
        return kinds.is_structure_set(header) or kinds.is_segmentation(header)


def is_dicomdir(path: Path) -> bool:
    if is_named_dicomdir(path):
        return True
    with path.open("rb") as file:
        return is_dicom(path) and _DIRECTORY_CLASS in file.read(256)


def is_named_dicomdir(path: Path) -> bool:
    return plain_name(path.name) == "DICOMDIR"


def plain_name(name: str) -> str:
    """Without what a disc's file system (ISO 9660) changes: the letter case, a version and a last point."""
    return name.upper().removesuffix(";1").rstrip(".")
