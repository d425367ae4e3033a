"""Filtered backprojection."""

import math
from collections.abc import Callable
from typing import cast

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor, nn

from torchmar.geometry import Beam, ConeBeam, FanBeam, Layout, VolumeGrid, poses
from torchmar.projection import operators
from torchmar.projection.cone_weights import ConeWeights
from torchmar.projection.levelling import Levelling, needs_levelling
from torchmar.projection.projector import ALL_VIEWS, Projector
from torchmar.projection.redundancy import ray_weights
from torchmar.support.errors import InputError, suggest
from torchmar.support.tensors import Constants, check_shape, is_plain_cpu, widen

# Each is a function of the frequency, as a fraction of the Nyquist frequency.
WINDOWS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "ramp": np.ones_like,
    "ram-lak": np.ones_like,
    "shepp-logan": lambda f: np.sinc(f / 2),
    "cosine": lambda f: np.cos(np.pi * f / 2),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(np.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(np.pi * f),
}
_FADE = 0.08  # of the detector's width
_WIDEST_FAN = math.radians(84)
_BLOCK = 1 << 23  # filtered pixels that FDK backprojects at a time; or an eighth of the volume, if that is more
_CACHED = 1 << 18  # those that a CPU filters at a time


class FBP(nn.Module):
    """Sinograms ``(..., views, bins)`` to images ``(..., H, W)`` in 1/cm. It is linear and differentiable.

    Short scans, unevenly spaced views and off-centre detectors are weighted for. Views are continued past the
    detector's ends, fading to zero, so a body wider than the field of view gets no bright rim.

    With a cone beam it is FDK, from projections ``(..., views, rows, bins)`` to volumes ``(..., slices, H, W)``. The
    source must go round the z axis, near enough. A voxel gets nothing from a view whose top or bottom it lies beyond.

    Args:
        projector: gives the geometry, the grid and the back end.
        window: ``"ramp"`` (or ``"ram-lak"``), ``"shepp-logan"``, ``"cosine"``, ``"hamming"`` or ``"hann"``, from
            sharpest to smoothest.
    """

    def __init__(self, projector: Projector, *, window: str = "ramp") -> None:
        super().__init__()
        if window not in WINDOWS:
            raise InputError(f"unknown window '{window}'; {suggest(window, WINDOWS)}")
        self.projector, self.window = projector, window
        beam = projector.geometry
        if isinstance(beam, ConeBeam) and (reason := beam.why_not_circular()):
            raise InputError(f"FDK needs a circular scan, but {reason}; use the method wpsart-tv or wpsart-pics")
        fade = math.ceil(_FADE * beam.bins)
        self._before, self._after = _margins(beam, projector.grid.radius_mm, fade)
        self._bins = self._before + beam.bins + self._after
        self._length = next_fast_len(2 * self._bins, real=True)
        self._cone: ConeWeights | None = None
        self._levelling: Levelling | None = None
        self._rows = slice(None)
        tables = {
            "fade": np.cos(np.pi / 2 * np.minimum(np.arange(1, self._bins) / fade, 1)) ** 2,
            "response": _response(beam, self._length) * WINDOWS[window](2 * np.fft.rfftfreq(self._length)),
        }
        if isinstance(beam, ConeBeam):
            self._cone = ConeWeights(beam)
            if needs_levelling(beam, even=self._cone.even):
                self._levelling = Levelling(beam)
            else:
                self._rows = _shadow(beam, cast(VolumeGrid, projector.grid))
                beam = beam.resampled((self._rows.start, self._rows.stop), (0, beam.bins))
        else:
            tables["weights"] = ray_weights(beam) * np.cos(beam.fan_angles())
            if isinstance(beam, FanBeam):  # the kernels divide by depth²
                tables["response"] *= (beam.source_to_center_mm / projector.grid.pixel_mm) ** 2
        self._constants = Constants(tables)
        self._layout = Layout(beam.padded(self._before, self._after), projector.grid).to_text()

    def forward(self, sinogram: Tensor, *, views: slice = ALL_VIEWS) -> Tensor:
        """The image from all views, or from a sinogram of just every n-th, which then stand for the others."""
        indices = self.projector._indices(views)
        count, (total, *detector) = len(range(*indices)), self.projector.sinogram_shape
        check_shape(sinogram, (count, *detector), "sinogram")
        if self._cone is not None:
            return self._fdk(sinogram, range(*indices), total / count).to(sinogram.dtype)
        wide = widen(sinogram)
        filtered = self._filter(wide * self._constants.like(wide)["weights"][views], total / count)
        return operators.backproject(filtered, self._layout, indices, self.projector.backend).to(sinogram.dtype)

    def _fdk(self, projections: Tensor, views: range, scale: float) -> Tensor:
        """Filter and backproject in blocks of views, so that little is held beside the input and the output."""
        volume, pixels = None, projections.shape[-2] * self._bins
        block = max(max(_BLOCK, math.prod(self.projector.image_shape) // 8) // pixels, 1)
        step = max(_CACHED // pixels, 1) if is_plain_cpu(projections) else block
        for some, chosen in _split(projections, views, block):
            filtered = torch.cat([self._filter_cone(*part, scale) for part in _split(some, chosen, step)], dim=-3)
            indices = [chosen.start, chosen.stop, chosen.step]
            volume = operators.add_backprojection(volume, filtered, self._layout, indices, self.projector.backend)
            del filtered
        return cast(Tensor, volume)

    def _filter_cone(self, projections: Tensor, chosen: range, scale: float) -> Tensor:
        views = slice(chosen.start, chosen.stop, chosen.step)
        weighted = cast(ConeWeights, self._cone)(widen(projections[..., self._rows, :]), views, self._rows)
        if self._levelling is None:
            return self._filter(weighted, scale)
        return self._levelling.undo(self._filter(self._levelling(weighted, views), scale), views, self._before)

    def _filter(self, weighted: Tensor, scale: float) -> Tensor:
        constant = self._constants.like(weighted)
        before = weighted[..., :1] * constant["fade"][: self._before].flip(0)
        after = weighted[..., -1:] * constant["fade"][: self._after]
        filtered = torch.cat([before, weighted, after], dim=-1)
        if filtered.numel():  # the FFT refuses an empty batch
            spectrum = torch.fft.rfft(filtered, n=self._length) * (scale * constant["response"])
            filtered = torch.fft.irfft(spectrum, n=self._length)[..., : self._bins]
        return filtered

    def extra_repr(self) -> str:
        return f"window={self.window}"


def _split(projections: Tensor, views: range, step: int) -> list[tuple[Tensor, range]]:
    return [(part, views[n * step : (n + 1) * step]) for n, part in enumerate(projections.split(step, -3))]


def _shadow(beam: ConeBeam, grid: VolumeGrid) -> slice:
    """The rows that the volume lands on. On an arc it reaches no further than on the flat detector that touches it."""
    where = beam.vectors(), beam.rows, beam.bins, grid.corners_mm()
    rows = np.array([poses.locate(*where, curved=curved)[0] for curved in (False, beam.detector == "arc")])
    low, high = np.clip([rows.min() - 1, rows.max() + 2], 0, beam.rows - 1)
    return slice(int(low), int(high) + 1)


def _margins(beam: Beam, radius_mm: float, fade: int) -> tuple[int, int]:
    """Bins to add at each end. The filter's tails reach past the detector, and the image's corners need them."""
    reach, limit = radius_mm / beam.bin_mm, 2.0 * beam.bins
    if isinstance(beam, FanBeam):
        angles = np.array([math.asin(min(radius_mm / beam.source_to_center_mm, 1)), _WIDEST_FAN])
        reach, widest = (
            beam.source_to_detector_mm / beam.bin_mm * (np.tan(angles) if beam.detector == "flat" else angles)
        )
        limit = min(limit, widest)
    sides = beam.central_bin, beam.bins - 1 - beam.central_bin
    before, after = (max(min(max(math.ceil(reach - side), fade), math.floor(limit - side)), 0) for side in sides)
    return before, after


def ramp_response(length: int, arc_step: float | None = None) -> np.ndarray:
    """The spectrum of the band-limited ramp kernel (Kak and Slaney, chapter 3), for bins one unit apart.

    ``arc_step`` is the angle between the bins of an arc detector.
    """
    lags = np.abs(np.fft.fftfreq(length, 1 / length)).round()
    distances = np.maximum(lags, 1)
    if arc_step is not None:
        distances = np.sin(np.minimum(distances * arc_step, 2 * _WIDEST_FAN)) / arc_step
    return np.fft.rfft(np.where(lags == 0, 0.25, -(lags % 2) / (np.pi * distances) ** 2)).real


def _response(beam: Beam, length: int) -> np.ndarray:
    """The ramp's spectrum, scaled to give 1/cm. A cone beam's weights hold that scale, view by view."""
    spacing_cm, arc_step = beam.bin_mm / 10, None
    if isinstance(beam, FanBeam):
        spacing_cm *= beam.source_to_center_mm / beam.source_to_detector_mm
        if beam.detector == "arc":
            arc_step = beam.bin_mm / beam.source_to_detector_mm
    return ramp_response(length, arc_step) / (1 if isinstance(beam, ConeBeam) else spacing_cm)
