"""The repairs of how a scan was exposed, in their order. They come before those of single bins.

Views without a beam and pixels outside the field are left out. Shading and the tube's output each add an offset to the
line integrals, which is taken off. Saturated readings are then continued from the object's edge.
"""

from typing import NamedTuple

import numpy as np
import torch

from torchmar.physics.calibration import DataFormat, _air_level, line_integrals
from torchmar.preprocess.detector import field, saturation, views
from torchmar.preprocess.readings import runs_in
from torchmar.projection.filling import along_bins
from torchmar.support.errors import Note
from torchmar.support.sampling import spread

_VIEWS, _ROWS = 24, 12  # so many stand for all
_FEWEST = 16  # views and bins
_AIR = 0.045  # a line integral that is as good as 0


class Axis(NamedTuple):
    """Where the central ray lands, roughly, and whether the object turns enough to be told from the beam."""

    bin: float
    row: float = 0.0
    turns: bool = True


def repair_exposure(
    readings: np.ndarray,
    data: DataFormat,
    axis: Axis,
    ignored: np.ndarray | None = None,
    *,
    leave_out: bool = True,
    level: bool = True,
) -> tuple[np.ndarray | None, list[str]]:
    """Changes ``readings``, ``(views, rows, bins)`` of float32, in place, unless the scan is sound.

    It returns the rays to ignore, as a mask that broadcasts to the readings, and messages.
    """
    count, rows, bins = readings.shape
    if min(count, bins) < _FEWEST or not (leave_out or level):
        return ignored, []
    scan, messages = _Readings(readings, data, ignored), []
    band = np.s_[:, spread(rows, _ROWS)]
    blank = views.find_blank_views(scan.known(band)) if leave_out else np.zeros(count, bool)
    if blank.any():
        scan.ignore(blank[:, None, None])
        messages.append(f"left out view(s) {runs_in(blank)}, which had no beam or hold no image")

    lit = np.flatnonzero(~scan.ignored[band].all((1, 2)))
    if len(lit) < _FEWEST:
        return scan.mask, messages
    places = np.array(spread(len(lit) - 1, _VIEWS))
    some, following = lit[places], lit[places + 1]
    lines = scan.filled(some)
    if not np.isfinite(lines).all():
        return scan.mask, messages
    if leave_out and axis.turns:
        shadows = field.find_shadows(lines, axis.bin, axis.row)
        if (shadows & ~scan.ignored[some].all(0)).any():
            scan.ignore(shadows)
            dead = rows == 1 and not np.ptp(readings[some][:, shadows])
            messages.append(f"left out dead bin(s) {runs_in(shadows[0])}" if dead else _on_shadows(shadows))
    if not level or data.kind == "water-corrected":
        return scan.mask, messages

    clip = scan.clip_level(some, band)
    usable = ~scan.ignored[some].all(0) & ~scan.clipped(some, clip).any(0)
    shading = field.find_shading(lines, scan.filled(following), usable, axis.bin) if axis.turns else None
    if shading is not None:
        ever = scan.clipped(some, clip).mean(0) > 0.5  # there the air is at least as bright as what was read
        shading = np.where(ever, np.minimum(shading, lines.min(0)), shading)
        dimmest = np.exp(-np.ptp(np.quantile(shading[~scan.ignored[some].all(0)], [0.01, 0.99])))
        messages.append(
            f"the air is shaded, down to {dimmest:.0%} of its brightest, so a flat field was estimated from the views; "
            "a measured one (--flat) is better"
        )
    evened = np.where(scan.clipped(band, clip), np.nan, scan.known(band)) - (0 if shading is None else shading[band[1]])
    flux = views.find_flux(evened)
    if flux is not None:
        messages.append(
            Note(f"the tube's output varies by {-np.expm1(-np.ptp(flux)):.0%}, so each view was divided by its own air")
        )
    if clip is not None:
        clipped = scan.clipped(some, clip)
        hidden = float((lines - (0 if shading is None else shading))[clipped].max())
        if hidden > _AIR or (data.kind == "counts" and data.photons is None and clipped.all(0).any()):
            messages.append(_on_saturation(clip, float(clipped.mean()), hidden))
        clip = clip if hidden > _AIR else None
    if shading is not None or flux is not None or clip is not None:
        for view in range(count):
            offset = (0 if shading is None else shading) + (0 if flux is None else flux[view])
            scan.mend(view, offset, clip)
    return scan.mask, messages


