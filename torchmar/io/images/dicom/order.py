"""The order of a series' slices: phase by phase, and by position within each."""

import collections
import itertools
from collections.abc import Callable, Hashable, Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

SAME_MM, _EVEN = 1e-3, 1.1
_LONG = 1.5  # a step this many times those beside it has a slice missing
_MOST_GAPS_IN_A_ROW = 2


class Frame(NamedTuple):
    """Frames sort by position, then by instance number."""

    position_mm: float
    instance: int
    path: Path
    place: int
    labels: tuple[tuple[float, str], ...] = ()  # attributes that may tell phases apart
    time: str = ""
    thickness_mm: float = 0.0
    located: bool = True
    plane: tuple[float, ...] = ()  # its first pixel, and the steps to the next row and column, in DICOM's axes
    uid: str = ""  # of its file


Group = list[Frame]  # sorted


def in_order(frames: list[Frame]) -> tuple[list[Frame], list[str]]:
    """The frames, and notes on phases and gaps."""
    frames = sorted(frames)
    if not all(frame.located for frame in frames) or len(spots := _spots(frames)) == 1 == len(frames):
        return frames, []
    phases, notes = _phases(_groups(frames, spots)), []
    if len(phases) > 1:
        sizes = [len(phase) for phase in phases]
        each = f"{sizes[0]} slice(s) each" if len(set(sizes)) == 1 else f"{', '.join(map(str, sizes))} slices"
        notes.append(f"the series holds {len(phases)} phases that share positions; they follow each other, {each}")
    elif repeated := len(frames) - len(spots):
        notes.append(f"{repeated} slice(s) repeat the position of another")
    starts = itertools.accumulate(map(len, phases), initial=0)
    gaps = [(start + step, mm) for start, phase in zip(starts, phases, strict=False) for step, mm in _gaps(phase)]
    if gaps:
        notes.append(
            f"the positions have {len(gaps)} gap(s), the first of {gaps[0][1]:.4g} mm after slice {gaps[0][0]}; "
            "slices may be missing"
        )
    return [frame for phase in phases for frame in phase], notes


def _spots(frames: Group) -> list[Group]:
    """The frames at each position."""
    spots = [[frames[0]]]
    for before, frame in itertools.pairwise(frames):
        if frame.position_mm - before.position_mm > SAME_MM:
            spots.append([])
        spots[-1].append(frame)
    return spots


def _by(frames: Iterable[Frame], key: Callable[[Frame], Hashable]) -> list[Group]:
    groups = collections.defaultdict(list)
    for frame in frames:
        groups[key(frame)].append(frame)
    return [groups[name] for name in sorted(groups)]  # type: ignore[type-var]


def _groups(frames: Group, spots: list[Group]) -> list[Group]:
    """Sets of frames that belong to one phase, in none of which a position repeats."""
    if len(spots) == len(frames):  # phases may still lie a little apart, which makes the steps uneven
        groups = _by(frames, lambda frame: frame.labels)
        return groups if not _is_even(frames) and all(map(_is_even, groups)) else [frames]
    telling = [  # those that differ at one position, and not merely from each slice to the next
        index
        for index in range(len(frames[0].labels))
        if any(len({frame.labels[index] for frame in spot}) > 1 for spot in spots)
        and 2 * len({frame.labels[index] for frame in frames}) <= max(len(frames), 2 * max(map(len, spots)))
    ]
    groups = _by(frames, lambda frame: tuple(frame.labels[index] for index in telling))
    return [each for group in groups for each in _passes(group)]


def _is_even(frames: Group) -> bool:
    steps = np.diff([frame.position_mm for frame in frames])
    return bool(steps.size and steps.max() <= _EVEN * steps.min())


def _passes(frames: Group) -> list[Group]:
    """With nothing else to tell: the table's passes, or if it stopped at each position, the n-th frame at each."""

    def taken(frame: Frame) -> tuple[object, ...]:
        return frame.time, frame.instance, frame.path, frame.place

    spots = _spots(frames)
    if (depth := max(map(len, spots))) == 1:
        return [frames]
    spot_of = {frame: number for number, spot in enumerate(spots) for frame in spot}
    runs: list[Group] = [[]]
    for frame in sorted(frames, key=taken):
        steps = np.diff([spot_of[each] for each in (*runs[-1][-2:], frame)])
        if steps.size and steps[0] * steps[-1] <= 0:
            runs.append([])
        runs[-1].append(frame)
    if len(runs) == depth:
        return [sorted(run) for run in runs]
    rank = {frame: number for spot in spots for number, frame in enumerate(sorted(spot, key=taken))}
    return _by(frames, rank.__getitem__)


def _phases(groups: list[Group]) -> list[Group]:
    """Each group joins the first phase that it continues, as the acquisitions of a sequential scan do."""
    phases: list[list[Group]] = []
    for group in groups:
        if home := next((each for each in phases if not any(_overlap(group, other) for other in each)), None):
            home.append(group)
        else:
            phases.append([group])
    return [[frame for group in sorted(phase) for frame in group] for phase in phases]


def _overlap(one: Group, other: Group) -> bool:
    """Whether more than a seam of the shorter lies within the longer."""
    if one[0].position_mm > other[-1].position_mm + SAME_MM or other[0].position_mm > one[-1].position_mm + SAME_MM:
        return False
    short, long = sorted((one, other), key=len)
    inside = sum(long[0].position_mm - SAME_MM <= each.position_mm <= long[-1].position_mm + SAME_MM for each in short)
    return inside == len(short) or (inside > 1 and 2 * inside >= len(short))


def _gaps(phase: Group) -> list[tuple[int, float]]:
    """The slices that a gap follows, and its length. A change of spacing, or a pattern in it, is no gap."""
    steps = [(number, b.position_mm - a.position_mm) for number, (a, b) in enumerate(itertools.pairwise(phase))]
    runs: list[list[tuple[int, float]]] = []  # of like steps
    for step in (step for step in steps if step[1] > SAME_MM):
        if not runs or not 1 / _LONG < step[1] / runs[-1][0][1] < _LONG:
            runs.append([])
        runs[-1].append(step)
    gaps = []
    for index, run in enumerate(runs):
        beside = [each[0][1] for each in runs[max(index - 1, 0) : index] + runs[index + 1 : index + 2]]
        if beside and run[0][1] > max(beside) and len(run) <= (_MOST_GAPS_IN_A_ROW if len(beside) == 2 else 1):
            gaps += run
    thinnest, pattern = min(frame.thickness_mm for frame in phase), len(gaps) > 1 and 3 * len(gaps) > len(steps)

    def covered(number: int, step_mm: float) -> bool:
        thickness_mm = max(frame.thickness_mm for frame in phase[number : number + 2])
        return step_mm <= thickness_mm + SAME_MM and (pattern or thickness_mm > thinnest)

    return [gap for gap in gaps if not covered(*gap)]
