"""The spectrum that the fit starts from: a tube behind 1 mm of aluminium, and a filter whose thickness is fitted."""

import torch
from torch import Tensor

from torchmar.methods.parts import Parts
from torchmar.methods.settings import Settings
from torchmar.physics.calibration import USUAL_KVP, Calibration
from torchmar.physics.hardening import Hardening
from torchmar.physics.spectrum import ALUMINIUM_MM, Spectrum

SOFTEST_MM = 1.0  # of aluminium: the fit can only add to it
_CLINICAL_MM = 20.0  # stands for a scanner's filter, its bowtie, and a detector that weighs photons by energy
_CLINICAL_GAIN = 1.5  # the most that Hardening.apparent is in such a scanner
_BIN_KEV = 6.0  # the model's time grows with the number of energies


def likely_filter_mm(parts: Parts) -> float:
    """The prior's filter, or 0 if the spectrum is given.

    Cone beams range from a laboratory's bare tube to a hospital's, so theirs is scaled by the stated ``aluminium_mm``.
    """
    if parts.calibration.spectrum_given:
        return 0.0
    cone = len(parts.projector.image_shape) == 3
    return _CLINICAL_MM * (max(parts.calibration.aluminium_mm, SOFTEST_MM / 2) / ALUMINIUM_MM if cone else 1)


def hardening(calibration: Calibration, settings: Settings, like: Tensor) -> Hardening:
    spectrum = calibration.spectrum
    if not calibration.spectrum_given:
        spectrum = Spectrum.tube(calibration.kvp or USUAL_KVP, aluminium_mm=SOFTEST_MM)
    metals = (settings.metal or "titanium", settings.metal or "steel")
    return Hardening(spectrum.binned(_BIN_KEV), calibration.reference_kev, metals, like)


def metal_gain(beam: Hardening, filter_mm: float, tissue: Tensor) -> Tensor:
    """How many times brighter than in a clinical scanner FBP shows metal, behind the line integral ``tissue``."""
    return (beam.apparent(torch.full_like(tissue, filter_mm), tissue) / _CLINICAL_GAIN).clamp_min(1)
