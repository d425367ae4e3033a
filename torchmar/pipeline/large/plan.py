"""How a large scan is divided, and the memory that each step then takes. It follows from the shapes alone."""

import math
from typing import NamedTuple

import numpy as np

from torchmar.geometry import ConeBeam, FanBeam, VolumeGrid
from torchmar.geometry.rays import ray_spacing_mm
from torchmar.methods.registry import method_class
from torchmar.physics.scan import Scanner
from torchmar.pipeline.large.views import rows_for
from torchmar.preprocess.working_grid import WorkingGrid

METHODS = ("auto", "nmar", "li", "fbp")
HALO = 10  # slices to each side of a slab, as far as its filters have any effect

_BINS = 128  # the coarse detector's width that the binning aims at, within a factor of 2 to _USUAL_BINNING
_USUAL_BINNING = 4  # the coarse auto then takes a few times as long as FDK at full size
_FEWEST_BINS = 16
_SAME_SIZE = 1.2  # with rays up to so many voxels apart, a solve keeps the image's own voxels
_VIEWS_PER_BIN = 1.5  # of the coarse scan
_SLICES = (128, 96, 64, 32, 16, 8, 4)  # of a slab. The backprojection runs along z, so thick ones are quicker.
_SPARE_ROWS = 8  # coarse ones, beyond those that see the volume, for the trace to be filled in from
_SPARE_SLICES = 2  # coarse ones, to show whether the body goes on past the image
# Measured, in float32 copies:
_REPAIR_VIEWS = 220  # of one view, while the detector is checked
_CLEANING_COPIES = (6, 6)  # of the coarse volume, and of all binned views
_SLAB_COPIES = {"auto": 10.0, "nmar": 5.0, "li": 5.0, "fbp": 2.5}


class Plan(NamedTuple):
    binning: int  # detector pixels along each side of a coarse one
    slices: int  # of a slab
    peak_bytes: float  # beside what any run takes
    room: float = math.inf  # the bytes that a step may take, likewise


class Cost(NamedTuple):
    readings: int  # which the time follows
    peak_bytes: float


def can_stream(scanner: Scanner, method: str) -> bool:
    """Whether it can run in slabs: only a circular cone scan, by a built-in method that no plug-in has replaced."""
    beam = scanner.geometry
    ours = method in METHODS and method_class(method).__module__.startswith("torchmar.")
    return ours and isinstance(beam, ConeBeam) and not beam.why_not_circular()


def plan_within(room: float, scanner: Scanner, method: str) -> Plan | None:
    """The least binning and the thickest slabs that need no more than ``room`` bytes, if there are any."""
    beam, image = scanner.geometry, scanner.image
    assert isinstance(beam, ConeBeam)
    assert isinstance(image, VolumeGrid)
    usual = min(max(round(beam.bins / _BINS), 2), _USUAL_BINNING)
    least = max(usual, least_binning(beam, image))
    repairs = 4 * min(_REPAIR_VIEWS, 5 * beam.views) * beam.rows * beam.bins
    for binning in range(least, max(beam.bins // _FEWEST_BINS, least) + 1):
        used = cropped(beam, rows_used(beam, image, binning))
        solving = 0 if method == "fbp" else solving_cost(used, image, binning, method).peak_bytes
        for slices in _SLICES:
            voxels = (min(slices, image.slices) + 2 * HALO * (method != "fbp")) * math.prod(image.size)
            if (peak := max(repairs, solving, 4 * _SLAB_COPIES[method] * voxels)) <= room:
                return Plan(binning, slices, peak, room)
    return None


def least_binning(beam: ConeBeam, image: VolumeGrid) -> int:
    """A finer detector would hold detail that the image's voxels cannot show."""
    return max(math.floor(image.pixel_mm / ray_spacing_mm(beam)), 1)


def cropped(beam: ConeBeam, rows: range) -> ConeBeam:
    return beam.resampled((rows.start, rows.stop), (0, beam.bins))


def of_slices(grid: VolumeGrid, slices: range) -> VolumeGrid:
    """They may reach past its ends."""
    return grid.resampled([slice(slices.start, slices.stop), *(slice(0, side) for side in grid.size)])


def rows_used(beam: ConeBeam, image: VolumeGrid, binning: int) -> range:
    return rows_for(beam, image, _SPARE_ROWS * binning)


def binned(beam: ConeBeam, binning: int) -> ConeBeam:
    """The last row and bin may reach past the detector."""
    rows, bins = (-(-count // binning) * binning for count in (beam.rows, beam.bins))
    return beam.resampled((0, rows), (0, bins), binning)


def thinned(coarse: ConeBeam) -> tuple[ConeBeam, int]:
    """With as many views as its bins need, and the step between those."""
    step = max(round(coarse.views / (_VIEWS_PER_BIN * coarse.bins)), 1)
    views = range(0, coarse.views, step)
    if coarse.poses is not None:
        return coarse.of_views(views), step
    if coarse.angles_deg is None and not coarse.views % step:
        return coarse.replace(views=len(views)), step
    return FanBeam.of_views(coarse, views), step  # by their angles, where a cone would give poses


def coarse_grid(coarse: ConeBeam, image: VolumeGrid, met: np.ndarray) -> VolumeGrid:
    """It holds the image, and all that the rays which have ``met`` the body cross within the field of view."""
    spacing = ray_spacing_mm(coarse)
    if spacing > _SAME_SIZE * image.pixel_mm:
        slice_mm = spacing * coarse.row_mm / coarse.bin_mm
        image = image.replace(
            size=tuple(max(round(side * image.pixel_mm / spacing), 2) for side in image.size),
            slices=max(round(image.slices * image.slice_mm / slice_mm), 2),
            pixel_mm=spacing,
            slice_mm=slice_mm,
        )
    taller = of_slices(image, range(-_SPARE_SLICES, image.slices + _SPARE_SLICES))
    grid = WorkingGrid.around(taller, coarse, met).grid
    assert isinstance(grid, VolumeGrid)
    return grid


def solving_cost(beam: ConeBeam, image: VolumeGrid, binning: int, method: str) -> Cost:
    """Of a method on all the rows of ``beam``, for a body that fills the detector."""
    coarse = binned(beam, binning)
    solved = thinned(coarse)[0]
    voxels = math.prod(coarse_grid(solved, image, np.broadcast_to(True, solved.shape)).shape)
    readings = math.prod(solved.shape)
    of_volume, of_views = method_class(method).peak_copies
    cleaning = _CLEANING_COPIES[0] * voxels + _CLEANING_COPIES[1] * math.prod(coarse.shape)
    return Cost(readings, 4 * max(of_volume * voxels + of_views * readings, cleaning))
