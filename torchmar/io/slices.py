"""One CT slice, as the object of a simulation."""

from pathlib import Path

import numpy as np

from torchmar.io.text import blaming
from torchmar.support.errors import InputError


def read_slice(path: Path) -> tuple[np.ndarray, float | None]:
    """A DICOM or ``.npy`` slice in HU, and its pixel size in mm if the file gives one."""
    with blaming(path):
        hu, pixel_mm = _read_npy(path) if path.suffix.lower() == ".npy" else _read_dicom(path)
        if hu.ndim != 2:
            raise InputError(f"has shape {hu.shape}; give one slice")
        return np.maximum(hu, -1000.0), pixel_mm  # scanners pad the corners with values below air


def _read_npy(path: Path) -> tuple[np.ndarray, None]:
    try:
        return np.load(path, allow_pickle=False).astype(float), None
    except (ValueError, EOFError) as error:
        raise InputError(f"is not a whole .npy file of numbers ({error})") from None


def _read_dicom(path: Path) -> tuple[np.ndarray, float | None]:
    import pydicom

    try:
        file = pydicom.dcmread(path)
        hu = pydicom.pixels.apply_modality_lut(file.pixel_array, file).astype(float)
    except (pydicom.errors.InvalidDicomError, AttributeError, ValueError, RuntimeError) as error:
        raise InputError(f"is not a readable DICOM image or .npy file ({error})") from None
    return hu, float(file.PixelSpacing[0]) if "PixelSpacing" in file else None
