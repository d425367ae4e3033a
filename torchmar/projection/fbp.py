"""Filtered backprojection."""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor, nn

from torchmar.geometry import Beam, FanBeam, Layout
from torchmar.projection import operators
from torchmar.projection.projector import ALL_VIEWS, Projector
from torchmar.projection.redundancy import ray_weights
from torchmar.support.errors import InputError, suggest
from torchmar.support.tensors import Constants, check_shape, widen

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


class FBP(nn.Module):
    """Sinograms ``(..., views, bins)`` to images ``(..., H, W)`` in 1/cm. It is linear and differentiable.

    Short scans, unevenly spaced views and off-centre detectors are weighted for. Views are continued past the
    detector's ends, fading to zero, so a body wider than the field of view gets no bright rim.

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
        fade = math.ceil(_FADE * beam.bins)
        self._before, self._after = _margins(beam, projector.grid.radius_mm, fade)
        self._bins = self._before + beam.bins + self._after
        self._length = next_fast_len(2 * self._bins, real=True)
        widened = beam.replace(bins=self._bins, center_bin=beam.central_bin + self._before)
        self._layout = Layout(widened, projector.grid).to_text()
        response = _response(beam, self._length) * WINDOWS[window](2 * np.fft.rfftfreq(self._length))
        if isinstance(beam, FanBeam):
            response *= (beam.source_to_center_mm / projector.grid.pixel_mm) ** 2  # the kernels divide by depth²
        self._constants = Constants(
            {
                "weights": ray_weights(beam) * np.cos(beam.fan_angles()),
                "fade": np.cos(np.pi / 2 * np.minimum(np.arange(1, self._bins) / fade, 1)) ** 2,
                "response": response,
            }
        )

    def forward(self, sinogram: Tensor, *, views: slice = ALL_VIEWS) -> Tensor:
        """The image from all views, or from a sinogram of just every n-th, which then stand for the others."""
        indices = self.projector._indices(views)
        count, (total, bins) = len(range(*indices)), self.projector.sinogram_shape
        check_shape(sinogram, (count, bins), "sinogram")
        filtered = self._filter(widen(sinogram), views, total / count)
        return operators.backproject(filtered, self._layout, indices, self.projector.backend).to(sinogram.dtype)

    def _filter(self, sinogram: Tensor, views: slice, scale: float) -> Tensor:
        constant = self._constants.like(sinogram)
        weighted = sinogram * constant["weights"][views]
        before = weighted[..., :1] * constant["fade"][: self._before].flip(0)
        after = weighted[..., -1:] * constant["fade"][: self._after]
        filtered = torch.cat([before, weighted, after], dim=-1)
        if filtered.numel():  # the FFT refuses an empty batch
            spectrum = torch.fft.rfft(filtered, n=self._length) * (scale * constant["response"])
            filtered = torch.fft.irfft(spectrum, n=self._length)[..., : self._bins]
        return filtered

    def extra_repr(self) -> str:
        return f"window={self.window}"


def _margins(beam: Beam, radius_mm: float, fade: int) -> tuple[int, int]:
    """Bins to add at each end. The filter's tails reach past the detector, and the image's corners need them."""
    reach, limit = radius_mm / beam.bin_mm, 2.0 * beam.bins
    if isinstance(beam, FanBeam):
        angles = np.array([math.asin(radius_mm / beam.source_to_center_mm), _WIDEST_FAN])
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
    """The ramp's spectrum, scaled to give 1/cm."""
    spacing_cm, arc_step = beam.bin_mm / 10, None
    if isinstance(beam, FanBeam):
        spacing_cm *= beam.source_to_center_mm / beam.source_to_detector_mm
        if beam.detector == "arc":
            arc_step = beam.bin_mm / beam.source_to_detector_mm
    return ramp_response(length, arc_step) / spacing_cm
