"""What a real scanner does to the photons that pass the patient, in the order in which it happens.

With T a sub-ray's transmission, I0 a bin's count in air, and G(w) a Gaussian blur of w mm along the detector:

    primary     P = the mean of G(blur_mm) T over a bin's sub-rays
    scatter     S(P, w) = G(w) (-I0 P log P)
    counts      N = Poisson(I0 P + scatter · S(P, scatter_mm)) + Normal(0, electronic_noise²)
    reading     max((N - scatter_correction · S(N / I0, scatter_correction_mm)) / I0, exp(-clamp))
"""

import functools
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy import ndimage

from torchmar.geometry import Beam, ConeBeam
from torchmar.geometry.rays import ray_spacing_mm
from torchmar.support.description import Description, NonNegative, Positive

_Share = Annotated[NonNegative, Field(le=1)]
_DIMMEST = 1e-30
_WIDE = 8.0  # pixels. A wider blur of an area detector is quicker as a matrix product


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
    """The aluminium in front of each bin, in every row alike."""
    offsets = beam.ray_offsets_mm()
    return effects.bowtie_mm / 10 * (offsets / np.abs(offsets).max()) ** 2


def detect(
    passed: np.ndarray, air: np.ndarray, beam: Beam, effects: Effects, random: np.random.Generator | None
) -> np.ndarray:
    """Readings ``(views, bins)`` or ``(views, rows, bins)``, relative to air.

    Args:
        passed: the share of each sub-ray's photons that passes the patient. It has ``subrays`` times the rows and bins.
        air: each bin's count without a patient.
        random: draws the noise. ``None`` gives the expected readings.
    """
    spacing, subrays = _spacing_mm(beam), passed.shape[-1] // beam.bins
    pixels = [count for side in beam.shape[1:] for count in (side, subrays)]
    blurred = _spread(passed, effects.blur_mm / spacing * subrays, "nearest")
    primary = blurred.reshape(-1, *pixels).mean(tuple(range(2, len(pixels) + 1, 2)))
    counts = air * primary
    if effects.scatter:
        counts = counts + effects.scatter * _scattered(primary, air, effects.scatter_mm / spacing)
    if random is not None:
        counts = random.poisson(counts) + random.normal(0, effects.electronic_noise, counts.shape)
    if effects.scatter_correction:
        estimate = _scattered(counts / air, air, effects.scatter_correction_mm / spacing)
        counts = counts - effects.scatter_correction * estimate
    return np.maximum(counts / air, 0.0 if effects.clamp is None else np.exp(-effects.clamp))


def _spacing_mm(beam: Beam) -> np.ndarray:
    """Between neighbouring rays at the centre of rotation, along each axis of the detector."""
    if isinstance(beam, ConeBeam):
        return np.array([beam.row_mm * beam.source_to_center_mm / beam.source_to_detector_mm, ray_spacing_mm(beam)])
    return np.array([ray_spacing_mm(beam)])


def _scattered(share: np.ndarray, air: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    """Single forward scatter: a ray scatters in proportion to the matter on it, and is attenuated like the ray."""
    share = np.clip(share, _DIMMEST, 1)
    return _spread(-air * share * np.log(share), sigmas, "constant")


def _spread(values: np.ndarray, sigmas: np.ndarray, mode: str) -> np.ndarray:
    """A Gaussian blur along the detector's axes, with their standard deviations in pixels."""
    for axis, sigma in enumerate(sigmas, start=1):
        if values.ndim == 3 and sigma > _WIDE:
            matrix = _blur_matrix(values.shape[axis], sigma, mode)
            values = matrix @ values if axis == 1 else values @ matrix.T
        elif sigma > 0.01:
            values = ndimage.gaussian_filter1d(values, sigma, axis=axis, mode=mode)
    return values


@functools.lru_cache(maxsize=6)
def _blur_matrix(size: int, sigma: float, mode: str) -> np.ndarray:
    return ndimage.gaussian_filter1d(np.eye(size), sigma, axis=0, mode=mode)
