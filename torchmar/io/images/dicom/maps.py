"""Turning a derived image into a map beside it: its metal mask, or its uncertainty."""

from typing import NamedTuple

import numpy as np
from pydicom import Dataset, uid

from torchmar.io import folders
from torchmar.io.images.dicom.derived import FLOAT_VRS, Product, frame_types, item_of
from torchmar.io.images.dicom.files import values
from torchmar.io.images.dicom.frames import PixelReader
from torchmar.io.images.dicom.kinds import MASK_TYPE, UNCERTAINTY_TYPE

_X_RAY_3D = (uid.XRay3DCraniofacialImageStorage, uid.XRay3DAngiographicImageStorage)
_OF_VALUES = (
    *("PixelPaddingValue", "PixelPaddingRangeLimit", "ModalityLUTSequence"),
    *("VOILUTSequence", "VOILUTFunction", "WindowCenterWidthExplanation", "FrameVOILUTSequence"),
    *("PixelValueTransformationSequence", "RescaleSlope", "RescaleIntercept", "RescaleType"),
    *("WindowCenter", "WindowWidth"),
)


class MapSeries(NamedTuple):
    folder: str
    product: Product
    image_type: str
    white: int  # the top of its window


SERIES = {
    folders.METAL: MapSeries(
        folders.DICOM_METAL, Product("metal mask ", "Mask of the metal (1, else 0)", 2000), MASK_TYPE, 1
    ),
    folders.UNCERTAINTY: MapSeries(
        folders.DICOM_UNCERTAINTY, Product("uncertainty ", "Expected size of the error", 3000), UNCERTAINTY_TYPE, 200
    ),
}


def stored(plane: np.ndarray, header: Dataset, kind: folders.Map, source: PixelReader) -> np.ndarray:
    """Whole numbers are rounded up, so that no pixel seems more certain than it is."""
    if source.tag not in FLOAT_VRS and not plane.any():
        return np.zeros(plane.shape, np.uint16)
    steps = plane.astype(np.float32) / _step(kind, source)
    if source.tag in FLOAT_VRS:
        return np.fmin(steps, np.finfo(np.float32).max)
    return np.fmin(np.ceil(steps), _largest(header)).astype(np.uint16)


def relabel(header: Dataset, kind: folders.Map, source: PixelReader) -> None:
    """Nothing stays that would make the values read as other than so many steps from 0."""
    series, step = SERIES[kind], _step(kind, source)
    rescale = item_of(RescaleSlope=f"{step:.9g}", RescaleIntercept=0, RescaleType="HU")  # an enhanced image's only type
    window = item_of(WindowCenter=series.white / 2, WindowWidth=series.white)
    enhanced = "PerFrameFunctionalGroupsSequence" in header
    groups = [*header.SharedFunctionalGroupsSequence, *header.PerFrameFunctionalGroupsSequence] if enhanced else []
    for holder in (header, *groups):
        for name in _OF_VALUES:
            holder.pop(name, None)
        if "RealWorldValueMappingSequence" in holder:  # which a multi-energy image must have
            holder.RealWorldValueMappingSequence = [_mapping(header, series, step)]
        for item in frame_types(holder):
            item.FrameType = _marked(header, item.get("FrameType"), series)
    if enhanced:
        groups[0].PixelValueTransformationSequence = [rescale]
        groups[0].FrameVOILUTSequence = [window]
    else:
        header.update(rescale)
        header.update(window)
    header.ImageType, header.PhotometricInterpretation = _marked(header, header.ImageType, series), "MONOCHROME2"
    if "PresentationLUTShape" in header:
        header.PresentationLUTShape = "IDENTITY"
    for tag, _ in list(header.items()):
        if tag.is_private:  # some vendors keep a scale there
            del header[tag]


def _step(kind: folders.Map, source: PixelReader) -> float:
    """What a stored 1 stands for. The uncertainty is in its image's steps, which suit whatever units that has."""
    return 1.0 if kind is folders.METAL else abs(source.rescales[0][0])


def _largest(header: Dataset) -> int:
    return 2 ** (min(header.get("BitsStored") or 16, 16) - bool(header.get("PixelRepresentation"))) - 1


def _marked(header: Dataset, image_type: object, series: MapSeries) -> list[str]:
    """The mark is the fourth value, but the third in an X-Ray 3D image, whose last must be NONE."""
    given = values(image_type)
    if header.SOPClassUID in _X_RAY_3D:
        return [*(*given, "PRIMARY")[:2], series.image_type, "NONE"]
    return [*(*given, "PRIMARY", "VOLUME")[:3], series.image_type, *given[4:]]


def _mapping(header: Dataset, series: MapSeries, step: float) -> Dataset:
    units = item_of(CodeValue="1", CodingSchemeDesignator="UCUM", CodeMeaning="no units")
    mapping = item_of(LUTLabel=series.image_type, LUTExplanation=series.product.derivation)
    mapping.MeasurementUnitsCodeSequence = [units]
    mapping.RealWorldValueSlope, mapping.RealWorldValueIntercept = step, 0.0
    for end, value in (("First", 0), ("Last", _largest(header))):
        mapping.add_new(f"RealWorldValue{end}ValueMapped", "SS" if header.get("PixelRepresentation") else "US", value)
    return mapping
