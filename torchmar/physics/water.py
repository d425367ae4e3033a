"""Water correction (the paper's Algorithm 1).

With the spectrum S, water whose line integral at the reference energy E₀ is p reads
``h(p) = -log Σ_E S(E) · exp(-p · μ(E) / μ(E₀))``. The correction is the inverse of h.
"""

import numpy as np
import torch
from torch import Tensor, nn

from torchmar.kernels.jit import routine
from torchmar.kernels.recompute import with_derivative_of
from torchmar.physics.materials import REFERENCE_KEV, attenuation
from torchmar.physics.spectrum import Spectrum
from torchmar.support.tensors import Constants, is_plain_cpu, widen

_NODES, _BUCKETS = 1024, 4096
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
    """The broken line through ``(nodes, results)``, whose first and last pieces have no end."""
    if not is_plain_cpu(values) or not values.dtype == nodes.dtype == results.dtype == torch.float32:
        return _formula(values, nodes, results)
    out = values.new_empty(values.shape)
    _in_one_pass(*(each.detach().contiguous().numpy().ravel() for each in (values, nodes, results, out)))
    return with_derivative_of(_formula, out, values, nodes, results)


@routine
def _in_one_pass(values: np.ndarray, nodes: np.ndarray, results: np.ndarray, out: np.ndarray) -> None:
    """A value's search for its piece starts at the piece where its bucket starts, and seldom takes over one step."""
    ends, per_unit, one = nodes[1:].copy(), np.float32(_BUCKETS / nodes[-1]), np.uint64(1)
    slopes, ends[-1] = (results[1:] - results[:-1]) / (ends - nodes[:-1]), np.inf
    starts, piece = np.empty(_BUCKETS, np.uint64), np.uint64(0)
    for bucket in range(_BUCKETS):
        while ends[piece] < bucket / per_unit:
            piece += one
        starts[bucket] = piece
    for each in range(len(values)):
        value, place = values[each], values[each] * per_unit
        piece = starts[np.uint32(min(place, np.float32(_BUCKETS - 1))) if place > 0 else np.uint32(0)]
        piece += np.uint64(ends[piece] < value)
        while ends[piece] < value:
            piece += one
        out[each] = results[piece] + (value - nodes[piece]) * slopes[piece]


def _formula(values: Tensor, nodes: Tensor, results: Tensor) -> Tensor:
    index = torch.bucketize(values.detach().contiguous(), nodes.detach()[1:-1].contiguous())
    return results[index] + (values - nodes[index]) * (results.diff() / nodes.diff())[index]
