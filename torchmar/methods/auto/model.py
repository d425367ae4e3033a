"""The forward model: what a real scanner reads behind metal.

With P the polyenergetic line integral of :class:`Hardening`, a ray that would have the intensity I₀ without the metal
has

    I = I₀ · blur(exp(P(tissue) - P(tissue, metal)))    photons are averaged over the focal spot and the bin
    J = I + S(I) - S(I₀) · I / I₀                       S is the scatter of scatter.py
    J ← J + gain · exp(-J / level) · (box * J - J)      a scanner may smooth its weak signals
    J ← max(J, clamp)                                   at the scanner's clamp a reading is censored: only a bound

and J is compared with the reading, turned back into an intensity M. ``-log(I / I₀)`` is the metal's shadow. The model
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
from torchmar.methods.auto import detector, scatter
from torchmar.methods.auto.detector import BandRays, Comparison, Measured, Readout, Signal, weighted_sum
from torchmar.methods.auto.rays import Band, Rays
from torchmar.methods.auto.scanner import BOWTIE_MM, Parameters
from torchmar.methods.auto.tuning import BySource, Tuning
from torchmar.physics.hardening import Hardening
from torchmar.physics.noise import Noise

_THICKEST_MM = 90.0  # keeps the filter finite at the edge of a wide detector
_SPECTRAL_TRIALS = 1 + Parameters._fields.index("weak_signal")  # from that one on, no parameter enters P or the blur


class Model:
    """What stays the same from one :class:`Prediction` of a batch to the next."""

    def __init__(
        self, geometry: Beam, spectral: Hardening, noise: Noise, tuning: Tuning, dropped_rows: tuple[int, int]
    ) -> None:
        like = noise.quantum
        self.spectral = spectral
        self.noise = noise
        self.tuning = tuning
        self.kernel = scatter.kernel_for(geometry, like, tuning.scatter_mm, dropped_rows)
        offsets = np.tile(geometry.ray_offsets_mm(), geometry.shape[1:-1]) / BOWTIE_MM
        self.squared_offsets = like.new_tensor(offsets).square().reshape(1, 1, -1)
        units = like.new_tensor(np.eye(len(tuning.scatter_mm)))[:, None, None]
        self.unit_amplitudes = scatter.amplitudes(units, tuning)[0]  # for a unit of each of Parameters.scatter

    def filter_mm(self, parameters: Parameters, band: Band | None = None) -> Tensor:
        """For each bin, or for the rays of a band."""
        offsets = self.squared_offsets if band is None else band.take(self.squared_offsets)
        return _filter_mm(parameters.log_filter_mm, parameters.bowtie, offsets)


class Prediction:
    """The model at one set of parameters, for the band's rays.

    Attributes:
        shadow: the metal's line integral.
        compared: the residual, and what its variance depends on.
        errors: the terms of its variance from the model.

    Args:
        metal_cm: ``(2, N, views, width, sub-rays)``, the paths through the lighter and the heavier metal.
    """

    def __init__(self, model: Model, parameters: Parameters, rays: Rays, band: Band, metal_cm: Tensor) -> None:
        self._model = model
        self._metal_cm = metal_cm
        self.band = band
        tuning = model.tuning
        spectral = model.spectral.integral
        filter_mm = model.filter_mm(parameters)
        baseline = detector.baseline(spectral, filter_mm, rays.hardened)
        whole = rays.readings, rays.tissue, rays.bone, rays.hardened, rays.reference, baseline, rays.trace
        *taken, filter_mm, quantum = band.take_each(*whole, filter_mm, model.noise.quantum)
        self._rays = near = BandRays._make([*taken, band.valid, model.noise._replace(quantum=quantum)])

        # I / I₀, and the shadow
        transmitted = self._transmission(parameters.log_blur_bins, filter_mm, metal_cm)
        self.shadow, self._near_metal = detector.shadow_of(transmitted, band.occupied, tuning)
        shadow = torch.zeros_like(baseline).scatter_(-1, band.place, self.shadow)

        # S(I₀), S(I) and the envelope, over whole views
        self._sources = sources = model.kernel.transform(torch.stack(scatter.sources(baseline, shadow)))
        signed, unsigned = scatter.amplitudes(parameters.scatter, tuning)
        convolved = model.kernel.convolve(torch.cat([sources, sources[1:]]), torch.stack([signed, signed, unsigned]))
        self._whole_views = convolved[0], convolved[1], baseline, shadow
        scattered, envelope, floor = _in_band(
            band.take(convolved).unbind(), self.shadow, transmitted, near.noise, tuning
        )

        # J, M, and how they differ
        signal = self._signal(parameters, near.baseline, transmitted, scattered)
        measured = Measured(
            *detector.measured(spectral, parameters.water_error, filter_mm, near.readings, near.baseline, tuning)
        )
        clamp = torch.where(band.valid, measured.intensity, 1.0).amin((-2, -1), keepdim=True)
        self._readout = Readout(floor, clamp, _fitted_gain(signal, measured.intensity, quantum, floor))
        self.compared = found = Comparison(
            *detector.compare(near, self._readout, signal, measured, transmitted, self.shadow, envelope, tuning)
        )
        edge = found.edge_error
        for dim in range(-len(band.detector), -1):  # a cone's band has lost which rays lie above one another
            sharpness = detector.edge_sharpness(shadow.unflatten(-1, band.detector), dim).flatten(-2)
            edge = edge.maximum((band.take(sharpness) * found.sensitivity).square())
        self.errors = BySource(found.hardening_error, edge, found.scatter_error, found.tissue_error)

    def far_scatter(self) -> Tensor:
        """For whole views, ``log(J / I₀)`` of the rays that miss the metal: what its scatter takes from a reading."""
        return _far_scatter(*self._whole_views)

    def trial_residuals(self, trials: Parameters, metal_cm: Tensor) -> Tensor:
        """``(T, N, views, width)``: the residuals of noiseless readings, for the trials of a finite difference.

        The first of the T ``trials`` changes nothing, and the next ones each change one parameter, in their order. The
        last L change only the paths, to ``metal_cm`` ``(2, L, ...)``. A sum over energies is taken only for the trials
        that can change it. The scatter's sources and the readout stay as they are.
        """
        model = self._model
        near = self._rays
        spectral = model.spectral.integral
        first = Parameters._make(each[:_SPECTRAL_TRIALS] for each in trials)
        filter_mm = model.filter_mm(first, self.band)
        baseline = detector.baseline(spectral, filter_mm, near.hardened)
        noiseless = self.compared.noiseless
        measured = detector.measured(spectral, first.water_error, filter_mm, noiseless, near.baseline, model.tuning)
        of_scanner = self._transmission(first.log_blur_bins, filter_mm, self._metal_cm)
        of_paths = self._transmission(first.log_blur_bins[0], filter_mm[0], metal_cm)

        def for_all_trials(head: Tensor, *last: Tensor) -> Tensor:
            unchanged = head[:1].expand(len(trials.bowtie) - len(head) - sum(map(len, last)), -1, -1, -1)
            return torch.cat([head, unchanged, *last])

        units = self.band.take(model.kernel.convolve(self._sources[:, None], model.unit_amplitudes))
        scattered = _mixed_scatter(units[0].unbind(), units[1].unbind(), self.shadow, trials.scatter.split(1, -1))
        signal = self._signal(trials, for_all_trials(baseline), for_all_trials(of_scanner, of_paths), scattered)
        return self._readout.residual(signal, Measured(*map(for_all_trials, measured)))

    def _transmission(self, log_blur_bins: Tensor, filter_mm: Tensor, metal_cm: Tensor) -> Tensor:
        tissue = filter_mm, self._rays.tissue, self._rays.bone
        return detector.transmission(self._model.spectral.integral, log_blur_bins, tissue, metal_cm)

    def _signal(self, at: Parameters, baseline: Tensor, transmitted: Tensor, scattered: Tensor) -> Signal:
        return Signal(*detector.signal(baseline, transmitted, scattered, self._near_metal, at.weak_signal, at.box_bins))


@fused
def _filter_mm(log_filter_mm: Tensor, bowtie: Tensor, squared_offsets: Tensor) -> Tensor:
    return (log_filter_mm + bowtie * squared_offsets).clamp_max(math.log(_THICKEST_MM)).exp()


@fused
def _in_band(
    convolved: tuple[Tensor, ...],
    shadow: Tensor,
    transmitted: Tensor,
    noise: Noise,
    tuning: Tuning,
) -> tuple[Tensor, Tensor, Tensor]:
    """The change in scatter, its envelope, and the readout's floor, which also holds one photon and the electronics."""
    without_metal, with_metal, unsigned = convolved
    envelope = unsigned.abs() * (1 - transmitted).abs()
    floor = tuning.scatter_floor * envelope + noise.quantum + noise.electronic.sqrt() + 1e-7
    return scatter.change(without_metal, with_metal, shadow), envelope, floor


