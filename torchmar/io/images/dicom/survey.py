"""Sorting a heap of DICOM files into series, by their headers."""

import collections
import dataclasses
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import Dataset

from torchmar.io.images.dicom import files, kinds
from torchmar.io.images.dicom.files import frame_value, number, numbers, values
from torchmar.io.images.dicom.missing import fault_of
from torchmar.io.images.dicom.order import Frame
from torchmar.io.limits import MOST_SLICES, check_image_size
from torchmar.support.errors import InputError, blaming

_AXIAL = 0.8  # the cosine of more than any gantry's tilt
_MOST_SCREENS = 8  # pages of a dose report
_LABELS = (  # each with the functional group that holds it in an enhanced file
    ("FrameContentSequence", "TemporalPositionIndex"),
    ("FrameContentSequence", "TemporalPositionIdentifier"),
    ("CardiacSynchronizationSequence", "NominalPercentageOfCardiacPhase"),
    ("RespiratorySynchronizationSequence", "NominalPercentageOfRespiratoryPhase"),
    ("FrameContentSequence", "StackID"),
    ("FrameContentSequence", "FrameAcquisitionNumber"),
    ("FrameContentSequence", "AcquisitionNumber"),
    ("MultienergyCTCharacteristicsSequence", "MonoenergeticEnergyEquivalent"),
    ("CTXRayDetailsSequence", "KVP"),
    ("FrameContentSequence", "EchoNumbers"),
    ("CTReconstructionSequence", "ConvolutionKernel"),
    ("CardiacSynchronizationSequence", "TriggerTime"),
)


@dataclass
class Series:
    uid: str
    number: str
    description: str
    size: tuple[int, int]
    axial: bool
    pixel_mm: float | None
    units: str | None
    unlikely: bool
    may_be_screen: bool
    mask: bool
    head_last: bool  # whether positions grow towards the head
    frames: list[Frame] = field(default_factory=list)


@dataclass
class Survey:
    series: dict[str, Series]  # by the name that --series takes
    skipped: collections.Counter[str]
    damaged: list[str]
    masks: dict[str, Series] = field(default_factory=dict)

    def choose(self, wanted: str | None) -> dict[str, Series]:
        """Screens and reference images give way to other series, unless they are asked for by name.

        torchmar's own masks are given only for ``kinds.MASKS``, which otherwise counts as no choice.
        """
        if wanted == kinds.MASKS:
            return Survey(self.masks or self.series, self.skipped, self.damaged).choose(None)
        if self.masks and not self.series:
            raise InputError("holds a metal mask, not CT slices; give the CT series, and this as --metal-mask")
        self.skipped[kinds.MASKS] += sum(len(series.frames) for series in self.masks.values())
        if not self.series:
            found = ", ".join(f"{count} {what}" for what, count in self.skipped.items() if count)
            raise InputError(f"holds no CT slices{found and f', only {found}'}; give the axial images of a CT series")
        aside = self._aside()
        main = {name: series for name, series in self.series.items() if name not in aside}
        if wanted == "all" or (wanted is None and len(main) == 1):
            chosen = main
        elif wanted is not None and (name := _plain(wanted)) in self.series:
            chosen = {name: self.series[name]}
        else:
            by_uid = {name: series for name, series in self.series.items() if series.uid == wanted}
            chosen = {name: series for name, series in by_uid.items() if name in main} or by_uid
        if not chosen:
            raise InputError(_listing(main, wanted))
        for name in [name for name in aside if name not in chosen]:
            self.skipped[aside[name]] += len(self.series[name].frames)
        return chosen

    def _aside(self) -> dict[str, str]:
        axial = {series.uid for series in self.series.values() if series.axial}
        longer = {series.uid for series in self.series.values() if len(series.frames) > 1}
        aside = {}
        for name, series in self.series.items():
            if series.unlikely or (series.may_be_screen and len(series.frames) <= _MOST_SCREENS):
                aside[name] = kinds.SCREENS
            elif len(series.frames) == 1 and series.uid and series.uid in (longer if series.axial else longer | axial):
                aside[name] = "reference image(s) unlike the rest of their series"
        if len(aside) == len(self.series):  # a long series of doubtful images is still the study's slices
            long = [name for name in aside if len(self.series[name].frames) > _MOST_SCREENS]
            sized = [name for name in aside if self.series[name].pixel_mm]
            return {name: what for name, what in aside.items() if name not in (long or sized or aside)}
        return aside


def survey(paths: Iterable[Path]) -> Survey:
    groups: dict[tuple[object, ...], list[Series]] = collections.defaultdict(list)
    found, seen = Survey({}, collections.Counter(), []), set()
    for path in paths:
        try:
            with blaming(path), files.reading():
                if fault := fault_of(path, alike=True):
                    raise InputError(f"{fault}; copy it again")
                header = files.read_header(path)
                if other := kinds.other_than_slices(header):
                    found.skipped[other] += 1
                    continue
                key, series = _describe(path, header)
                first = series.frames[0]
                identity = key, series.number, header.get("SOPInstanceUID") or path.resolve(), first[:2], first.labels
        except InputError as error:
            found.damaged.append(str(error))
            continue
        if identity in seen:
            found.skipped["duplicate file(s)"] += 1
        else:
            groups[key].append(series)
        seen.add(identity)
    joined = [series for group in groups.values() for series in _joined(group)]
    found.series, found.masks = (_named([each for each in joined if each.mask == mask]) for mask in (False, True))
    return found


