"""A slice with metal on its two grids, and how dark its streaks are."""

import itertools
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from torchmar.kernels.filters import blur, dilate
from torchmar.methods.image.iteration import Observed
from torchmar.methods.image.scale import AIR_HU, USUAL_FLOOR_HU, Scale
from torchmar.methods.image.tuning import Tuning
from torchmar.methods.image.virtual_scan import Trace, coarseness, coarser

_MOST_CLIPPED = 3.0


class Options(NamedTuple):
    """All that a slice's correction depends on, besides its pixels."""

    pixel_mm: float
    level_hu: float  # what reaches it may be metal
    device: torch.device
    backend: str
    tuning: Tuning


class Streaks:
    """A slice with metal on its fine and its coarse grid, with its trace and the darkness of its streaks.

    Attributes:
        fine, coarse: the image on its own grid, and on one that is ``times`` as coarse.
        trace: the rays through the metal and its bloom, on the coarse grid.
        distance_mm: from the metal, on the fine grid.
        clipped: the area at the top of the scale that is not metal, over the metal's.
        darkness_hu: :meth:`darkness` of the image itself.
    """

    def __init__(self, scale: Scale, metal: np.ndarray, options: Options) -> None:
        def tensor(array: np.ndarray) -> Tensor:
            return torch.as_tensor(array, device=options.device)

        tuning = options.tuning
        self.options = options
        self.metal = tensor(metal)
        self.times = coarseness(metal.shape)
        self.clipped = min((scale.ceiling & ~metal).sum() / metal.sum(), _MOST_CLIPPED)
        distance = tensor(ndimage.distance_transform_edt(~metal).astype(np.float32))
        self.distance_mm = distance * options.pixel_mm
        # Clipped pixels near the outline may be metal too. An error on rays outside the trace is never corrected.
        bloom = distance <= torch.where(tensor(scale.ceiling), tuning.bloom_pixels[1], tuning.bloom_pixels[0])
        hu = tensor(scale.values.clip(USUAL_FLOOR_HU, options.level_hu))
        self.fine = Observed(hu, tensor(scale.ceiling), tensor(scale.floor), bloom)
        self.coarse = self.fine.coarser(self.times)
        self.trace = Trace(self.coarse.covered, self.times * options.pixel_mm, options.backend)

        tissue = self.without_metal(self.coarse.hu)
        self._lung = dilate(blur(tissue - self.trace.part_of(tissue), 1.0) < tuning.lung_hu, 2)
        self.darkness_hu = self.darkness(tissue)

    def without_metal(self, hu: Tensor) -> Tensor:
        """A coarse image within the scale, with water for the metal and for what was clipped at the top."""
        return hu.clamp(AIR_HU, self.options.level_hu).masked_fill(
            (self.coarse.ceiling > 0) | (self.coarse.covered > 0), 0
        )

    def darkness(self, tissue: Tensor) -> float:
        """The mean -HU of the darkest tenth of a ring around the metal, as far as the trace explains it.

        It is the greater of two rings. Bone can pass for a bright streak, so only the dark ones are measured. Lung is
        left out, for its edge. A percentile would miss the one narrow streak of a thin plate.
        """
        tissue = tissue * ~self._lung
        dark = blur(-tissue.maximum(self.trace.part_of(tissue)), 0.6).clamp_min(0)
        distance = coarser(self.distance_mm, self.times)
        bounds = itertools.pairwise(self.options.tuning.streak_rings_mm)
        rings = (dark[(distance > inner) & (distance <= outer)] for inner, outer in bounds)
        return max([0.0, *(float(ring.topk(len(ring) // 10 + 1).values.mean()) for ring in rings if len(ring))])
