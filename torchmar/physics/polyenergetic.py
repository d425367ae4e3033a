"""The polyenergetic forward model P (the paper's equations 9 and 10)."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchmar.physics.materials import REFERENCE_KEV, attenuation
from torchmar.physics.spectrum import Spectrum
from torchmar.physics.water import WaterCorrection
from torchmar.projection.projector import ALL_VIEWS, Projector
from torchmar.support.errors import InputError
from torchmar.support.pickling import Operator
from torchmar.support.tensors import Constants, check_shape, widen

PAPER_MATERIALS = ("soft-tissue", "bone", "titanium")


class PolyenergeticProjector(Operator):
    """Images ``(..., H, W)`` in 1/cm at the reference energy to ``-log(I / I0)``, ``(..., views, bins)``.

    A pixel is a mix of the two materials whose attenuation brackets its value, with vacuum below the lightest. A pixel
    above the heaviest is a denser form of it. So each material is projected once, however many energies there are.

    Args:
        projector: the system matrix.
        spectrum: time grows with its energies, and ``spectrum.binned(4)`` is fine enough for reconstruction.
        materials: names, in any order.
    """

    def __init__(
        self,
        projector: Projector,
        spectrum: Spectrum,
        materials: Sequence[str] = PAPER_MATERIALS,
        *,
        reference_kev: float = REFERENCE_KEV,
    ) -> None:
        super().__init__()
        if isinstance(materials, str) or not materials or len(set(materials)) != len(materials):
            raise InputError(f"materials should be a list of different names, such as {list(PAPER_MATERIALS)}")
        self.projector, self.spectrum, self.reference_kev = projector, spectrum, reference_kev
        self.materials = tuple(sorted(materials, key=lambda name: float(attenuation(name, reference_kev))))
        self._build()

    def _derive(self) -> None:
        spectrum, reference_kev = self.spectrum, self.reference_kev
        levels = np.array([0.0, *(attenuation(name, reference_kev) for name in self.materials)])
        curves = np.array(
            [0 * spectrum.energies_kev, *(attenuation(name, spectrum.energies_kev) for name in self.materials)]
        )
        # At each energy, attenuation is a broken line in the pixel's value: its first slope times the value, plus at
        # each level the change of slope times the excess over that level. Such excesses are mostly zero, so cheap.
        slopes = np.vstack([np.diff(curves, axis=0) / np.diff(levels)[:, None], curves[-1] / levels[-1]])
        floors, changes = np.where(levels > 0, 0, -np.inf), np.vstack([slopes[0], np.diff(slopes, axis=0)])
        self._constants = Constants({"levels": levels, "floors": floors, "curves": changes})

    def forward(self, image: Tensor, *, views: slice = ALL_VIEWS, background: Tensor | None = None) -> Tensor:
        """``background`` is these rays' line integral through more of the lightest material, outside the image."""
        check_shape(image, self.projector.image_shape, "image")
        values = widen(image)
        constant = self._constants.like(values)
        for_each = (-1, *(1 for _ in values.shape))
        excesses = (values - constant["levels"].reshape(for_each)).clamp_min_(constant["floors"].reshape(for_each))
        amounts = self.projector(excesses, views=views)
        if background is not None:
            amounts = torch.cat([amounts[:1] + background, amounts[1:]])
        measured = self.spectrum(amounts.flatten(1), constant["curves"])
        return self._read_out(measured.reshape(amounts.shape[1:])).to(image.dtype)

    def _read_out(self, measured: Tensor) -> Tensor:
        return measured

    def extra_repr(self) -> str:
        return ", ".join(self.materials)


class WaterCorrectedProjector(PolyenergeticProjector):
    """The model for data that arrive water-corrected: :class:`WaterCorrection` after the polyenergetic projection."""

    def _derive(self) -> None:
        super()._derive()
        self.correction = WaterCorrection(self.spectrum, reference_kev=self.reference_kev)

    def _read_out(self, measured: Tensor) -> Tensor:
        return self.correction(measured)
