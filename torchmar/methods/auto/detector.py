"""The formulas of model.py, each for the rays of a band ``(..., N, views, width)``."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmar.kernels.filters import dilate, shifts
from torchmar.kernels.fusion import fused
from torchmar.methods.auto.rays import SUBRAYS
from torchmar.methods.auto.tuning import Tuning
from torchmar.physics.hardening import SECANT, Integral
from torchmar.physics.noise import Noise

_BLUR_BINS = 2  # the radii of the two filters, which bound their fitted widths
_BOX_BINS = 4


class BandRays(NamedTuple):
    """The band's part of :class:`Rays`, and of what goes with them."""

    readings: Tensor
    tissue: Tensor
    bone: Tensor
    hardened: Tensor
    reference: Tensor
    baseline: Tensor  # -log I₀
    trace: Tensor  # 0 or 1
    valid: Tensor
    noise: Noise


class Signal(NamedTuple):
    """What reaches the detector."""

    total: Tensor  # J before any smoothing
    smoothing: Tensor  # what the smoothing of weak signals would add to it at full gain


class Measured(NamedTuple):
    """A reading y, turned back into what the detector gave."""

    intensity: Tensor  # M
    slope: Tensor  # d(-log M) / dy


class Readout(NamedTuple):
    floor: Tensor  # added to both intensities, so that differences below the noise count for little
    clamp: Tensor  # the least intensity in the band of these views
    gain: Tensor  # of the smoothing, in each view

    def of(self, signal: Signal) -> Tensor:
        return (signal.total + self.gain * signal.smoothing).maximum(self.clamp) + self.floor

    @fused
    def residual(self, signal: Signal, measured: Measured) -> Tensor:
        """``log(J / M) / slope``: the reading less its prediction, in water-corrected units."""
        return (self.of(signal) / (measured.intensity + self.floor)).log() / measured.slope


class Comparison(NamedTuple):
    """What :func:`compare` finds for each ray."""

    residual: Tensor  # the reading less the prediction, in water-corrected units
    noiseless: Tensor  # the reading without its residual
    censored: Tensor  # it reads the clamp, as predicted, and so agrees with any tissue
    sensitivity: Tensor  # the prediction's derivative by the tissue's line integral; 0 where only scatter arrives
    noise: Tensor  # the residual's variance from noise
    through_metal: Tensor  # by the model, or by the reading
    discrepancy: Tensor  # by how much more than its noise it implies other tissue than the reference
    hardening_error: Tensor  # the four terms of the residual's variance from the model
    edge_error: Tensor
    scatter_error: Tensor
    tissue_error: Tensor


@fused
def baseline(spectral: Integral, filter_mm: Tensor, tissue: Tensor) -> Tensor:
    """``-log I₀ = P(filter, tissue) - P(filter)``, which undoes the water correction."""
    return spectral.of(filter_mm, tissue) - spectral.of(filter_mm)


def transmission(spectral: Integral, log_blur_bins: Tensor, tissue: Sequence[Tensor], metal_cm: Tensor) -> Tensor:
    """``I / I₀``. ``tissue`` is the filter, the tissue and its bone, and ``metal_cm`` is for sub-rays."""
    subrays = _of_subrays(spectral, tuple(each[..., None] for each in tissue), *metal_cm)
    if subrays.shape[-1] > SUBRAYS:  # a cone's upper and lower ones are averaged
        subrays = subrays[..., :SUBRAYS].lerp(subrays[..., SUBRAYS:], 0.5)
    return _blurred(subrays.unbind(-1), log_blur_bins)


@fused
def _of_subrays(spectral: Integral, tissue: tuple[Tensor, ...], light_cm: Tensor, heavy_cm: Tensor) -> Tensor:
    return (spectral.of(*tissue) - spectral.of(*tissue, light_cm, heavy_cm)).clamp_min(-25).exp()


