"""An area detector's readings ``(views, rows, bins)``: binned, and mended row by row as sinograms are."""

import numpy as np

from torchmar.io.arrays.stored import Planes
from torchmar.io.projections.fields import ScanAxes
from torchmar.io.projections.flatfield import FlatField, Row, listed, on_saturation, swapped_fields
from torchmar.preprocess import readings


def binned(values: np.ndarray, binning: int) -> np.ndarray:
    """The mean of each block of pixels in ``(..., rows, bins)``, without those that are not finite unless all are."""
    if binning == 1:
        return values
    *leading, rows, bins = (*values.shape[:-2], values.shape[-2] // binning, values.shape[-1] // binning)

    def total(each: np.ndarray) -> np.ndarray:
        lines = each[..., : rows * binning, : bins * binning].reshape(*leading, rows, binning, -1)
        lines = lines.sum(-2, dtype=np.float32)
        return np.sum([lines[..., start::binning] for start in range(binning)], axis=0)

    mean = total(values) / binning**2
    if np.isfinite(mean).all():
        return mean
    count = total(finite := np.isfinite(values))
    return np.where(count > 0, total(np.where(finite, values, 0)) / count, mean)


def mend(
    values: np.ndarray, kind: str, photons: float | None, flat: np.ndarray | None, dark: np.ndarray | None
) -> tuple[float | None, list[str]]:
    """Apply the fields and repair bad readings, in place. It returns the count in air, and notes."""
    dead = np.zeros(values.shape[1:], bool)
    notes: list[str] = []
    if flat is not None:
        saturated = on_saturation(flat, values[0])
        photons, notes = _flatten(values, photons, flat, dark, dead)
        notes += saturated
    elif dark is not None:
        for view, field in zip(values, np.broadcast_to(dark, values.shape), strict=True):
            view -= field
    return photons, notes + readings.repair_rows(values, kind, ignored=np.broadcast_to(dead, values.shape))


def _flatten(
    values: np.ndarray, photons: float | None, flat: np.ndarray, dark: np.ndarray | None, dead: np.ndarray
) -> tuple[float, list[str]]:
    """``dead`` is filled in with the pixels that are left as NaN."""

    def row_of(row: int) -> Row:
        return Row(values[:, row], flat[..., row, :], None if dark is None else dark[..., row, :])

    air = flat.reshape(-1, *dead.shape)[0] - (0 if dark is None else dark.reshape(-1, *dead.shape)[0])
    photons = photons or (float(np.median(air[air > 0])) if (air > 0).any() else 1.0)
    rows = range(len(dead))
    field = FlatField(row_of, ScanAxes(Planes(values.shape, (0, 2)), (1,), by_view=True), photons)
    unlit = [row for row in rows if not field.is_live(row)]
    if (air > 0).mean() < 0.5:
        raise swapped_fields(air, "pixels")
    for row in dict.fromkeys([*unlit, *rows]):  # a dead row needs its neighbours as they were measured
        values[:, row], _, dead[row], _ = field.apply(row)
    notes = {
        f"detector row(s) {listed(unlit)} are dead in the flat field, so they have their neighbours' readings": unlit,
        f"repaired {dead.sum():,} pixel(s), dead in the flat field, from the neighbours": dead.any(),
    }
    return photons, [note for note, found in notes.items() if found]
