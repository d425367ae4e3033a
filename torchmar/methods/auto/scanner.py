"""What is unknown about the scanner, and the prior on it.

Unless the spectrum is given, it is that of a tube behind 1 mm of aluminium and a filter whose thickness is fitted.
"""

import math
from typing import NamedTuple

from torch import Tensor

from torchmar.methods.auto.tuning import Tuning
from torchmar.methods.settings import Settings
from torchmar.physics.calibration import USUAL_KVP, Calibration
from torchmar.physics.hardening import Hardening
from torchmar.physics.spectrum import ALUMINIUM_MM, Spectrum

SOFTEST_MM = 1.0  # of aluminium: the fit can only add to it
BOWTIE_MM = 150.0  # the distance from the centre at which the filter has grown by the factor exp(bowtie)
_BIN_KEV = 6.0  # the model's time grows with the number of energies
_NEXT_TO_NONE = 0.001


class Parameters(NamedTuple):
    """The scanner's unknowns θ, each ``(..., N, 1, 1)``."""

    log_filter_mm: Tensor  # at the centre of the fan
    bowtie: Tensor  # what the filter's logarithm gains toward the fan's edge
    log_blur_bins: Tensor  # the standard deviation of the blur by focal spot and bin
    water_error: Tensor  # the size of the water correction's error on long paths
    weak_signal: Tensor  # -log of the intensity below which the scanner smooths
    box_bins: Tensor  # half the width over which it does so
    scatter: Tensor  # (..., N, 1, scales): the cumulative amplitudes of scatter.py

    @classmethod
    def of(cls, vector: Tensor) -> "Parameters":
        """From ``(..., N, parameters)``, in the order above."""
        single = len(cls._fields) - 1
        return cls._make([*vector[..., :single, None, None].unbind(-3), vector[..., None, single:]])


def prior_of_parameters(filter_mm: float, tuning: Tuning) -> list[tuple[float, float]]:
    """The mean and the standard deviation of each. With a ``filter_mm`` of 0, no filter is added to the spectrum."""
    return [
        (math.log(filter_mm or _NEXT_TO_NONE), tuning.log_filter_std if filter_mm else _NEXT_TO_NONE),
        (0.0, tuning.bowtie_std if filter_mm else _NEXT_TO_NONE),
        tuning.log_blur_bins,
        (0.0, tuning.water_error_std),
        tuning.weak_signal,
        tuning.box_bins,
        *[(0.0, tuning.scatter_std)] * len(tuning.scatter_mm),
    ]


def likely_filter_mm(calibration: Calibration, tuning: Tuning) -> float:
    """The prior's filter, or 0 if the spectrum is given."""
    if calibration.spectrum_given:
        return 0.0
    stated = max(calibration.aluminium_mm, SOFTEST_MM / 2) / ALUMINIUM_MM
    return tuning.filter_mm * (stated if tuning.filter_as_stated else 1)


def spectral_model(calibration: Calibration, settings: Settings, like: Tensor) -> Hardening:
    spectrum = calibration.spectrum
    if not calibration.spectrum_given:
        spectrum = Spectrum.tube(calibration.kvp or USUAL_KVP, aluminium_mm=SOFTEST_MM)
    metals = (settings.metal or "titanium", settings.metal or "steel")
    return Hardening(spectrum.binned(_BIN_KEV), calibration.reference_kev, metals, like)
