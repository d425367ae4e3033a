"""From a scan as it was measured to its image: the detector's repairs, the scale, and a method."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmar.geometry import ConeBeam
from torchmar.methods import readings
from torchmar.methods.base import Method, Result, told
from torchmar.methods.factory import make_method
from torchmar.methods.known import Known, spread
from torchmar.methods.large_fdk import fdk
from torchmar.methods.memory import Room
from torchmar.methods.settings import Settings
from torchmar.physics.calibration import Calibration, Measurement
from torchmar.physics.materials import attenuation
from torchmar.physics.scan import Scan, Scanner
from torchmar.preprocess.detector.area import Projections
from torchmar.preprocess.detector.center import find_center
from torchmar.preprocess.detector.repair import repair
from torchmar.preprocess.levels import Levels, find_levels
from torchmar.projection import Projector
from torchmar.projection.inverse import has_fbp, inverse
from torchmar.solvers import Callback
from torchmar.support.errors import InputError
from torchmar.support.stages import announce
from torchmar.support.tensors import as_mask
from torchmar.support.threads import shares_cores

Sample = Sequence[tuple[Scan, np.ndarray | None]]  # some slices of a stack, or cone scans, with their ignored rays
_MIDDLE_ROWS = (-2, -1, 0, 1, 2)  # from center_row: so near the plane of the source, a row is a fan beam
_SURVEYED_SIDE = 192  # voxels across a volume whose levels are looked for
_FIRST_STAGES = {"fbp": "backprojecting", "wpsart-tv": "starting"}


class Solved(NamedTuple):
    result: Result  # in HU, or else in the levels' units
    repairs: list[str]
    lines: np.ndarray | None  # the line integrals (views, bins), of a cone's middle plane if it has one


def reconstruct(
    scan: Scan,
    *,
    device: torch.device | str = "cpu",
    callback: Callback | None = None,
    metal_mask: Any = None,
    ignore_rays: Any = None,
    **settings: Any,
) -> np.ndarray:
    """The image or volume of a scan in HU, float32, with its metal. With ``uncalibrated=True`` it is in 1/cm.

    The masks are those of :meth:`Method.run`, and ``settings`` those of :func:`make_method`. What is repaired in the
    readings raises a warning. A cone scan that does not fit in memory is refused.
    """
    extras: dict[str, Any] = {name: settings.pop(name) for name in ("spectrum", "penalty") if name in settings}
    settings.update({name: each.squeeze() for name, each in settings.items() if isinstance(each, Tensor)})
    chosen, scanner, sinogram = Settings(**settings), scan.scanner, np.asarray(scan.sinogram)
    shape, leading = sinogram.shape, sinogram.shape[: -len(scanner.geometry.shape)]
    check_method(scanner, chosen)
    Room(torch.device(device)).check(scanner, chosen.method, scans=math.prod(leading))
    ignored = None if ignore_rays is None else as_mask(ignore_rays, shape, "cpu", "ignore_rays", matched=1).numpy()

    def some() -> Sample:
        places = (np.unravel_index(number, leading) if leading else () for number in spread(math.prod(leading)))
        return [(Scan(sinogram[at], scanner), None if ignored is None else ignored[at]) for at in places]

    scanner = centred(some(), chosen) if scanner.find_center else scanner
    known = Known(metal_mask, ignored, levels_of(some(), chosen) if chosen.uncalibrated else None)
    solved = solve_scan(Scan(sinogram, scanner), known, chosen, torch.device(device), "auto", callback, extras=extras)
    for note in solved.repairs:
        warnings.warn(note, stacklevel=2)
    return solved.result.image.cpu().numpy()


@shares_cores
@torch.no_grad()
def solve_scan(
    scan: Scan,
    known: Known,
    settings: Settings,
    device: torch.device,
    backend: str,
    callback: Callback | None,
    *,
    extras: dict[str, Any] | None = None,
    for_report: bool = False,
    in_place: bool = False,
) -> Solved:
    """``extras`` go to :func:`make_method`. ``in_place`` says that the readings are not needed afterwards.

    ``for_report`` adds the result's ``uncorrected`` image and ``prior``, and the ``lines``, for one scan.
    """
    cone = isinstance(scan.scanner.geometry, ConeBeam)

    def stage(name: str) -> None:
        if cone:  # a slice's stages are too short to show
            announce(name)

    stage("checking the detector")
    scan, ignored, repairs = readings.mended(scan, known.ignored, settings, in_place=in_place)
    lines = Projections.of(scan, ignored).middle_plane() if cone and for_report else None
    stage("calibrating")
    scan, settings = _on_scale(scan, ignored, settings, known.levels)
    if fdk_only := cone and settings.method == "fbp" and scan.sinogram.ndim == 3:
        scan = readings.with_photons(scan, ignored)
    scanner = scan.scanner
    method = (method_for if extras is None else _method)(scanner, settings, device, backend, **extras or {})
    if fdk_only:
        data = readings.corrected_in_place(torch.as_tensor(scan.sinogram, device=device), ignored, method.calibration)
    else:
        data = method.measure(torch.as_tensor(scan.sinogram, device=device), known.metal, ignored)
    del scan
    stage(_FIRST_STAGES.get(settings.method, "finding metal"))
    convert = _to_units(method, known.levels)
    result = fdk(method, data) if fdk_only else method.solve_in_field(data, None, told(callback, convert))

    image, uncorrected, prior = result.image, None, None
    if fdk_only:
        for each in image:
            each.copy_(convert(each))
    else:
        image = convert(image)
    if for_report:
        lines = lines if cone else data.corrected.cpu().numpy()
        prior = None if result.prior is None else convert(result.prior)
        if settings.method == "fbp":
            uncorrected = image
        elif result.uncorrected is None:
            stage("making the uncorrected image")
            uncorrected = convert(_uncorrected(method, scanner, data))
        else:
            uncorrected = convert(result.uncorrected)
    return Solved(dataclasses.replace(result, image=image, uncorrected=uncorrected, prior=prior), repairs, lines)


def check_method(scanner: Scanner, settings: Settings) -> None:
    """Refuse what a cone's geometry rules out, which takes no readings."""
    if not isinstance(beam := scanner.geometry, ConeBeam):
        return
    reason = beam.why_not_circular()
    if reason and settings.method == "fbp":
        raise InputError(f"fbp (FDK) needs a circular scan, but {reason}; choose any other method, such as wpsart-tv")
    if scanner.find_center and beam.poses is not None:
        raise InputError('the poses decide where the central ray lands; leave center_bin = "auto" out')
    if scanner.find_center and reason:
        raise InputError(f'center_bin = "auto" needs a circular scan, but {reason}; set it to a number')


