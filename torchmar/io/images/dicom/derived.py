"""Writing a corrected image as a new DICOM instance that is derived from its source."""

import contextlib
import datetime
import struct
import uuid
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pydicom
from pydicom import Dataset, FileMetaDataset, uid
from pydicom.filebase import DicomBytesIO
from pydicom.filewriter import write_dataset

import torchmar
from torchmar.io.folders import DICOM_MARK
from torchmar.io.images.dicom import reduction
from torchmar.io.images.dicom.files import frame_count, number, values
from torchmar.io.images.dicom.mending import mend

_STALE = (
    *("SmallestImagePixelValue", "LargestImagePixelValue", "SmallestPixelValueInSeries", "LargestPixelValueInSeries"),
    *("IconImageSequence", "InstanceCreatorUID", "MACParametersSequence", "DerivationCodeSequence"),
    *("ExtendedOffsetTable", "ExtendedOffsetTableLengths", "EncapsulatedPixelDataValueTotalLength"),
)
_LOSSY = (uid.JPEGBaseline8Bit, uid.JPEGExtended12Bit, uid.JPEGLSNearLossless)
FLOAT_VRS = {0x7FE00008: b"OF", 0x7FE00009: b"OD"}
_LONGEST_DESCRIPTION = 64
_FRAME_TYPES = ("CTImageFrameTypeSequence", "XRay3DFrameTypeSequence")


class Product(NamedTuple):
    """What a new series is."""

    title: str  # before the method, in the series description
    derivation: str
    number_step: int  # from the source's series number


CORRECTED = Product("", "Metal artifact reduction", 1000)


@contextlib.contextmanager
def leniently() -> Iterator[None]:
    """What was invalid in the source is copied as it is."""
    with warnings.catch_warnings(action="ignore"), pydicom.config.disable_value_validation():
        yield


def writable(header: Dataset) -> Dataset:
    """A header that was just read, mended, and ready to be written as little-endian."""
    mend(header)
    if header.original_encoding[1]:
        return header
    # pydicom converts the byte order only of a data set that it did not read.
    return item_of(**{element.keyword: element.value for element in header if element.keyword})


def describe(header: Dataset, series_uid: str, method: str, product: Product) -> Dataset:
    """Turn a source's header into its result's. Patient, study, frame of reference and positions stay."""
    syntax = header.file_meta.TransferSyntaxUID
    implicit = header.original_encoding[0]
    header = writable(header)
    for name in _STALE:
        header.pop(name, None)
    header.SOPClassUID = header.get("SOPClassUID") or uid.CTImageStorage
    source = {"ReferencedSOPClassUID": header.SOPClassUID, "ReferencedSOPInstanceUID": header.get("SOPInstanceUID")}
    words = f"{product.derivation} by torchmar {torchmar.__version__}, method {method}. Not for clinical use."
    if "PerFrameFunctionalGroupsSequence" in header:
        _describe_frames(header, source, words)
    else:
        header.ImageType = ["DERIVED", "SECONDARY", *(values(header.get("ImageType"))[2:] or ["AXIAL"])]
        header.DerivationDescription = words
        if source["ReferencedSOPInstanceUID"]:
            header.SourceImageSequence = [item_of(**source)]
    if syntax in _LOSSY:
        header.LossyImageCompression = "01"
    if product is not CORRECTED or method != "fbp":  # which leaves an image as it is
        reduction.declare(header, applied=product is CORRECTED)
    for name in ("ConcatenationUID", "SOPInstanceUIDOfConcatenationSource"):
        if header.get(name):  # all parts of a concatenation get the same new UIDs
            setattr(header, name, f"2.25.{uuid.uuid5(uuid.NAMESPACE_OID, f'{series_uid} {header.get(name)}').int}")
    renew(header, series_uid, method, product, implicit=bool(implicit))
    return header


