"""Writing structures as an RT Structure Set, a contour at a time."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

from pydicom import Dataset, uid
from pydicom.dataelem import RawDataElement
from pydicom.tag import Tag

from torchmar.io.images.dicom.derived import Product, item_of
from torchmar.io.images.dicom.structures.contours import outlines
from torchmar.io.images.dicom.structures.corrected import CorrectedSeries, streaming
from torchmar.io.stacks import Structure

_PRODUCT = Product("structures ", "", 3000)  # from the corrected series' number
_DATA = Tag("ContourData")


def write_rtstruct(path: Path, series: CorrectedSeries, structures: Sequence[Structure]) -> None:
    """In the implicit transfer syntax, as the explicit one limits a contour to 64 kB."""
    header = series.new_header(uid.RTStructureSetStorage, "RTSTRUCT", _PRODUCT, implicit=True)
    header.OperatorsName = None
    header.StructureSetLabel, header.StructureSetDescription = "torchmar", "Not for clinical use."
    header.StructureSetDate, header.StructureSetTime = header.InstanceCreationDate, header.InstanceCreationTime
    header.ReferencedFrameOfReferenceSequence = [series.frame_of_reference()]
    numbered = dict(enumerate(structures, 1))
    header.StructureSetROISequence = [
        item_of(
            ROINumber=number,
            ReferencedFrameOfReferenceUID=header.FrameOfReferenceUID,
            ROIName=each.name,
            ROIDescription=each.description,
            ROIGenerationAlgorithm="AUTOMATIC",
        )
        for number, each in numbered.items()
    ]
    observations = [
        item_of(ObservationNumber=number, ReferencedROINumber=number, RTROIInterpretedType=None, ROIInterpreter=None)
        for number in numbered
    ]
    with streaming(path, header) as stream:
        with stream.sequence("ROIContourSequence"):
            for number, each in numbered.items():
                with stream.item():
                    stream.add(item_of(ROIDisplayColor=list(each.colour)))
                    contours = _contours(series, each)
                    if first := next(contours, None):  # the sequence may be absent, but not empty
                        stream.add_items("ContourSequence", itertools.chain([first], contours))
                    stream.add(item_of(ReferencedROINumber=number))
        stream.add(item_of(RTROIObservationsSequence=observations, ApprovalStatus="UNAPPROVED"))


def _contours(series: CorrectedSeries, structure: Structure) -> Iterator[Dataset]:
    for instance, plane, mask in series.masks(structure):
        images = [series.reference(instance)]
        for polygon in outlines(mask):
            text = "\\".join(map(str, (plane[0] + polygon @ plane[1:]).round(4).ravel().tolist())).encode()
            text += b" " * (len(text) % 2)
            contour = item_of(
                ContourImageSequence=images, ContourGeometricType="CLOSED_PLANAR", NumberOfContourPoints=len(polygon)
            )
            # As bytes that pydicom takes to be encoded already. It would otherwise make an object of each number.
            contour[_DATA] = RawDataElement(_DATA, "DS", len(text), text, 0, True, True)
            contour.set_original_encoding(True, True, "iso8859")
            yield contour
