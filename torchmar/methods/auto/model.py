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

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import pad

from torchmar.geometry import Beam
from torchmar.geometry.rays import ray_spacing_mm
from torchmar.methods.auto.implants import SUBRAYS
from torchmar.methods.auto.rays import Band, Rays
from torchmar.physics.hardening import SECANT, Hardening
from torchmar.physics.noise import Noise
from torchmar.support.filters import dilate

SCATTER_MM = (4.5, 9.0, 18.0, 36.0)  # the Gaussians that make up the scatter's kernel, at the centre of rotation
_BOWTIE_MM = 150.0  # the distance from the centre at which the filter has grown by the factor exp(bowtie)
_THICKEST_MM = 90.0
_BEND = (6.0, 10.0)  # a water correction is calibrated up to about the first P, and extrapolated from there
_BLUR_TAPS, _BOX_TAPS = 4, 4  # on each side: sub-rays, and bins
_TOUCHED, _SHADED = 0.01, 0.1  # the metal's line integral on a ray that grazes it, and on one that crosses it
_AT_CLAMP = 1.1  # times the least intensity of the scan
_SEEN = 0.5  # a ray of the trace that reads so much above the tissue has crossed metal, whatever the model holds
_UNSEEN_SCATTER = 0.002  # the amplitude of scatter that a fit could have missed
_VEIL = 0.1  # of the scatter: a difference in intensity below this tells nothing
_SMOOTHING_ERROR = 5.0  # the smoothing's effect is so many times less certain than the scatter's


