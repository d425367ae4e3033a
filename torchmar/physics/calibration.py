"""From a scanner's readings to the line integrals and weights that the methods work with."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Literal, Self

import numpy as np
import torch
from pydantic import Field, model_validator
from torch import Tensor, nn

from torchmar.physics.materials import HIGHEST_KEV, REFERENCE_KEV, attenuation
from torchmar.physics.polyenergetic import PolyenergeticProjector, WaterCorrectedProjector
from torchmar.physics.spectrum import ALUMINIUM_MM, Spectrum
from torchmar.physics.water import WaterCorrection
from torchmar.projection import Projector
from torchmar.support.description import Description, NonNegative, Number, Positive, Real, Reals
from torchmar.support.tensors import masked_median, widen

USUAL_KVP = 120.0  # of clinical CT
_BIN_KEV = 4.0  # of the spectrum in the forward model, whose time grows with the number of energies
_FEWEST_COUNTS = 0.5  # stands for none where a finite logarithm is needed
_DIMMEST_AIR = 100.0  # counts: readings with dimmer air are relative intensities
_FAINTEST_SHARE = 1e-6  # of air: stands for none among those


class DataFormat(Description):
    """What a sinogram's numbers mean: the ``[data]`` table of a scanner file.

    Args:
        kind: ``"counts"`` of photons, their ``"log"``, ``-log(I / I0)``, or that made ``"water-corrected"``.
        water_per_cm: the value that is 0 HU. By default, water at the reference energy.
        kvp, aluminium_mm: the tube and its filter. With neither these nor a spectrum, 120 kVp is assumed.
        spectrum: rows of (keV, weight), in place of ``kvp``.
        photons: the count of a ray in air. For counts without it, the brightest rays are taken to be air.
        reference_kev: the energy that images stand for.
        key: the name of the sinogram in files that hold several arrays.
    """

    kind: Literal["counts", "log", "water-corrected"] = "water-corrected"
    water_per_cm: Positive | None = None
    kvp: Annotated[Number, Field(ge=20, le=HIGHEST_KEV)] | None = None
    aluminium_mm: Annotated[NonNegative, Field(le=100)] = ALUMINIUM_MM
    spectrum: tuple[tuple[Positive, NonNegative], ...] | None = Field(default=None, min_length=1, repr=False)
    photons: Positive | None = None
    reference_kev: Annotated[Number, Field(ge=20, le=HIGHEST_KEV)] = REFERENCE_KEV
    key: str | None = None

    if TYPE_CHECKING:

        def __init__(
            self, *, kind: str = "water-corrected", water_per_cm: Real | None = None, kvp: Real | None = None,
            aluminium_mm: Real = ALUMINIUM_MM, spectrum: Sequence[Reals] | np.ndarray | None = None,
            photons: Real | None = None, reference_kev: Real = REFERENCE_KEV, key: str | None = None,
        ) -> None: ...  # fmt: skip

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.kvp is not None and self.spectrum is not None:
            raise ValueError("give kvp or spectrum, not both")
        return self

    def make_spectrum(self) -> Spectrum:
        if self.spectrum is not None:
            return Spectrum(*zip(*self.spectrum, strict=True))
        return Spectrum.tube(self.kvp or USUAL_KVP, aluminium_mm=self.aluminium_mm)


@dataclass(frozen=True)
class Measurement:
    """Three sinograms, finite even where no photon arrived, and what the user knows about them."""

    corrected: Tensor  # water-corrected line integrals at the reference energy
    target: Tensor  # what Calibration.model is to match
    weights: Tensor  # √counts, relative to air; 0 where no photon arrived
    ignored: Tensor | None = None  # rays whose readings were interpolated, and have weight 0
    metal: Tensor | None = None  # a mask on the image, in place of the one that would be found
    # The line integrals of what lies outside the image. They are in the target, and were taken from corrected.
    background: Tensor | None = None

    def __iter__(self) -> Iterator[Tensor]:
        return iter((self.corrected, self.target, self.weights))


class Calibration(nn.Module):
    """Reads sinograms of one :class:`DataFormat`. A ``spectrum`` given here replaces the format's own."""

    aluminium_mm = ALUMINIUM_MM  # for pickles that lack it

    def __init__(self, data: DataFormat, spectrum: Spectrum | None = None) -> None:
        super().__init__()
        self.kind, self.photons, self.reference_kev = data.kind, data.photons, data.reference_kev
        self.kvp, self.spectrum_given = data.kvp, spectrum is not None or data.spectrum is not None
        self.aluminium_mm = data.aluminium_mm
        self.spectrum = data.make_spectrum().binned(_BIN_KEV) if spectrum is None else spectrum
        self.correction = WaterCorrection(self.spectrum, reference_kev=data.reference_kev)
        water = float(attenuation("water", data.reference_kev))
        # Water-corrected data have the scale that their scanner chose; bring it to that of the material tables.
        self._scale = water / (data.water_per_cm or water) if data.kind == "water-corrected" else 1.0
        self.water_per_cm = (data.water_per_cm or water) * self._scale

    def forward(self, sinogram: Tensor) -> Measurement:
        """With ``p = −log(I / I0)``, the weights are ``exp(−p / 2)``: air's Poisson noise over that of p."""
        target, starved = line_integrals(widen(sinogram), self.kind, self.photons)
        target = target * self._scale
        if self.kind == "water-corrected":
            corrected, raw = target, self.correction.inverse(target)
        else:
            corrected, raw = self.correction(target), target
        return Measurement(corrected, target, torch.where(starved, 0.0, (-raw / 2).exp()))

    def of_corrected(self, corrected: Tensor) -> Measurement:
        """The measurement that has these water-corrected line integrals."""
        raw = self.correction.inverse(corrected)
        return Measurement(corrected, corrected if self.kind == "water-corrected" else raw, (-raw / 2).exp())

    def model(self, projector: Projector, materials: Sequence[str]) -> PolyenergeticProjector:
        """The forward model of ``Measurement.target``."""
        model = WaterCorrectedProjector if self.kind == "water-corrected" else PolyenergeticProjector
        return model(projector, self.spectrum, materials, reference_kev=self.reference_kev)

    def to_hu(self, image: Tensor) -> Tensor:
        """``1000 (μ / μ_water − 1)``, for μ in 1/cm."""
        return (image / self.water_per_cm - 1) * 1000


def line_integrals(readings: Tensor, kind: str, photons: float | None) -> tuple[Tensor, Tensor]:
    """Finite ones, without water correction, and the rays on which no photon arrived."""
    if kind == "counts":
        air = _air_level(readings) if photons is None else readings.new_full((), photons)
        fewest = torch.where(air < _DIMMEST_AIR, air * _FAINTEST_SHARE, _FEWEST_COUNTS)
        return (air / readings.maximum(fewest)).log(), readings <= 0
    starved = readings.isposinf()
    finite = torch.where(starved, 0.0, readings)
    return torch.where(starved, finite.amax((-2, -1), keepdim=True), finite), starved


def _air_level(counts: Tensor) -> Tensor:
    """The median of the rays that are nearly as bright as a typical view's brightest."""
    peaks, rays = counts.detach().amax(-1), counts.detach().flatten(-2)
    brightest = masked_median(peaks, torch.ones_like(peaks, dtype=torch.bool))
    return masked_median(rays, rays >= 0.9 * brightest).clamp_min(1e-30)[..., None]
