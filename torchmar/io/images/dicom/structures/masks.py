"""The user's metal from an RT Structure Set or a Segmentation, as a stack of masks with a place in space."""

import collections
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pydicom import Dataset
from pydicom.pixels import pixel_array

from torchmar.io.images.dicom import files, kinds
from torchmar.io.images.dicom.attributes import plane_of
from torchmar.io.images.dicom.structures.contours import filled
from torchmar.io.images.dicom.structures.study_sets import ON_SLICE, check_whole, points_of, referenced_series
from torchmar.io.images.placement import LPS, Place
from torchmar.io.limits import check_image_size
from torchmar.io.stacks import Slice, Stack
from torchmar.support.errors import InputError, blaming

_THICKEST_MM = 10.0  # contours that lie farther apart are not on neighbouring slices


class Layer(NamedTuple):
    """One structure in one plane, which is as in a ``Place``."""

    plane: np.ndarray
    mask: Callable[[], np.ndarray]


class Drawn(Stack):
    """The chosen structures together, with an empty slice at each end, so that none reaches across a gap."""

    format = "DICOM structures"

    def __init__(self, path: Path, names: Sequence[str], image: Stack, target: Place | None) -> None:
        self.path = path
        with blaming(path), files.reading():
            if target is None:
                raise InputError("lies in space, but the image's header gives no place; give the mask as .npy")
            header = files.read_header(path)
            if kinds.is_structure_set(header):
                layers, size, step_mm = self._contours(header, names, image, target)
            else:
                layers, size, step_mm = self._segments(header, names, image)
            if not layers:
                raise InputError("the chosen structure is empty, or has no closed contours; choose another")
        self._stack(layers, size, step_mm)

    def place(self) -> Place:
        return self._place

    def read(self, number: int) -> tuple[Slice, list[str]]:
        mask = np.zeros(self._place.size, np.float32)
        with blaming(self.path), files.reading():
            for layer in self._layers[number]:
                mask[layer.mask()] = 1
        return Slice(mask, float(self._place.pixel_mm[0])), []

    def _stack(self, layers: list[Layer], size: tuple[int, int], step_mm: float) -> None:
        drawn = Place(size, np.array([layer.plane for layer in layers]), step_mm)
        depths, step = drawn.depths_mm(), np.outer([step_mm, 0, 0], drawn.normal)
        planes: list[np.ndarray] = []
        self._layers: list[list[Layer]] = []
        for group in _by_plane(depths, ON_SLICE * step_mm):
            plane = layers[group[0]].plane
            for side in (-1, 0, 1):
                known = [*depths, *(each[0] @ drawn.normal for each in planes[-1:])]
                if not side or np.abs(np.array(known) - depths[group[0]] - side * step_mm).min() > step_mm / 2:
                    planes.append(plane + side * step)
                    self._layers.append([] if side else [layers[at] for at in group])
        self._place = Place(size, np.array(planes), step_mm, anatomical=True)
        self.leading, self.tables = (len(planes),), {"image": {"size": size}}

    def _contours(
        self, header: Dataset, names: Sequence[str], image: Stack, target: Place
    ) -> tuple[list[Layer], tuple[int, int], float]:
        """They are filled on the image's own pixels, each in the plane where it was drawn."""
        check_whole(header)
        rois = {int(each.ROINumber): each for each in header.get("StructureSetROISequence") or []}
        chosen = _chosen({number: str(each.get("ROIName", "")) for number, each in rois.items()}, names)
        for number in chosen:
            _check_coordinates(rois[number].get("ReferencedFrameOfReferenceUID"), image)
        slices, normal, step_mm = target.depths_mm(), target.normal, target.step_mm
        polygons, depths = collections.defaultdict(list), []
        for number, points in _closed_contours(header):
            depths.append(points[0] @ normal)
            if number in chosen:
                if np.ptp(points @ normal) > ON_SLICE * step_mm:
                    raise InputError("its contours are not parallel to the image's slices; give a SEG or a volume")
                polygons[number].append(points)
        if _on_other_slices(header, image, target, np.array(depths)):
            steps = np.diff(np.sort(depths))
            step_mm = min(steps[(steps > ON_SLICE * step_mm) & (steps <= _THICKEST_MM)], default=step_mm)
            self.notes += (f"the structure was drawn on other slices, taken to be {step_mm:.3g} mm thick",)
        layers, missed = [], 0
        for some in polygons.values():
            for group in _by_plane(np.array([points[0] @ normal for points in some]), ON_SLICE * step_mm):
                apart = some[group[0]][0] @ normal - slices
                nearest = np.abs(apart).argmin()
                plane = target.planes[nearest] + np.outer([apart[nearest], 0, 0], normal)
                flat = [(some[at] - plane[0]) @ np.linalg.pinv(plane[1:]) for at in group]
                missed += sum(not filled([each], target.size).any() for each in flat)
                layers.append(Layer(plane, functools.partial(filled, flat, target.size)))
        if missed and missed == sum(map(len, polygons.values())):
            raise InputError("its contours enclose no pixel of the image; check that it was drawn on this series")
        if missed:
            self.notes += (f"{missed} contour(s) of the mask enclose no pixel's centre, and are lost",)
        return layers, target.size, step_mm

    def _segments(
        self, header: Dataset, names: Sequence[str], image: Stack
    ) -> tuple[list[Layer], tuple[int, int], float]:
        """Binary, a label map, or fractions, of which a half or more counts."""
        check_image_size(size := (int(header.Rows), int(header.Columns)))
        _check_coordinates(header.get("FrameOfReferenceUID"), image)
        labels = {int(each.SegmentNumber): str(each.get("SegmentLabel", "")) for each in header.SegmentSequence}
        chosen = _chosen({number: name for number, name in labels.items() if number}, names)  # 0 is the background
        label_map, half = header.SegmentationType == "LABELMAP", (header.get("MaximumFractionalValue") or 1) / 2
        whole = functools.cache(lambda: files.read_whole(self.path))

        def mask(frame: int) -> np.ndarray:
            stored = pixel_array(whole(), index=frame, raw=True)
            return np.isin(stored, chosen) if label_map else stored >= half

        layers = []
        for frame in range(files.frame_count(header)):
            segment = files.frame_value(header, frame, "SegmentIdentificationSequence", "ReferencedSegmentNumber")
            if label_map or segment in chosen:
                if not (plane := plane_of(header, frame)):
                    raise InputError("its frames have no positions; export it again, or give the mask as .npy")
                layers.append(Layer(np.reshape(plane, (3, 3)) * LPS, functools.partial(mask, frame)))
        if not layers:
            return [], size, 0.0
        between, thickness = (
            abs(files.number(files.frame_value(header, 0, "PixelMeasuresSequence", name), 0))
            for name in ("SpacingBetweenSlices", "SliceThickness")
        )
        place = Place(size, np.array([layer.plane for layer in layers]), between or thickness or 1.0)
        return layers, size, min(place.step_mm, between or thickness or _THICKEST_MM)


