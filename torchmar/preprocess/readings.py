"""Repairing a few bad readings in a sinogram, and refusing one that cannot be what its scanner says."""

import math
from typing import Literal, NamedTuple

import numpy as np
from scipy import ndimage

from torchmar.support.errors import InputError, Note

_MOST_REPAIRED = 0.05
_LEAST_LOG, _MOST_LOG = -1.0, 100.0  # noise in air is a little negative; a log of 100 would be five metres of water
_LEAST_AIR = 0.1  # of counts over a flat field; logs below it are a row of air under an uneven beam
_MOST_OVER_AIR = 1e4  # times the typical view's greatest count
_SAMPLED_ROWS = 8  # tell counts from logs
_SAMPLED_VIEWS = 64
_OUTLINE = 0.15  # of the contrast between a row's ends and its brightest part
_FAINT = 0.1  # of the readings: a smaller contrast may be a flat field's error
_IMPOSSIBLE = 6.0  # in the log: no wire darkens one reading so much, and none beside it or in the next views
_MARKER = 0.5  # in the log
_FLASH = 2.0  # times the count in air, in one reading
_LISTED = 12  # runs that a message names
_CROWDED = 0.25  # of a 5 × 5 neighbourhood. A dead bin or a lost view fills a fifth of it.


def check_bytes(values: np.ndarray) -> None:
    """Numbers read with the wrong type or byte order are spread over all exponents."""
    size = np.abs(values[np.isfinite(values)])
    if (size > 1e16).sum() > 0.01 * values.size or ((size > 0) & (size < 1e-20)).sum() > 0.3 * values.size:
        raise InputError(
            "holds absurd numbers, so its type or byte order is another; give --dtype, such as float64, uint16 or '>f4'"
        )


def checked(values: np.ndarray, kind: str, dead: np.ndarray | None = None) -> tuple[np.ndarray, list[str]]:
    """One sinogram ``(views, bins)`` of a ``[data]`` kind, repaired, and notes on what was done.

    ``dead`` marks bins of NaN that have been reported already.
    """
    blank = check_kind(values[:, None], kind) + blank_views(values)
    faults = Faults.of(values, kind)
    if not faults.any():
        return values, blank
    check_few(faults.broken.sum(), values.size)
    broken = faults.broken if dead is None else faults.broken & ~dead
    return faults.repaired(values, kind), blank + notes_on(broken.sum(), faults.starved.sum(), kind)


def repair_rows(values: np.ndarray, kind: str, *, ignored: np.ndarray) -> list[str]:
    """:func:`checked` for each row of ``(views, rows, bins)``, in place. Faults of ``ignored`` rays are not counted.

    A row that is mostly NaN is interpolated from the rows above and below.
    """
    views, rows, bins = values.shape
    lost = [row for row in range(rows) if (np.isnan(values[:, row]) & ~ignored[:, row]).mean() > 0.5]
    if not (live := [row for row in range(rows) if row not in lost]):
        raise InputError("has mostly readings that are NaN; export it again")
    some = live[len(live) // (2 * _SAMPLED_ROWS) :: max(len(live) // _SAMPLED_ROWS, 1)]
    messages = check_kind(np.where(ignored[:, some], np.nan, values[:, some]), kind, may_be_image=False)
    messages += blank_views(values[:, some].reshape(views, -1))
    broken = len(lost) * views * bins
    starved = 0
    for row in live:
        faults = Faults.of(values[:, row], kind)
        if faults.any():
            broken += (faults.broken & ~ignored[:, row]).sum()
            starved += (faults.starved & ~ignored[:, row]).sum()
            check_few(broken, values.size)
            values[:, row] = faults.repaired(values[:, row], kind)
    check_few(broken, values.size)
    for row in lost:
        place = np.interp(row, live, np.arange(len(live)))
        above, below = values[:, live[int(place)]], values[:, live[math.ceil(place)]]
        values[:, row] = (1 - place % 1) * above + place % 1 * below if place % 1 else above
    return messages + notes_on(broken, starved, kind)


class Faults(NamedTuple):
    """The readings of a sinogram that are to be interpolated, and those on which no photon arrived."""

    broken: np.ndarray
    starved: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, kind: str) -> "Faults":
        if kind == "counts":
            air = np.median(np.where(np.isfinite(values), values, 0).max(-1))
            broken = ~np.isfinite(values) | ((values > _MOST_OVER_AIR * air) & (air > 1))
            dark = ~broken & (values < 0)
            broken |= _lone_counts(values, float(air))
        else:
            dark = values > _MOST_LOG
            broken = np.isnan(values) | (values < _LEAST_LOG) | _lone_peaks(values, _IMPOSSIBLE)
        if not dark.any():
            return cls(broken, dark)
        # Behind dense metal no photon arrives, and such readings come in crowds. One that stands alone is a fault.
        unlit = dark | ((values == 0) & (kind == "counts"))
        starved = dark & (ndimage.uniform_filter(unlit.astype(np.float32), 5) > _CROWDED)
        return cls(broken | (dark & ~starved), starved)

    def any(self) -> bool:
        return bool(self.broken.any() or self.starved.any())

    def repaired(self, values: np.ndarray, kind: str) -> np.ndarray:
        return _interpolated(np.where(self.starved, np.float32(0 if kind == "counts" else np.inf), values), self.broken)


