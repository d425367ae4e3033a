"""Flat-field correction: ``counts' = I0 · (counts - dark) / (flat - dark)``.

I0 is the scanner's ``photons``, or else the median of ``flat - dark``. Where that difference is not positive the bin
is dead, and becomes NaN. A dead row takes the inverse-distance mean of the nearest live rows.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from torchmar.io.projections.fields import ScanAxes
from torchmar.support.errors import InputError

_DEAD_ROW = 0.25  # the share of dead bins from which a row is dead; noise lifts half of a dead row over its dark
_FULL_SCALES = tuple(2**bits - 1 for bits in (8, 10, 12, 14, 16))
_SATURATED = 0.05  # of the readings, from which they are more than stuck pixels
_LISTED = 12  # dead bins or rows that a note names


class Row(NamedTuple):
    """One slice's readings. Each field is ``(bins)`` or ``(views, bins)``."""

    counts: np.ndarray
    flat: np.ndarray | None
    dark: np.ndarray | None


class Flattened(NamedTuple):
    """``dead`` marks the bins that hold only NaN. ``photons`` is the count in air, if a flat gives it."""

    counts: np.ndarray
    photons: float | None
    dead: np.ndarray | None
    notes: list[str]


class FlatField:
    def __init__(self, read: Callable[[int], Row], scan_axes: ScanAxes, photons: float | None) -> None:
        self._read, self._scan_axes, self._photons = read, scan_axes, photons
        self._live: dict[int, bool] = {}

    def apply(self, number: int) -> Flattened:
        raw = self._read(number)
        signal, air = self._signal(number, raw)
        if air is None or raw.flat is None:
            return Flattened(signal, None, None, [])
        notes, row = on_saturation(raw.flat, raw.counts), self._scan_axes.row(number)
        sources = [] if self._live[number] else self._live_neighbours(number)
        if not sources and not self._live[number]:
            raise swapped_fields(air, "bins")
        ratio = _ratio(signal, air)
        if sources:
            others = [self._signal(self._scan_axes.at_row(number, source)) for source in sources]
            weights = [1 / abs(source - row) for source in sources]
            ratios = [_ratio(signal, air) for signal, air in others if air is not None]
            ratio, air = np.average(ratios, 0, weights).astype(np.float32), others[0][1]
            taken = " and ".join(f"row {source}" for source in sources)
            notes.append(f"detector row {row} is dead in the flat field, so it has the readings of {taken}")
        assert air is not None
        photons = self._photons or float(np.median(air[air > 0]))
        dead = np.asarray(np.isnan(ratio).all(0) if sources else ~np.atleast_2d(air > 0).any(0))
        if dead.any():
            bins = np.flatnonzero(dead).tolist()
            which = f"bin{'s' * (len(bins) > 1)} {listed(bins)}"
            notes.append(f"repaired {which}, dead in the flat field, from the neighbours")
        return Flattened(ratio * np.float32(photons), photons, dead, notes)

    def is_live(self, number: int) -> bool:
        if number not in self._live:
            self._signal(number)
        return self._live[number]

    def _signal(self, number: int, raw: Row | None = None) -> tuple[np.ndarray, np.ndarray | None]:
        """The counts and the flat field, less the dark field."""
        counts, flat, dark = raw or self._read(number)
        air = flat if flat is None or dark is None else flat - dark
        self._live[number] = air is None or (air > 0).mean() > 1 - _DEAD_ROW
        return counts if dark is None else counts - dark, air

    def _live_neighbours(self, number: int) -> list[int]:
        """The nearest live row on each side."""

        def live(row: int) -> bool:
            return self.is_live(self._scan_axes.at_row(number, row))

        row = self._scan_axes.row(number)
        sides = range(row - 1, -1, -1), range(row + 1, self._scan_axes.rows)
        return [found for side in sides if (found := next(filter(live, side), None)) is not None]


def swapped_fields(air: np.ndarray, what: str) -> InputError:
    """``air`` is the flat field less the dark field, and ``what`` names its elements."""
    return InputError(
        f"its flat field is no brighter than its dark field in {1 - (air > 0).mean():.0%} of the {what}; "
        "check that they are not swapped"
    )


def on_saturation(*arrays: np.ndarray) -> list[str]:
    """Of counts and their flat field. Once they are divided, the detector's largest value can no longer be told."""
    for values in arrays:
        if (top := float(np.fmax.reduce(values, axis=None))) in _FULL_SCALES and (values == top).mean() > _SATURATED:
            return [f"the detector is saturated, at {top:g}, so thin parts are lost and values are off; expose less"]
    return []


def listed(numbers: Sequence[int]) -> str:
    return ", ".join(map(str, numbers[:_LISTED])) + f" and {len(numbers) - _LISTED} more" * (len(numbers) > _LISTED)


def _ratio(signal: np.ndarray, air: np.ndarray) -> np.ndarray:
    return np.where(air > 0, signal / air, np.float32(np.nan))
