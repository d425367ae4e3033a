"""What a real scanner does to the photons that pass the patient, in the order in which it happens."""

from typing import Annotated

import numpy as np
from pydantic import Field
from scipy import ndimage

from torchmar.geometry import Beam
from torchmar.geometry.rays import ray_spacing_mm
from torchmar.support.description import Description, NonNegative, Positive

_Share = Annotated[NonNegative, Field(le=1)]
_DIMMEST = 1e-30


class Effects(Description):
    """A scanner's flaws. All are off by default. Widths are in mm at the centre of rotation.

    Args:
        bowtie_mm: aluminium that the outermost ray crosses. It falls with the square of the distance, to none at the
            centre.
        blur_mm: the standard deviation of the focal spot's and the detector's blur.
        scatter: scatter over primary behind a uniform body, for each unit of its ``-log(I / I0)``.
        scatter_mm: the standard deviation of its spread.
        scatter_correction, scatter_correction_mm: the same for the estimate that the scanner subtracts.
        electronic_noise: its standard deviation, in photons.
        clamp: the largest ``-log(I / I0)`` that the scanner reports.
    """

    bowtie_mm: Annotated[NonNegative, Field(le=100)] = 0.0
    blur_mm: Annotated[NonNegative, Field(le=10)] = 0.0
    scatter: _Share = 0.0
    scatter_mm: Annotated[Positive, Field(le=500)] = 30.0
    scatter_correction: _Share = 0.0
    scatter_correction_mm: Annotated[Positive, Field(le=500)] = 30.0
    electronic_noise: NonNegative = 0.0
    clamp: Positive | None = None


def bowtie_cm(beam: Beam, effects: Effects) -> np.ndarray:
    """The aluminium in front of each bin."""
    offsets = beam.ray_offsets_mm()
    return effects.bowtie_mm / 10 * (offsets / np.abs(offsets).max()) ** 2


def detect(
    passed: np.ndarray, air: np.ndarray, beam: Beam, effects: Effects, random: np.random.Generator | None
) -> np.ndarray:
    """Readings ``(views, bins)`` relative to air.

    Args:
        passed: ``(views, bins · subrays)``, the share of each sub-ray's photons that passes the patient.
        air: each bin's count without a patient.
        random: draws the noise. ``None`` gives the expected readings.
    """
    spacing, subrays = ray_spacing_mm(beam), passed.shape[-1] // beam.bins
    primary = _spread(passed, effects.blur_mm / spacing * subrays, "nearest").reshape(*beam.shape, -1).mean(-1)
    counts = air * primary + effects.scatter * _scattered(primary, air, effects.scatter_mm / spacing)
    if random is not None:
        counts = random.poisson(counts) + random.normal(0, effects.electronic_noise, counts.shape)
    counts = counts - effects.scatter_correction * _scattered(
        counts / air, air, effects.scatter_correction_mm / spacing
    )
    return np.maximum(counts / air, 0.0 if effects.clamp is None else np.exp(-effects.clamp))


def _scattered(share: np.ndarray, air: np.ndarray, bins: float) -> np.ndarray:
    """Single forward scatter: a ray scatters in proportion to the matter on it, and is attenuated like the ray."""
    share = np.clip(share, _DIMMEST, 1)
    return _spread(-air * share * np.log(share), bins, "constant")


def _spread(values: np.ndarray, sigma: float, mode: str) -> np.ndarray:
    return ndimage.gaussian_filter1d(values, sigma, axis=-1, mode=mode) if sigma > 0.01 else values