def _lone_counts(values: np.ndarray, air: float) -> np.ndarray:
    """Single readings that are far brighter than air, or next to nothing among bright neighbours."""
    if air < 100 and not 0 < abs(air - 1) < 0.5:  # few photons, and not counts relative to air
        return np.zeros(values.shape, bool)
    logs = np.log(np.maximum(values, np.float32(0.5 if air >= 100 else 1e-4 * air)))
    flashes = values > _FLASH * air
    return _lone_peaks(-logs, _IMPOSSIBLE) | (flashes & _lone_peaks(logs, math.log(_FLASH)) if flashes.any() else False)


def _lone_peaks(values: np.ndarray, height: float) -> np.ndarray:
    """Readings that stand above both neighbours, and above all that could have moved there from the next views."""
    views, bins = values.shape
    if min(views, bins) < 8:
        return np.zeros(values.shape, bool)
    beside = np.pad(values, ((0, 0), (1, 1)), "reflect")
    with np.errstate(invalid="ignore"):
        peaks = values - np.maximum(beside[:, :-2], beside[:, 2:]) > height
    peaks &= peaks.sum(0) <= 2  # a dead bin is left out later
    if peaks.any(1).mean() > 0.25:  # a wire is in every view
        return np.zeros(values.shape, bool)
    reach = math.ceil(math.pi * bins / views) + 3
    for view, place in np.argwhere(peaks):
        others = [other for other in (view - 1, view + 1) if 0 <= other < views]
        around = np.nan_to_num(values[others, max(place - reach, 0) : place + reach + 1])
        # A thin marker fills a bin in one view, and shows more faintly in the next, where it straddles two.
        marker = (around - ndimage.grey_opening(around, (1, 4))).max() > _MARKER
        peaks[view, place] = values[view, place] - around.max() > (3 if marker else 1) * height
    return peaks


def check_kind(values: np.ndarray, kind: str, *, may_be_image: bool = True) -> list[str]:
    """Of some rows, ``(views, rows, bins)``. A doubtful case gets a warning."""
    rows, values = values, values.reshape(-1, values.shape[-1])
    finite = np.isfinite(values)
    if not finite.any():
        raise InputError("has no reading that is a number: all are NaN or infinite; export it again")
    if kind == "counts":
        return _check_counts(values, finite, rows)
    _check_logs(values, finite, kind, may_be_image)
    return []


def check_few(broken: int, size: int) -> None:
    if broken / size > _MOST_REPAIRED:
        raise InputError(
            f"has {broken:,} of {size:,} readings that are NaN, infinite or negative, and at most "
            f"{_MOST_REPAIRED:.0%} are repaired; export it again"
        )


