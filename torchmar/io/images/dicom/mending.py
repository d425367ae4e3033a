"""Faults in a source's header that would make its result invalid, or keep it from being written."""

import contextlib

from pydicom import Dataset
from pydicom.datadict import dictionary_has_tag, dictionary_VR
from pydicom.dataelem import RawDataElement
from pydicom.tag import Tag

from torchmar.io.images.dicom.files import with_points

_SPACING = Tag("PixelSpacing")
_FIRST_GROUP = 3  # commands and file meta information belong to no data set


def mend(item: Dataset) -> None:
    """For a header that was just read, whose elements are still bytes."""
    for tag, element in list(item.items()):
        known = dictionary_VR(tag) if dictionary_has_tag(tag) else None
        kind = known if element.VR in (None, "UN") else element.VR
        if tag.group < _FIRST_GROUP:
            del item[tag]
        elif kind == "SQ":
            with contextlib.suppress(Exception):  # a sequence that cannot be parsed is copied
                for each in item[tag].value:
                    mend(each)
        elif not isinstance(element, RawDataElement):
            continue
        elif kind == "DS" and element.value:
            text = with_points(element.value.decode("latin-1")).strip("\0 ")
            if tag == _SPACING and text and "\\" not in text:
                text = f"{text}\\{text}"
            value = text.encode("latin-1") + b" " * (len(text) % 2)
            item[tag] = element._replace(VR=element.VR or kind, length=len(value), value=value)
        elif element.VR is None and not element.is_implicit_VR:  # one implicit element among explicit ones
            item[tag] = element._replace(VR=known if known and len(known) == 2 else "UN")
