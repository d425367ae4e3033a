"""Block SART on subsets that repeat in each quarter of a full turn.

On a square, centred grid, a view and its three turns by 90° have the same weights, so the CPU's adjoint does four views
in twice the time of one. The paper's subset w holds the views k with k mod N_w = w, and has those turns only if N_w
divides V / 4, for V views. Here it holds those with (k mod V / 4) mod N_w = w, which is then the same subset.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmar.geometry import ConeBeam, Layout
from torchmar.geometry.rays import quarter_turn
from torchmar.physics.polyenergetic import PolyenergeticProjector
from torchmar.projection import Projector
from torchmar.solvers.sart import BlockSART
from torchmar.support.tensors import check_shape

_FEWEST_VIEWS = 8  # of a subset in each quarter, so that no subset is smaller than another by over an eighth

Model = Callable[[Projector], Projector | PolyenergeticProjector]


def fastest_sart(projector: Projector, model: Model, *, subsets: int, **options: Any) -> BlockSART:
    """A :class:`BlockSART` on ``model(projector)``, with quartered subsets where those are faster."""
    beam = projector.geometry
    quarter = beam.views // 4
    uneven = quarter >= _FEWEST_VIEWS * subsets and quarter % subsets and not isinstance(beam, ConeBeam)
    if uneven and quarter_turn(Layout(beam, projector.grid), np.arange(beam.views)):
        return QuarteredSART(projector, model, subsets=subsets, **options)
    return BlockSART(model(projector), subsets=subsets, **options)


class QuarteredSART(BlockSART):
    """It sorts the views by subset, since a projector takes only a slice of them."""

    def __init__(self, projector: Projector, model: Model, *, subsets: int, **options: Any) -> None:
        beam = projector.geometry
        subset_of = np.arange(beam.views) % (beam.views // 4) % subsets
        order, ends = np.argsort(subset_of, kind="stable"), np.bincount(subset_of).cumsum().tolist()
        ordered = beam.replace(angles_deg=np.degrees(beam.view_angles())[order], start_deg=0.0, arc_deg=360.0)
        super().__init__(
            model(Projector(ordered, projector.grid, backend=projector.backend)), subsets=subsets, **options
        )
        self._slices = [slice(start, stop) for start, stop in itertools.pairwise([0, *ends])]
        self._order: Tensor
        self.register_buffer("_order", torch.from_numpy(order), persistent=False)

    def forward(self, sinogram: Tensor, **options: Any) -> Tensor:
        for name in ("weights", "background"):
            if options.get(name) is not None:
                options[name] = self._sorted(options[name], name)
        return super().forward(self._sorted(sinogram, "sinogram"), **options)

    def _subsets(self) -> list[slice]:
        return self._slices

    def _sorted(self, rays: Tensor, name: str) -> Tensor:
        check_shape(rays, self.projector.sinogram_shape, name)
        return rays.index_select(-2, self._order.to(rays.device))
