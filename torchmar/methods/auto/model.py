"""What a real scanner reads behind metal.

With P the polyenergetic line integral of :class:`Hardening`, a ray that would have the intensity I₀ without the metal
has

    I = I₀ · blur(exp(P(tissue) - P(tissue, metal)))    photons are averaged over the focal spot and the bin
    J = I + S(I) - S(I₀) · I / I₀                       scatter is S(I) = kernel * (-I log I), of either sign
    J ← J + gain · exp(-J / level) · (box * J - J)      a scanner may smooth its weak signals
    J ← max(J, clamp)                                   behind its clamp a reading is only a bound

and J is compared with the reading, turned back into an intensity. The model holds only what the metal changes. So far
from the metal it is the identity, and the image keeps the scanner's own calibration.

Rays are ``(..., N, views, bins)``. Only the scatter reaches far, so the rest is computed in a band around the trace.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmar.geometry import Beam
from torchmar.methods.auto import detection
from torchmar.methods.auto.detection import TOUCHED, Parameters, Readout, weighted_sum
from torchmar.methods.auto.rays import Band, Rays
from torchmar.methods.auto.scatter import blur_for
from torchmar.physics.hardening import Hardening
from torchmar.physics.noise import Noise
from torchmar.support.filters import dilate, shifts
from torchmar.support.fusion import fused

_BOWTIE_MM = 150.0  # the distance from the centre at which the filter has grown by the factor exp(bowtie)
_THICKEST_MM = 90.0
_SHADED = 0.1  # the metal's line integral on a ray that crosses it
_AT_CLAMP = 1.1  # times the least intensity of the scan
_SEEN = 0.5  # a ray of the trace that reads so much above the tissue has crossed metal, whatever the model holds
_UNSEEN_SCATTER = 0.002  # the amplitude of scatter that a fit could have missed
_VEIL = 0.1  # of the scatter: a difference in intensity below this tells nothing
_SMOOTHING_ERROR = 5.0  # the smoothing's effect is so many times less certain than the scatter's


class _Taken(NamedTuple):
    """The band's part of :class:`Rays`, and of what goes with them."""

    readings: Tensor
    tissue: Tensor
    bone: Tensor
    hardened: Tensor
    gained: Tensor
    without: Tensor  # -log I₀
    trace: Tensor  # 0 or 1
    inside: Tensor
    noise: Noise


