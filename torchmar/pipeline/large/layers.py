"""The parts of a large scan on which the method runs: all of it coarsely, and then the slices with metal more finely.

Rays cross a slice from side to side, so what fills in the metal's trace has to be known over the whole slice. That is
why the finer parts are layers, and no boxes.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from torchmar.geometry import ConeBeam, VolumeGrid
from torchmar.pipeline.large import plan
from torchmar.pipeline.large.views import rows_for

_FADE = 3  # of a layer's own voxels, over which it gives way to what was solved before it
# Binned rows on each side of those that see a layer. They keep its slices away from the outermost rows, where the metal
# and its trace are estimated least well.
_SPARE_ROWS = 4
_THINNEST = 8  # of its own voxels: in a thinner part of a layer, most of the work would be overlap
# All finer layers together solve this share of the scan's readings at the most, which takes about four times as long
# as the command for FDK. So many readings take a minute or two, and are allowed in any scan.
_SHARE_OF_READINGS, _FEW_READINGS = 1 / 8, 16e6


class Layer(NamedTuple):
    """Some slices of the image, and how they are solved."""

    binning: int
    own: range  # the slices that it stands for alone
    slices: range  # and with those over which it fades
    rows: range  # of the detector

    @property
    def name(self) -> str:
        return f"{self.slices.start}to{self.slices.stop}by{self.binning}"

    def shares(self, numbers: np.ndarray | range) -> np.ndarray:
        """How much it counts in the slices with these numbers. Where it ends with the image, it goes on past that."""
        own, slices = self.own, self.slices
        above, below = float(own.start == slices.start), float(own.stop == slices.stop)
        corners = [slices.start - 1, own.start, own.stop - 1, slices.stop]
        return np.interp(np.asarray(numbers), corners, [above, 1, 1, below])

    def shares_of_rows(self, beam: ConeBeam, image: VolumeGrid) -> np.ndarray:
        """For its ``rows``. Each counts as the slice in which it crosses the axis."""
        landing = _rows_of_slices(beam, image)
        order = landing.argsort()
        return self.shares(np.interp(self.rows, landing[order], order))


def coarse_layer(beam: ConeBeam, image: VolumeGrid, binning: int) -> Layer:
    return Layer(binning, range(image.slices), range(image.slices), range(beam.rows))


def finer_layers(beam: ConeBeam, image: VolumeGrid, shaded_rows: np.ndarray, chosen: plan.Plan) -> list[Layer]:
    """At the least binning that the time and the memory allow, or none if that is the coarse one.

    Args:
        shaded_rows: the mask of the rows that the metal's trace has in any view.
    """
    allowed = max(_SHARE_OF_READINGS * math.prod(beam.shape), _FEW_READINGS)
    row_mm = beam.row_mm * beam.source_to_center_mm / beam.source_to_detector_mm
    landing = _rows_of_slices(beam, image)
    shaded = np.interp(landing, np.arange(beam.rows), shaded_rows, left=0, right=0) > 0
    for binning in range(plan.least_binning(beam, image), chosen.binning):
        voxel = max(binning * row_mm / image.slice_mm, 1)  # in slices
        runs = _runs(shaded, gap=math.ceil(2 * _THINNEST * voxel))
        divided = [_divided(run, beam, image, binning, voxel, chosen.room) for run in runs]
        layers = list(itertools.chain(*divided))
        if all(divided) and sum(cost_of(each, beam, image).readings for each in layers) <= allowed:
            return layers
    return []


def cost_of(layer: Layer, beam: ConeBeam, image: VolumeGrid) -> plan.Cost:
    return plan.solving_cost(plan.cropped(beam, layer.rows), plan.of_slices(image, layer.slices), layer.binning, "auto")


def _divided(run: range, beam: ConeBeam, image: VolumeGrid, binning: int, voxel: float, room: float) -> list[Layer]:
    """Into the fewest equal layers that each fit in ``room`` bytes. None, if they would be too thin."""
    fade = math.ceil(_FADE * voxel)

    def layer(first: int, stop: int) -> Layer:
        slices = range(max(first - fade, 0), min(stop + fade, image.slices))
        rows = rows_for(beam, plan.of_slices(image, slices), _SPARE_ROWS * binning)
        return Layer(binning, range(first, stop), slices, rows)

    for count in range(1, max(int(len(run) / (_THINNEST * voxel)), 1) + 1):
        ends = np.linspace(run.start, run.stop, count + 1).round().astype(int).tolist()
        layers = [layer(*pair) for pair in itertools.pairwise(ends)]
        if all(cost_of(each, beam, image).peak_bytes <= room for each in layers):
            return layers
    return []


def _runs(mask: np.ndarray, gap: int) -> list[range]:
    """The stretches where it is true. Those with less than ``gap`` between them are joined."""
    joined = ndimage.binary_closing(np.pad(mask, gap), np.ones(gap))[gap:-gap]
    return [range(run.start, run.stop) for (run,) in ndimage.find_objects(ndimage.label(joined)[0])]


def _rows_of_slices(beam: ConeBeam, image: VolumeGrid) -> np.ndarray:
    """Where the axis of rotation lands."""
    return beam.locate(image.heights_mm()[:, None] * [0, 0, 1])[0].mean(0)
