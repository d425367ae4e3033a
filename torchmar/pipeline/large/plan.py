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
HALO = 6  # slices to each side of a slab, as far as its filters reach

_BINS = 128  # the coarse detector's width that the binning aims at, within a factor of 2 to _USUAL_BINNING
_USUAL_BINNING = 4  # the coarse auto then takes a few times as long as FDK at full size
_FEWEST_BINS = 16
_VIEWS_PER_BIN = 1.5  # of the coarse scan
_SLICES = (128, 96, 64, 32, 16, 8, 4)  # of a slab. The backprojection runs along z, so thick ones are quicker.
_SPARE_ROWS = 8  # coarse ones, beyond those that see the volume, for the trace to be filled in from
# Measured, in float32 copies:
_REPAIR_VIEWS = 220  # of one view, while the detector is checked
_CLEANING_COPIES = 6  # of all binned views
_SLAB_COPIES = {"auto": 8.0, "nmar": 5.0, "li": 5.0, "fbp": 2.5}


class Plan(NamedTuple):
    binning: int  # detector pixels along each side of a coarse one
    slices: int  # of a slab
    peak_bytes: float  # beside what any run takes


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
    least = max(usual, math.floor(image.pixel_mm / ray_spacing_mm(beam)))
    repairs = 4 * min(_REPAIR_VIEWS, 5 * beam.views) * beam.rows * beam.bins
    for binning in range(least, max(beam.bins // _FEWEST_BINS, least) + 1):
        solving, kept = (0, 0) if method == "fbp" else _coarse_bytes(beam, image, binning, method)
        for slices in _SLICES:
            voxels = (min(slices, image.slices) + 2 * HALO * (method != "fbp")) * math.prod(image.size)
            if (peak := max(repairs, solving, kept + 4 * _SLAB_COPIES[method] * voxels)) <= room:
                return Plan(binning, slices, peak)
    return None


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
    pixel_mm, slice_mm = spacing, spacing * coarse.row_mm / coarse.bin_mm
    core = image.replace(
        size=tuple(max(round(side * image.pixel_mm / pixel_mm), 2) for side in image.size),
        slices=max(round(image.slices * image.slice_mm / slice_mm), 2),
        pixel_mm=pixel_mm,
        slice_mm=slice_mm,
    )
    grid = WorkingGrid.around(core, coarse, met).grid
    assert isinstance(grid, VolumeGrid)
    return grid


def _coarse_bytes(beam: ConeBeam, image: VolumeGrid, binning: int, method: str) -> tuple[float, float]:
    """At their peak, and what is kept for the slabs, for a body that fills the detector."""
    rows = rows_used(beam, image, binning)
    coarse = binned(beam.resampled((rows.start, rows.stop), (0, beam.bins)), binning)
    solved = thinned(coarse)[0]
    voxels = math.prod(coarse_grid(solved, image, np.broadcast_to(True, solved.shape)).shape)
    of_volume, of_views = method_class(method).peak_copies
    solving = of_volume * voxels + of_views * math.prod(solved.shape)
    return 4 * max(solving, 6 * voxels + _CLEANING_COPIES * math.prod(coarse.shape)), 4 * 6 * voxels
