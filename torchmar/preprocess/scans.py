"""Checks, repairs and rescaling of whole scans. A cone's projections are large, so readings change in place."""

import dataclasses
import math
from collections.abc import Iterator
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchmar.geometry import ConeBeam
from torchmar.physics.calibration import Calibration, DataFormat, line_integrals
from torchmar.physics.materials import attenuation
from torchmar.physics.scan import Scan, Scanner
from torchmar.preprocess.detector.area import Projections, repair_area
from torchmar.preprocess.detector.repair import repair
from torchmar.preprocess.levels import Levels
from torchmar.preprocess.readings import repair_rows
from torchmar.projection.filling import along_bins_and_rows
from torchmar.support import paging
from torchmar.support.errors import blaming

_Readings = TypeVar("_Readings", Tensor, np.ndarray)

_BLOCK = 1 << 20  # readings at a time, so that the temporaries stay small


def each_scan(scan: Scan, ignored: np.ndarray | None = None) -> list[tuple[Scan, np.ndarray | None]]:
    """The scans of a batch with their ignored rays. They share the batch's memory."""
    batch = scan.sinogram.shape[: -len(scan.scanner.geometry.shape)]
    if batch and ignored is not None:
        ignored = np.broadcast_to(ignored, scan.sinogram.shape)
    return [
        (Scan(scan.sinogram[at], scan.scanner), None if ignored is None else ignored[at]) for at in np.ndindex(batch)
    ]


def on_disk(scan: Scan) -> Scan:
    """One cone scan, with a copy of its readings as float32 in a temporary file."""
    readings = paging.temporary(scan.sinogram.shape)
    for views in blocks_of_views(readings.shape):
        readings[views] = scan.sinogram[views]
    return Scan(readings, scan.scanner)


def writable(scan: Scan, *, in_place: bool) -> Scan:
    """With readings of float32 that the functions here may change: a copy, unless ``in_place``."""
    if isinstance(scan.sinogram, paging.Paged) and scan.sinogram.ndim == len(scan.scanner.geometry.shape):
        return Scan(scan.sinogram, scan.scanner) if in_place else on_disk(scan)
    readings = np.require(scan.sinogram, np.float32, ["C", "W"]) if in_place else np.array(scan.sinogram, np.float32)
    return Scan(readings, scan.scanner)


def repair_readings(scan: Scan, ignored: np.ndarray | None) -> list[str]:
    """Interpolate a few broken readings, and refuse a scan that cannot be of its ``kind``. Returns warnings."""
    messages = []
    for one, mask in each_scan(scan, ignored):
        with blaming("the scan"):
            rows = one.sinogram.reshape(one.sinogram.shape[0], -1, one.sinogram.shape[-1])
            skipped = np.broadcast_to(mask is not None and mask, one.sinogram.shape).reshape(rows.shape)
            messages += repair_rows(rows, scan.scanner.data.kind, ignored=skipped)
    return messages


def repair_detector(
    scan: Scan, ignored: np.ndarray | None, repairs: dict[str, bool]
) -> tuple[np.ndarray | None, list[str]]:
    """Even out gains and air. Returns the rays to ignore, now with those of faulty bins, and messages."""
    beam = scan.scanner.geometry
    masks, messages = [], []
    for one, given in each_scan(scan, ignored):
        if isinstance(beam, ConeBeam):
            mask, said = repair_area(one.sinogram, beam, scan.scanner.data, given, **repairs)
        else:
            one.sinogram[:], mask, _, said = repair(one.sinogram, scan.scanner, given, **repairs)
        masks.append(mask)
        messages += said
    if all(mask is None for mask in masks):
        return None, messages
    if scan.sinogram.shape == beam.shape:
        return masks[0], messages
    whole = [np.broadcast_to(mask is not None and mask, beam.shape) for mask in masks]
    return np.reshape(whole, scan.sinogram.shape), messages


