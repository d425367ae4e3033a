"""From a scan as it was measured to its image: the detector's repairs, the scale, and a method."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmar.detector.center import find_center
from torchmar.detector.repair import Repaired, repair
from torchmar.geometry import FanBeam
from torchmar.methods.base import Method, Result, told
from torchmar.methods.factory import make_method
from torchmar.methods.known import Known, spread
from torchmar.methods.levels import Levels, find_levels
from torchmar.methods.settings import Settings
from torchmar.physics.calibration import DataFormat, Measurement, line_integrals
from torchmar.physics.materials import attenuation
from torchmar.physics.scan import Scan, Scanner
from torchmar.projection import Projector
from torchmar.solvers import Callback
from torchmar.support.errors import InputError
from torchmar.support.tensors import as_mask


def reconstruct(
    scan: Scan,
    *,
    device: torch.device | str = "cpu",
    callback: Callback | None = None,
    metal_mask: Any = None,
    ignore_rays: Any = None,
    **settings: Any,
) -> np.ndarray:
    """The image of a scan in HU, float32, with its metal. With ``uncalibrated=True`` it is in 1/cm.

    The masks are those of :meth:`Method.run`, and ``settings`` those of :func:`make_method`. What is repaired in the
    readings raises a warning.
    """
    extras = {name: settings.pop(name) for name in ("spectrum", "penalty") if name in settings}
    settings.update({name: each.squeeze() for name, each in settings.items() if isinstance(each, Tensor)})
    chosen = Settings(**settings)
    shape = np.shape(scan.sinogram)
    readings = np.array(scan.sinogram, np.float32).reshape(-1, *shape[-2:])
    masks: Any = [None] * len(readings)
    if ignore_rays is not None:
        masks = as_mask(ignore_rays, shape, "cpu", "ignore_rays", matched=1).numpy().reshape(readings.shape)
    some = [(Scan(readings[number], scan.scanner), masks[number]) for number in spread(len(readings))]
    scanner = centred(some, chosen) if scan.scanner.find_center else scan.scanner
    levels = None
    if chosen.uncalibrated:
        levels = levels_of([(Scan(each.sinogram, scanner), mask) for each, mask in some], chosen)

    ignored, notes = np.zeros(readings.shape, bool), {}
    for number, mask in enumerate(masks):
        mended = _repair(Scan(readings[number], scanner), mask, chosen)
        readings[number], ignored[number] = mended.readings, mended.ignored is not None and mended.ignored
        notes.update(dict.fromkeys(mended.notes))
    for note in notes:
        warnings.warn(note, stacklevel=2)
    scaled, chosen = _on_scale(Scan(readings.reshape(shape), scanner), chosen, levels)
    projector = Projector(scaled.scanner.geometry, scaled.scanner.image)
    method = make_method(projector, scaled.scanner.data, **extras, **chosen.model_dump(exclude_unset=True)).to(device)
    with torch.no_grad():
        image = method(
            torch.as_tensor(scaled.sinogram, device=device),
            metal_mask=metal_mask,
            ignore_rays=ignored.reshape(shape) if ignored.any() else None,
            callback=callback,
        )
    return _to_units(method, levels)(image).cpu().numpy()


@torch.no_grad()
def solve_scan(
    scan: Scan, known: Known, settings: Settings, device: torch.device, backend: str, callback: Callback | None
) -> tuple[Result, np.ndarray, Measurement]:
    """One slice's result, its plain FBP, and its readings. All images are in HU, or else in the levels' units."""
    mended = _repair(scan, known.ignored, settings)
    scan, settings = _on_scale(Scan(mended.readings, scan.scanner), settings, known.levels)
    method = method_for(scan.scanner, settings, device, backend)
    convert = _to_units(method, known.levels)
    data = method.measure(torch.as_tensor(scan.sinogram, device=device), known.metal, mended.ignored)
    result = plain = method.solve_in_field(data, None, told(callback, convert))
    if settings.method != "fbp":
        fbp = method_for(scan.scanner, Settings(method="fbp", window=settings.window), device, backend)
        plain = fbp.solve_in_field(data, None, None)
    result = dataclasses.replace(
        result,
        image=convert(result.image),
        prior=None if result.prior is None else convert(result.prior),
        warnings=(*mended.notes, *result.warnings),
    )
    return result, convert(plain.image).cpu().numpy(), data


@functools.lru_cache(maxsize=2)
def method_for(scanner: Scanner, settings: Settings, device: torch.device, backend: str) -> Method:
    projector = Projector(scanner.geometry, scanner.image, backend=backend)
    return make_method(projector, scanner.data, **settings.model_dump(exclude_unset=True)).to(device)


def centred(some: Sequence[tuple[Scan, np.ndarray | None]], settings: Settings) -> Scanner:
    """The scanner of some slices, each with its ignored rays, with the ``center_bin`` that most of them give."""
    scanner = some[0][0].scanner
    found = (find_center(_repair(*each, settings).lines, scanner.geometry) for each in some)
    if not (centres := [centre for centre in found if centre is not None]):
        raise InputError('center_bin = "auto" needs half a turn or more of an object, and the right angles; set it')
    geometry = scanner.geometry.replace(center_bin=round(float(np.median(centres)), 2))
    return Scanner(geometry, scanner.image, scanner.data)


@torch.no_grad()
def levels_of(some: Sequence[tuple[Scan, np.ndarray | None]], settings: Settings) -> Levels:
    """In 1/cm, from the FBP of some slices."""
    images = []
    for scan, ignored in some:
        mended = _repair(scan, ignored, settings)
        scan = _linear(Scan(mended.readings, scan.scanner))
        fbp = method_for(scan.scanner, Settings(method="fbp"), torch.device("cpu"), "auto")
        images.append(fbp(torch.as_tensor(scan.sinogram), ignore_rays=mended.ignored).numpy())
    return find_levels(images, air=0.0)


def _repair(scan: Scan, ignored: np.ndarray | None, settings: Settings) -> Repaired:
    steps = {"bins": settings.repair_bins, "air": settings.level_air, "rings": settings.suppress_rings}
    return repair(scan.sinogram, scan.scanner, ignored, **steps)


def _linear(scan: Scan) -> Scan:
    """Without a value for water. Nor is a water correction made up for a beam that is not known."""
    readings, data = scan.sinogram, scan.scanner.data.replace(water_per_cm=None)
    if data.kvp is None and data.spectrum is None:
        lines, starved = line_integrals(torch.from_numpy(readings), data.kind, data.photons)
        readings, data = lines.masked_fill(starved, torch.inf).numpy(), DataFormat(kind="water-corrected")
    return Scan(readings, dataclasses.replace(scan.scanner, data=data))


def _on_scale(scan: Scan, settings: Settings, levels: Levels | None) -> tuple[Scan, Settings]:
    """The same readings, from an object that is so much larger or smaller that its bulk attenuates as water does."""
    if levels is None:
        return scan, settings
    scan = _linear(scan)
    beam, grid, data = scan.scanner.geometry, scan.scanner.image, scan.scanner.data
    times = levels.bulk / float(attenuation("water", data.reference_kev))
    lengths = ("bin_mm", "source_to_center_mm", "source_to_detector_mm") if isinstance(beam, FanBeam) else ("bin_mm",)
    beam = beam.replace(**{name: times * getattr(beam, name) for name in lengths})
    grid = grid.replace(pixel_mm=times * grid.pixel_mm, center_mm=tuple(times * each for each in grid.center_mm))
    return Scan(scan.sinogram, Scanner(beam, grid, data)), levels.settings(settings)


def _to_units(method: Method, levels: Levels | None) -> Callable[[Tensor], Tensor]:
    return method.to_hu if levels is None else lambda image: levels.from_hu(method.to_hu(image))
