"""The repairs of an area detector. They look at some of the views or at one row at a time, and so need little room."""

import numpy as np
import torch
from scipy import ndimage

from torchmar.geometry import ConeBeam
from torchmar.physics.calibration import DataFormat, _air_level, line_integrals
from torchmar.physics.scan import Scan
from torchmar.preprocess.detector.air import VARIES, find_air
from torchmar.preprocess.detector.bins import turns_enough
from torchmar.preprocess.detector.exposure import Axis, repair_exposure
from torchmar.preprocess.detector.pixels import describe_pixels, find_pixels
from torchmar.preprocess.detector.repair import RINGS, on_air
from torchmar.preprocess.detector.rings import find_gains
from torchmar.projection.filling import along_bins_and_views

_VIEWS, _ROWS = 48, 16  # so many stand for all


class Projections:
    """Readings ``(views, rows, bins)``, which give their line integrals in parts. ``ignored`` broadcasts to them."""

    def __init__(self, readings: np.ndarray, beam: ConeBeam, data: DataFormat, ignored: np.ndarray | None) -> None:
        self.readings, self.beam, self._kind, self.photons = readings, beam, data.kind, data.photons
        self.ignored = np.broadcast_to(False if ignored is None else ignored, beam.shape)
        self.some = slice(None, None, max(beam.views // _VIEWS, 1))
        lost = self.ignored.all((1, 2)) if ignored is not None and ignored.ndim == 3 else np.zeros(beam.views, bool)
        self._nearest = (
            None if lost.all() or not lost.any() else ndimage.distance_transform_edt(lost, None, False, True)[0]
        )
        if data.kind == "counts" and data.photons is None:
            self.photons = float(_air_level(self._kept(self.some).flatten(1)))

    @classmethod
    def of(cls, scan: Scan, ignored: np.ndarray | None) -> "Projections":
        assert isinstance(scan.scanner.geometry, ConeBeam)
        return cls(scan.sinogram, scan.scanner.geometry, scan.scanner.data, ignored)

    def lines(self, *index: int | slice) -> np.ndarray:
        """The ignored ones are interpolated, and a view that is wholly ignored is the nearest other."""
        if self._nearest is not None:
            index = (self._nearest[index[0]], *index[1:])
        lines, ignored = line_integrals(self._kept(index), self._kind, self.photons)[0], self.ignored[index]
        return (along_bins_and_views(lines, torch.tensor(ignored)) if ignored.any() else lines).numpy()

    def row(self, number: int) -> np.ndarray:
        return self.lines(slice(None), number)

    def rows(self) -> list[int]:
        """Some from top to bottom, of those that mostly work."""
        working = np.flatnonzero(self.ignored[self.some].mean((0, 2)) < 0.5)
        return sorted({int(each[len(each) // 2]) for each in np.array_split(working, _ROWS) if len(each)})

    def _kept(self, index: slice | tuple[int | slice, ...]) -> torch.Tensor:
        return torch.from_numpy(np.where(self.ignored[index], 0, self.readings[index]).astype(np.float32, copy=False))


def repair_area(
    readings: np.ndarray,
    beam: ConeBeam,
    data: DataFormat,
    ignored: np.ndarray | None,
    *,
    bins: bool,
    air: bool,
    rings: bool,
) -> tuple[np.ndarray | None, list[str]]:
    """Changes ``readings``, of float32, in place, unless the detector is healthy.

    It returns the rays to ignore, as a mask that broadcasts to the readings, and notes.
    """
    axis = Axis(beam.central_bin, beam.central_row, turns_enough(beam))
    ignored, notes = repair_exposure(readings, data, axis, ignored, leave_out=bins, level=air)
    scan = Projections(readings, beam, data, ignored)
    if not (bins or air or rings) or not np.isfinite(some := scan.lines(scan.some)).all():
        return ignored, notes
    if bins and (faulty := find_pixels(some, beam)).any():
        ignored = faulty if ignored is None else faulty | ignored
        scan = Projections(readings, beam, data, ignored)
        notes.append(describe_pixels(faulty))

    def subtract(row: int, offset: np.ndarray) -> None:
        if data.kind == "counts":
            readings[:, row] *= np.exp(offset)
        else:
            readings[:, row] -= offset

    if rings and (gains := _gains(scan)) is not None:
        for row, each in enumerate(gains):
            subtract(row, each)
        notes.append(RINGS)
    if air and data.kind != "water-corrected" and (found := _air(scan)):
        rows, levels = list(found), np.stack(list(found.values()))
        for row, place in enumerate(np.interp(np.arange(beam.rows), rows, np.arange(len(rows)))):
            above, below = levels[int(place)], levels[int(np.ceil(place))]
            subtract(row, above + place % 1 * (below - above))
        notes.append(on_air(float(levels.mean())))
    return ignored, notes


def _gains(scan: Projections) -> np.ndarray | None:
    """``(rows, bins)``. Uneven gains are all over a detector, so what only a few rows show is the object's."""
    fan = scan.beam.fan()

    def of_row(row: int) -> np.ndarray | None:
        lines = scan.row(row)
        return find_gains(lines, fan, scan.ignored[:, row].mean(0) > 0.5) if np.isfinite(lines).all() else None

    rows = scan.rows()
    if sum(of_row(row) is not None for row in rows) <= 0.75 * len(rows):
        return None
    return np.stack([np.zeros(fan.bins) if each is None else each for each in map(of_row, range(scan.beam.rows))])


def _air(scan: Projections) -> dict[int, np.ndarray]:
    """The air's line integrals in some rows. A row whose ends are darker than another's may be all in a holder."""
    rows = {row: lines for row in scan.rows() if np.isfinite(lines := scan.row(row)).all()}
    ends = {row: min(np.median(lines[:, :4]), np.median(lines[:, -4:])) for row, lines in rows.items()}
    found = {row: find_air(rows[row]) for row in rows if ends[row] < min(ends.values()) + VARIES}
    levels = {row: level for row, level in found.items() if level is not None}
    return levels if 2 * len(levels) > len(found) and min(ends, key=ends.__getitem__) in levels else {}
