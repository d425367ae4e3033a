"""Water correction (the paper's Algorithm 1)."""

import numpy as np
import torch
from torch import Tensor, nn

from torchmar.physics.materials import REFERENCE_KEV, attenuation
from torchmar.physics.spectrum import Spectrum
from torchmar.support.tensors import Constants, widen

_NODES = 1024
_THICKEST = 40.0  # as a line integral at the reference energy: about two metres of water


class WaterCorrection(nn.Module):
    """Turns ``-log(I / I0)`` into the line integral, at the reference energy, of the water that would give it.

    It works on tensors of any shape. It interpolates in a table that is made from the spectrum at each call, so
    gradients reach the spectrum too. Past the table's ends, as for negative readings, it goes on in a straight line.
    """

    def __init__(self, spectrum: Spectrum, *, reference_kev: float = REFERENCE_KEV) -> None:
        super().__init__()
        self.spectrum = spectrum
        curve = attenuation("water", spectrum.energies_kev) / attenuation("water", reference_kev)
        # Hardening is fastest in the first centimetres, so the nodes crowd there.
        self._constants = Constants({"curve": curve[None], "corrected": _THICKEST * np.linspace(0, 1, _NODES) ** 1.5})

    def forward(self, measured: Tensor) -> Tensor:
        corrected, raw = self._table(widen(measured))
        return _interpolate(widen(measured), raw, corrected).to(measured.dtype)

    def inverse(self, corrected: Tensor) -> Tensor:
        """``-log(I / I0)`` again, from water-corrected line integrals."""
        return _interpolate(widen(corrected), *self._table(widen(corrected))).to(corrected.dtype)

    def _table(self, like: Tensor) -> tuple[Tensor, Tensor]:
        constant = self._constants.like(like)
        return constant["corrected"], self.spectrum(constant["corrected"][None], constant["curve"])


def _interpolate(values: Tensor, nodes: Tensor, results: Tensor) -> Tensor:
    index = torch.bucketize(values.detach().contiguous(), nodes.detach()[1:-1].contiguous())
    return results[index] + (values - nodes[index]) * (results.diff() / nodes.diff())[index]
