"""How well a geometry explains its data: the agreement of opposite rays.

The ray at view angle β and fan angle γ is measured again at ``(β + π - 2γ, -γ)``. Beside the plane of the orbit the
two only cross, halfway between the sources, and agree less. What is compared is their slopes a and b along the
detector, which scatter, a wrong level of air and a flickering tube hardly change.

The pairs are divided into blocks of neighbouring views in one row. A block's agreement is

    -log(Σ(a - b)² / Σ(a² + b²)),

which is 0 for unrelated readings such as air's. The logarithm gives each block its own variance, so a block that no
geometry can explain, as behind opaque metal or at a steep cone angle, has little say.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple, TypeVar, cast

import numpy as np
from scipy import ndimage

from torchmar.geometry import Beam, ConeBeam, FanBeam
from torchmar.preprocess.alignment.coarse import CoarseScan, without_pattern

_Beam = TypeVar("_Beam", bound=Beam)
CLEAR_GAIN = 0.15  # the cone angle alone can favour a wrong centre, tilt or arc by less than this
_LEAST_EVIDENCE = 0.25  # in the best band of rows: with less, opposite rays are as good as unrelated
_SECTORS = 8  # blocks in each row
_BANDS = 4  # of rows, which count as independent
_CLEAR_SIGMAS = 3.0
_PERFECT = 0.003  # a smaller mismatch is no better
_FAINT = 0.003  # of the mean square slope: a block with less than this shows nothing


class Correction(NamedTuple):
    """A change to a beam."""

    shift: float = 0.0  # is added to center_bin
    tilt_deg: float = 0.0  # is added to tilt_deg
    stretch: float = 1.0  # multiplies the angle between any two views; below 0 the scan turns the other way

    def reversed(self) -> "Correction":
        return self._replace(stretch=-self.stretch)

    def applied(self, beam: _Beam) -> _Beam:
        """To a beam without poses. Its first view keeps its angle."""
        changes: dict[str, object] = {"center_bin": min(max(beam.central_bin + self.shift, 0), beam.bins - 1)}
        if self.tilt_deg and isinstance(beam, ConeBeam):
            changes["tilt_deg"] = beam.tilt_deg + self.tilt_deg
        if beam.angles_deg is None:
            changes["arc_deg"] = beam.arc_deg * self.stretch
        else:
            angles = np.degrees(np.unwrap(beam.view_angles()))
            changes["angles_deg"] = (angles[0] + (angles - angles[0]) * self.stretch).tolist()
        return cast(_Beam, beam.replace(**changes))


class Lead(NamedTuple):
    """By how much one geometry agrees better than another, in the blocks where either agrees at all."""

    gain: float  # the mismatch is exp(gain) times smaller
    sigmas: float  # the gain over its standard error

    def is_clear(self, least_gain: float = 0.0) -> bool:
        return self.gain > least_gain and self.sigmas > _CLEAR_SIGMAS


class OppositeRays:
    """About so many ``pairs`` of rays of a scan, smoothed by a Gaussian of ``blur`` coarse bins."""

    def __init__(self, scan: CoarseScan, *, pairs: int, blur: float = 1.0) -> None:
        self.scan = scan
        views, rows, bins = scan.lines.shape
        turn = 3 * blur / bins  # moves a point that is a third of the detector from the axis by the blur
        sigmas = (min(turn * views / np.ptp(scan.angles), views / 100), 0, blur)
        self._lines = ndimage.gaussian_filter(without_pattern(scan.lines), sigmas, mode="nearest", truncate=3)
        self.spacing = blur * scan.steps[1]  # of the samples along the detector, in the beam's bins
        profiles = max(pairs * blur / bins, _SECTORS)
        count = min(rows, math.ceil(profiles / _SECTORS / 2))
        each = int(np.clip(profiles / count / _SECTORS, 1, math.ceil(views / 2 / _SECTORS)))
        self.rows = (np.linspace(0, rows, 2 * count + 1)[1::2].astype(int) + 0.5) * scan.steps[0] - 0.5
        # Samples lie at random between the pixels, or interpolation, which lessens noise, would favour half pixels.
        random = np.random.default_rng(0)
        shape = (count, _SECTORS * each, 1)
        self._dither = random.random(shape, np.float32)
        self._heights = self.rows[:, None, None] + (random.random(shape) - 0.5) * scan.steps[0]
        self._when = ((np.arange(shape[1])[:, None] + random.random(shape)) / shape[1]).astype(np.float32)
        self._faint = _FAINT * np.mean(np.diff(self._lines[:: views // 8 + 1]) ** 2, dtype=float) * blur**2 + 1e-30

    def agreement(self, correction: Correction) -> np.ndarray:
        """``(rows, sectors)``: of each block, with the corrected beam."""
        here, there = self._slopes(correction)
        blocks = (len(here), _SECTORS, -1)
        faint = 2 * self._faint * here[0].size / _SECTORS
        differences = ((here - there) ** 2).reshape(blocks).sum(-1, dtype=float) + faint
        totals = (here**2 + there**2).reshape(blocks).sum(-1, dtype=float) + faint
        return np.log((1 + _PERFECT) / (differences / totals + _PERFECT))

    def ranked(self, corrections: Iterable[Correction]) -> list[Correction]:
        """The best first."""
        return sorted(corrections, key=lambda each: -self.evidence(each).mean())

    def evidence(self, correction: Correction) -> np.ndarray:
        """The agreement, less for a geometry that pairs few rays: among many such, one will agree by chance."""
        beam, span = self.scan.beam, np.ptp(self.scan.angles)
        centre = beam.central_bin + correction.shift
        offsets = np.arange(beam.bins) - centre
        lags = lags_of(beam, offsets[np.abs(offsets) <= min(centre, beam.bins - 1 - centre)], correction.stretch)
        return self.agreement(correction) * weight_of(2 * (span - lags).clip(0).sum() / (span * beam.bins))

    def are_related(self, correction: Correction) -> bool:
        return max(band.mean() for band in _bands(self.evidence(correction))) > _LEAST_EVIDENCE

    def lead(self, better: Correction, worse: Correction) -> Lead:
        """In agreement, or in evidence if that is less."""
        return min(lead_of(measure(better), measure(worse)) for measure in (self.agreement, self.evidence))

    def _slopes(self, correction: Correction) -> tuple[np.ndarray, np.ndarray]:
        """``(rows, views, bins)``: a and b toward rising bins, both 0 where a ray was not measured."""
        scan, beam = self.scan, self.scan.beam
        centre = beam.central_bin + correction.shift
        reach = math.ceil(max(min(centre, beam.bins - 1 - centre), 0) / self.spacing) + 1
        offsets = (np.arange(-reach, reach, dtype=np.float32) + self._dither) * np.float32(self.spacing)
        lags = lags_of(beam, offsets, correction.stretch)
        first, last = scan.angles[[0, -1]]
        # Each bin's pairs are spread over all that it has, so that the blocks are alike however long the arc is.
        early = first + self._when * (last - first - lags).clip(0)
        numbers = np.arange(len(scan.angles))
        views = np.interp(early, scan.angles, numbers), np.interp(early + lags, scan.angles, numbers, right=np.nan)
        climb: np.ndarray | float = 0.0
        if isinstance(beam, ConeBeam) and np.ptp(scan.heights_mm):  # the rays are to cross halfway
            own, other = (np.interp(view, numbers, scan.heights_mm) for view in views)
            depth = beam.source_to_center_mm * np.cos(fan_angles(beam, offsets)) ** 2
            climb = (other - own) / 2 * beam.source_to_detector_mm / depth
        here = self._read(views[0], offsets, climb, correction)
        there = self._read(views[1], -offsets, -climb, correction)
        here, there = np.diff(here), np.diff(there)
        measured = np.isfinite(here + there)
        return np.where(measured, here, 0), np.where(measured, there, 0)

    def _read(
        self, views: np.ndarray, offsets: np.ndarray, climb_mm: np.ndarray | float, correction: Correction
    ) -> np.ndarray:
        """The readings so many bins from the axis, and so far above the sampled rows, of a detector without tilt."""
        beam, steps = self.scan.beam, self.scan.steps
        rows = np.zeros(1)
        if isinstance(beam, ConeBeam):
            across = -beam.bin_mm if beam.reverse_bins else beam.bin_mm
            down = -beam.row_mm if beam.reverse_rows else beam.row_mm
            u, v = offsets * across, (beam.central_row - self._heights) * down + climb_mm
            tilts = math.radians(beam.tilt_deg), math.radians(beam.tilt_deg + correction.tilt_deg)
            offsets = (u * math.cos(tilts[1]) + v * math.sin(tilts[1])) / across
            stated, rows = (beam.central_row + 0.5 + (u * math.sin(each) - v * math.cos(each)) / down for each in tilts)
            # A correction drops no rays at the top or bottom, or it would gain by dropping those that agree least.
            rows = (rows / steps[0] - 0.5).clip(0, self._lines.shape[1] - 1)
            rows = np.where((stated >= 0) & (stated <= beam.rows), rows, -1)
        bins = (beam.central_bin + correction.shift + offsets + 0.5) / steps[1] - 0.5
        places = np.array(np.broadcast_arrays(views, rows, bins))
        return ndimage.map_coordinates(self._lines, np.nan_to_num(places, nan=-1), order=1, cval=np.nan)


def weight_of(share: np.ndarray) -> np.ndarray:
    """Of the agreement of a geometry that pairs this share of the rays."""
    return np.clip(share, 0, 1) ** 0.25


def lags_of(beam: Beam, offsets: np.ndarray, stretch: float) -> np.ndarray:
    """In the beam's own angles, from the rays so many bins from the central one to their opposites."""
    return (np.pi - 2 * math.copysign(1, stretch) * fan_angles(beam, offsets)) / abs(stretch)


