"""Telling a study's slices from its other files, by their headers."""

import re

from pydicom import Dataset, uid

from torchmar.io.images.dicom.files import frame_value, values

SCREENS, MASKS = "screen capture(s)", "metal mask(s)"
MASK_TYPE, UNCERTAINTY_TYPE = "METAL_MASK", "UNCERTAINTY"  # in the image types of the maps that torchmar writes
_CT = (uid.CTImageStorage, uid.EnhancedCTImageStorage, uid.LegacyConvertedEnhancedCTImageStorage)
_CONE_BEAM = (*_CT, uid.XRay3DCraniofacialImageStorage)
_CONE_BEAM_MODALITIES = ("CBCT", "DX", "PX", "OT")  # what dental scanners write in place of CT
_SCREEN_TYPE = re.compile(r"SCREEN|DOSE.?(INFO|REP)|\bDOSE\b|\bPROT(OCOL)?\b")
_SCREEN_NAME = re.compile(r"DOSE.?(REPORT|RECORD|INFO|SUMMARY|SCREEN|SHEET)|PATIENT.?PROTOCOL|SCREEN.?(SAVE|SHOT|CAP)")


def other_than_slices(header: Dataset) -> str | None:
    """What the file is, if it cannot be a CT slice."""
    classes = [each for each in (header.get("SOPClassUID"), header.file_meta.get("MediaStorageSOPClassUID")) if each]
    modality = header.get("Modality") or "CT"
    if "Rows" not in header:
        image = modality == "CT" and any("Image Storage" in uid.UID(each).name for each in classes)
        cut = not header or (header.get("Modality") is None and uid.MediaStorageDirectoryStorage not in classes)
        known = any(uid.UID(each).type == "SOP Class" or uid.UID(each).is_private for each in classes)
        if not header or image or any(each in _CT for each in classes) or (cut and not known):
            raise ValueError("it ends before its image")
        return "report(s) or other file(s) without an image"
    if "LOCALIZER" in _image_type(header):
        return "scout(s)"
    if UNCERTAINTY_TYPE in _image_type(header):
        return "uncertainty map(s)"
    if modality != "CT" and not (modality in _CONE_BEAM_MODALITIES and any(each in _CONE_BEAM for each in classes)):
        return "image(s) of another modality"
    if header.get("SamplesPerPixel", 1) != 1 or header.get("PhotometricInterpretation") == "PALETTE COLOR":
        return SCREENS
    if _unscaled(header) and not any(each in _CONE_BEAM for each in classes):
        shallow = header.get("BitsAllocated", 16) <= 8 and not _has(header, "PixelMeasuresSequence", "PixelSpacing")
        if shallow or "Modality" not in header or _SCREEN_TYPE.search(_image_type(header)):
            return SCREENS
    return None


def is_structure_set(header: Dataset) -> bool:
    return header.get("SOPClassUID") == uid.RTStructureSetStorage


def is_segmentation(header: Dataset) -> bool:
    return "SegmentSequence" in header and "Rows" in header


def is_mask(header: Dataset) -> bool:
    return MASK_TYPE in _image_type(header)


def is_unlikely(header: Dataset) -> bool:
    """Whether any number of such images would give way to a plain CT series."""
    return (
        (header.get("Modality") or "CT") != "CT"
        or (_unscaled(header) and header.get("SOPClassUID") not in _CT)
        or bool(_SCREEN_TYPE.search(_image_type(header)))
    )


def may_be_screen(header: Dataset) -> bool:
    """Whether a few such images would be a dose report or the like."""
    placed = _has(header, "PlanePositionSequence", "ImagePositionPatient")
    sized = _has(header, "PixelMeasuresSequence", "PixelSpacing")
    return (
        "Secondary Capture" in uid.UID(header.get("SOPClassUID") or "").name
        or bool(_SCREEN_NAME.search(str(header.get("SeriesDescription", "")).upper()))
        or (not placed and not (sized and "ORIGINAL" in _image_type(header)))
    )


def _image_type(header: Dataset) -> str:
    return "\\".join(map(str, values(header.get("ImageType")))).upper()


def _unscaled(header: Dataset) -> bool:
    return not _has(header, "PixelValueTransformationSequence", "RescaleIntercept")


def _has(header: Dataset, group: str, name: str) -> bool:
    return frame_value(header, 0, group, name) is not None
