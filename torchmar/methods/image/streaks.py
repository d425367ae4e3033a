"""A slice with metal on its two grids, and how dark its streaks are."""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from torchmar.kernels.filters import blur, dilate
from torchmar.methods.image.iteration import Observed
from torchmar.methods.image.scale import AIR_HU, USUAL_FLOOR_HU, Scale
from torchmar.methods.image.virtual import Trace, coarseness, coarser

BLOOM_PIXELS = (1.5, 3.5)  # the rim that is replaced with the metal: usually, and with many clipped streaks
_MANY_CLIPPED, _MOST_CLIPPED = 0.3, 3.0  # the area of those over the metal's: where the wider rim begins, and its cap
_RINGS_MM = ((2.0, 20.0), (20.0, 45.0))  # from the metal: where streaks are measured; the inner one may be all bone
_LUNG_HU = -250.0  # what is darker even after interpolation across the trace is no streak


class Streaks:
    """``level_hu`` is the value from which a pixel may be metal.

    Attributes:
        fine, coarse: the image on its own grid, and on one that is ``times`` as coarse.
        trace: the rays through the metal and its bloom, on the coarse grid.
        distance_pixels, distance_mm: from the metal, on the fine and on the coarse grid.
        clipped: the area at the top of the scale that is not metal, over the metal's.
        darkness_hu: :meth:`darkness` of the image itself.
    """

    def __init__(
        self, scale: Scale, metal: np.ndarray, level_hu: float, pixel_mm: float, device: str, backend: str
    ) -> None:
        self._level_hu, self.pixel_mm, self.backend, self.times = level_hu, pixel_mm, backend, coarseness(metal.shape)
        self.clipped = min((scale.ceiling & ~metal).sum() / metal.sum(), _MOST_CLIPPED)
        distance = ndimage.distance_transform_edt(~metal).astype(np.float32)
        arrays = scale.values.clip(USUAL_FLOOR_HU, level_hu), scale.ceiling, scale.floor, metal, distance
        hu, ceiling, floor, self.metal, self.distance_pixels = (torch.as_tensor(each, device=device) for each in arrays)
        bloom = self.distance_pixels <= BLOOM_PIXELS[int(self.clipped > _MANY_CLIPPED)]
        self.fine = Observed(hu, ceiling, floor, bloom)
        self.coarse = self.fine.coarser(self.times)
        self.distance_mm = coarser(self.distance_pixels, self.times) * pixel_mm
        self.trace = Trace(self.coarse.metal, self.times * pixel_mm, backend)

        tissue = self.without_metal(self.coarse.hu)
        self._lung = dilate(blur(tissue - self.trace.part_of(tissue), 1.0) < _LUNG_HU, 2)
        self.darkness_hu = self.darkness(tissue)

    def without_metal(self, hu: Tensor) -> Tensor:
        """A coarse image within the scale, with water for the metal and for what was clipped at the top."""
        return hu.clamp(AIR_HU, self._level_hu).masked_fill((self.coarse.ceiling > 0) | (self.coarse.metal > 0), 0)

    def darkness(self, tissue: Tensor) -> float:
        """The 95th percentile of -HU in the darker of two rings around the metal, as far as the trace explains it.

        Bone can pass for a bright streak, so only the dark ones are measured. Lung is left out, for its edge.
        """
        tissue = tissue * ~self._lung
        dark = blur(-tissue.maximum(self.trace.part_of(tissue)), 0.6)
        rings = (dark[(self.distance_mm > inner) & (self.distance_mm <= outer)] for inner, outer in _RINGS_MM)
        return max([0.0, *(float(ring.quantile(0.95)) for ring in rings if len(ring))])