def _chosen(structures: Mapping[int, str], names: Sequence[str]) -> list[int]:
    """Without names, the only structure or the one called Metal. Letter case does not count."""
    if not names and len(structures) == 1:
        return list(structures)
    chosen = []
    for name in names or ["Metal"]:
        if not (found := [at for at, own in structures.items() if own.strip().casefold() == name.strip().casefold()]):
            listing = ", ".join(map(repr, structures.values()))
            raise InputError(f"has no structure {name!r}; name one of these with --metal-structure: {listing}")
        chosen += found
    return chosen


def _check_coordinates(frame_of_reference: str | None, image: Stack) -> None:
    if frame_of_reference and image.frame_of_reference and frame_of_reference != image.frame_of_reference:
        raise InputError(
            "has another frame of reference than the image, so its coordinates do not hold there; "
            "copy the structure onto this series in the planning system, and export it again"
        )


def _closed_contours(header: Dataset) -> Iterator[tuple[int, np.ndarray]]:
    for roi in header.get("ROIContourSequence") or []:
        for contour in roi.get("ContourSequence") or []:
            if str(contour.get("ContourGeometricType")).startswith("CLOSED") and len(points := points_of(contour)):
                yield int(roi.ReferencedROINumber), points


def _on_other_slices(header: Dataset, image: Stack, target: Place, depths: np.ndarray) -> bool:
    """Whether the contours lie between the image's slices, or name another series that has fewer."""
    slices = target.depths_mm()
    within = depths[(depths > slices.min()) & (depths < slices.max())]
    if any(np.abs(slices - depth).min() > ON_SLICE * target.step_mm for depth in np.unique(within)):
        return True
    series = list(referenced_series(header.get("ReferencedFrameOfReferenceSequence") or []))
    if any(each.get("SeriesInstanceUID") == image.series_uid for each in series):
        return False
    # A lone reference may be to a multi-frame file.
    return 1 < sum(len(each.get("ContourImageSequence") or []) for each in series) < (target.phases() == 0).sum()


def _by_plane(depths: np.ndarray, tolerance_mm: float) -> list[np.ndarray]:
    """The indices of those that share a plane, by rising depth."""
    order = np.argsort(depths, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(depths[order]) > tolerance_mm) + 1)
