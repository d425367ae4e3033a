"""Dead, stuck and hot pixels of an area detector, and whole rows and columns of them."""

import numpy as np

from torchmar.geometry import ConeBeam
from torchmar.preprocess.detector.air import VARIES
from torchmar.preprocess.detector.bins import NEAR_AXIS, find_faults

_COLUMNS = 24  # so many are searched for faulty rows
_MOST, _SOME = 0.6, 0.33  # of a faulty line's pixels stand out; and of a line in which none responds
_END, _BLACK = 3, 6.0  # pixels at each end of the detector; a line integral that no outline has
_EDGE_ON = 8  # rows from the central one, where a thin level plate stays in its rows as a fault does


def find_pixels(lines: np.ndarray, beam: ConeBeam) -> np.ndarray:
    """``(rows, bins)``: the faulty pixels, from line integrals ``(views, rows, bins)`` of some of the views.

    Each row is searched as a fan beam's detector is. What lies on the axis never moves, and its tip may cover a single
    pixel. So there a dark pixel is a fault only if it never changes, and is alone or in a column of such pixels.
    """
    faulty, usual, frozen = np.zeros(lines.shape[1:], bool), lines.mean(0), np.ptp(lines, axis=0) == 0
    fan, axis = beam.fan(), _axis_bins(beam)
    fans = {centre: fan.replace(center_bin=centre) for centre in set(axis.tolist())}
    for row, centre in enumerate(axis.tolist()):
        for fault in find_faults(lines[:, row], fans[centre]):
            faulty[row, fault.bins] = True
    airy = np.abs(usual) < VARIES
    faulty &= ~_at_ends(beam.bins) | (frozen & ~airy) | (usual < -VARIES) | (usual > _BLACK)
    columns = (faulty.mean(0) > _MOST) | ((faulty.mean(0) > _SOME) & frozen.all(0))

    around = np.pad(usual, 1, "reflect")
    darker = usual - (around[1:-1, :-2] + around[1:-1, 2:]) / 2
    alone = usual - np.maximum(around[:-2, 1:-1], around[2:, 1:-1]) > darker / 2
    on_axis = np.abs(np.arange(beam.bins) - axis[:, None]) <= NEAR_AXIS + 1
    faulty &= ~(on_axis & (darker > 0)) | (frozen & (alone | columns))
    faulty[:, columns & (frozen.all(0) | ~on_axis.any(0))] = True
    faulty[_faulty_rows(lines, beam, frozen.all(1), airy.all(1))] = True
    return faulty


def describe_pixels(faulty: np.ndarray) -> str:
    rows, columns = faulty.all(1), faulty.all(0)
    parts = [
        f"{name} {', '.join(map(str, np.flatnonzero(each)))}" if each.sum() <= 8 else f"{each.sum()} {name}"
        for name, each in (("row(s)", rows), ("column(s)", columns))
        if each.any()
    ]
    if others := int(faulty[~rows][:, ~columns].sum()):
        parts.append(f"{others} pixel(s)")
    return f"left out the detector's dead, stuck or hot {'; '.join(parts)}"


def _axis_bins(beam: ConeBeam) -> np.ndarray:
    """Where the axis of rotation crosses each row, to a quarter of a bin."""
    views = beam.vectors()
    heights = views[len(views) // 2, 2] + np.array([-1.0, 1.0]) * beam.row_mm
    rows, bins, _ = (each[len(views) // 2] for each in beam.locate(heights[:, None] * [0, 0, 1]))
    slope = np.diff(bins)[0] / np.diff(rows)[0] if abs(np.diff(rows)[0]) > abs(np.diff(bins)[0]) else 0.0
    crossing = np.nan_to_num(bins[0] + slope * (np.arange(beam.rows) - rows[0]), nan=beam.central_bin)
    return (np.rint(4 * crossing) / 4).clip(0, beam.bins - 1)


def _faulty_rows(lines: np.ndarray, beam: ConeBeam, frozen: np.ndarray, airy: np.ndarray) -> np.ndarray:
    if beam.rows < 2:
        return np.zeros(beam.rows, bool)
    upright = beam.fan().replace(bins=beam.rows, center_bin=None, bin_mm=beam.source_to_detector_mm / beam.rows)
    found = np.zeros((beam.rows, _COLUMNS), bool)
    for place, column in enumerate(np.linspace(0, beam.bins - 1, _COLUMNS).round().astype(int)):
        for fault in find_faults(lines[:, :, column], upright):
            found[fault.bins, place] = True
    across = (found.mean(1) > _MOST) & found[:, :2].any(1) & found[:, -2:].any(1)
    edge_on = np.abs(np.arange(beam.rows) - beam.central_row) <= _EDGE_ON
    doubtful = edge_on | _at_ends(beam.rows)
    return (across & ~doubtful) | ((found.mean(1) > _SOME) & frozen & ~(airy & doubtful))


def _at_ends(count: int) -> np.ndarray:
    """The outline of a round object may stay there, with air on its only other side."""
    return np.minimum(np.arange(count), np.arange(count)[::-1]) < _END