def notes_on(broken: int, starved: int, kind: str) -> list[str]:
    notes = {
        f"repaired {broken:,} NaN, infinite or negative readings from their neighbours": broken,
        Note(f"took {starved:,} {'negative' if kind == 'counts' else 'infinite'} readings to mean no photons"): starved,
    }
    return [note for note, count in notes.items() if count]


def runs_in(mask: np.ndarray) -> str:
    """As in "0 to 2, 60"."""
    runs = [run for (run,) in ndimage.find_objects(ndimage.label(mask)[0])]
    words = [f"{run.start}" if run.stop - run.start == 1 else f"{run.start} to {run.stop - 1}" for run in runs]
    return ", ".join(words[:_LISTED]) + ", ..." * (len(words) > _LISTED)


def blank_views(values: np.ndarray) -> list[str]:
    """Such as a file has where nothing was written."""
    blank = ~values.any(1)
    if not blank.any() or not (values[~blank] > 0.01).mean(1).min(initial=1) > 0.25 or blank.all():
        return []
    return [f"{blank.sum():,} view(s) hold only zeros, the first being view {blank.argmax()}; data may be missing"]


def _interpolated(values: np.ndarray, broken: np.ndarray) -> np.ndarray:
    """Along the bins, or for a view that is mostly lost, along the views."""
    lost = broken & (broken.mean(1, keepdims=True) > 0.5)
    for lines, gaps, unknown in ((values, broken & ~lost, broken), (values.T, lost.T, lost.T)):
        for row in np.flatnonzero(gaps.any(1)):
            known = np.flatnonzero(~unknown[row] & np.isfinite(lines[row]))
            wanted = np.flatnonzero(gaps[row])
            lines[row, wanted] = np.interp(wanted, known, lines[row, known]) if known.size else 0
    return values