class Prediction:
    """The model at one set of parameters, for the band's rays unless said otherwise.

    Attributes:
        residual: the reading less the prediction, in water-corrected units.
        slope: its derivative by the tissue's line integral, less its sign. It falls to 0 where scatter is all that
            arrives.
        shadow: the metal's line integral.
        shaded: the rays that cross metal.
        claim: how far a ray of the trace would have the tissue differ from what the other rays give, beyond its noise.
        bound: the rays that read the clamp, as predicted. They agree with any tissue, and so confirm nothing.
        noise: the residual's variance.
        errors: ``(4, ...)``, how the residual's variance grows with each kind of error: in hardening, at an edge, in
            scatter and smoothing, and in the tissue.

    Args:
        metal_cm: ``(2, N, views, width, SUBRAYS)``, the paths through the lighter and the heavier metal.
    """

    def __init__(self, model: "Model", parameters: Parameters, rays: Rays, band: Band, metal_cm: Tensor) -> None:
        self._model, self._parameters, self.band = model, parameters, band
        beam, filter_mm = model.beam.integral, model.filter_mm(parameters)
        without = detection.depth(beam, filter_mm, rays.hardened)
        whole = rays.readings, rays.tissue, rays.bone, rays.hardened, rays.gained, without, rays.trace
        *own, filter_mm, quantum = band.take(
            torch.stack(torch.broadcast_tensors(*whole, filter_mm, model.noise.quantum))
        )
        noise = model.noise._replace(quantum=quantum)
        self._taken = taken = _Taken._make([*own, band.inside, noise])

        passed = self._transmission(parameters, filter_mm, metal_cm)
        self.shadow, self._near = detection.shadow_of(passed, band.present)
        self._whole = without, torch.zeros_like(without).scatter_(-1, band.place, self.shadow)
        self._blurred = model.blurred_sources(*self._whole)
        before, after = (each.unbind() for each in band.take(self._blurred))
        veil, floor, *scatter = _scatter(parameters.scatter, before, after, self.shadow, passed, noise)
        self._scatter = tuple(scatter)

        measured, stretch = detection.intensity(beam, parameters.bend, filter_mm, taken.readings, taken.without)
        arriving, smoothing = detection.arrival(parameters, taken.without, passed, self._scatter, self._near)
        gain = _fitted_gain(arriving, smoothing, measured, quantum, floor)
        self._readout = Readout(floor, torch.where(band.inside, measured, 1.0).amin((-2, -1), keepdim=True), gain)
        self.residual, self._expected, self.bound, self.slope, self.noise, self.shaded, self.claim, *errors = _compared(
            taken, self._readout, arriving, smoothing, measured, stretch, passed, self.shadow, veil
        )
        if len(band.detector) == 2:  # the band has lost which rays lie above one another
            across_rows = dilate(_curvature(self._whole[1].unflatten(-1, band.detector), -2), 1, dims=(-2,))
            errors[1] = errors[1].maximum((band.take(across_rows.flatten(-2)) * self.slope).square())
        self.errors = torch.stack(errors)

    def beside(self) -> Tensor:
        """For whole views, what the metal's scatter takes from the rays outside the band."""
        before, after = (each.unbind() for each in self._blurred)
        return _beside(self._parameters.scatter, before, after, *self._whole)

    def residual_at(self, parameters: Parameters, metal_cm: Tensor) -> Tensor:
        """The residual of noiseless readings for nearby parameters and paths, which may have leading dimensions."""
        model, taken = self._model, self._taken
        beam, filter_mm = model.beam.integral, model.filter_mm(parameters, self.band.take(model.offsets))
        without = detection.depth(beam, filter_mm, taken.hardened)
        passed = self._transmission(parameters, filter_mm, metal_cm)
        return self._readout.residual(
            *detection.arrival(parameters, without, passed, self._scatter, self._near),
            *detection.intensity(beam, parameters.bend, filter_mm, self._expected, taken.without),
        )

    def _transmission(self, parameters: Parameters, filter_mm: Tensor, metal_cm: Tensor) -> Tensor:
        tissue = filter_mm, self._taken.tissue, self._taken.bone
        return detection.transmission(self._model.beam.integral, parameters.log_blur_bins, tissue, metal_cm)


class Model:
    """What stays the same from one :class:`Prediction` of a batch to the next."""

    def __init__(self, geometry: Beam, beam: Hardening, noise: Noise) -> None:
        self.beam, self.noise, like = beam, noise, noise.quantum
        offsets = np.tile(geometry.ray_offsets_mm(), geometry.shape[1:-1]) / _BOWTIE_MM
        self.offsets, self._blur = like.new_tensor(offsets).square().reshape(1, 1, -1), blur_for(geometry, like)

    def filter_mm(self, parameters: Parameters, offsets: Tensor | None = None) -> Tensor:
        """For each bin, or for rays with the given share of ``self.offsets``."""
        return _filter_mm(parameters.log_filter_mm, parameters.bowtie, self.offsets if offsets is None else offsets)

    def blurred_sources(self, without: Tensor, shadow: Tensor) -> Tensor:
        """``(2, scales, N, views, bins)``: S(I₀) and S(I) for each Gaussian, from whole views."""
        return self._blur(torch.stack(_sources(without, shadow)))


_Scales = tuple[Tensor, ...]  # one for each of the scatter's Gaussians


@fused
def _filter_mm(log_filter_mm: Tensor, bowtie: Tensor, offsets: Tensor) -> Tensor:
    return (log_filter_mm + bowtie * offsets).clamp_max(math.log(_THICKEST_MM)).exp()


@fused
def _sources(without: Tensor, shadow: Tensor) -> tuple[Tensor, ...]:
    return tuple(depth * (-depth).exp() for depth in (without, without + shadow))


def _changes(before: _Scales, after: _Scales, shadow: Tensor) -> list[Tensor]:
    """``S(I) - S(I₀) · I / I₀``."""
    lost = -(-shadow).exp()
    return [now.addcmul(then, lost) for then, now in zip(before, after, strict=True)]


def _amplitudes(sums: _Scales) -> list[Tensor]:
    return [sums[0], *(wider - narrower for narrower, wider in itertools.pairwise(sums))]


