"""Where a slice has its body and its bones, for placing implants.

Points and directions are complex numbers, ``x + iy`` in mm from the image's centre. The patient's front is on top.
"""

import numpy as np
from scipy import ndimage

from torchmar.geometry import ImageGrid
from torchmar.simulation.resampling import AIR_HU, centred_on, onto

_CELLS = 128  # across the grid on which sites are chosen
_SKIN_HU, _BONE_HU = -400.0, 200.0
_WIDEST_HEAD_MM = 220.0
_SPINE_MM = 25.0  # from the middle of a chest to the front of its spine
_DENSEST_PERCENT = 1.0  # of a body that shows no bone, this part stands in for it
_SMALLEST_PART = 0.1  # of the largest: a smaller part is a tube or a piece of the table


def body_of(hu: np.ndarray, pixel_mm: float) -> np.ndarray:
    """The patient, with lungs and limbs, and without the table's thin shell."""
    side = 2 * round(3 / pixel_mm) + 1
    parts, _ = ndimage.label(ndimage.maximum_filter(ndimage.minimum_filter(hu > _SKIN_HU, side), side))
    areas = np.bincount(parts.ravel())
    areas[0] = 0
    return ndimage.binary_fill_holes((areas > _SMALLEST_PART * areas.max())[parts])


class Sites:
    """Maps of a slice on a coarse grid, whose cells lie at ``points``."""

    def __init__(self, hu: np.ndarray, pixel_mm: float) -> None:
        self._hu, self._grid = hu, ImageGrid(size=hu.shape, pixel_mm=pixel_mm)
        cells = centred_on(self._grid, [-(-side * min(_CELLS, max(hu.shape)) // max(hu.shape)) for side in hu.shape])
        x, y = cells.coordinates_mm()
        self.points = x + 1j * y
        self.hu = onto(hu, self._grid, cells, AIR_HU)
        body = body_of(self.hu, cells.pixel_mm)
        self.body = body if body.any() else self.hu == self.hu.max()
        self.middle = complex(self.points[self.body].mean())
        self._cell_mm = cells.pixel_mm
        self.head = self._head()
        outer = self.body & ~self._mediastinum()
        self.bone_hu = min(_BONE_HU, float(np.percentile(self.hu[outer], 100 - _DENSEST_PERCENT, method="lower")))
        self.bone = outer & (self.hu >= self.bone_hu)

    def _head(self) -> np.ndarray:
        """The part of the body that is nearest to its middle, if that is narrow. Raised arms may lie beside it."""
        parts, _ = ndimage.label(self.body)
        central = parts == parts[self.body][np.abs(self.points[self.body] - self.middle).argmin()]
        return central & (np.ptp(self.points[central].real) < _WIDEST_HEAD_MM)

    def _mediastinum(self) -> np.ndarray:
        """Between the lungs and in front of the spine, where blood with contrast is as dense as bone."""
        lung = self.share(self.body & (self.hu < _SKIN_HU), 16) > 0.8
        between = lung.cumsum(1).astype(bool) & lung[:, ::-1].cumsum(1).astype(bool)[:, ::-1]
        return between & (self.points.imag > self.middle.imag - _SPINE_MM)

    def share(self, region: np.ndarray, radius_mm: float) -> np.ndarray:
        """How much of each cell's surroundings is in the region."""
        return ndimage.gaussian_filter(region.astype(np.float32), radius_mm / 2 / self._cell_mm)

    def pick(self, weights: np.ndarray, random: np.random.Generator) -> complex:
        """A random point, as likely as its cell's weight. If all are 0, it is anywhere in bone."""
        chances = (weights if weights.any() else self.bone).ravel().astype(float)
        within = complex(*random.uniform(-0.5, 0.5, 2)) * self._cell_mm
        return complex(random.choice(self.points.ravel(), p=chances / chances.sum())) + within

    def hu_at(self, points: np.ndarray) -> np.ndarray:
        (height, width), scaled = self._grid.size, np.asarray(points) / self._grid.pixel_mm
        indices = [(height - 1) / 2 - scaled.imag, (width - 1) / 2 + scaled.real]
        return ndimage.map_coordinates(self._hu, indices, order=1, cval=AIR_HU)

    def mirrored(self, points: np.ndarray) -> np.ndarray:
        """On the patient's other side."""
        return 2 * self.middle.real - np.conj(points)
