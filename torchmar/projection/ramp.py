"""The ramp filter of filtered backprojection (Kak and Slaney 1988, chapter 3)."""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor, nn

from torchmar.geometry import Beam, FanBeam
from torchmar.support.errors import InputError, suggest
from torchmar.support.tensors import Constants

# Each is a function of the frequency, as a fraction of the Nyquist frequency.
WINDOWS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "ramp": np.ones_like,
    "ram-lak": np.ones_like,
    "shepp-logan": lambda f: np.sinc(f / 2),
    "cosine": lambda f: np.cos(np.pi * f / 2),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(np.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(np.pi * f),
}
_ROLL_OFF = 0.08  # of the detector's width: a cut view falls to 0 over so much, since a step would give a bright rim
_WIDEST_FAN = math.radians(84)  # to each side: short of 90°, where an arc's kernel and a flat detector are infinite


def ramp_response(length: int, arc_step: float | None = None, window: str = "ramp") -> np.ndarray:
    """The real FFT of the band-limited ramp kernel h, for bins one unit apart, times a window.

    ``h(0) = 1/4``, ``h(n) = −1 / (π n)²`` for odd n, and 0 for even n. On an arc detector whose bins are Δγ =
    ``arc_step`` radians apart, ``sin(n Δγ) / Δγ`` stands for n.
    """
    if window not in WINDOWS:
        raise InputError(f"unknown window '{window}'; {suggest(window, WINDOWS)}")
    lags = np.abs(np.fft.fftfreq(length, 1 / length)).round()
    distances = np.maximum(lags, 1)
    if arc_step is not None:
        distances = np.sin(np.minimum(distances * arc_step, 2 * _WIDEST_FAN)) / arc_step
    kernel = np.where(lags == 0, 0.25, -(lags % 2) / (np.pi * distances) ** 2)
    return np.fft.rfft(kernel).real * WINDOWS[window](2 * np.fft.rfftfreq(length))


class RampFilter(nn.Module):
    """Convolves views ``(..., bins)`` with ``gain · h``, and gives them ``before`` and ``after`` more bins.

    The kernel's tails reach past the detector, and an image of ``radius_mm`` needs them for its corners. In the added
    bins the outermost reading rolls off as cos².
    """

    def __init__(self, beam: Beam, radius_mm: float, window: str, gain: float = 1.0) -> None:
        super().__init__()
        roll_off = math.ceil(_ROLL_OFF * beam.bins)
        self.before, self.after = _margins(beam, radius_mm, roll_off)
        self.bins = self.before + beam.bins + self.after
        self._length = next_fast_len(2 * self.bins, real=True)
        arc_step = None
        if isinstance(beam, FanBeam) and beam.detector == "arc":
            arc_step = beam.bin_mm / beam.source_to_detector_mm
        taper = np.cos(np.pi / 2 * np.minimum(np.arange(1, self.bins) / roll_off, 1)) ** 2
        self._constants = Constants({"taper": taper, "response": gain * ramp_response(self._length, arc_step, window)})

    def forward(self, views: Tensor, scale: float) -> Tensor:
        """The filtered views, times ``scale``."""
        constant = self._constants.like(views)
        before = views[..., :1] * constant["taper"][: self.before].flip(0)
        after = views[..., -1:] * constant["taper"][: self.after]
        filtered = torch.cat([before, views, after], dim=-1)
        if filtered.numel():  # the FFT refuses an empty batch
            spectrum = torch.fft.rfft(filtered, n=self._length) * (scale * constant["response"])
            filtered = torch.fft.irfft(spectrum, n=self._length)[..., : self.bins]
        return filtered


def _margins(beam: Beam, radius_mm: float, least: int) -> tuple[int, int]:
    """The bins to add at each end for the rays to cover a circle, up to two detectors' widths from the centre."""
    reach, limit = radius_mm / beam.bin_mm, 2.0 * beam.bins
    if isinstance(beam, FanBeam):
        angles = np.array([math.asin(min(radius_mm / beam.source_to_center_mm, 1)), _WIDEST_FAN])
        reach, widest = (
            beam.source_to_detector_mm / beam.bin_mm * (np.tan(angles) if beam.detector == "flat" else angles)
        )
        limit = min(limit, widest)
    sides = beam.central_bin, beam.bins - 1 - beam.central_bin
    before, after = (max(min(max(math.ceil(reach - side), least), math.floor(limit - side)), 0) for side in sides)
    return before, after
