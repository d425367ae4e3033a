"""Sorting a heap of DICOM files into series, by their headers."""

import collections
import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from torchmar.io.images.dicom import files, kinds
from torchmar.io.images.dicom.attributes import SeriesAttributes, describe, plain_number
from torchmar.io.images.dicom.missing import fault_of
from torchmar.io.images.dicom.structures.study_sets import StructureSet, check_whole, drawn_on
from torchmar.support.errors import InputError, blaming

_MOST_SCREENS = 8  # pages of a dose report


@dataclass
class Survey:
    series: dict[str, SeriesAttributes]  # by the name that --series takes
    skipped: collections.Counter[str]
    damaged: list[str]
    masks: dict[str, SeriesAttributes] = field(default_factory=dict)
    structure_sets: dict[object, StructureSet] = field(default_factory=dict)  # by UID, so that copies count once

    def choose(self, wanted: str | None) -> dict[str, SeriesAttributes]:
        """Screens and reference images give way to other series, unless they are asked for by name.

        torchmar's own masks are given only for ``kinds.MASKS``, which otherwise counts as no choice.
        """
        if wanted == kinds.MASKS:
            return dataclasses.replace(self, series=self.masks or self.series, masks={}).choose(None)
        if self.masks and not self.series:
            raise InputError("holds a metal mask, not CT slices; give the CT series, and this as --metal-mask")
        self.skipped[kinds.MASKS] += sum(len(series.frames) for series in self.masks.values())
        if not self.series:
            self.skipped["structure set(s)"] += len(self.structure_sets)
            found = ", ".join(f"{count} {what}" for what, count in self.skipped.items() if count)
            raise InputError(f"holds no CT slices{found and f', only {found}'}; give the axial images of a CT series")
        aside = self._aside()
        main = {name: series for name, series in self.series.items() if name not in aside}
        if wanted == "all" or (wanted is None and len(main) == 1):
            chosen = main
        elif wanted is not None and (name := plain_number(wanted)) in self.series:
            chosen = {name: self.series[name]}
        else:
            by_uid = {name: series for name, series in self.series.items() if series.uid == wanted}
            chosen = {name: series for name, series in by_uid.items() if name in main} or by_uid
        if not chosen:
            raise InputError(_listing(main, wanted))
        for name in [name for name in aside if name not in chosen]:
            self.skipped[aside[name]] += len(self.series[name].frames)
        sets, uids = list(self.structure_sets.values()), {series.uid for series in self.series.values()}
        for series in chosen.values():
            series.structure_sets = tuple(drawn_on(sets, series.uid, series.frame_of_reference, uids))
        kept = {each for series in chosen.values() for each in series.structure_sets}
        self.skipped["structure set(s) of other series"] += len(sets) - len(kept)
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
    groups: dict[tuple[object, ...], list[SeriesAttributes]] = collections.defaultdict(list)
    found, seen = Survey({}, collections.Counter(), []), set()
    for path in paths:
        try:
            with blaming(path), files.reading():
                if fault := fault_of(path, alike=True):
                    raise InputError(f"{fault}; copy it again")
                header = files.read_header(path)
                if kinds.is_structure_set(header):
                    check_whole(header)
                if kinds.is_structure_set(header) and header.get("StructureSetROISequence"):
                    found.structure_sets[header.get("SOPInstanceUID") or path] = StructureSet.of(path, header)
                    continue
                if other := kinds.other_than_slices(header):
                    found.skipped[other] += 1
                    continue
                key, series = describe(path, header)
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


def _joined(group: list[SeriesAttributes]) -> list[SeriesAttributes]:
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
            corrected_by=next((each.corrected_by for each in part if each.corrected_by), None),
        )
        for part in (by_number.values() if apart else [group])
    ]


def _named(found: list[SeriesAttributes]) -> dict[str, SeriesAttributes]:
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


def _listing(choices: dict[str, SeriesAttributes], wanted: str | None) -> str:
    rows = [
        f"  {name:>4}  {len(series.frames):5} slices of {series.size[0]} × {series.size[1]}"
        f"{'' if series.axial else ', not axial'}  {series.description!r}"
        for name, series in choices.items()
    ]
    problem = f"holds {len(rows)} CT series"
    if wanted is not None:
        shared = sum(series.number == plain_number(wanted) for series in choices.values())
        problem = f"has {shared} series with the number {wanted}" if shared else f"has no series {wanted}"
    return "\n".join([f"{problem}; choose one of these with --series, or say --series all:", *rows])
