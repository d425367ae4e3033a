"""What a header says about metal artifact reduction: reading it, and declaring it for a result."""

import re

from pydicom import Dataset, datadict

from torchmar.io.folders import DICOM_MARK
from torchmar.io.images.dicom.files import frame_value, values

_SEQUENCE, _APPLIED = 0x00189390, 0x00189391
if not datadict.dictionary_has_tag(_SEQUENCE):  # newer than the dictionary of pydicom 3.0
    datadict.add_dict_entry(_SEQUENCE, "SQ", "MetalArtifactReductionSequence", "Metal Artifact Reduction Sequence")
    datadict.add_dict_entry(_APPLIED, "CS", "MetalArtifactReductionApplied", "Metal Artifact Reduction Applied")

_TEXTS = ("SeriesDescription", "ImageComments", "ImageType", "ConvolutionKernel", "DerivationDescription")
_UNCHANGED = re.compile(rf"{DICOM_MARK} fbp\b|Metal artifact reduction by torchmar \S+ method fbp\b")
# Siemens' iMAR, Philips' O-MAR, Canon's SEMAR, and GE's Smart MAR and MARs. MAR beside a number may be a month.
_NAMES = r"(?i:IMAR|O-MAR|SEMAR|SMART ?MAR|METAL ART[EI]FACT REDUCTION)|OMAR|MAR[Ss]|MAR(?![ -]?(19|20)\d\d)"
_WITHOUT, _OFF = r"(?i:NON?|WITHOUT|W/?O)[ _-]*", r"[ _:=-]*(?i:OFF)"
_VENDORS = re.compile(rf"(?<![A-Za-z])(?P<without>{_WITHOUT})?({_NAMES})(?![A-Za-z]|{_OFF})")


def corrected_by(header: Dataset) -> str | None:
    """Who has reduced the image's metal artifact already. Most scanners say so only in free text."""
    text = _UNCHANGED.sub("", " | ".join(str(each) for name in _TEXTS for each in values(header.get(name))))
    if DICOM_MARK in text or "reduction by torchmar" in text:
        return "torchmar"
    applied = str(frame_value(header, 0, "MetalArtifactReductionSequence", "MetalArtifactReductionApplied") or "")
    for item in header.get("MetalArtifactReductionSequence") or []:
        applied = applied or str(item.get("MetalArtifactReductionApplied") or "")
    named = any(not found["without"] for found in _VENDORS.finditer(text))
    return "the scanner or another program" if applied == "YES" or (named and applied != "NO") else None


def declare(header: Dataset, *, applied: bool) -> None:
    """Replace whatever the source said. Without ``applied`` the header says nothing, as suits a mask."""
    groups = (each for scope in ("Shared", "PerFrame") for each in header.get(f"{scope}FunctionalGroupsSequence") or [])
    for holder in (header, *groups):
        holder.pop(_SEQUENCE, None)
    if applied:
        item = Dataset()
        item.add_new(_APPLIED, "CS", "YES")
        header.add_new(_SEQUENCE, "SQ", [item])
        header[_SEQUENCE].is_undefined_length = True  # so a reader that lacks the tag still sees a sequence
