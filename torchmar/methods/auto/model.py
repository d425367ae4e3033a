"""The forward model: what a real scanner reads behind metal.

With P the polyenergetic line integral of :class:`Hardening`, a ray that would have the intensity I₀ without the metal
has

    I = I₀ · blur(exp(P(tissue) - P(tissue, metal)))    photons are averaged over the focal spot and the bin
    J = I + S(I) - S(I₀) · I / I₀                       S is the scatter of scatter.py
    J ← J + gain · exp(-J / level) · (box * J - J)      a scanner may smooth its weak signals
    J ← max(J, clamp)                                   at the scanner's clamp a reading is censored: only a bound

and J is compared with the reading, turned back into an intensity. ``-log(I / I₀)`` is the metal's shadow. The model
holds only what the metal changes. So far from the metal it is the identity, and the image keeps the scanner's own
calibration.

Rays are ``(..., N, views, bins)``. Only the scatter reaches far, so the rest is computed in a band around the trace.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchmar.geometry import Beam
from torchmar.kernels.fusion import fused
from torchmar.methods.auto import detection, scatter
from torchmar.methods.auto.comparison import BandRays, compared, edge_sharpness
from torchmar.methods.auto.detection import Parameters, Readout, weighted_sum
from torchmar.methods.auto.rays import Band, Rays
from torchmar.physics.hardening import Hardening
from torchmar.physics.noise import Noise

_BOWTIE_MM = 150.0  # the distance from the centre at which the filter has grown by the factor exp(bowtie)
_THICKEST_MM = 90.0  # keeps that growth finite on a wide detector
_SCATTER_FLOOR = 0.1  # of the scatter's envelope: the model cannot resolve a smaller difference in intensity
_SPECTRAL_TRIALS = 1 + Parameters._fields.index("weak_signal")  # from that one on, no parameter enters P or the blur


class Model:
    """What stays the same from one :class:`Prediction` of a batch to the next."""

    def __init__(self, geometry: Beam, beam: Hardening, noise: Noise) -> None:
        self.beam, self.noise, like = beam, noise, noise.quantum
        offsets = np.tile(geometry.ray_offsets_mm(), geometry.shape[1:-1]) / _BOWTIE_MM
        self.offsets, self.kernel = (
            like.new_tensor(offsets).square().reshape(1, 1, -1),
            scatter.kernel_for(geometry, like),
        )
        # The kernel's amplitudes for a unit of each of Parameters.scatter.
        self.unit_amplitudes = scatter.amplitudes(like.new_tensor(np.eye(len(scatter.SCATTER_MM)))[:, None, None])[0]

    def filter_mm(self, parameters: Parameters, offsets: Tensor | None = None) -> Tensor:
        """``filter · exp(bowtie · (offset / 150 mm)²)`` for each bin, or for the rays with some of ``self.offsets``."""
        return _filter_mm(parameters.log_filter_mm, parameters.bowtie, self.offsets if offsets is None else offsets)


class Prediction:
    """The model at one set of parameters, for the band's rays. comparison.py has the attributes' formulas.

    Attributes:
        residual: the reading less the prediction, in water-corrected units.
        sensitivity: the prediction's derivative by the tissue's line integral. It is 0 where only scatter arrives.
        shadow: the metal's line integral.
        through_metal: the rays that cross metal, by the model or by their reading.
        discrepancy: by how much more than its noise a ray of the trace implies other tissue than ``Rays.reference``.
        censored: the rays that read the clamp, as predicted. They agree with any tissue.
        noise: the residual's variance from noise.
        errors: ``(4, ...)``, the terms of its variance from the model: hardening, edge, scatter and tissue.

    Args:
        metal_cm: ``(2, N, views, width, SUBRAYS)``, the paths through the lighter and the heavier metal.
    """

    def __init__(self, model: Model, parameters: Parameters, rays: Rays, band: Band, metal_cm: Tensor) -> None:
        self._model, self.band, self._metal_cm = model, band, metal_cm
        beam, filter_mm = model.beam.integral, model.filter_mm(parameters)
        baseline = detection.baseline(beam, filter_mm, rays.hardened)
        whole = rays.readings, rays.tissue, rays.bone, rays.hardened, rays.reference, baseline, rays.trace
        *own, filter_mm, quantum = band.take_each(*whole, filter_mm, model.noise.quantum)
        self._rays = near = BandRays._make([*own, band.valid, model.noise._replace(quantum=quantum)])

        transmitted = self._transmission(parameters.log_blur_bins, filter_mm, metal_cm)
        self.shadow, self._smoothed = detection.shadow_of(transmitted, band.occupied)
        shadow = torch.zeros_like(baseline).scatter_(-1, band.place, self.shadow)

        self._sources = sources = model.kernel.transform(torch.stack(scatter.sources(baseline, shadow)))
        signed, unsigned = scatter.amplitudes(parameters.scatter)
        convolved = model.kernel.convolve(torch.cat([sources, sources[1:]]), torch.stack([signed, signed, unsigned]))
        self._whole = convolved[0], convolved[1], baseline, shadow
        scattered, envelope, floor = _in_band(band.take(convolved).unbind(), self.shadow, transmitted, near.noise)

        measured, slope = detection.intensity(beam, parameters.water_error, filter_mm, near.readings, near.baseline)
        total, smoothing = self._signal(parameters, near.baseline, transmitted, scattered)
        gain = _fitted_gain(total, smoothing, measured, quantum, floor)
        self._readout = Readout(floor, torch.where(band.valid, measured, 1.0).amin((-2, -1), keepdim=True), gain)
        results = compared(near, self._readout, total, smoothing, measured, slope, transmitted, self.shadow, envelope)
        self._noiseless, self.residual, self.censored, self.sensitivity, self.noise = results[:5]
        self.through_metal, self.discrepancy, *errors = results[5:]
        if band.cone:  # the band has lost which rays lie above one another
            across_rows = edge_sharpness(shadow.unflatten(-1, band.detector), -2).flatten(-2)
            errors[1] = errors[1].maximum((band.take(across_rows) * self.sensitivity).square())
        self.errors = torch.stack(errors)

    def far_scatter(self) -> Tensor:
        """For whole views, ``log(J / I₀)`` of the rays that miss the metal: what its scatter takes from a reading."""
        return _far_scatter(*self._whole)

    def trial_residuals(self, trials: Parameters, metal_cm: Tensor) -> Tensor:
        """``(T, N, views, width)``: the residuals of noiseless readings, for the trials of a finite difference.

        The first of the T ``trials`` changes nothing, and the next ones each change one parameter, in their order. The
        last L change only the paths, to ``metal_cm`` ``(2, L, ...)``. A sum over energies is taken only for the trials
        that can change it. The scatter's sources and the readout stay as they are.
        """
        model, band, near, count = self._model, self.band, self._rays, len(trials.bowtie)
        beam, spectral = model.beam.integral, Parameters._make(each[:_SPECTRAL_TRIALS] for each in trials)
        filter_mm, blur = model.filter_mm(spectral, band.take(model.offsets)), spectral.log_blur_bins
        baseline = detection.baseline(beam, filter_mm, near.hardened)
        measured = detection.intensity(beam, spectral.water_error, filter_mm, self._noiseless, near.baseline)
        of_scanner = self._transmission(blur, filter_mm, self._metal_cm)
        of_paths = self._transmission(blur[0], filter_mm[0], metal_cm)

        def for_all(first: Tensor, *last: Tensor) -> Tensor:
            unchanged = first[:1].expand(count - len(first) - sum(map(len, last)), -1, -1, -1)
            return torch.cat([first, unchanged, *last])

        units = band.take(model.kernel.convolve(self._sources[:, None], model.unit_amplitudes))
        scattered = _mixed(units[0].unbind(), units[1].unbind(), self.shadow, trials.scatter.split(1, -1))
        signal = self._signal(trials, for_all(baseline), for_all(of_scanner, of_paths), scattered)
        return self._readout.residual(*signal, *map(for_all, measured))

    def _transmission(self, log_blur_bins: Tensor, filter_mm: Tensor, metal_cm: Tensor) -> Tensor:
        tissue = filter_mm, self._rays.tissue, self._rays.bone
        return detection.transmission(self._model.beam.integral, log_blur_bins, tissue, metal_cm)

    def _signal(self, at: Parameters, baseline: Tensor, transmitted: Tensor, scattered: Tensor) -> tuple[Tensor, ...]:
        return detection.signal(baseline, transmitted, scattered, self._smoothed, at.weak_signal, at.box_bins)


@fused
def _filter_mm(log_filter_mm: Tensor, bowtie: Tensor, offsets: Tensor) -> Tensor:
    return (log_filter_mm + bowtie * offsets).clamp_max(math.log(_THICKEST_MM)).exp()


@fused
def _in_band(convolved: tuple[Tensor, ...], shadow: Tensor, transmitted: Tensor, noise: Noise) -> tuple[Tensor, ...]:
    """The change in scatter, its envelope, and the readout's floor, which also holds one photon and the electronics."""
    without_metal, with_metal, unsigned = convolved
    envelope = unsigned.abs() * (1 - transmitted).abs()
    floor = _SCATTER_FLOOR * envelope + noise.quantum + noise.electronic.sqrt() + 1e-7
    return scatter.change(without_metal, with_metal, shadow), envelope, floor


