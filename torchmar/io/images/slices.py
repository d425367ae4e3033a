"""One CT slice, as the object of a simulation or as a truth; and a true volume."""

from pathlib import Path

import numpy as np

from torchmar.io.arrays import formats
from torchmar.io.arrays.stored import Arrays, StoredArray
from torchmar.io.images.dicom import files as dicom
from torchmar.io.images.dicom.frames import PixelReader
from torchmar.io.images.dicom.recognition import is_dicom
from torchmar.io.images.pixels import rescaled
from torchmar.io.images.placement import Place, brought_over
from torchmar.io.limits import check_image_size
from torchmar.io.reader import Reader
from torchmar.io.registry import NIFTI, format_of, suffix_of
from torchmar.io.user_formats import run_reader
from torchmar.support.errors import InputError, blaming, parsing

_TRUTH_NAMES = (("hu", "metal"), ("truth_hu", "truth_metal"), ("", "metal"))


def read_slice(path: Path) -> tuple[np.ndarray, float | None]:
    """A DICOM or ``.npy`` slice in HU, and its pixel size in mm if the file gives one."""
    with blaming(path):
        if format_of(path).reader:
            loaded = run_reader(path)
            return _read_arrays(path, loaded.arrays)[0], loaded.pixel_mm
        if not is_dicom(path):
            return _read_arrays(path)[0], None
        with dicom.reading():
            header = dicom.read_header(path)
            if dicom.frame_count(header) != 1:
                raise InputError(f"has {dicom.frame_count(header)} frames; give one slice")
            check_image_size((header.Rows, header.Columns))
            spacing = dicom.numbers(dicom.frame_value(header, 0, "PixelMeasuresSequence", "PixelSpacing"))
            hu = rescaled(PixelReader(path).read(0), *dicom.rescale(header, 0))
        return _without_padding(hu), spacing[0] if spacing else None


def read_truth(path: Path) -> tuple[np.ndarray, np.ndarray | None]:
    """A slice in HU, and the metal's share of each pixel if the file gives it."""
    with blaming(path):
        if not is_dicom(path):
            return _read_arrays(path)
    return read_slice(path)[0], None


def truth_over(path: Path, hu: np.ndarray, image: Place) -> np.ndarray:
    """The truth that was read from ``path``, on one slice's pixels if its own rows and columns run other ways."""
    from torchmar.io.inputs import contents

    if not image.anatomical or not (format_of(path) is NIFTI or is_dicom(path)):
        return hu
    own = contents(path, Reader(pixel_mm=1.0)).items[0].open().place()
    if own is None or not own.anatomical or own.points_like(image):
        return hu
    (pixels,) = brought_over(np.arange(1, hu.size + 1).reshape(1, *hu.shape), own, image, labels=True)
    if not pixels.all():
        raise InputError(f"{path}: by its header, it does not cover the image; give a truth on the same grid")
    return hu.flat[pixels - 1]


def read_true_volume(path: Path, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray | None]:
    """As :func:`read_truth`, for ``(slices, H, W)`` of this shape in a ``.npy`` or ``.npz`` file."""
    with blaming(path), parsing("a volume"):
        hu, metal = _named(formats.list_arrays(path) if suffix_of(path) in (".npy", ".npz") else {})
        if hu is None:
            raise InputError("give a true volume in HU as .npy, or as 'hu' in a .npz file")
        if wrong := [each.shape for each in (hu, metal) if each is not None and each.shape != shape]:
            raise InputError(f"has shape {wrong[0]}, but the volume is {shape}; give a truth on the same grid")
        return np.maximum(hu.whole().astype(np.float32), -1000), None if metal is None else metal.whole()


def _named(held: Arrays) -> tuple[StoredArray | None, StoredArray | None]:
    """The image and the metal among a file's arrays."""
    return next(((held[hu], held.get(metal)) for hu, metal in _TRUTH_NAMES if hu in held), (None, None))


def _read_arrays(path: Path, held: Arrays | None = None) -> tuple[np.ndarray, np.ndarray | None]:
    if suffix_of(path) == ".raw":
        raise InputError("has no header to give the image's size; save the slice as .npy, in HU")
    stored = _named(held or formats.list_arrays(path))
    if stored[0] is None:
        raise InputError("has no array 'hu'; give an image in HU under that name, or as a .npy or DICOM file")
    with parsing("an image"):
        hu, metal = (None if each is None else np.squeeze(each.whole()).astype(float) for each in stored)
    assert hu is not None
    if hu.ndim != 2 or (metal is not None and metal.shape != hu.shape):
        raise InputError(f"has shape {hu.shape}; give one slice, and any metal on the same grid")
    if format_of(path) is NIFTI:
        hu = hu.T
    return _without_padding(hu), metal


def _without_padding(hu: np.ndarray) -> np.ndarray:
    return np.maximum(hu.astype(float), -1000.0)  # scanners pad the corners with values below air
