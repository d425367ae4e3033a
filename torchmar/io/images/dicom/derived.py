"""Writing a corrected image as a new DICOM instance that is derived from its source."""

import contextlib
import datetime
import struct
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom import Dataset, FileMetaDataset, uid

import torchmar
from torchmar.io.images.dicom.files import frame_count

_STALE = (
    *("SmallestImagePixelValue", "LargestImagePixelValue", "SmallestPixelValueInSeries", "LargestPixelValueInSeries"),
    *("IconImageSequence", "InstanceCreatorUID", "MACParametersSequence", "DerivationCodeSequence"),
    *("ExtendedOffsetTable", "ExtendedOffsetTableLengths", "EncapsulatedPixelDataValueTotalLength"),
)
_LOSSY = (uid.JPEGBaseline8Bit, uid.JPEGExtended12Bit, uid.JPEGLSNearLossless)
_NUMBER_STEP, _LONGEST_DESCRIPTION = 1000, 64


@contextlib.contextmanager
def leniently() -> Iterator[None]:
    """What was invalid in the source is copied as it is."""
    with warnings.catch_warnings(action="ignore"), pydicom.config.disable_value_validation():
        yield


def describe(header: Dataset, series_uid: str, method: str) -> Dataset:
    """Turn a source's header into its result's. Patient, study, frame of reference and positions stay."""
    syntax, now = header.file_meta.TransferSyntaxUID, datetime.datetime.now()
    if not syntax.is_little_endian:  # pydicom converts the byte order only of a data set that it did not read
        header = _item(**{element.keyword: element.value for element in header if element.keyword})
    for name in _STALE:
        header.pop(name, None)
    header.SOPClassUID = header.get("SOPClassUID") or uid.CTImageStorage
    source = {"ReferencedSOPClassUID": header.SOPClassUID, "ReferencedSOPInstanceUID": header.get("SOPInstanceUID")}
    words = f"Metal artifact reduction by torchmar {torchmar.__version__}, method {method}. Not for clinical use."
    if "PerFrameFunctionalGroupsSequence" in header:
        _describe_frames(header, source, words)
    else:
        header.ImageType = ["DERIVED", "SECONDARY", *(_values(header, "ImageType")[2:] or ["AXIAL"])]
        header.DerivationDescription = words
        if source["ReferencedSOPInstanceUID"]:
            header.SourceImageSequence = [_item(**source)]
    if syntax in _LOSSY:
        header.LossyImageCompression = "01"
    header.SOPInstanceUID, header.SeriesInstanceUID = uid.generate_uid(None), series_uid
    header.SeriesNumber = (int(header.get("SeriesNumber") or 0) + _NUMBER_STEP) % 2**31
    description = f"MAR torchmar {method} {header.get('SeriesDescription') or ''}"
    header.SeriesDescription = description.encode()[:_LONGEST_DESCRIPTION].decode(errors="ignore").strip()
    header.InstanceCreationDate, header.InstanceCreationTime = now.strftime("%Y%m%d"), now.strftime("%H%M%S")
    header.file_meta = FileMetaDataset()
    header.file_meta.TransferSyntaxUID = syntax if syntax.is_implicit_VR else uid.ExplicitVRLittleEndian
    header.preamble = None
    return header


def write(path: Path, header: Dataset, frames: Iterable[np.ndarray]) -> None:
    """Uncompressed. pydicom would want all frames in memory, so the pixels are appended here."""
    length = frame_count(header) * header.Rows * header.Columns * header.BitsAllocated // 8
    kind = b"" if header.file_meta.TransferSyntaxUID.is_implicit_VR else b"OW\0\0"
    with path.open("wb") as file:
        pydicom.dcmwrite(file, header, enforce_file_format=True)
        file.write(struct.pack("<HH", 0x7FE0, 0x0010) + kind + struct.pack("<I", length + length % 2))
        for frame in frames:
            file.write(frame.astype(f"<{frame.dtype.kind}{header.BitsAllocated // 8}").tobytes())
        file.write(bytes(length % 2))


def _describe_frames(header: Dataset, source: dict[str, Any], words: str) -> None:
    """An enhanced image says what it is in its functional groups, and stays PRIMARY."""
    header.ImageType = ["DERIVED", *(_values(header, "ImageType")[1:] or ["PRIMARY", "VOLUME", "NONE"])]
    shared = header.SharedFunctionalGroupsSequence = header.get("SharedFunctionalGroupsSequence") or [Dataset()]
    for groups in (*shared, *header.PerFrameFunctionalGroupsSequence):
        groups.pop("DerivationImageSequence", None)
        for item in groups.get("CTImageFrameTypeSequence") or []:
            item.FrameType = ["DERIVED", *_values(item, "FrameType")[1:]]
    purpose = _code("121322", "Source image for image processing operation")
    shared[0].DerivationImageSequence = [
        _item(
            DerivationDescription=words,
            DerivationCodeSequence=_code("110001", "Image Processing"),
            SourceImageSequence=[_item(**source, PurposeOfReferenceCodeSequence=purpose)],
        )
    ]
    series = _item(SeriesInstanceUID=header.get("SeriesInstanceUID"), ReferencedSOPSequence=[_item(**source)])
    study = _item(StudyInstanceUID=header.get("StudyInstanceUID"), ReferencedSeriesSequence=[series])
    header.SourceImageEvidenceSequence = [study]


def _values(item: Dataset, name: str) -> list[str]:
    value = item.get(name) or []
    return [value] if isinstance(value, str) else list(value)


def _code(value: str, meaning: str) -> list[Dataset]:
    return [_item(CodeValue=value, CodingSchemeDesignator="DCM", CodeMeaning=meaning)]


def _item(**values: Any) -> Dataset:
    item = Dataset()
    for name, value in values.items():
        setattr(item, name, value)
    return item