@fused
def _blurred(subrays: tuple[Tensor, ...], log_blur_bins: Tensor) -> Tensor:
    """A Gaussian mean of the sub-rays around each bin's centre."""
    by_bin = zip(*(shifts(each, _BLUR_BINS, -1, 1.0) for each in subrays), strict=True)
    taps = [each for near in by_bin for each in near]
    squares = [((tap + 0.5) / SUBRAYS) ** 2 for tap in range(len(taps) // 2)]
    rate = -0.5 * (-2 * log_blur_bins).exp()
    half = [(rate * (square - squares[0])).exp() for square in squares]
    return _weighted_mean(taps, half[::-1] + half)


@fused
def shadow_of(transmitted: Tensor, occupied: Tensor, tuning: Tuning) -> tuple[Tensor, Tensor]:
    """``-log(I / I₀)``, and the rays whose smoothing box reaches metal."""
    shadow = -transmitted.log() * occupied
    return shadow, dilate(shadow > tuning.grazing_shadow, _BOX_BINS, dims=(-1,))


@fused
def signal(
    baseline: Tensor, transmitted: Tensor, scatter: Tensor, near_metal: Tensor, weak_signal: Tensor, box_bins: Tensor
) -> tuple[Tensor, Tensor]:
    """A :class:`Signal`: J, and ``exp(-J / level) · (box * J - J)``. The box's edge is soft, to be fitted."""
    total = (-baseline).exp() * transmitted + scatter
    half = [torch.sigmoid(3 * (box_bins - distance)) for distance in range(_BOX_BINS + 1)]
    smooth = _weighted_mean(shifts(total, _BOX_BINS, -1, 0.0), half[:0:-1] + half)
    weakness = (-total.clamp_min(0) * weak_signal.exp()).clamp_min(-20).exp()
    return total, near_metal * weakness * (smooth - total)


@fused
def measured(
    spectral: Integral, water_error: Tensor, filter_mm: Tensor, readings: Tensor, baseline: Tensor, tuning: Tuning
) -> tuple[Tensor, Tensor]:
    """A :class:`Measured`: ``M = exp(-q)`` and its slope, for ``q = p + water_error · (e(p) - e(baseline))``.

    p is the reading without its water correction. That correction is calibrated up to 30 cm or so, and past there
    its error e grows with the square. It counts only as far as the metal adds to it.
    """

    def error(integral: Tensor) -> Tensor:
        return (integral.clamp(*tuning.calibrated_range) - tuning.calibrated_range[0]).square()

    bare = spectral.of(filter_mm)
    raw = [spectral.of(filter_mm, each) - bare for each in (readings, readings + SECANT)]
    of_tissue = error(baseline)
    here, further = (each + water_error * (error(each) - of_tissue) for each in raw)
    return (-here).clamp_min(-40).exp(), ((further - here) / SECANT).clamp_min(0.1)


@fused
def compare(
    rays: BandRays,
    readout: Readout,
    signal: Signal,
    measured: Measured,
    transmitted: Tensor,
    shadow: Tensor,
    envelope: Tensor,
    tuning: Tuning,
) -> tuple[Tensor, ...]:
    """A :class:`Comparison`. With J and M both raised by the floor, the primary I and the shadow s:

        sensitivity = I / √(J M), or 0 if the ray is censored
        noise       = (quantum · J + electronic) / (J M) + the noise's floor

    The four errors, of which variance.py estimates the factors, are the squares of

        hardening:  sensitivity · s² / 2
        edge:       sensitivity · |s''| along the detector
        scatter:    hypot(the scatter's envelope, smoothing_error · smoothing) / √(J M)
        tissue:     sensitivity, on rays that meet metal
    """
    without_metal = (-rays.baseline).exp()
    primary = without_metal * transmitted
    predicted = readout.of(signal)
    residual = readout.residual(signal, measured) * rays.valid
    # Derivatives are taken at these readings. At the noisy ones they would favour whatever shrinks noise.
    noiseless = rays.readings - (residual * (1 + readout.floor / measured.intensity)).clamp(-1, 1)

    product = predicted * (measured.intensity + readout.floor)
    censored = (predicted - readout.floor).maximum(measured.intensity) < tuning.censored_below * readout.clamp
    sensitivity = (~censored * primary / product.sqrt()).clamp_min(1e-4)
    noise = (rays.noise.quantum * signal.total.maximum(primary) + rays.noise.electronic) / product + rays.noise.floor

    trace = (rays.trace > 0) & rays.valid
    drift = rays.tissue - rays.reference
    implied = (residual / sensitivity.clamp_min(tuning.least_sensitivity) + drift).abs()
    discrepancy = trace * (implied - 3 * noise.sqrt() / sensitivity).clamp_min(0)
    # The shadow as the readings show it, less three standard deviations, in case the shapes have lost some metal.
    seen = trace * (rays.readings - rays.hardened + drift - 3 * (rays.noise.quantum / without_metal).sqrt())
    through_metal = (shadow > tuning.crossing_shadow) | (seen > tuning.unmodelled_shadow)

    hardening = (shadow.maximum(seen).square() / 2 * sensitivity).square()
    edge = (edge_sharpness(shadow, -1) * sensitivity).square()
    scatter = (envelope.square() + (tuning.smoothing_error * readout.gain * signal.smoothing).square()) / product
    tissue = sensitivity.square() * ((shadow > tuning.grazing_shadow) | through_metal)
    return (
        residual,
        noiseless,
        censored,
        sensitivity,
        noise,
        through_metal,
        discrepancy,
        hardening,
        edge,
        scatter,
        tissue,
    )


def edge_sharpness(shadow: Tensor, dim: int) -> Tensor:
    """The largest absolute second difference within one ray. At the two ends that difference counts as 0."""
    before, _, after = shifts(shadow, 1, dim, math.nan)
    size = (after - shadow - (shadow - before)).abs()
    return dilate(torch.where(size >= 0, size, 0.0), 1, dims=(dim,))


def weighted_sum(values: Sequence[Tensor], weights: Sequence[Tensor]) -> Tensor:
    total = values[0] * weights[0]
    for value, weight in zip(values[1:], weights[1:], strict=True):
        total = total.addcmul(value, weight)
    return total


def _weighted_mean(values: Sequence[Tensor], weights: Sequence[Tensor]) -> Tensor:
    return weighted_sum(values, weights) / sum(weights[1:], weights[0])