def _joined(group: list[Series]) -> list[Series]:
    """Anonymisers give several series one UID, so numbers part them, unless each slice has its own."""
    by_number = collections.defaultdict(list)
    for each in group:
        by_number[each.number].append(each)
    positions = [frame.position_mm for each in group for frame in each.frames]
    apart = not group[0].uid or len(by_number) < len(positions) or len(set(positions)) < len(positions)
    return [
        dataclasses.replace(
            min(part, key=lambda each: each.frames[0]),
            frames=[frame for each in part for frame in each.frames],
            units=next((each.units for each in part if each.units), None),
        )
        for part in (by_number.values() if apart else [group])
    ]


def _named(found: list[Series]) -> dict[str, Series]:
    """A whole number names only the series that has it, unless no series has one."""
    found.sort(key=lambda series: (series.number.zfill(12), series.uid))
    if not any(series.number for series in found):
        return {str(count): series for count, series in enumerate(found, 1)}
    sharing, named = collections.defaultdict(list), {}
    for series in found:
        sharing[series.number].append(series)
    for name, group in sharing.items():
        group.sort(key=lambda each: (each.unlikely, each.may_be_screen, not each.axial, -len(each.frames)))
        rivals = [each for each in group[1:] if each.uid != group[0].uid and not (each.unlikely or each.may_be_screen)]
        for count, series in enumerate(group, 1):
            named[name if name and count == 1 and not rivals else f"{name or 'none'}.{count}"] = series
    return named


def _listing(choices: dict[str, Series], wanted: str | None) -> str:
    rows = [
        f"  {name:>4}  {len(series.frames):5} slices of {series.size[0]} × {series.size[1]}"
        f"{'' if series.axial else ', not axial'}  {series.description!r}"
        for name, series in choices.items()
    ]
    problem = f"holds {len(rows)} CT series"
    if wanted is not None:
        shared = sum(series.number == _plain(wanted) for series in choices.values())
        problem = f"has {shared} series with the number {wanted}" if shared else f"has no series {wanted}"
    return "\n".join([f"{problem}; choose one of these with --series, or say --series all:", *rows])


def _plain(name: str) -> str:
    return str(int(name)) if re.fullmatch(r"[+-]?[0-9]{1,12}", name) else name


def _describe(path: Path, header: Dataset) -> tuple[tuple[object, ...], Series]:
    """The file as a series of its own, and what it must share with another file for both to be one stack."""
    check_image_size(size := (int(header.Rows), int(header.Columns)))
    if (count := files.frame_count(header)) > MOST_SLICES:
        raise InputError(f"has {count:,} frames, over the limit of {MOST_SLICES:,}")
    cosines = numbers(frame_value(header, 0, "PlaneOrientationSequence", "ImageOrientationPatient"))
    normal = np.cross(*np.array(cosines or (1, 0, 0, 0, 1, 0), float).reshape(2, 3))
    name = _plain("".join(map(str, values(header.get("SeriesNumber")))).strip())
    series = Series(
        str(header.get("SeriesInstanceUID") or ""),
        name if re.fullmatch(r"[\w-]+", name) and name not in ("all", "none") else "",
        str(header.get("SeriesDescription", "")),
        size,
        bool(abs(normal[2]) > _AXIAL),
        files.pixel_size_mm(header, 0),
        files.declared_units(header, 0),
        kinds.is_unlikely(header),
        kinds.may_be_screen(header),
        kinds.is_mask(header),
        bool(normal[2] >= 0),
        [_frame(path, header, place, normal) for place in range(count)],
    )
    return (series.uid, size, int(np.abs(normal).argmax()), series.unlikely, series.may_be_screen, series.mask), series


def _frame(path: Path, header: Dataset, place: int, normal: np.ndarray) -> Frame:
    position = numbers(frame_value(header, place, "PlanePositionSequence", "ImagePositionPatient"))
    return Frame(
        float(normal @ np.array(position or (0, 0, 0), float)),
        int(number(header.get("InstanceNumber"), 0)),
        path,
        place,
        tuple(_label(frame_value(header, place, *names)) for names in _LABELS),
        f"{header.get('AcquisitionDate') or ''}{header.get('AcquisitionTime') or ''}",
        number(frame_value(header, place, "PixelMeasuresSequence", "SliceThickness"), 0),
        bool(position),
    )


def _label(value: Any) -> tuple[float, str]:
    """Numbers sort as numbers."""
    if value is None:
        return 0.0, ""
    found = number(value, np.inf)
    return found, str(value) if found == np.inf else ""