class Parameters(NamedTuple):
    """The scanner's unknowns, each ``(..., N, 1, 1)``."""

    log_filter_mm: Tensor
    bowtie: Tensor
    log_blur_bins: Tensor
    bend: Tensor  # the water correction's error, times (P - 6)²
    weak_signal: Tensor  # -log(level)
    box_bins: Tensor  # half the box's width
    scatter: Tensor  # (..., N, scales): the amplitudes of the kernel's Gaussians, summed from the narrowest up

    @classmethod
    def of(cls, vector: Tensor) -> "Parameters":
        """From ``(..., N, 6 + scales)``."""
        return cls._make([*vector[..., :6, None, None].unbind(-3), vector[..., 6:]])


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
        beside: for whole views, what the metal's scatter takes from the rays outside the band.

    Args:
        metal_cm: ``(2, N, views, width, SUBRAYS)``, the paths through the lighter and the heavier metal.
    """

    def __init__(self, model: "Model", parameters: Parameters, rays: Rays, band: Band, metal_cm: Tensor) -> None:
        self._model, self.band = model, band
        self._tissue, self._bone, self._hardened, self._readings, self._offsets = (
            band.take(each) for each in (rays.tissue, rays.bone, rays.hardened, rays.readings, model.offsets)
        )
        filter_mm = model.filter_mm(parameters)
        without = model.beam(filter_mm, rays.hardened) - model.beam(filter_mm)
        passed = self._transmission(parameters, metal_cm)
        self.shadow = -passed.log() * band.present
        touched = self.shadow > _TOUCHED
        self._near = dilate(touched, _BOX_TAPS, dims=(-1,))

        whole = band.put(self.shadow, torch.zeros_like(without))
        self._scatter, veil, beside = model.scatter(parameters, without, whole, band)
        self.beside = (beside * without.exp()).clamp(-0.5, 1).log1p()
        self._without = band.take(without)
        veil, open_beam = veil * (1 - passed).abs(), (-self._without).exp()
        quantum, electronic = band.take(model.noise.quantum), model.noise.electronic
        self._floor = _VEIL * veil + quantum + electronic.sqrt() + 1e-7

        measured, stretch = self._measured(parameters, self._readings)
        self._clamp = torch.where(band.inside, measured, 1.0).amin((-2, -1), keepdim=True)
        arriving, smoothing = self._arriving(parameters, open_beam * passed)
        self._gain = _fitted_gain(measured - arriving, smoothing, quantum * measured + self._floor**2, measured)
        predicted, smoothing = self._clamped(arriving, smoothing), self._gain * smoothing
        self.residual = (predicted / (measured + self._floor)).log() / stretch * band.inside
        # Derivatives are taken at the predicted readings. At the noisy ones they would favour whatever shrinks noise.
        self._expected = self._readings - (self.residual * (1 + self._floor / measured)).clamp(-1, 1)

        scale = predicted * (measured + self._floor)
        self.bound = (predicted - self._floor).maximum(measured) < _AT_CLAMP * self._clamp
        self.slope = (~self.bound * open_beam * passed / scale.sqrt()).clamp_min(1e-4)
        self.noise = (quantum * arriving.maximum(open_beam * passed) + electronic) / scale + model.noise.floor
        # If the model has lost some of the metal, the readings still show it.
        trace, gained = band.take(rays.trace) & band.inside, band.take(rays.gained)
        surplus = trace * (self._readings - self._hardened + gained - 3 * (quantum / open_beam).sqrt())
        depth, shadow = self.shadow.maximum(surplus), self.shadow
        self.shaded = (shadow > _SHADED) | (surplus > _SEEN)
        claim = (self.residual / self.slope.clamp_min(0.3) + gained).abs() - 3 * self.noise.sqrt() / self.slope
        self.claim = trace * claim.clamp_min(0)
        curvature = dilate(pad(shadow.diff(n=2).abs(), (1, 1)), 1, dims=(-1,))
        self.errors = torch.stack(
            [
                (depth * depth.clamp_max(8) / 2 * self.slope).square(),
                (curvature * self.slope).square(),
                (veil.square() + (_SMOOTHING_ERROR * smoothing).square()) / scale,
                self.slope.square() * (touched | self.shaded),
            ]
        )

    def residual_at(self, parameters: Parameters, metal_cm: Tensor) -> Tensor:
        """The residual of noiseless readings for nearby parameters and paths, which may have leading dimensions."""
        beam, filter_mm = self._model.beam, self._model.filter_mm(parameters, self._offsets)
        primary = (beam(filter_mm) - beam(filter_mm, self._hardened)).exp() * self._transmission(parameters, metal_cm)
        measured, stretch = self._measured(parameters, self._expected)
        arriving, smoothing = self._arriving(parameters, primary)
        return (self._clamped(arriving, smoothing) / (measured + self._floor)).log() / stretch

    def _transmission(self, parameters: Parameters, metal_cm: Tensor) -> Tensor:
        beam, filter_mm = self._model.beam, self._model.filter_mm(parameters, self._offsets)
        tissue = [each[..., None] for each in (filter_mm, self._tissue, self._bone)]
        passed = (beam(*tissue) - beam(*tissue, *metal_cm)).clamp_min(-25).exp().flatten(-2)
        taps = 2 * _BLUR_TAPS + SUBRAYS
        distances = (torch.arange(taps, device=passed.device) - (taps - 1) / 2) / SUBRAYS
        kernel = (-0.5 * (distances / parameters.log_blur_bins.exp()).square()).softmax(-1)
        return _correlate(pad(passed, (_BLUR_TAPS, _BLUR_TAPS), value=1.0), kernel, SUBRAYS)

    def _measured(self, parameters: Parameters, readings: Tensor) -> tuple[Tensor, Tensor]:
        """The readings as intensities, and the slope of ``-log`` of those."""
        beam, filter_mm = self._model.beam, self._model.filter_mm(parameters, self._offsets)
        raw = torch.stack([beam(filter_mm, readings + more) for more in (0, SECANT)]) - beam(filter_mm)
        bent, as_tissue = ((each.clamp(*_BEND) - _BEND[0]).square() for each in (raw, self._without))
        here, further = raw + parameters.bend * (bent - as_tissue)
        return (-here).clamp_min(-40).exp(), ((further - here) / SECANT).clamp_min(0.1)

    def _arriving(self, parameters: Parameters, primary: Tensor) -> tuple[Tensor, Tensor]:
        """The intensity with its scatter, and what smoothing the weak signals would add."""
        arriving = primary + torch.einsum("...ns,snvb->...nvb", parameters.scatter, self._scatter)
        distances = torch.arange(-_BOX_TAPS, _BOX_TAPS + 1, device=primary.device).abs()
        box = torch.sigmoid(3 * (parameters.box_bins - distances))
        smooth = _correlate(pad(arriving, (_BOX_TAPS, _BOX_TAPS)), box / box.sum(-1, keepdim=True), 1)
        weakness = (-arriving.clamp_min(0) * parameters.weak_signal.exp()).clamp_min(-20).exp()
        return arriving, self._near * weakness * (smooth - arriving)

    def _clamped(self, arriving: Tensor, smoothing: Tensor) -> Tensor:
        return (arriving + self._gain * smoothing).maximum(self._clamp) + self._floor


class Model:
    """What stays the same from one :class:`Prediction` of a batch to the next."""

    def __init__(self, geometry: Beam, beam: Hardening, noise: Noise) -> None:
        self.beam, self.noise, like = beam, noise, noise.quantum
        self.offsets = like.new_tensor(geometry.ray_offsets_mm() / _BOWTIE_MM).square().reshape(1, 1, -1)
        widths = np.array(SCATTER_MM)[:, None] / ray_spacing_mm(geometry)
        self._length = next_fast_len(geometry.bins + min(math.ceil(3 * widths.max()), 4 * geometry.bins), real=True)
        self._gaussians = like.new_tensor(np.exp(-2 * (np.pi * np.fft.rfftfreq(self._length) * widths) ** 2))

    def filter_mm(self, parameters: Parameters, offsets: Tensor | None = None) -> Tensor:
        """For each bin, or for rays with the given share of ``self.offsets``."""
        growth = parameters.bowtie * (self.offsets if offsets is None else offsets)
        return (parameters.log_filter_mm + growth).clamp_max(math.log(_THICKEST_MM)).exp()

    def scatter(self, parameters: Parameters, without: Tensor, shadow: Tensor, band: Band) -> tuple[Tensor, ...]:
        """What the metal's ``shadow`` changes in the scatter of whole views whose P is ``without``.

        Returns the change for a unit of each of ``parameters.scatter``, and the scatter if none of its terms cancelled,
        both in the band; and the change in whole views.
        """
        depths = torch.stack([without, without + shadow])
        sources = torch.fft.rfft(depths * (-depths).exp(), n=self._length)
        blurred = torch.fft.irfft(sources[:, None] * self._gaussians[:, None, None], n=self._length)
        before, after = blurred[..., : shadow.shape[-1]]
        changes = after - before * (-shadow).exp()
        amplitudes = parameters.scatter.diff(prepend=torch.zeros_like(parameters.scatter[..., :1]))
        veil = torch.einsum("ns,snvb->nvb", amplitudes.abs() + _UNSEEN_SCATTER / len(after), band.take(after)).abs()
        units = -band.take(changes).diff(dim=0, append=torch.zeros_like(veil)[None])
        return units, veil, torch.einsum("ns,snvb->nvb", amplitudes, changes)


def _correlate(padded: Tensor, kernel: Tensor, stride: int) -> Tensor:
    """Along the last axis, with a kernel ``(..., N, 1, taps)`` for each scan."""
    return (padded.unfold(-1, kernel.shape[-1], stride) * kernel[..., None, :]).sum(-1)


def _fitted_gain(residual: Tensor, smoothing: Tensor, variance: Tensor, measured: Tensor) -> Tensor:
    """How much of the smoothing each view got, by least squares about a half: a scanner may smooth only some views.

    The rest of the model is taken to be 10 % off, and the smoothing 30 %.
    """
    weighted = smoothing / (variance + (0.1 * measured).square() + (0.3 * smoothing).square())
    pull, stiffness = ((weighted * each).sum(-1, keepdim=True) for each in (residual, smoothing))
    return ((pull + 1.5) / (stiffness + 3)).clamp(0, 1)
