"""The lines of model.py's formula, each for the rays of a band ``(..., N, views, width)``."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmar.methods.auto.patches import SUBRAYS
from torchmar.physics.hardening import SECANT, Integral
from torchmar.support.filters import dilate, shifts
from torchmar.support.fusion import fused

TOUCHED = 0.01  # the metal's line integral on a ray that grazes it
_BEND = (6.0, 10.0)  # a water correction is calibrated up to about the first P, and extrapolated from there
_BLUR_BINS, _BOX_BINS = 2, 4  # on each side


class Parameters(NamedTuple):
    """The scanner's unknowns, each ``(..., N, 1, 1)``."""

    log_filter_mm: Tensor
    bowtie: Tensor
    log_blur_bins: Tensor
    bend: Tensor  # the water correction's error, times (P - 6)²
    weak_signal: Tensor  # -log(level)
    box_bins: Tensor  # half the box's width
    scatter: tuple[Tensor, ...]  # the amplitudes of the kernel's Gaussians, summed from the narrowest up

    @classmethod
    def of(cls, vector: Tensor) -> "Parameters":
        """From ``(..., N, 6 + scales)``."""
        each = vector[..., None, None].unbind(-3)
        return cls._make([*each[:6], each[6:]])


@fused
def depth(beam: Integral, filter_mm: Tensor, tissue: Tensor) -> Tensor:
    """``-log I₀``."""
    return beam.of(filter_mm, tissue) - beam.of(filter_mm)


def transmission(beam: Integral, log_blur_bins: Tensor, tissue: Sequence[Tensor], metal_cm: Tensor) -> Tensor:
    """``I / I₀``. ``tissue`` is the filter, the tissue and its bone, and ``metal_cm`` is for sub-rays."""
    passed = _passed(beam, tuple(each[..., None] for each in tissue), *metal_cm)
    if passed.shape[-1] > SUBRAYS:  # the upper and the lower ones are averaged
        passed = passed[..., :SUBRAYS].lerp(passed[..., SUBRAYS:], 0.5)
    return _blurred(passed.unbind(-1), log_blur_bins)


@fused
def _passed(beam: Integral, tissue: tuple[Tensor, ...], light_cm: Tensor, heavy_cm: Tensor) -> Tensor:
    return (beam.of(*tissue) - beam.of(*tissue, light_cm, heavy_cm)).clamp_min(-25).exp()


@fused
def _blurred(subrays: tuple[Tensor, ...], log_blur_bins: Tensor) -> Tensor:
    """A Gaussian mean of the sub-rays around each bin's centre."""
    taps = [
        each for near in zip(*(shifts(each, _BLUR_BINS, -1, 1.0) for each in subrays), strict=True) for each in near
    ]
    squares = [((tap + 0.5) / SUBRAYS) ** 2 for tap in range(len(taps) // 2)]
    rate = -0.5 * (-2 * log_blur_bins).exp()
    half = [(rate * (square - squares[0])).exp() for square in squares]
    return _mean(taps, half[::-1] + half)


@fused
def shadow_of(passed: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
    """The metal's line integral, and the rays whose box holds some."""
    shadow = -passed.log() * present
    return shadow, dilate(shadow > TOUCHED, _BOX_BINS, dims=(-1,))


@fused
def intensity(beam: Integral, bend: Tensor, filter_mm: Tensor, readings: Tensor, without: Tensor) -> tuple[Tensor, ...]:
    """The readings as intensities, and the slope of ``-log`` of those. ``without`` is :func:`depth`."""
    bare, as_tissue = beam.of(filter_mm), _bent(without)
    raw = [beam.of(filter_mm, each) - bare for each in (readings, readings + SECANT)]
    here, further = (each + bend * (_bent(each) - as_tissue) for each in raw)
    return (-here).clamp_min(-40).exp(), ((further - here) / SECANT).clamp_min(0.1)


def _bent(depth: Tensor) -> Tensor:
    return (depth.clamp(*_BEND) - _BEND[0]).square()


@fused
def arrival(
    parameters: Parameters, without: Tensor, passed: Tensor, scatter: tuple[Tensor, ...], near: Tensor
) -> tuple[Tensor, Tensor]:
    """J, and what smoothing the weak signals would add. ``scatter`` is for a unit of each parameter."""
    arriving = (-without).exp() * passed + weighted_sum(scatter, parameters.scatter)
    half = [torch.sigmoid(3 * (parameters.box_bins - distance)) for distance in range(_BOX_BINS + 1)]
    smooth = _mean(shifts(arriving, _BOX_BINS, -1, 0.0), half[:0:-1] + half)
    weakness = (-arriving.clamp_min(0) * parameters.weak_signal.exp()).clamp_min(-20).exp()
    return arriving, near * weakness * (smooth - arriving)


class Readout(NamedTuple):
    """The last two lines. ``floor`` is added to both intensities, and hides differences that tell nothing."""

    floor: Tensor
    clamp: Tensor
    gain: Tensor

    def of(self, arriving: Tensor, smoothing: Tensor) -> Tensor:
        return (arriving + self.gain * smoothing).maximum(self.clamp) + self.floor

    @fused
    def residual(self, arriving: Tensor, smoothing: Tensor, measured: Tensor, stretch: Tensor) -> Tensor:
        return (self.of(arriving, smoothing) / (measured + self.floor)).log() / stretch


def weighted_sum(values: Sequence[Tensor], weights: Sequence[Tensor]) -> Tensor:
    total = values[0] * weights[0]
    for value, weight in zip(values[1:], weights[1:], strict=True):
        total = total.addcmul(value, weight)
    return total


def _mean(values: Sequence[Tensor], weights: Sequence[Tensor]) -> Tensor:
    return weighted_sum(values, weights) / sum(weights[1:], weights[0])
