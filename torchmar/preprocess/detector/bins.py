"""Dead, stuck and hot bins.

An edge lies between two bins if the lower quartile over views of ``|p[k + 1] - p[k]|`` exceeds ``_JUMP + _STEPS · s``,
with s the usual such step nearby. A fault is a run of bins between two edges whose flanking bins agree with each other.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from torchmar.geometry import Beam

_JUMP, _STEPS = 0.04, 4.0  # a fault's edge is this line integral, plus so many of the usual steps from bin to bin
_WIDEST = 0.1  # of the detector
_NARROW = 3  # bins: nothing so thin hides all that turns behind it
NEAR_AXIS = 2.5  # bins
_STILL = 0.2  # of its neighbours' change from view to view: a bin that changes less does not respond
_DARK = 3.0  # a bin that reads so much darker than its neighbours gets under 5 % of their signal
_LEAST_TURN_DEG = 150.0  # in a shorter scan, any edge can stay in its bin
_VIEWS = 256  # about so many are looked at


class Fault(NamedTuple):
    kind: str
    bins: range


def find_faults(lines: np.ndarray, beam: Beam) -> list[Fault]:
    """Runs of bins that differ sharply from both their neighbours in most views, while those two agree."""
    lines = lines[:: max(len(lines) // _VIEWS, 1)]
    if min(lines.shape) < 16:
        return []
    jumps, steps = np.quantile(np.abs(np.diff(lines)), [0.25, 0.5], axis=0)
    usual = ndimage.percentile_filter(steps, 30, 15, mode="mirror")
    edges = np.flatnonzero(jumps > _JUMP + _STEPS * usual)  # edge k lies between bins k and k + 1
    spread = np.subtract(*np.quantile(lines, [0.9, 0.1], axis=0))
    turns = turns_enough(beam)

    faults: list[Fault] = []

    def judged(run: range) -> Fault | None:
        left = next((fault.bins.start for fault in faults if fault.bins.stop == run.start), run.start) - 1
        flanks = [place for place in (left, run.stop) if 0 <= place < beam.bins]
        own = [edge for edge in (run.start - 1, run.stop - 1) if 0 <= edge < beam.bins - 1]
        darker = np.median(lines[:, run]) - np.median(lines[:, flanks])
        if 0 <= left < run.start - 1 and np.median(np.abs(lines[:, run.start] - lines[:, left])) < jumps[own[0]] / 4:
            return None  # it starts with a good bin between two faults
        still = spread[run].max() < _STILL * spread[flanks].min()
        if len(flanks) == 1:  # at the detector's end, air is still too
            if not (darker > _DARK or len(run) <= _NARROW or (still and abs(np.median(lines[:, run])) > _JUMP)):
                return None
        elif np.median(np.abs(np.diff(lines[:, flanks]))) > jumps[own].min() / 2 + len(run) * usual[own].max():
            return None
        centred = darker > 0 and abs((run[0] + run[-1]) / 2 - beam.central_bin) <= 0.75
        pin = centred and (len(run) > 1 or run.start - 2 in edges)  # an opaque one darkens more than a single bin
        if pin or not (len(run) <= _NARROW and (still or darker > _DARK)):
            on_axis = run.start - NEAR_AXIS <= beam.central_bin <= run.stop - 1 + NEAR_AXIS
            mirrored = all(at_mirror(jumps, beam.central_bin - 0.5)[own] > jumps[own] / 3) and len(flanks) == 2
            if (on_axis and darker > 0) or (mirrored and not on_axis) or not (turns or still):
                return None
            if on_axis and len(run) > _NARROW and not still:  # a bore
                return None
        kind = "dead" if darker > _DARK else "stuck" if still else "weak" if darker > 0 else "hot"
        return Fault(kind, run)

    bounds, widest = [0, *(edges + 1).tolist(), beam.bins], max(_WIDEST * beam.bins, _NARROW)
    for index, start in enumerate(bounds[:-1]):
        if not faults or start >= faults[-1].bins.stop:
            runs = (range(start, stop) for stop in bounds[index + 1 :] if stop - start <= widest)
            if fault := next(filter(None, map(judged, runs)), None):
                faults.append(fault)
    return faults


def turns_enough(beam: Beam) -> bool:
    """Whether the object turns far enough to be told from what stays in its bin."""
    return bool(np.degrees(np.ptp(beam.view_angles())) >= _LEAST_TURN_DEG)


def at_mirror(values: np.ndarray, centre: float) -> np.ndarray:
    """The largest of the values within about a bin of each one's mirror image, or infinity if that is off the end."""
    places = np.rint(2 * centre - np.arange(len(values))).astype(int)
    found = ndimage.maximum_filter1d(values, 3)[places.clip(0, len(values) - 1)]
    return np.where((places >= 0) & (places < len(values)), found, np.inf)


def describe(faults: list[Fault]) -> str:
    runs: dict[str, list[str]] = {}
    for kind, bins in faults:
        runs.setdefault(kind, []).append(f"{bins[0]}" if len(bins) == 1 else f"{bins[0]} to {bins[-1]}")
    return "left out " + "; ".join(f"{kind} bin(s) {', '.join(each)}" for kind, each in runs.items())