@fused
def _scatter(
    sums: _Scales, before: _Scales, after: _Scales, shadow: Tensor, passed: Tensor, noise: Noise
) -> tuple[Tensor, ...]:
    """The change in scatter if no terms cancelled, the floor, and the change for a unit of each of ``sums``."""
    sizes = [each.abs() + _UNSEEN_SCATTER / len(sums) for each in _amplitudes(sums)]
    veil, changes = weighted_sum(after, sizes).abs() * (1 - passed).abs(), _changes(before, after, shadow)
    floor = _VEIL * veil + noise.quantum + noise.electronic.sqrt() + 1e-7
    return veil, floor, *(narrower - wider for narrower, wider in itertools.pairwise(changes)), changes[-1]


@fused
def _beside(sums: _Scales, before: _Scales, after: _Scales, without: Tensor, shadow: Tensor) -> Tensor:
    return (weighted_sum(_changes(before, after, shadow), _amplitudes(sums)) * without.exp()).clamp(-0.5, 1).log1p()


def _fitted_gain(arriving: Tensor, smoothing: Tensor, measured: Tensor, quantum: Tensor, floor: Tensor) -> Tensor:
    """How much of the smoothing each view got, by least squares about a half: a scanner may smooth only some views.

    The rest of the model is taken to be 10 % off, and the smoothing 30 %.
    """
    return _gain(*(each.sum(-1, keepdim=True) for each in _gain_terms(arriving, smoothing, measured, quantum, floor)))


@fused
def _gain_terms(
    arriving: Tensor, smoothing: Tensor, measured: Tensor, quantum: Tensor, floor: Tensor
) -> tuple[Tensor, Tensor]:
    weighted = smoothing / (quantum * measured + floor**2 + (0.1 * measured).square() + (0.3 * smoothing).square())
    return weighted * (measured - arriving), weighted * smoothing


@fused
def _gain(pull: Tensor, stiffness: Tensor) -> Tensor:
    return ((pull + 1.5) / (stiffness + 3)).clamp(0, 1)


@fused
def _compared(rays: _Taken, readout: Readout, *terms: Tensor) -> tuple[Tensor, ...]:
    """The residual, the readings that are expected, and the other attributes of a :class:`Prediction`."""
    arriving, smoothing, measured, stretch, passed, shadow, veil = terms
    (quantum, electronic, least_noise), floor, open_beam = rays.noise, readout.floor, (-rays.without).exp()
    predicted, primary = readout.of(arriving, smoothing), open_beam * passed
    residual = (predicted / (measured + floor)).log() / stretch * rays.inside
    # Derivatives are taken at the predicted readings. At the noisy ones they would favour whatever shrinks noise.
    expected = rays.readings - (residual * (1 + floor / measured)).clamp(-1, 1)

    scale = predicted * (measured + floor)
    bound = (predicted - floor).maximum(measured) < _AT_CLAMP * readout.clamp
    slope = (~bound * primary / scale.sqrt()).clamp_min(1e-4)
    noise = (quantum * arriving.maximum(primary) + electronic) / scale + least_noise
    # If the model has lost some of the metal, the readings still show it.
    trace = (rays.trace > 0) & rays.inside
    surplus = trace * (rays.readings - rays.hardened + rays.gained - 3 * (quantum / open_beam).sqrt())
    depth, shaded = shadow.maximum(surplus), (shadow > _SHADED) | (surplus > _SEEN)
    claim = (residual / slope.clamp_min(0.3) + rays.gained).abs() - 3 * noise.sqrt() / slope
    errors = (
        (depth * depth.clamp_max(8) / 2 * slope).square(),
        (dilate(_curvature(shadow, -1), 1, dims=(-1,)) * slope).square(),
        (veil.square() + (_SMOOTHING_ERROR * readout.gain * smoothing).square()) / scale,
        slope.square() * ((shadow > TOUCHED) | shaded),
    )
    return residual, expected, bound, slope, noise, shaded, trace * claim.clamp_min(0), *errors


def _curvature(shadow: Tensor, dim: int) -> Tensor:
    """The size of the second difference, and 0 at the two ends."""
    before, _, after = shifts(shadow, 1, dim, math.nan)
    size = (after - shadow - (shadow - before)).abs()
    return torch.where(size >= 0, size, 0.0)
