"""A clinic's tools, for checking DICOM results: plastimatch, an Orthanc archive, and structure sets drawn by hand."""

import contextlib
import json
import os
import shutil
import socket
import subprocess
import time
import urllib.request
from pathlib import Path

import numpy as np
import pydicom
import pytest
import SimpleITK as itk
from pydicom import uid

from tests.dicom import item

ORTHANC = shutil.which("Orthanc", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
needs_orthanc = pytest.mark.skipif(not ORTHANC, reason="Orthanc is not installed")
needs_plastimatch = pytest.mark.skipif(not shutil.which("plastimatch"), reason="plastimatch is not installed")


def by_plastimatch(structures, series, *flags):
    """Each structure's mask on the series, by its name."""
    shutil.rmtree("masks", ignore_errors=True)
    inputs = ["--input", structures, "--referenced-ct", series]
    line = ["plastimatch", "convert", *inputs, "--output-prefix", "masks", "--prefix-format", "nrrd", *flags]
    subprocess.run(line, capture_output=True, check=True)
    return {path.stem: itk.GetArrayFromImage(itk.ReadImage(path)) > 0 for path in Path("masks").iterdir()}


@contextlib.contextmanager
def orthanc(folder):
    """An empty archive that answers only this machine. Yields a function that asks its REST interface."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    settings = {
        "HttpPort": port,
        "HttpBindAddresses": ["127.0.0.1"],  # Debian 12's ignores this, and relies on the next
        "RemoteAccessAllowed": False,
        "AuthenticationEnabled": False,
        "DicomServerEnabled": False,
        "StorageDirectory": str(folder / "archive"),
        "IndexDirectory": str(folder / "archive"),
        "SyncStorageArea": False,
    }
    (config := folder / "orthanc.json").write_text(json.dumps(settings))
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def ask(path, data=None):
        request = urllib.request.Request(f"http://127.0.0.1:{port}/{path}", data, {"Content-Type": "application/dicom"})
        with direct.open(request, timeout=60) as answer:
            return json.load(answer)

    with (log := folder / "orthanc.log").open("wb") as file:
        server = subprocess.Popen([ORTHANC, config], stdout=file, stderr=file)
    try:
        deadline = time.monotonic() + 60
        while b"Orthanc has started" not in log.read_bytes():
            assert server.poll() is None, log.read_text()
            assert time.monotonic() < deadline, log.read_text()
            time.sleep(0.05)
        yield ask
    finally:
        server.kill()
        server.wait()


def reference(image):
    return item(ReferencedSOPClassUID=image.SOPClassUID, ReferencedSOPInstanceUID=image.SOPInstanceUID)


def box(image, rows, columns):
    """A contour around a block of pixels of an axial image."""
    (top, bottom), (left, right) = np.subtract([rows, columns], 0.5)
    x, y, z = image.ImagePositionPatient
    down, across = image.PixelSpacing
    corners = (top, left), (top, right), (bottom, right), (bottom, left)
    return item(
        ContourImageSequence=[reference(image)],
        ContourGeometricType="CLOSED_PLANAR",
        NumberOfContourPoints=4,
        ContourData=[round(each, 3) for row, column in corners for each in (x + column * across, y + row * down, z)],
    )


def structure_set(images, **contours):
    """An approved one, with a structure for each keyword."""
    first, numbers = images[0], range(1, len(contours) + 1)
    series = item(SeriesInstanceUID=first.SeriesInstanceUID, ContourImageSequence=list(map(reference, images)))
    study = item(ReferencedSOPClassUID="1.2.840.10008.3.1.2.3.1", ReferencedSOPInstanceUID=first.StudyInstanceUID)
    study.RTReferencedSeriesSequence = [series]
    frame = first.FrameOfReferenceUID
    made = item(
        SOPClassUID=uid.RTStructureSetStorage, SOPInstanceUID=uid.generate_uid(), Modality="RTSTRUCT", SeriesNumber=9,
        SeriesInstanceUID=uid.generate_uid(), StructureSetLabel="Plan", StructureSetDate="", StructureSetTime="",
        ApprovalStatus="APPROVED", ReviewDate="20200101", ReviewTime="1200", ReviewerName="Secret^Reviewer",
        ReferencedFrameOfReferenceSequence=[item(FrameOfReferenceUID=frame, RTReferencedStudySequence=[study])],
    )  # fmt: skip
    shared = "PatientName PatientID PatientBirthDate PatientSex StudyInstanceUID StudyDate StudyTime StudyID"
    for name in [*shared.split(), "ReferringPhysicianName", "AccessionNumber", "Manufacturer"]:
        setattr(made, name, first.get(name))
    made.StructureSetROISequence = [
        item(ROINumber=number, ROIName=name, ReferencedFrameOfReferenceUID=frame, ROIGenerationAlgorithm="MANUAL")
        for number, name in enumerate(contours, 1)
    ]
    made.ROIContourSequence = [
        item(ReferencedROINumber=number, ContourSequence=some) for number, some in enumerate(contours.values(), 1)
    ]
    made.RTROIObservationsSequence = [
        item(ObservationNumber=number, ReferencedROINumber=number, RTROIInterpretedType="ORGAN", ROIInterpreter="")
        for number in numbers
    ]
    made.file_meta = pydicom.FileMetaDataset()
    made.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
    return made
