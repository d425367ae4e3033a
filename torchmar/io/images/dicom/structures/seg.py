"""Writing structures as a binary DICOM Segmentation, a frame at a time."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
from pydicom import Dataset, uid
from pydicom.tag import Tag

from torchmar.io.images.dicom.derived import Product, code, item_of
from torchmar.io.images.dicom.structures.corrected import CorrectedSeries, Instance, streaming
from torchmar.io.images.placement import LPS
from torchmar.io.stacks import Structure

_PRODUCT = Product("segmentation ", "", 4000)  # from the corrected series' number
_METAL = ("260787004", "Physical object", "SCT"), ("19227008", "Foreign body", "SCT")  # a category and a type
_TISSUE = (("85756007", "Tissue", "SCT"),) * 2
_DIMENSIONS = {
    "ReferencedSegmentNumber": "SegmentIdentificationSequence",
    "ImagePositionPatient": "PlanePositionSequence",
}


def write_seg(path: Path, series: CorrectedSeries, structures: Sequence[Structure]) -> None:
    """The first structure is the metal. Empty frames are left out, but a file needs at least one."""
    planes, size = dict(zip(series.slices, series.place.planes * LPS, strict=True)), series.place.size
    frames = [(number, at) for number, each in enumerate(structures, 1) for at, _, _ in series.masks(each)]
    frames = frames or [(1, series.slices[0])]
    ranks = {at: rank for rank, at in enumerate(sorted({at for _, at in frames}), 1)}
    header = _header(series, structures)
    header.NumberOfFrames = len(frames)
    with streaming(path, header) as stream:
        groups = (_groups(series, number, at, planes[at][0], ranks[at]) for number, at in frames)
        stream.add_items("PerFrameFunctionalGroupsSequence", groups)
        masks = (structures[number - 1].mask(at.number) for number, at in frames)
        stream.add_bytes("PixelData", -(-len(frames) * size[0] * size[1] // 8), _packed(masks))


def _header(series: CorrectedSeries, structures: Sequence[Structure]) -> Dataset:
    header = series.new_header(uid.SegmentationStorage, "SEG", _PRODUCT, implicit=False)
    header.ImageType, header.SegmentationType, header.DeviceSerialNumber = ["DERIVED", "PRIMARY"], "BINARY", "0"
    header.ContentDate, header.ContentTime = header.InstanceCreationDate, header.InstanceCreationTime
    header.ContentLabel, header.ContentDescription, header.ContentCreatorName = "MAR", "Not for clinical use.", None
    header.Rows, header.Columns = series.place.size
    header.SamplesPerPixel = header.BitsAllocated = header.BitsStored = 1
    header.HighBit = header.PixelRepresentation = 0
    header.PhotometricInterpretation = "MONOCHROME2"
    header.LossyImageCompression = series.header.get("LossyImageCompression") or "00"
    header.ReferencedSeriesSequence = [
        item_of(SeriesInstanceUID=series.header.SeriesInstanceUID, ReferencedInstanceSequence=series.references())
    ]
    organisation = {"DimensionOrganizationUID": uid.generate_uid(None)}
    header.DimensionOrganizationSequence = [item_of(**organisation)]
    header.DimensionIndexSequence = [
        item_of(**organisation, DimensionIndexPointer=Tag(name), FunctionalGroupPointer=Tag(group))
        for name, group in _DIMENSIONS.items()
    ]
    header.SegmentSequence = [_segment(number, each) for number, each in enumerate(structures, 1)]
    place = series.place
    down, across = place.planes[0, 1:] * LPS / place.pixel_mm[:, None]
    measures = item_of(PixelSpacing=_decimals(place.pixel_mm), SliceThickness=_decimals([place.thickness_mm]))
    measures.SpacingBetweenSlices = _decimals([place.step_mm])
    orientation = item_of(ImageOrientationPatient=_decimals([*across, *down]))
    header.SharedFunctionalGroupsSequence = [
        item_of(PixelMeasuresSequence=[measures], PlaneOrientationSequence=[orientation])
    ]
    return header


def _segment(number: int, structure: Structure) -> Dataset:
    category, kind = _METAL if number == 1 else _TISSUE
    return item_of(
        SegmentNumber=number,
        SegmentLabel=structure.name,
        SegmentDescription=structure.description,
        SegmentAlgorithmType="AUTOMATIC",
        SegmentAlgorithmName="torchmar",
        SegmentedPropertyCategoryCodeSequence=code(*category),
        SegmentedPropertyTypeCodeSequence=code(*kind),
    )


def _groups(series: CorrectedSeries, segment: int, instance: Instance, position: np.ndarray, rank: int) -> Dataset:
    source = series.reference(instance)
    source.PurposeOfReferenceCodeSequence = code("121322", "Source image for image processing operation")
    source.SpatialLocationsPreserved = "YES"
    derivation = item_of(DerivationCodeSequence=code("113076", "Segmentation"), SourceImageSequence=[source])
    return item_of(
        DerivationImageSequence=[derivation],
        FrameContentSequence=[item_of(DimensionIndexValues=[segment, rank])],
        PlanePositionSequence=[item_of(ImagePositionPatient=_decimals(position))],
        SegmentIdentificationSequence=[item_of(ReferencedSegmentNumber=segment)],
    )


def _decimals(values: Iterable[float]) -> list[str]:
    return [f"{value + 0.0:.9g}" for value in values]


def _packed(masks: Iterable[np.ndarray | None]) -> Iterator[bytes]:
    """A frame starts at the bit where the last one ended."""
    bits = np.zeros(0, bool)
    for mask in masks:
        assert mask is not None
        bits = np.concatenate([bits, mask.ravel()])
        whole, bits = np.split(bits, [len(bits) // 8 * 8])
        yield np.packbits(whole, bitorder="little").tobytes()
    yield np.packbits(bits, bitorder="little").tobytes()
