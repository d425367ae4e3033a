"""Turning a derived image's header into that of its metal mask."""

from pydicom import Dataset

from torchmar.io.images.dicom.derived import Product, item_of
from torchmar.io.images.dicom.files import values
from torchmar.io.images.dicom.kinds import MASK_TYPE

MASK = Product("metal mask ", "Mask of the metal (1, else 0)", 2000)
_RESCALE = {"RescaleSlope": 1, "RescaleIntercept": 0, "RescaleType": "HU"}  # the only type of an enhanced CT image
_WINDOW = {"WindowCenter": 0.5, "WindowWidth": 1}
_OF_VALUES = (
    *("PixelPaddingValue", "PixelPaddingRangeLimit", "ModalityLUTSequence"),
    *("VOILUTSequence", "VOILUTFunction", "WindowCenterWidthExplanation", "FrameVOILUTSequence"),
    *("PixelValueTransformationSequence", *_RESCALE, *_WINDOW),
)


def relabel(header: Dataset) -> Dataset:
    """Nothing stays that would make the values read as other than 0 and 1."""
    enhanced = "PerFrameFunctionalGroupsSequence" in header
    groups = [*header.SharedFunctionalGroupsSequence, *header.PerFrameFunctionalGroupsSequence] if enhanced else []
    for holder in (header, *groups):
        for name in _OF_VALUES:
            holder.pop(name, None)
        if "RealWorldValueMappingSequence" in holder:  # which a multi-energy image must have
            holder.RealWorldValueMappingSequence = [_identity(header)]
        for item in holder.get("CTImageFrameTypeSequence") or []:
            item.FrameType = _marked(item.get("FrameType"))
    if enhanced:
        groups[0].PixelValueTransformationSequence = [item_of(**_RESCALE)]
        groups[0].FrameVOILUTSequence = [item_of(**_WINDOW)]
    else:
        header.update(item_of(**_RESCALE, **_WINDOW))
    header.ImageType, header.PhotometricInterpretation = _marked(header.ImageType), "MONOCHROME2"
    if "PresentationLUTShape" in header:
        header.PresentationLUTShape = "IDENTITY"
    for tag, _ in list(header.items()):
        if tag.is_private:  # some vendors keep a scale there
            del header[tag]
    return header


def _marked(image_type: object) -> list[str]:
    given = values(image_type)
    return [*(*given, "PRIMARY", "VOLUME")[:3], MASK_TYPE, *given[4:]]


def _identity(header: Dataset) -> Dataset:
    units = item_of(CodeValue="1", CodingSchemeDesignator="UCUM", CodeMeaning="no units")
    mapping = item_of(LUTLabel="METAL", LUTExplanation="1 is metal", MeasurementUnitsCodeSequence=[units])
    mapping.RealWorldValueSlope, mapping.RealWorldValueIntercept = 1.0, 0.0
    for end, value in (("First", 0), ("Last", 1)):
        mapping.add_new(f"RealWorldValue{end}ValueMapped", "SS" if header.get("PixelRepresentation") else "US", value)
    return mapping