def fan_angles(beam: Beam, offsets: np.ndarray) -> np.ndarray:
    """Of the rays so many bins from the central one."""
    if not isinstance(beam, FanBeam):
        return np.zeros_like(offsets)
    ratio = offsets * ((-beam.bin_mm if beam.reverse_bins else beam.bin_mm) / beam.source_to_detector_mm)
    return np.arctan(ratio) if beam.detector == "flat" else ratio


def lead_of(better: np.ndarray, worse: np.ndarray) -> Lead:
    """From the blocks of two geometries."""
    weights = np.maximum(better, worse).clip(0, 1)
    gains, weights = grouped(weights * (better - worse)), grouped(weights)
    gain = gains.sum() / max(weights.sum(), 1)
    error = np.linalg.norm(gains - gain * weights) / max(weights.sum() - weights.max(), 1e-30)
    return Lead(float(gain), float(gain / max(error, _PERFECT)))


def grouped(blocks: np.ndarray) -> np.ndarray:
    """Sums over bands of rows, for each sector. Neighbouring rows see the same things, so they err together."""
    return np.concatenate([band.sum(0) for band in _bands(blocks)])


def _bands(blocks: np.ndarray) -> list[np.ndarray]:
    return np.array_split(blocks, min(len(blocks), _BANDS))
