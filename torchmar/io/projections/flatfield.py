"""Counts as an even detector without a dark current would give them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchmar.io.projections.fields import Layout
from torchmar.support.errors import InputError

_DEAD_ROW = 0.25  # the share of dead bins from which a row is dead; noise lifts half of a dead row over its dark


class Row(NamedTuple):
    """One slice's readings. Each field is ``(bins)`` or ``(views, bins)``."""

    counts: np.ndarray
    flat: np.ndarray | None
    dark: np.ndarray | None


class Even(NamedTuple):
    """``dead`` marks the bins that hold only NaN. ``photons`` is the count in air, if a flat gives it."""

    counts: np.ndarray
    photons: float | None
    dead: np.ndarray | None
    notes: list[str]


class FlatField:
    def __init__(self, read: Callable[[int], Row], layout: Layout, photons: float | None) -> None:
        self._read, self._layout, self._photons = read, layout, photons
        self._live: dict[int, bool] = {}

    def even(self, number: int) -> Even:
        signal, air = self._signal(number)
        if air is None:
            return Even(signal, None, None, [])
        notes, row = [], self._layout.row(number)
        sources = [] if self._live[number] else self._live_neighbours(number)
        if not sources and not self._live[number]:
            raise InputError(
                f"its flat field is no brighter than its dark field in {1 - (air > 0).mean():.0%} of the bins; "
                "check that they are not swapped"
            )
        ratio = _ratio(signal, air)
        if sources:
            others = [self._signal(self._layout.at_row(number, source)) for source in sources]
            weights = [1 / abs(source - row) for source in sources]
            ratios = [_ratio(signal, air) for signal, air in others if air is not None]
            ratio, air = np.average(ratios, 0, weights).astype(np.float32), others[0][1]
            taken = " and ".join(f"row {source}" for source in sources)
            notes.append(f"detector row {row} is dead in the flat field, so it has the readings of {taken}")
        assert air is not None
        photons = self._photons or float(np.median(air[air > 0]))
        dead = np.asarray(np.isnan(ratio).all(0) if sources else ~np.atleast_2d(air > 0).any(0))
        if dead.any():
            bins = np.flatnonzero(dead)
            listed = ", ".join(map(str, bins[:12])) + (f" and {len(bins) - 12} more" if len(bins) > 12 else "")
            notes.append(f"repaired bin{'s' * (len(bins) > 1)} {listed}, dead in the flat field, from the neighbours")
        return Even(ratio * np.float32(photons), photons, dead, notes)

    def is_live(self, number: int) -> bool:
        if number not in self._live:
            self._signal(number)
        return self._live[number]

    def _signal(self, number: int) -> tuple[np.ndarray, np.ndarray | None]:
        """The counts and the flat field, less the dark field."""
        counts, flat, dark = self._read(number)
        air = flat if flat is None or dark is None else flat - dark
        self._live[number] = air is None or (air > 0).mean() > 1 - _DEAD_ROW
        return counts if dark is None else counts - dark, air

    def _live_neighbours(self, number: int) -> list[int]:
        """The nearest live row on each side."""

        def live(row: int) -> bool:
            return self.is_live(self._layout.at_row(number, row))

        row = self._layout.row(number)
        sides = range(row - 1, -1, -1), range(row + 1, self._layout.rows)
        return [found for side in sides if (found := next(filter(live, side), None)) is not None]


def _ratio(signal: np.ndarray, air: np.ndarray) -> np.ndarray:
    return np.where(air > 0, signal / air, np.float32(np.nan))