def centred(some: Sample, settings: Settings) -> Scanner:
    """The scanner with the ``center_bin`` that most of the slices give, or most of a cone's middle rows."""
    scanner = some[0][0].scanner
    flat, planes = scanner, [(scan.sinogram, ignored) for scan, ignored in some]
    if isinstance(beam := scanner.geometry, ConeBeam):
        data = scanner.data.replace(kind="log") if scanner.data.kind == "counts" else scanner.data
        flat = Scanner(beam.fan(), scanner.image.plane(), data)  # type: ignore[attr-defined]
        rows = (cone.middle_plane(row) for cone in (Projections.of(*each) for each in some) for row in _MIDDLE_ROWS)
        planes = [(lines, None) for lines in rows if lines is not None]
    lines = (repair(sinogram, flat, ignored, **readings.steps_of(settings)).lines for sinogram, ignored in planes)
    if not (centres := [centre for each in lines if (centre := find_center(each, flat.geometry)) is not None]):
        where = "" if flat is scanner else " in the rows at center_row"
        raise InputError(
            f'center_bin = "auto" needs half a turn or more of an object{where}, the right angles, '
            "and at least 32 views and bins; set it"
        )
    geometry = scanner.geometry.replace(center_bin=round(float(np.median(centres)), 2))
    return Scanner(geometry, scanner.image, scanner.data)


@torch.no_grad()
def levels_of(some: Sample, settings: Settings) -> Levels:
    """In 1/cm, from the FBP of some slices, or from some slices and the densest of a coarse volume."""
    images = []
    for scan, ignored in some:
        if cone := isinstance(scan.scanner.geometry, ConeBeam):
            scan, ignored = readings.coarser(scan, ignored, _SURVEYED_SIDE), None
        scan, ignored, _ = readings.mended(scan, ignored, settings)
        scan = readings.linear(scan, ignored)
        scanner, sinogram = scan.scanner, torch.as_tensor(scan.sinogram)
        if cone:
            lines = readings.corrected_in_place(sinogram, ignored, Calibration(scanner.data)).corrected
            volume = inverse(Projector(scanner.geometry, scanner.image), Settings().window)(lines).numpy()
            images += list(volume[sorted({*spread(len(volume)), int(volume.max((1, 2)).argmax())})])
        else:
            fbp = method_for(scanner, Settings(method="fbp"), torch.device("cpu"), "auto")
            images.append(fbp(sinogram, ignore_rays=ignored).numpy())
    return find_levels(images, air=0.0)


def _method(scanner: Scanner, settings: Settings, device: torch.device, backend: str, **extras: Any) -> Method:
    projector = Projector(scanner.geometry, scanner.image, backend=backend)
    return make_method(projector, scanner.data, **extras, **settings.model_dump(exclude_unset=True)).to(device)


method_for = functools.lru_cache(maxsize=2)(_method)


def _uncorrected(method: Method, scanner: Scanner, data: Measurement) -> Tensor:
    projector, window, device = method.projector, method.settings.window, data.corrected.device
    if not has_fbp(projector):
        return inverse(projector, window).to(device)(data.corrected)
    fbp = method_for(scanner, Settings(method="fbp", window=window), device, projector.backend)
    cone = isinstance(scanner.geometry, ConeBeam)
    return (fdk(fbp, data) if cone else fbp.solve_in_field(data, None, None)).image


def _on_scale(
    scan: Scan, ignored: np.ndarray | None, settings: Settings, levels: Levels | None
) -> tuple[Scan, Settings]:
    """The same readings, from an object that is so much larger or smaller that its bulk attenuates as water does."""
    if levels is None:
        return scan, settings
    scan = readings.linear(scan, ignored)
    beam, grid, data = scan.scanner.geometry, scan.scanner.image, scan.scanner.data
    times = levels.bulk / float(attenuation("water", data.reference_kev))
    return Scan(scan.sinogram, Scanner(beam.scaled(times), grid.scaled(times), data)), levels.settings(settings)


def _to_units(method: Method, levels: Levels | None) -> Callable[[Tensor], Tensor]:
    return method.to_hu if levels is None else lambda image: levels.from_hu(method.to_hu(image))