class _Readings:
    """Counts or logs, which give parts of themselves as line integrals."""

    def __init__(self, values: np.ndarray, data: DataFormat, ignored: np.ndarray | None) -> None:
        self._values, self._kind, self._photons, self.mask = values, data.kind, data.photons, ignored
        if data.kind == "counts" and data.photons is None:
            self._photons = float(_air_level(self._kept(spread(len(values), _VIEWS)).flatten(1)))

    @property
    def ignored(self) -> np.ndarray:
        return np.broadcast_to(False if self.mask is None else self.mask, self._values.shape)

    def ignore(self, more: np.ndarray) -> None:
        mask = more if self.mask is None else more | self.mask
        self.mask = np.broadcast_to(mask, (*mask.shape[:-2], *self._values.shape[1:])).copy()

    def known(self, index: "_Index") -> np.ndarray:
        """With NaN for the ignored ones."""
        return np.where(self.ignored[index], np.float32(np.nan), self._lines(index).numpy())

    def filled(self, index: "_Index") -> np.ndarray:
        lines, ignored = self._lines(index), self.ignored[index]
        return (along_bins(lines, torch.tensor(ignored)) if ignored.any() else lines).numpy()

    def clip_level(self, some: np.ndarray, band: "_Index") -> float | None:
        """The reading at which the detector saturates, if it does."""
        values = self._values[some][~self.ignored[some]]
        if not values.size:
            return None
        extreme = float(values.max() if self._kind == "counts" else values.min())
        return extreme if saturation.is_clipped(self.known(band), self.clipped(band, extreme)) else None

    def clipped(self, index: "_Index", clip: float | None) -> np.ndarray:
        return (self._values[index] == (np.nan if clip is None else clip)) & ~self.ignored[index]

    def mend(self, view: int, offset: np.ndarray | float, clip: float | None) -> None:
        clipped, values = self.clipped(view, clip), self._values[view]
        if self._kind == "counts":
            values *= np.exp(offset)
        else:
            values -= offset
        if clipped.any():
            lines = saturation.unclipped(self.filled(view), clipped)[clipped]
            values[clipped] = self._photons * np.exp(-lines) if self._kind == "counts" else lines

    def _kept(self, index: "_Index") -> torch.Tensor:
        return torch.from_numpy(np.where(self.ignored[index], np.float32(0), self._values[index]))

    def _lines(self, index: "_Index") -> torch.Tensor:
        return line_integrals(self._kept(index), self._kind, self._photons)[0]


_Index = int | list[int] | np.ndarray | tuple[slice, list[int]]


def _on_shadows(shadows: np.ndarray) -> str:
    rows, columns = (np.asarray(shadows.all(axis)) for axis in (1, 0))
    parts = [f"{name} {runs_in(each)}" for name, each in (("bin(s)", columns), ("row(s)", rows)) if each.any()]
    if others := int(shadows[~rows][:, ~columns].sum()):
        parts.append(f"{others:,} {'more ' * bool(parts)}pixel(s)")
    return f"left out what is dark in every view, as in a collimator's shadow or outside the field: {'; '.join(parts)}"


def _on_saturation(clip: float, share: float, hidden: float) -> str:
    found = f"the detector is saturated, at {clip:g}, in {share:.0%} of the readings"
    if hidden > _AIR:
        return f"{found}, which hides line integrals under {hidden:.2g}; those were estimated, so check thin parts"
    return f"{found}, so the count in air is not known and the image may be too dark; set photons in [data]"
