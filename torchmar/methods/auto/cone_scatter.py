"""The scatter, glare and hardening of a cone scan, as a model that corrects one view at a time, at any size.

A view reads the intensity M = P + S, for the primary P and

    S = Σ_k a_k G_k * (-P log P)  +  g (G * P - P)

The G_k are Gaussians of a few widths along the bins and the rows, and one constant. Their source ends with the
detector, as a collimated beam does. The last term is the detector's glare, which the scan of air has divided out where
P is uniform. S is smooth, so it is found on a binned copy of the view. cone_scatter_fit.py estimates the amplitudes.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmar.geometry import ConeBeam
from torchmar.kernels.filters import enlarge, pooled
from torchmar.physics.calibration import Calibration
from torchmar.physics.materials import attenuation
from torchmar.physics.spectrum import Spectrum
from torchmar.physics.water import WaterCorrection

_BINS = 80  # across the field in a binned view, at the most
_WIDTHS = (0.04, 0.1, 0.3)  # the Gaussians' standard deviations, over the width of the field
_PAIRS = [(rows, bins) for rows in range(3) for bins in range(3) if abs(rows - bins) < 2]  # a grid makes scatter oblong
TERMS = len(_PAIRS) + 2
WIDE_TERMS = [term for term in range(TERMS) if term >= len(_PAIRS) or _PAIRS[term][1] > 0]  # along the bins
_LEAST_PRIMARY = 0.1  # of a reading: more could not be subtracted without its noise taking over
_ROUNDS = 4  # of the fixed-point iteration for P
_RAYS_AT_ONCE = 1 << 21


def binning(beam: ConeBeam) -> int:
    """How many pixels of the detector are joined along each axis."""
    return max(min(math.ceil(_across(beam) / _BINS), beam.bins // 2), 1)


def _across(beam: ConeBeam) -> float:
    """The field's width in bins. A detector that is off centre sees only a part of it."""
    return 2 * max(beam.central_bin + 0.5, beam.bins - 0.5 - beam.central_bin)


class Spread:
    """The terms of S for the binned views ``(..., rows, bins)`` of a ``beam``."""

    def __init__(self, beam: ConeBeam, like: Tensor) -> None:
        times = binning(beam)
        widths = like.new_tensor(_WIDTHS) * _across(beam) / times
        self._rows = _gaussians(-(-beam.rows // times), widths * beam.bin_mm / beam.row_mm)
        self._bins = _gaussians(-(-beam.bins // times), widths)

    def terms(self, primary: Tensor) -> Tensor:
        """``(TERMS, ..., rows, bins)``: S for a unit of each amplitude."""
        source = -primary * primary.clamp(1e-9, 1).log()
        along_bins = [source @ each.T for each in self._bins]
        scatter = [self._rows[rows] @ along_bins[bins] for rows, bins in _PAIRS]
        rows, bins = (each[1] / each[1].sum(-1, keepdim=True) for each in (self._rows, self._bins))
        constant = source.mean((-2, -1), keepdim=True).expand_as(source)
        return torch.stack([*scatter, constant, rows @ primary @ bins.T - primary])

    def solved(self, measured: Tensor, amplitudes: Tensor) -> tuple[Tensor, Tensor]:
        """S and its terms. ``P ← M P / (P + S(P))`` keeps P positive, however much of M is scatter."""
        primary = measured
        for _ in range(_ROUNDS):
            terms = self.terms(primary)
            scatter = torch.tensordot(amplitudes, terms, 1)
            primary = measured / (1 + scatter / primary).clamp_min(_LEAST_PRIMARY)
            primary = primary.clamp_min(1e-20)
        return scatter, terms


def _gaussians(size: int, widths: Tensor) -> Tensor:
    """``(widths, size, size)``, scaled so that the middle pixel gets all of a uniform source."""
    places = torch.arange(size, device=widths.device)
    taps = (-0.5 * ((places[:, None] - places) / widths[:, None, None]).square()).clamp_min(-30).exp()
    return taps / taps[:, size // 2].sum(-1)[:, None, None]


def harder_beam(calibration: Calibration) -> WaterCorrection:
    """The water correction for a tube with twice the stated filter."""
    spectrum = calibration.spectrum
    per_mm = spectrum.weights.new_tensor(attenuation("aluminium", spectrum.energies_kev) / 10)
    passed = spectrum.weights.detach() * (-per_mm * max(calibration.aluminium_mm, 0.5)).exp()
    harder = WaterCorrection(Spectrum(spectrum.energies_kev, passed), reference_kev=calibration.reference_kev)
    return harder.to(passed.device)


def without(scatter: Tensor, raw: Tensor) -> Tensor:
    """``-log(M - S)``, from ``raw = -log M``."""
    return raw - (1 - scatter * raw.clamp_max(30).exp()).clamp_min(_LEAST_PRIMARY).log()


class ConeScatter(NamedTuple):
    """What was found in one scan.

    Attributes:
        amplitudes: ``(TERMS,)``, the a_k and g.
        hardening: how far the water correction moves toward that of :func:`harder_beam`.
        left: the expected error that scatter leaves in soft tissue, over water's attenuation.
    """

    amplitudes: Tensor
    hardening: float
    left: float

    def removed(self, corrected: Tensor, beam: ConeBeam, calibration: Calibration) -> Tensor:
        """Water-corrected views ``(views, rows, bins)`` without it. S is a constant for autograd.

        They may be any of the scan's views, but each has to be whole. ``beam`` gives their detector, binned or not.
        """
        spread = Spread(beam, corrected)
        harder = harder_beam(calibration)
        times = binning(beam)
        parts = []
        for views in corrected.split(max(_RAYS_AT_ONCE // (beam.rows * beam.bins), 1)):
            raw = calibration.correction.inverse(views)
            scatter = spread.solved(pooled((-raw.detach()).exp(), times), self.amplitudes.to(raw))[0]
            raw = without(enlarge(scatter, times)[..., : beam.rows, : beam.bins], raw)
            parts.append(calibration.correction(raw).lerp(harder(raw), self.hardening))
        return torch.cat(parts)