def renew(header: Dataset, series_uid: str, method: str, product: Product, *, implicit: bool) -> None:
    """Make it a new instance, created now, in a series that is named after its old one."""
    now = datetime.datetime.now()
    header.SOPInstanceUID, header.SeriesInstanceUID = uid.generate_uid(None), series_uid
    header.add_new("SeriesNumber", "IS", (int(number(header.get("SeriesNumber"), 0)) + product.number_step) % 2**31)
    description = f"{DICOM_MARK} {product.title}{method} {header.get('SeriesDescription') or ''}"
    header.SeriesDescription = description.encode()[:_LONGEST_DESCRIPTION].decode(errors="ignore").strip()
    header.InstanceCreationDate, header.InstanceCreationTime = now.strftime("%Y%m%d"), now.strftime("%H%M%S")
    header.file_meta = FileMetaDataset()
    header.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian if implicit else uid.ExplicitVRLittleEndian
    header.preamble = None


def write(path: Path, header: Dataset, frames: Iterable[np.ndarray], tag: int, trailer: Dataset) -> None:
    """Uncompressed. pydicom would want all frames in memory, so they are appended here, and then ``trailer``."""
    length = frame_count(header) * header.Rows * header.Columns * header.BitsAllocated // 8
    implicit, end = header.file_meta.TransferSyntaxUID.is_implicit_VR, DicomBytesIO()
    end.is_implicit_VR, end.is_little_endian = implicit, True
    write_dataset(end, trailer, header.get("SpecificCharacterSet") or "iso8859")
    kind = b"" if implicit else FLOAT_VRS.get(tag, b"OW") + b"\0\0"
    with path.open("wb") as file:
        pydicom.dcmwrite(file, header, enforce_file_format=True)
        file.write(struct.pack("<HH", *divmod(tag, 1 << 16)) + kind + struct.pack("<I", length + length % 2))
        for frame in frames:
            file.write(frame.astype(f"<{frame.dtype.kind}{header.BitsAllocated // 8}").tobytes())
        file.write(bytes(length % 2) + end.getvalue())


def _describe_frames(header: Dataset, source: dict[str, Any], words: str) -> None:
    """An enhanced image says what it is in its functional groups, and stays PRIMARY."""
    header.ImageType = ["DERIVED", *(values(header.get("ImageType"))[1:] or ["PRIMARY", "VOLUME", "NONE"])]
    shared = header.SharedFunctionalGroupsSequence = header.get("SharedFunctionalGroupsSequence") or [Dataset()]
    for groups in (*shared, *header.PerFrameFunctionalGroupsSequence):
        groups.pop("DerivationImageSequence", None)
        for item in frame_types(groups):
            item.FrameType = ["DERIVED", *values(item.get("FrameType"))[1:]]
    purpose = code("121322", "Source image for image processing operation")
    shared[0].DerivationImageSequence = [
        item_of(
            DerivationDescription=words,
            DerivationCodeSequence=code("110001", "Image Processing"),
            SourceImageSequence=[item_of(**source, PurposeOfReferenceCodeSequence=purpose)],
        )
    ]
    series = item_of(SeriesInstanceUID=header.get("SeriesInstanceUID"), ReferencedSOPSequence=[item_of(**source)])
    study = item_of(StudyInstanceUID=header.get("StudyInstanceUID"), ReferencedSeriesSequence=[series])
    header.SourceImageEvidenceSequence = [study]


def frame_types(groups: Dataset) -> list[Dataset]:
    """The items of a frame's functional groups that hold its Frame Type."""
    return [item for name in _FRAME_TYPES for item in groups.get(name) or []]


def code(value: str, meaning: str, scheme: str = "DCM") -> list[Dataset]:
    return [item_of(CodeValue=value, CodingSchemeDesignator=scheme, CodeMeaning=meaning)]


def item_of(**values: Any) -> Dataset:
    item = Dataset()
    for name, value in values.items():
        setattr(item, name, value)
    return item
