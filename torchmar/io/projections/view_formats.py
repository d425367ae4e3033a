"""The file of one view, in any format, as an array ``(pages, height, width)``. Opening it reads only its header."""

from pathlib import Path

import numpy as np

from torchmar.io.arrays import formats
from torchmar.io.arrays.stored import StoredArray, stacked
from torchmar.io.images import volumes
from torchmar.io.images.dicom.recognition import may_be_dicom
from torchmar.io.limits import check_loadable
from torchmar.io.projections.numbering import pattern
from torchmar.io.registry import DICOM, Format, format_of, is_input
from torchmar.support.errors import InputError, parsing

_GREY_TYPES = {"I;16": "u2", "I;16B": "u2", "I;16L": "u2", "I": "i4", "F": "f4"}  # Pillow's modes of over 8 bits


def view_format(path: Path) -> Format | None:
    """``None`` for a file that cannot be a view. A DICOM file may have any name."""
    if (own := format_of(path)).view:
        return own
    return DICOM if not is_input(path) and path.is_file() and may_be_dicom(path) else None


def is_only_a_view(path: Path) -> bool:
    """Whether it is a picture or a DICOM radiograph, neither of which is an input by itself."""
    own = view_format(path)
    return own is not None and not is_input(path) and (own is not DICOM or _radiograph(path) is not None)


def pages_of(path: Path) -> StoredArray:
    own = view_format(path)
    if own is None or own.view is None:
        raise InputError("is in no format of a view; convert it to TIFF")
    formats.check_not_empty(path)
    with parsing(f"a {own.name} file"):
        return own.view(path)


def series_of(path: Path) -> str:
    """What the files of one series have in common. DICOM files often have random names."""
    header = _radiograph(path) if view_format(path) is DICOM else None
    return pattern(path) if header is None else header[0]


def by_instance_number(files: list[Path]) -> list[Path] | None:
    """DICOM files in their own order, if each has a number of its own."""
    if view_format(files[0]) is not DICOM:
        return None
    numbered = {header[1]: path for path in files if (header := _radiograph(path))}
    return [numbered[number] for number in sorted(numbered)] if len(numbered) == len(files) else None


def _radiograph(path: Path) -> tuple[str, float] | None:
    """The series and number of a DICOM image that is no slice: it is not stored as CT, and has no place in space."""
    from torchmar.io.images.dicom import files

    try:
        with files.reading():
            header = files.read_header(path)
            placed = files.frame_value(header, 0, "PlanePositionSequence", "ImagePositionPatient") is not None
            stored_as = getattr(header.get("SOPClassUID"), "name", "")
            if "Rows" not in header or placed or "CT Image" in stored_as or "X-Ray 3D" in stored_as:
                return None
            return str(header.get("SeriesInstanceUID")), files.number(header.get("InstanceNumber"), 0)
    except (InputError, OSError):
        return None


def picture(path: Path) -> StoredArray:
    """PNG, JPEG or BMP. Colours become their grey."""
    from PIL import Image

    with Image.open(path) as image:
        shape, dtype = image.size[::-1], _GREY_TYPES.get(image.mode, "u1")

    def read(_: int) -> np.ndarray:
        with Image.open(path) as image:
            return np.asarray(image if image.mode in _GREY_TYPES else image.convert("L"))

    return stacked((1,), shape, np.dtype(dtype), read)


def radiograph(path: Path) -> StoredArray:
    """The frames of a DICOM file, with its rescaling."""
    from pydicom.pixels import pixel_array

    from torchmar.io.images.dicom import files

    with files.reading():
        header = files.read_header(path)
        shape, frames = (int(header.Rows), int(header.Columns)), files.frame_count(header)
    if header.get("SamplesPerPixel", 1) != 1:
        raise InputError("is a DICOM image in colour; export the views in grey values")

    def read(frame: int) -> np.ndarray:
        check_loadable(shape)
        with files.reading():
            slope, intercept = files.rescale(header, frame)
            return pixel_array(path, index=frame) * slope + intercept

    return stacked((frames,), shape, np.dtype("f4"), read)


def volume(path: Path) -> StoredArray:
    """MetaImage or NRRD, whose headers list the fastest axis first."""
    header = volumes.header_of(path)
    shape = header.shape[:1:-1] or (1,)

    def read(page: int) -> np.ndarray:
        where = np.unravel_index(page, shape)[::-1][: len(header.shape) - 2]
        return volumes.voxels_of(header).fetch((slice(None), slice(None), *map(int, where))).T

    return stacked(shape, header.shape[1::-1], header.dtype, read)