def _edge_and_middle(values: np.ndarray, finite: np.ndarray) -> tuple[float, float]:
    """The typical reading at the detector's ends, where there is least of any object, and in its middle third."""
    bins, clean = values.shape[1], np.where(finite, values, 0)
    return float(np.median(clean[:, [0, -1]])), float(clean[:, bins // 3 : bins - bins // 3].mean())


def _check_not_hu(values: np.ndarray) -> None:
    if (values < -500).mean() > _MOST_REPAIRED and values.min() > -4000:
        raise InputError(
            "looks like an image in HU, not a sinogram; give images as DICOM or NIfTI, and without --scanner"
        )


def _check_counts(values: np.ndarray, finite: np.ndarray, rows: np.ndarray) -> list[str]:
    _check_not_hu(values[finite])
    edge, middle = _edge_and_middle(values, finite)
    low, high = np.percentile(values[finite], [5, 99])  # behind an opaque holder there is only noise about 0
    bright = _bright_part(rows) if middle > max(-low, edge, 0) else None
    if high < _MOST_LOG and middle > max(-low, 0) and edge < middle / 2 and bright != "field":
        raise InputError('is darkest where there should be air, so it holds logs and not counts; set kind = "log"')
    if (values < 0).mean() > 0.5 and high < -low / 2:
        raise InputError("is mostly negative, which counts cannot be; check [data] kind, and the dark field")
    cure = (
        'if they are logs, set [data] kind = "log" and the scale that makes them -log(I / I0), and if they are '
        "inverted, scale = -1 and offset to the value without a beam"
    )
    if bright == "object":
        raise InputError(f"is darker in air than behind the object, so it holds logs or inverted counts; {cure}")
    return [f"the readings are brightest where the object should be, unlike counts; {cure}"] * (bright == "either")


def _bright_part(rows: np.ndarray) -> Literal["object", "field", "either"] | None:
    """What is bright between a detector's dark ends, in the row that changes most. ``None`` if the ends are not dark.

    An object's outline moves as it turns. The edge of a collimated field stays, and the object dims its middle.
    """
    rows = rows[:: max(len(rows) // _SAMPLED_VIEWS, 1)]
    if min(len(rows), rows.shape[-1]) < 8:
        return None
    rows = np.where(known := np.isfinite(rows), rows, 0)[..., known.any((0, 1))]
    rows = ndimage.median_filter(rows, (1, 1, 3), mode="nearest")
    over_ends = rows - rows[..., [0, -1]].min(-1, keepdims=True)
    shapes = over_ends / over_ends.max((1, 2), keepdims=True).clip(1e-30)  # without the tube's output
    row = int(shapes.var(0).sum(-1).argmax())
    views, profile = shapes[:, row], shapes[:, row].mean(0)
    step, noise = _OUTLINE * profile.max(), np.abs(np.diff(views, 2)).mean()
    faint = over_ends[:, row].mean(0).max() < _FAINT * np.abs(rows[:, row]).mean()
    if faint or step < 2 * noise or np.quantile(views, 0.02) < -step / 2:
        return None
    sides = [(side, (side > step).argmax(1)) for side in (views, views[:, ::-1])]

    def has_margin(side: np.ndarray, outline: np.ndarray) -> bool:
        """Air or a shadow is level and ends at an edge, while shaded air rises from the very end."""
        widest = outline >= np.quantile(outline, 0.85)
        return bool(np.median((side[widest] > 3 * step).argmax(1)) < 2 * np.median(outline[widest]))

    def moves(side: np.ndarray, outline: np.ndarray) -> bool:
        near, far = np.quantile(outline, [0.15, 0.85]).astype(int)
        return far - near >= 2 and np.ptp(np.quantile(side[:, (near + far) // 2], [0.15, 0.85])) > step

    if not (sides := [each for each in sides if has_margin(*each)]):
        return None
    if all(moves(*each) for each in sides):
        # Counts of a body that fills the field in some views are bright only at its sides.
        middle = profile[len(profile) // 3 : -len(profile) // 3]
        return "object" if middle.mean() > step and middle.max() > 0.5 * profile.max() else "field"
    rim = np.minimum(np.maximum.accumulate(views, 1), np.maximum.accumulate(views[:, ::-1], 1)[:, ::-1])
    return "field" if np.median((rim - views).max(1)) > step else "either"


def _check_logs(values: np.ndarray, finite: np.ndarray, kind: str, may_be_image: bool) -> None:
    _check_not_hu(values[finite])
    low, high = np.percentile(values[finite], [5, 95])
    edge, middle = _edge_and_middle(values, finite)
    profile, third = np.where(finite, values, 0).mean(0), values.shape[1] // 3
    shadowed = np.delete(profile, np.s_[third : len(profile) - third]).min() < 0.5 * middle  # air beside a collimator
    if low >= 0 and edge > max(0.8 * high, _LEAST_AIR) and middle < 0.8 * edge and (high > _MOST_LOG or not shadowed):
        raise InputError(
            f'is brightest in air, as counts are, but the scanner says kind = "{kind}"; set kind = "counts"'
        )
    if high > _MOST_LOG:
        raise InputError(
            f'has readings around {high:.3g}, far too large for kind = "{kind}"; if they are counts set '
            'kind = "counts", and otherwise set the scale that makes them line integrals, -log(I / I0)'
        )
    if low < _LEAST_LOG and middle < 0:
        raise InputError("is mostly negative; a sinogram of logs should hold -log(I / I0), so change its sign")
    # Every view sees the whole object, while an image has empty rows above and below it.
    totals = np.where(finite, values, 0).sum(1)
    empty = totals < 0.02 * totals.max()
    if may_be_image and len(values) == values.shape[1] and high > max(0.05, -3 * low) and empty[0] and empty[-1]:
        raise InputError(
            "has empty rows at the top and bottom, so it is an image, or a sinogram with its bins first; "
            "give a sinogram as (views, bins)"
        )
