"""Small CT images with streaks, and DICOM files that hold them."""

import functools
import re
import shutil
import subprocess

import numpy as np
import pydicom
import pytest
from pydicom import Dataset, uid

import torchmar
from tests.helpers import small_scanner

PATIENT = "Secret^Patient"
PIXEL_MM = 3.7
# Debian 12's dciodvfy is from 2022, before the standard had the Metal Artifact Reduction Sequence.
_NEWER_THAN_DCIODVFY = r"is not a recognized standard attribute - \(0x0018,0x939[01]\)"
needs_dciodvfy = pytest.mark.skipif(not shutil.which("dciodvfy"), reason="dciodvfy (dicom3tools) is not installed")


@functools.cache
def pelvis(implants="hips", seed=0):
    """Its FBP as a file would hold it, and the scan with the truth."""
    scan = torchmar.simulate("pelvis", small_scanner(), implants=implants, metal="steel", seed=seed)
    return torchmar.reconstruct(scan, method="fbp").clip(-1024, 3071).round(), scan


def item(**values):
    made = Dataset()
    for name, value in values.items():
        setattr(made, name, value)
    return made


def ct(hu, z=0.0, *, series=1, slope=1.0, intercept=-1024.0, dtype="<u2", **more):
    """A CT image, or for a stack of ``hu`` and a list of ``z`` an enhanced one."""
    made = item(
        SOPClassUID=uid.CTImageStorage, SOPInstanceUID=f"1.2.3.{series}.{round(np.sum(z)) + 5000}", Modality="CT",
        StudyInstanceUID="1.2.3", SeriesInstanceUID=f"1.2.3.{series}", FrameOfReferenceUID="1.2.4",
        PatientName=PATIENT, PatientID="Secret-ID", SeriesNumber=series, SeriesDescription="Secret pelvis",
        ImageType=["ORIGINAL", "PRIMARY", "AXIAL"], InstanceNumber=1,
    )  # fmt: skip
    made.file_meta = pydicom.FileMetaDataset()
    stored = np.rint((hu - intercept) / slope).astype(dtype)
    made.set_pixel_data(stored, "MONOCHROME2", 16, generate_instance_uid=False)
    groups = {
        "PixelMeasuresSequence": item(PixelSpacing=[PIXEL_MM] * 2, SliceThickness=1),
        "PlaneOrientationSequence": item(ImageOrientationPatient=[1, 0, 0, 0, 1, 0]),
        "PixelValueTransformationSequence": item(RescaleSlope=slope, RescaleIntercept=intercept, RescaleType="HU"),
    }
    if hu.ndim == 2:
        for group in (*groups.values(), item(ImagePositionPatient=[0, 0, z])):
            made.update(group)
    else:
        made.SOPClassUID, made.ImageType = uid.EnhancedCTImageStorage, ["ORIGINAL", "PRIMARY", "VOLUME", "NONE"]
        groups["CTImageFrameTypeSequence"] = item(FrameType=made.ImageType)
        made.SharedFunctionalGroupsSequence = [item(**{name: [group] for name, group in groups.items()})]
        made.PerFrameFunctionalGroupsSequence = [
            item(PlanePositionSequence=[item(ImagePositionPatient=[0, 0, each])]) for each in z
        ]
    made.update(item(**more))
    return made


def save(image, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    pydicom.dcmwrite(path, image, enforce_file_format=True)
    return path


def violations(path):
    report = subprocess.run(["dciodvfy", path], capture_output=True, text=True, errors="replace", check=False).stderr
    errors = re.findall("^Error.*", report, re.MULTILINE)
    return {line for line in errors if not re.search(_NEWER_THAN_DCIODVFY, line)}


def water(hu=0.0):
    """A tiny slice that is told from others by the value at its centre."""
    return np.pad(np.full((10, 12), float(hu)), 3, constant_values=-1000)


def centres(path="out"):
    """The value at the centre of each slice of a result."""
    return np.load(f"{path}/image.npy")[..., 6, 7].reshape(-1).tolist()


def replace_bytes(path, old, new):
    """For values that pydicom will not write."""
    assert old in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(old, new))