def as_water(scan: Scan, ignored: np.ndarray | None, levels: Levels) -> Scan:
    """The same readings, from an object that is so much larger or smaller that its bulk attenuates as water does."""
    scan = without_scale(scan, ignored)
    scanner = scan.scanner
    times = levels.bulk / float(attenuation("water", scanner.data.reference_kev))
    return Scan(scan.sinogram, Scanner(scanner.geometry.scaled(times), scanner.image.scaled(times), scanner.data))


def without_scale(scan: Scan, ignored: np.ndarray | None) -> Scan:
    """For uncalibrated data: without a value for water, and without a water correction unless the beam is known."""
    readings, beam, data = scan.sinogram, scan.scanner.geometry, scan.scanner.data.replace(water_per_cm=None)
    if data.kvp is None and data.spectrum is None:
        if data.kind == "counts":
            for part, photons in _parts(scan, ignored):
                lines, starved = line_integrals(torch.from_numpy(part), "counts", photons)
                part[:] = lines.masked_fill(starved, torch.inf).numpy()
        data = DataFormat(kind="water-corrected")
    return Scan(readings, Scanner(beam, scan.scanner.image, data))


def with_photons(scan: Scan, ignored: np.ndarray | None) -> Scanner:
    """One cone scan's scanner. If it lacks the count in air, that is taken from the brightest rays."""
    return dataclasses.replace(
        scan.scanner, data=scan.scanner.data.replace(photons=Projections.of(scan, ignored).photons)
    )


def corrected_in_place(projections: _Readings, ignored: np.ndarray | None, calibration: Calibration) -> _Readings:
    """Water-corrected ``(views, rows, bins)``. Ignored readings are interpolated within their view if can be."""
    gaps = np.broadcast_to(ignored is not None and ignored, projections.shape)

    def part(views: int | slice) -> Tensor:
        return torch.as_tensor(projections[views])

    for views in blocks_of_views(projections.shape):
        block = part(views)
        if ignored is None:
            block.copy_(calibration(block).corrected)
        else:
            unknown = torch.tensor(gaps[views], device=block.device)
            block.copy_(along_bins_and_rows(calibration(block.masked_fill(unknown, 0)).corrected, unknown))
    lost = np.array([ignored is not None and bool(view.all()) for view in gaps])
    for view in np.flatnonzero(lost & ~lost.all()).tolist():
        kept = np.flatnonzero(~lost).tolist()
        place = np.interp(view, kept, np.arange(len(kept)))
        part(view).copy_(part(kept[int(place)]).lerp(part(kept[math.ceil(place)]), place % 1))
    return projections


def coarser(scan: Scan, ignored: np.ndarray | None, side: int) -> Scan:
    """A cone scan's line integrals, binned for the same volume in at most ``side`` voxels across."""
    projections, grid, data = Projections.of(scan, ignored), scan.scanner.image, scan.scanner.data
    beam = projections.beam
    step = min(math.ceil(max(grid.size) / side), beam.rows, beam.bins // 2, *grid.shape)
    lines = [
        avg_pool2d(torch.from_numpy(projections.lines(views)), step).numpy() for views in blocks_of_views(beam.shape)
    ]
    scanner = Scanner(
        beam.resampled((0, beam.rows // step * step), (0, beam.bins // step * step), step),
        grid.resampled([slice(0, each // step * step) for each in grid.shape], step),
        data.replace(kind="log") if data.kind == "counts" else data,
    )
    return Scan(np.concatenate(lines), scanner)


def _parts(scan: Scan, ignored: np.ndarray | None) -> Iterator[tuple[np.ndarray, float | None]]:
    """Sinograms whole, and each cone scan in blocks of views, with its count in air."""
    if not isinstance(scan.scanner.geometry, ConeBeam):
        yield scan.sinogram, scan.scanner.data.photons
        return
    for one, mask in each_scan(scan, ignored):
        photons = Projections.of(one, mask).photons
        yield from ((one.sinogram[views], photons) for views in blocks_of_views(one.sinogram.shape))


def blocks_of_views(shape: tuple[int, ...]) -> list[slice]:
    """Of projections of that shape."""
    step = max(_BLOCK // math.prod(shape[1:]), 1)
    return [slice(start, start + step) for start in range(0, shape[0], step)]
