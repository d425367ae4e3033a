"""The study's own structure sets: which series each is drawn on, and moving one onto the corrected series."""

import collections
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pydicom import Dataset, uid
from pydicom.datadict import dictionary_has_tag, dictionary_VR
from pydicom.dataelem import RawDataElement
from pydicom.tag import Tag

from torchmar.io.images.dicom import derived, files
from torchmar.io.images.dicom.structures.corrected import CorrectedSeries, Instance, streaming
from torchmar.io.images.placement import LPS
from torchmar.support.errors import InputError

ON_SLICE = 0.25  # of the distance between slices: how far from a slice's plane its contours may lie
_PRODUCT = derived.Product("", "", 1000)
_STALE = (
    *("ReviewDate", "ReviewTime", "ReviewerName", "DigitalSignaturesSequence", "MACParametersSequence"),
    *("ReferencedSeriesSequence", "StudiesContainingOtherReferencedInstancesSequence", "InstanceCreatorUID"),
)


class StructureSet(NamedTuple):
    path: Path
    frames_of_reference: frozenset[str]
    series_uids: frozenset[str]

    @classmethod
    def of(cls, path: Path, header: Dataset) -> "StructureSet":
        frames = header.get("ReferencedFrameOfReferenceSequence") or []
        named = (str(each.get("ReferencedFrameOfReferenceUID") or "") for each in header.StructureSetROISequence)
        series = (str(each.get("SeriesInstanceUID") or "") for each in referenced_series(frames))
        return cls(path, frozenset(filter(None, named)), frozenset(filter(None, series)))


def check_whole(header: Dataset) -> None:
    """pydicom reads a file that ends early without a word."""
    last = header.get_item(max(header.keys()))
    cut = isinstance(last, RawDataElement) and len(last.value or b"") < last.length < 0xFFFFFFFF
    if cut or (last.tag == Tag("StructureSetROISequence") and last.value):
        raise InputError("is a structure set that is truncated; copy it again")


def referenced_series(frames_of_reference: Iterable[Dataset]) -> Iterator[Dataset]:
    for frame in frames_of_reference:
        for study in frame.get("RTReferencedStudySequence") or []:
            yield from study.get("RTReferencedSeriesSequence") or []


def drawn_on(
    sets: list[StructureSet], series_uid: str, frame_of_reference: str, all_series: Collection[str]
) -> list[StructureSet]:
    """Those that name the series, or none and its coordinates. Failing that, those of an absent series in the same."""
    near = [each for each in sets if frame_of_reference in each.frames_of_reference]
    own = [each for each in sets if series_uid in each.series_uids or (each in near and not each.series_uids)]
    return own or [each for each in near if each.series_uids.isdisjoint(all_series)]


def points_of(contour: Dataset) -> np.ndarray:
    """``(points, 3)`` in the axes of a ``Place``. pydicom would make an object of each number, and keep it."""
    data = contour.get_item("ContourData")
    return np.reshape(files.numbers(None if data is None else data.value), (-1, 3)) * LPS


def carry_over(path: Path, source: StructureSet, series: CorrectedSeries, source_series_uid: str) -> list[str]:
    """Write an unapproved copy that refers to the corrected slices. Its contours stay as they are. Returns warnings."""
    header: Dataset = files.read_header(source.path)
    ours = series.frame_of_reference()
    implicit, little = header.original_encoding
    _without_private(header)
    header = derived.writable(header)
    frames = header.get("ReferencedFrameOfReferenceSequence") or []
    moved = {ours.FrameOfReferenceUID} | {
        frame.get("FrameOfReferenceUID")
        for frame in frames
        if any(each.get("SeriesInstanceUID") == source_series_uid for each in referenced_series([frame]))
    }
    others = [frame for frame in frames if frame.get("FrameOfReferenceUID") not in moved]
    header.ReferencedFrameOfReferenceSequence = [ours, *others]
    rois = [each for each in header.StructureSetROISequence if each.get("ReferencedFrameOfReferenceUID") in moved]
    for roi in rois:
        roi.ReferencedFrameOfReferenceUID = ours.FrameOfReferenceUID
    numbers = {roi.get("ROINumber") for roi in rois}
    drawn = (each for each in header.get("ROIContourSequence") or [] if each.get("ReferencedROINumber") in numbers)
    contours = [contour for each in drawn for contour in each.get("ContourSequence") or []]
    lost = _refer(contours, series)

    for name in _STALE:
        header.pop(name, None)
    if header.get("SOPInstanceUID"):
        header.PredecessorStructureSetSequence = [
            derived.item_of(ReferencedSOPClassUID=header.SOPClassUID, ReferencedSOPInstanceUID=header.SOPInstanceUID)
        ]
    header.ApprovalStatus, header.StudyInstanceUID = "UNAPPROVED", series.header.StudyInstanceUID
    header.FrameOfReferenceUID = ours.FrameOfReferenceUID
    for name in ("OperatorsName", "PositionReferenceIndicator"):  # required, and often missing
        header.setdefault(name, None)
    derived.renew(header, uid.generate_uid(None), series.method, _PRODUCT, implicit=implicit or not little)
    with streaming(path, header):
        pass

    warnings = []
    if source.series_uids and source_series_uid not in source.series_uids:
        warnings.append(f"{path.name} was drawn on another series in the same frame of reference; check its contours")
    if lost:
        warnings.append(
            f"{lost} of the {len(contours)} contours in {path.name} lie on no corrected slice; they are kept, "
            "but a planning system may drop them, so give the whole series"
        )
    return warnings


def _refer(contours: list[Dataset], series: CorrectedSeries) -> int:
    """Point each contour to the slice that it named, or else to the one where it lies. Counts the closed others."""
    named = collections.defaultdict(list)
    for each in series.slices:
        named[each.source_uid].append(each)
    depths, normal = series.place.depths_mm(), series.place.normal
    tolerance_mm = ON_SLICE * series.place.step_mm

    def slice_of(contour: Dataset) -> Instance | None:
        images = contour.get("ContourImageSequence") or [Dataset()]
        frame, same = images[0].get("ReferencedFrameNumber"), named.get(images[0].get("ReferencedSOPInstanceUID"), [])
        if len(same := [each for each in same if not frame or each.frame in (frame, None)]) == 1:
            return same[0]
        if not len(own := points_of(contour) @ normal):
            return None
        apart = np.maximum(abs(depths - own.min()), abs(depths - own.max()))
        there = [series.slices[at] for at in np.flatnonzero(apart <= tolerance_mm)]
        return next((each for each in there if each in same), there[0] if there else None)

    lost = 0
    for contour in contours:
        if found := slice_of(contour):
            contour.ContourImageSequence = [series.reference(found)]
        else:
            contour.pop("ContourImageSequence", None)
            lost += str(contour.get("ContourGeometricType")).startswith("CLOSED")
    return lost


def _without_private(item: Dataset) -> None:
    """Planning systems keep approvals and the old slices' UIDs there. Contours are not parsed on the way."""
    for tag, _ in list(item.items()):
        if tag.is_private:
            del item[tag]
        elif dictionary_has_tag(tag) and dictionary_VR(tag) == "SQ":
            for each in item[tag].value:
                _without_private(each)
