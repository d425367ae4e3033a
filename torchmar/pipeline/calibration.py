"""A cone scanner from its views and three lengths."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import ndimage

from torchmar.geometry import ConeBeam
from torchmar.geometry.swept import field_of_view
from torchmar.physics.calibration import DataFormat
from torchmar.physics.scan import Scan, Scanner, Stored
from torchmar.pipeline import findings
from torchmar.pipeline.findings import Finding
from torchmar.preprocess.alignment.coarse import FEWEST, block_means, coarse_scan
from torchmar.preprocess.alignment.fit import fit
from torchmar.preprocess.alignment.polarity import brightening_outward, interpreted
from torchmar.preprocess.alignment.search import stretches_to_try
from torchmar.preprocess.alignment.table import best_guesses
from torchmar.support.errors import InputError, warn

_Axis = Literal["vertical", "horizontal"]
_VIEWS, _SIDE = 480, 400  # of the copy that is worked on, at most
_ROUGH, _FINE = (24, 128), (64, _SIDE)  # rows and bins
_LEAST_SIDE = 8  # pixels that binning leaves of a narrow detector
_LEAST_ARC_DEG = 180
_OUTLIERS = 1e-4  # the share of the readings, at each end, that may be impossible values


@dataclass(frozen=True, eq=False)
class Calibrated:
    """What :func:`calibrate` found.

    ``findings`` says for the keys ``kind``, ``axis``, ``direction``, ``arc_deg``, ``center_bin`` and ``tilt_deg`` what
    was found, as ``text``, and whether the data decide it, as ``sure``.
    """

    scanner: Scanner
    findings: Mapping[str, Finding]
    _small: Scan = field(repr=False)  # the binned copy
    _telling_row: float = field(repr=False)  # its row in which the direction of rotation shows best

    def scan(self, views: np.ndarray) -> Scan:
        """The ``views`` as they were given, turned and scaled as found, ready for :func:`reconstruct`."""
        readings = self.scanner.stored.readings(np.asarray(views, np.float32))
        return Scan(np.ascontiguousarray(readings), replace(self.scanner, stored=Stored()))

    def to_toml(self) -> str:
        """The text of a scanner file, with the findings as comments."""
        return findings.scanner_file(self.scanner, self.findings)


def calibrate(
    views: Any,
    *,
    source_to_center_mm: float,
    source_to_detector_mm: float,
    bin_mm: float,
    arc_deg: float | None = None,
) -> Calibrated:
    """The scanner of a circular cone scan on a flat detector, from its views. See docs/calibrate.md.

    It finds whether the readings are counts, logs or inverted, whether the axis is vertical or horizontal, and the
    direction, arc, centre and tilt. What the data do not decide raises a :class:`TorchmarWarning`.

    Args:
        views: ``(views, height, width)`` as they are stored, in even steps over 180° to 400°. They are read one at a
            time, so a memory map or an HDF5 data set will do.
        source_to_center_mm, source_to_detector_mm: both from the source.
        bin_mm: the side of a pixel at the detector.
        arc_deg: the number of views times their step, if it is known. Its sign is found.
    """
    if isinstance(views, str | Path):
        raise InputError(f"give the views as an array; for files, run `torchmar calibrate {views}`")
    views = views if hasattr(views, "shape") else np.asarray(views)
    _check(tuple(views.shape), arc_deg)
    count, height, width = views.shape
    lengths: dict[str, Any] = {
        "source_to_center_mm": source_to_center_mm,
        "source_to_detector_mm": source_to_detector_mm,
        "bin_mm": bin_mm,
        "row_mm": bin_mm,
    }
    ConeBeam(views=count, rows=min(height, width), bins=max(height, width), **lengths)  # refuses bad lengths unread
    stretches = stretches_to_try(None if arc_deg else 360.0)
    copy = _Copy(views)

    def trial(axis: _Axis, rows: int, bins: int) -> _Trial:
        beam = ConeBeam(views=count, rows=rows, bins=bins, arc_deg=abs(arc_deg or 360.0), **lengths)
        small = copy.beam(beam, axis)
        rough = coarse_scan(Stored(axis=axis).readings(copy.values), small, counts=False, most=_ROUGH)
        score, guess = best_guesses(rough, stretches, 1)[0]
        # The mean view may be symmetric along both axes, so the views are also scored without it.
        score += best_guesses(replace(rough, lines=rough.lines - rough.lines.mean(0)), stretches, 1)[0][0]
        return _Trial(score, axis, beam, brightening_outward(rough, small.central_bin + guess.shift))

    trials = [trial("vertical", height, width)] if width >= FEWEST else []
    trials += [trial("horizontal", width, height)] if height >= FEWEST else []
    (score, axis, beam, brightening), *others = sorted(trials, key=lambda each: -each.score)

    reading = interpreted(np.stack([_view(views, count // 2 + each) for each in (-1, 0, 1)]), copy.values, brightening)
    stored, data = Stored(axis=axis, scale=reading.scale, offset=reading.offset), DataFormat(kind=reading.kind)
    readings, small = stored.readings(copy.values), copy.beam(beam, axis)
    usual = [] if arc_deg else [1.0, count / (count - 1)]  # a full turn, and one whose last view repeats the first
    found = fit(coarse_scan(readings, small, counts=reading.kind == "counts", most=_FINE), stretches, usual)
    if found is None:
        raise InputError(
            "no view matches a mirrored later one, so the geometry cannot be found; that needs an object in view, "
            "half a turn or more in even steps, and the views in their order"
        )

    correction = found.correction
    beam = correction._replace(shift=correction.shift * copy.step).applied(beam)
    beam = beam.replace(**{key: round(getattr(beam, key), 3) + 0.0 for key in ("arc_deg", "center_bin", "tilt_deg")})
    small = correction.applied(small)
    said = {
        "kind": findings.of_kind(reading, brightening),
        "axis": findings.of_axis(axis, score, others[0].score if others else 0.0),
        **findings.of_fit(found, beam, copy.step, arc_given=bool(arc_deg)),
    }
    warn(*(f"{key} is uncertain: {each.text}" for key, each in said.items() if not each.sure))
    scanner = Scanner(beam, field_of_view(beam), data, stored=stored)
    return Calibrated(scanner, said, Scan(readings, Scanner(small, field_of_view(small), data)), found.telling_row)


class _Trial(NamedTuple):
    """How the views fit with the axis one way."""

    score: float
    axis: _Axis
    beam: ConeBeam
    brightening: float


class _Copy:
    """Some of the views, binned, and without impossible values."""

    def __init__(self, views: Any) -> None:
        count, *sides = views.shape
        self.every = math.ceil(count / _VIEWS)
        self.step = max(min(math.ceil(max(sides) / _SIDE), min(sides) // _LEAST_SIDE), 1)
        numbers = range(0, count, self.every)
        self.values = np.empty((len(numbers), *(side // self.step for side in sides)), np.float32)
        for place, number in enumerate(numbers):
            self.values[place] = block_means(_view(views, number), (self.step, self.step))
        low, high = np.quantile(self.values[:: len(numbers) // 16], [_OUTLIERS, 1 - _OUTLIERS]).tolist()
        if not high > low:
            raise InputError(f"the views hold only the value {low:g}; check that they are a scan's projections")
        self.values.clip(low - (high - low) / 2, high + (high - low) / 2, out=self.values)

    def beam(self, whole: ConeBeam, axis: str) -> ConeBeam:
        """Of the copy. Binning drops the last columns, which a horizontal axis turns into the first rows."""
        rows, bins = (side // self.step * self.step for side in whole.shape[1:])
        first = whole.rows - rows if axis == "horizontal" else 0
        arc_deg = whole.arc_deg * self.every * len(self.values) / whole.views
        binned = whole.resampled((first, first + rows), (0, bins), self.step)
        return binned.replace(views=len(self.values), arc_deg=arc_deg)


def _view(views: Any, number: int) -> np.ndarray:
    """With its nearest readings in place of those that are not finite."""
    view = np.asarray(views[number], np.float32)
    if (broken := ~np.isfinite(view)).all() or not broken.any():
        return np.nan_to_num(view, posinf=0, neginf=0)
    return view[tuple(ndimage.distance_transform_edt(broken, return_distances=False, return_indices=True))]


def _check(shape: tuple[int, ...], arc_deg: float | None) -> None:
    if len(shape) != 3 or min(shape[0], max(shape[1:])) < FEWEST or not min(shape):
        raise InputError(
            f"the views have shape {shape}; give (views, height, width), with at least {FEWEST} views of {FEWEST} "
            "pixels across"
        )
    if arc_deg is not None and not _LEAST_ARC_DEG <= abs(arc_deg) < math.inf:
        raise InputError(
            f"an arc of {arc_deg:g}° has no opposite rays to calibrate from; scan {_LEAST_ARC_DEG}° or more of any "
            "object on the same scanner"
        )
