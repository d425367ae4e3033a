"""The lines of model.py's formula but for the scatter, each for the rays of a band ``(..., N, views, width)``."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmar.kernels.filters import dilate, shifts
from torchmar.kernels.fusion import fused
from torchmar.methods.auto.patches import SUBRAYS
from torchmar.physics.hardening import SECANT, Integral

GRAZING = 0.01  # the shadow of a ray that grazes metal
_EXTRAPOLATED = (6.0, 10.0)  # of P: a water correction is calibrated up to 30 cm or so, and its error grows from there
_BLUR_BINS, _BOX_BINS = 2, 4  # the radii of the two filters, which bound their fitted widths


class Parameters(NamedTuple):
    """The scanner's unknowns θ, each ``(..., N, 1, 1)``."""

    log_filter_mm: Tensor  # at the centre of the fan
    bowtie: Tensor  # what the filter's logarithm gains toward the fan's edge
    log_blur_bins: Tensor  # the standard deviation of the blur by focal spot and bin
    water_error: Tensor  # times (P - 6)², the water correction's error
    weak_signal: Tensor  # -log of the intensity below which the scanner smooths
    box_bins: Tensor  # half the width over which it does so
    scatter: Tensor  # (..., N, 1, scales): the cumulative amplitudes of scatter.py

    @classmethod
    def of(cls, vector: Tensor) -> "Parameters":
        """From ``(..., N, 6 + scales)``."""
        return cls._make([*vector[..., :6, None, None].unbind(-3), vector[..., None, 6:]])


@fused
def baseline(beam: Integral, filter_mm: Tensor, tissue: Tensor) -> Tensor:
    """``-log I₀ = P(filter, tissue) - P(filter)``, which undoes the water correction."""
    return beam.of(filter_mm, tissue) - beam.of(filter_mm)


def transmission(beam: Integral, log_blur_bins: Tensor, tissue: Sequence[Tensor], metal_cm: Tensor) -> Tensor:
    """``I / I₀``. ``tissue`` is the filter, the tissue and its bone, and ``metal_cm`` is for sub-rays."""
    subrays = _of_subrays(beam, tuple(each[..., None] for each in tissue), *metal_cm)
    if subrays.shape[-1] > SUBRAYS:  # a cone's upper and lower ones are averaged
        subrays = subrays[..., :SUBRAYS].lerp(subrays[..., SUBRAYS:], 0.5)
    return _blurred(subrays.unbind(-1), log_blur_bins)


@fused
def _of_subrays(beam: Integral, tissue: tuple[Tensor, ...], light_cm: Tensor, heavy_cm: Tensor) -> Tensor:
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
def shadow_of(transmitted: Tensor, occupied: Tensor) -> tuple[Tensor, Tensor]:
    """``-log(I / I₀)``, and the rays whose smoothing box reaches metal."""
    shadow = -transmitted.log() * occupied
    return shadow, dilate(shadow > GRAZING, _BOX_BINS, dims=(-1,))


@fused
def intensity(
    beam: Integral, water_error: Tensor, filter_mm: Tensor, readings: Tensor, without_metal: Tensor
) -> tuple[Tensor, ...]:
    """Water-corrected readings y as intensities ``M = exp(-q)``, and ``dq/dy``.

    ``q = p + water_error · (e(p) - e(without_metal))``, for p the :func:`baseline` of y and e(p) = (p - 6)² from 6 to
    10. The tissue's own baseline is ``without_metal``, so the error counts only as far as the metal adds to it.
    """
    bare, of_tissue = beam.of(filter_mm), _extrapolation(without_metal)
    raw = [beam.of(filter_mm, each) - bare for each in (readings, readings + SECANT)]
    here, further = (each + water_error * (_extrapolation(each) - of_tissue) for each in raw)
    return (-here).clamp_min(-40).exp(), ((further - here) / SECANT).clamp_min(0.1)


def _extrapolation(integral: Tensor) -> Tensor:
    return (integral.clamp(*_EXTRAPOLATED) - _EXTRAPOLATED[0]).square()


@fused
def signal(
    without_metal: Tensor, transmitted: Tensor, scatter: Tensor, near: Tensor, weak_signal: Tensor, box_bins: Tensor
) -> tuple[Tensor, Tensor]:
    """J, and ``exp(-J / level) · (box * J - J)`` on the rays ``near`` metal. The box's edge is soft, to be fitted."""
    total = (-without_metal).exp() * transmitted + scatter
    half = [torch.sigmoid(3 * (box_bins - distance)) for distance in range(_BOX_BINS + 1)]
    smooth = _mean(shifts(total, _BOX_BINS, -1, 0.0), half[:0:-1] + half)
    weakness = (-total.clamp_min(0) * weak_signal.exp()).clamp_min(-20).exp()
    return total, near * weakness * (smooth - total)


class Readout(NamedTuple):
    """The formula's last lines."""

    floor: Tensor  # added to both intensities, so that differences below the noise count for little
    clamp: Tensor
    gain: Tensor

    def of(self, total: Tensor, smoothing: Tensor) -> Tensor:
        return (total + self.gain * smoothing).maximum(self.clamp) + self.floor

    @fused
    def residual(self, total: Tensor, smoothing: Tensor, measured: Tensor, slope: Tensor) -> Tensor:
        """From :func:`signal` and :func:`intensity`."""
        return (self.of(total, smoothing) / (measured + self.floor)).log() / slope


def weighted_sum(values: Sequence[Tensor], weights: Sequence[Tensor]) -> Tensor:
    total = values[0] * weights[0]
    for value, weight in zip(values[1:], weights[1:], strict=True):
        total = total.addcmul(value, weight)
    return total


def _mean(values: Sequence[Tensor], weights: Sequence[Tensor]) -> Tensor:
    return weighted_sum(values, weights) / sum(weights[1:], weights[0])