@fused
def _mixed_scatter(
    without_metal: tuple[Tensor, ...], with_metal: tuple[Tensor, ...], shadow: Tensor, amounts: tuple[Tensor, ...]
) -> Tensor:
    """The change in scatter, from that for a unit of each parameter."""
    changes = [scatter.change(*pair, shadow) for pair in zip(without_metal, with_metal, strict=True)]
    return weighted_sum(changes, amounts)


@fused
def _far_scatter(without_metal: Tensor, with_metal: Tensor, baseline: Tensor, shadow: Tensor) -> Tensor:
    return (scatter.change(without_metal, with_metal, shadow) * baseline.exp()).clamp(-0.5, 1).log1p()


def _fitted_gain(signal: Signal, measured: Tensor, quantum: Tensor, floor: Tensor) -> Tensor:
    """The gain from 0 to 1 of each view, since a scanner may smooth only some, by weighted least squares.

    ``gain = (Σ w d (M - J) + 3 / 2) / (Σ w d² + 3)``, for the smoothing d: the prior has the mean 1/2 and the
    precision 3.
    """
    return _gain(*(each.sum(-1, keepdim=True) for each in _gain_terms(signal, measured, quantum, floor)))


@fused
def _gain(numerator: Tensor, denominator: Tensor) -> Tensor:
    return ((numerator + 1.5) / (denominator + 3)).clamp(0, 1)


@fused
def _gain_terms(signal: Signal, measured: Tensor, quantum: Tensor, floor: Tensor) -> tuple[Tensor, Tensor]:
    """``w d (M - J)`` and ``w d²``. 1 / w is the noise's variance, plus errors of 10 % in M and 30 % in d."""
    variance = quantum * measured + floor**2 + (0.1 * measured).square() + (0.3 * signal.smoothing).square()
    weighted = signal.smoothing / variance
    return weighted * (measured - signal.total), weighted * signal.smoothing
