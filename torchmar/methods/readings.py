"""From a scan as it was measured to what a method takes. A cone's projections are large, so they change in place."""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchmar.completion.interpolation import fill_gaps
from torchmar.geometry import ConeBeam
from torchmar.methods.settings import Settings
from torchmar.physics.calibration import Calibration, DataFormat, Measurement, line_integrals
from torchmar.physics.scan import Scan, Scanner
from torchmar.preprocess.detector.area import Projections, repair_area
from torchmar.preprocess.detector.repair import repair

_BLOCK = 1 << 20  # readings at a time, so that the temporaries stay small


class Mended(NamedTuple):
    scan: Scan
    ignored: np.ndarray | None  # broadcasts to the readings
    notes: list[str]


def steps_of(settings: Settings) -> dict[str, bool]:
    """Which repairs to make, as the detector's functions take them."""
    return {"bins": settings.repair_bins, "air": settings.level_air, "rings": settings.suppress_rings}


def mended(scan: Scan, ignored: np.ndarray | None, settings: Settings, *, in_place: bool = False) -> Mended:
    """Each scan of a batch with its detector's repairs, in a copy of float32 unless ``in_place``."""
    beam, data, steps = scan.scanner.geometry, scan.scanner.data, steps_of(settings)
    readings = np.require(scan.sinogram, np.float32, ["C", "W"]) if in_place else np.array(scan.sinogram, np.float32)
    leading, masks, notes = readings.shape[: -len(beam.shape)], [], []
    if leading and ignored is not None:
        ignored = np.broadcast_to(ignored, readings.shape)
    for at in np.ndindex(leading):
        given = None if ignored is None else ignored[at]
        if isinstance(beam, ConeBeam):
            mask, said = repair_area(readings[at], beam, data, given, **steps)
        else:
            readings[at], mask, _, said = repair(readings[at], scan.scanner, given, **steps)
        masks.append(mask)
        notes += said
    ignored = None if leading else masks[0]
    if leading and any(mask is not None for mask in masks):
        ignored = np.reshape([np.broadcast_to(mask is not None and mask, beam.shape) for mask in masks], readings.shape)
    return Mended(Scan(readings, scan.scanner), ignored, list(dict.fromkeys(notes)))


def linear(scan: Scan, ignored: np.ndarray | None) -> Scan:
    """Without a value for water. Nor is a water correction made up for a beam that is not known. In place."""
    readings, beam, data = scan.sinogram, scan.scanner.geometry, scan.scanner.data.replace(water_per_cm=None)
    if data.kvp is None and data.spectrum is None:
        if data.kind == "counts":
            for part, photons in _parts(scan, ignored):
                lines, starved = line_integrals(torch.from_numpy(part), "counts", photons)
                part[:] = lines.masked_fill(starved, torch.inf).numpy()
        data = DataFormat(kind="water-corrected")
    return Scan(readings, Scanner(beam, scan.scanner.image, data))


def with_photons(scan: Scan, ignored: np.ndarray | None) -> Scan:
    """One cone scan, with the count in air that its brightest rays tell, if its scanner does not."""
    data = scan.scanner.data.replace(photons=Projections.of(scan, ignored).photons)
    return Scan(scan.sinogram, dataclasses.replace(scan.scanner, data=data))


def corrected_in_place(projections: Tensor, ignored: np.ndarray | None, calibration: Calibration) -> Measurement:
    """All that FDK needs of ``(views, rows, bins)``. Ignored readings are interpolated within their view if can be."""
    gaps = torch.tensor(False if ignored is None else ignored, device=projections.device).expand_as(projections)
    for views in _blocks(projections.shape):
        if ignored is None:
            projections[views] = calibration(projections[views]).corrected
        else:
            corrected = calibration(projections[views].masked_fill(gaps[views], 0)).corrected
            projections[views] = fill_gaps(corrected, gaps[views], rows=True)
    lost = np.array([ignored is not None and bool(view.all()) for view in gaps])
    for view in np.flatnonzero(lost & ~lost.all()):
        kept = np.flatnonzero(~lost)
        place = np.interp(view, kept, np.arange(len(kept)))
        projections[view] = projections[kept[int(place)]].lerp(projections[kept[math.ceil(place)]], place % 1)
    return Measurement(projections, projections, projections.new_ones(()).expand_as(projections))


def coarser(scan: Scan, ignored: np.ndarray | None, side: int) -> Scan:
    """A cone scan's line integrals, binned for the same volume in at most ``side`` voxels across."""
    projections, grid, data = Projections.of(scan, ignored), scan.scanner.image, scan.scanner.data
    beam = projections.beam
    step = min(math.ceil(max(grid.size) / side), beam.rows, beam.bins // 2, *grid.shape)
    lines = [avg_pool2d(torch.from_numpy(projections.lines(views)), step).numpy() for views in _blocks(beam.shape)]
    scanner = Scanner(
        beam.resampled((0, beam.rows // step * step), (0, beam.bins // step * step), step),
        grid.resampled([slice(0, each // step * step) for each in grid.shape], step),
        data.replace(kind="log") if data.kind == "counts" else data,
    )
    return Scan(np.concatenate(lines), scanner)


def _parts(scan: Scan, ignored: np.ndarray | None) -> Iterator[tuple[np.ndarray, float | None]]:
    """Sinograms whole, and each cone scan in blocks of views, with its count in air."""
    readings, scanner = scan.sinogram, scan.scanner
    if not isinstance(scanner.geometry, ConeBeam):
        yield readings, scanner.data.photons
        return
    for at in np.ndindex(readings.shape[:-3]):
        mask = None if ignored is None else np.broadcast_to(ignored, readings.shape)[at]
        photons = Projections.of(Scan(readings[at], scanner), mask).photons
        yield from ((readings[at][views], photons) for views in _blocks(scanner.geometry.shape))


def _blocks(shape: tuple[int, ...]) -> list[slice]:
    step = max(_BLOCK // math.prod(shape[1:]), 1)
    return [slice(start, start + step) for start in range(0, shape[0], step)]