@fused
def _mixed(
    without_metal: tuple[Tensor, ...], with_metal: tuple[Tensor, ...], shadow: Tensor, amounts: tuple[Tensor, ...]
) -> Tensor:
    """The change in scatter, from that for a unit of each parameter."""
    return weighted_sum(
        [scatter.change(*pair, shadow) for pair in zip(without_metal, with_metal, strict=True)], amounts
    )


@fused
def _far_scatter(without_metal: Tensor, with_metal: Tensor, baseline: Tensor, shadow: Tensor) -> Tensor:
    return (scatter.change(without_metal, with_metal, shadow) * baseline.exp()).clamp(-0.5, 1).log1p()


def _fitted_gain(total: Tensor, smoothing: Tensor, measured: Tensor, quantum: Tensor, floor: Tensor) -> Tensor:
    """The gain from 0 to 1 of each view, since a scanner may smooth only some, by weighted least squares.

    ``gain = (Σ w d (M - J) + 3 / 2) / (Σ w d² + 3)``, for the smoothing d and the measured intensity M: the prior has
    the mean 1/2 and the precision 3. 1 / w is the noise's variance, plus errors of 10 % in M and 30 % in d.
    """
    return _gain(*(each.sum(-1, keepdim=True) for each in _gain_terms(total, smoothing, measured, quantum, floor)))


@fused
def _gain_terms(
    total: Tensor, smoothing: Tensor, measured: Tensor, quantum: Tensor, floor: Tensor
) -> tuple[Tensor, Tensor]:
    weighted = smoothing / (quantum * measured + floor**2 + (0.1 * measured).square() + (0.3 * smoothing).square())
    return weighted * (measured - total), weighted * smoothing


@fused
def _gain(numerator: Tensor, denominator: Tensor) -> Tensor:
    return ((numerator + 1.5) / (denominator + 3)).clamp(0, 1)
