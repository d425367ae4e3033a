"""A cone scan's volume ``(slices, H, W)`` in the formats that are written on request."""

import math
import time
from pathlib import Path

import numpy as np

import torchmar
from torchmar.geometry import VolumeGrid
from torchmar.io.folders import DICOM, DICOM_MARK, TIFF

_LARGEST = 32767  # of DICOM's signed 16 bits


def write_tiff(folder: Path, volume: np.ndarray, grid: VolumeGrid, units: str, method: str) -> None:
    """A page of float32 for each slice, in the order of ``image.npy``, with the voxel size as ImageJ reads it."""
    import tifffile

    tifffile.imwrite(
        folder / TIFF,
        volume.astype(np.float32, copy=False),
        imagej=True,
        truncate=volume.size >= 1 << 29,  # ImageJ's own layout for a large stack, which lists only the first page
        resolution=(1 / grid.pixel_mm, 1 / grid.pixel_mm),
        metadata={"axes": "ZYX", "spacing": grid.slice_mm, "unit": "mm", "Info": f"torchmar {method}, in {units}"},
    )


def write_dicom(folder: Path, volume: np.ndarray, grid: VolumeGrid, units: str, method: str) -> None:
    """A CT series in a study of its own, in the place of ``image.nii``: x, y and z are right, front and head.

    The columns are reversed, since viewers show an axial slice from below. Values are in steps of 1 HU if they fit.
    """
    import pydicom
    from pydicom import uid
    from pydicom.valuerep import DSfloat

    from torchmar.io.images.dicom.reduction import declare

    def decimals(*values: float) -> list[DSfloat]:
        return [DSfloat(float(value), auto_format=True) for value in values]

    peak = max(float(np.abs(np.nan_to_num(plane)).max()) for plane in volume) or 1.0
    slope = float(math.ceil(peak / _LARGEST)) if units == "HU" else float(f"{1.01 * peak / _LARGEST:.3g}")
    x, y = grid.coordinates_mm()
    image = pydicom.Dataset()
    image.file_meta = pydicom.FileMetaDataset()
    image.SOPClassUID, image.Modality, image.ImageType = uid.CTImageStorage, "CT", ["DERIVED", "SECONDARY", "AXIAL"]
    image.StudyInstanceUID, image.SeriesInstanceUID, image.FrameOfReferenceUID = (uid.generate_uid() for _ in range(3))
    unknown = (
        "PatientName PatientID PatientBirthDate PatientSex PatientPosition ReferringPhysicianName StudyID "
        "AccessionNumber PositionReferenceIndicator Manufacturer KVP AcquisitionNumber Laterality"
    )
    for name in unknown.split():
        setattr(image, name, "")
    image.StudyDate, image.StudyTime = time.strftime("%Y%m%d %H%M%S").split()
    image.SeriesNumber, image.SeriesDescription = 1, f"{DICOM_MARK} {method}"[:64]
    image.SoftwareVersions = f"torchmar {torchmar.__version__}"
    image.PixelSpacing, image.SliceThickness = decimals(grid.pixel_mm, grid.pixel_mm), decimals(grid.slice_mm)
    image.ImageOrientationPatient = [1, 0, 0, 0, 1, 0]
    image.RescaleSlope, image.RescaleIntercept, image.RescaleType = decimals(slope), 0, "HU" if units == "HU" else "US"
    declare(image, applied=method != "fbp")
    (folder / DICOM).mkdir()
    for number, (plane, height) in enumerate(zip(volume, grid.heights_mm(), strict=True), 1):
        image.InstanceNumber, image.ImagePositionPatient = number, decimals(-x.max(), -y.max(), height)
        image.set_pixel_data(np.rint(np.nan_to_num(plane[:, ::-1]) / slope).astype(np.int16), "MONOCHROME2", 16)
        image.save_as(folder / DICOM / f"{number:06}.dcm", enforce_file_format=True)


WRITERS = {"tiff": write_tiff, "dicom": write_dicom}
