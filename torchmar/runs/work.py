"""The work on one slice or cone scan. It touches no file, so it runs the same here and on a cluster's worker."""

import dataclasses
import functools
import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from torchmar.geometry import ConeBeam, VolumeGrid
from torchmar.io.stacks import Slice, Stack
from torchmar.methods.base import Result
from torchmar.methods.image import check_size, correct_slice
from torchmar.methods.image.virtual import virtual_projector
from torchmar.methods.known import Known
from torchmar.methods.scans import method_for, solve_scan
from torchmar.methods.settings import Settings
from torchmar.metrics.truth import Truth
from torchmar.physics.calibration import USUAL_KVP, DataFormat
from torchmar.physics.scan import Scan
from torchmar.projection import Projector
from torchmar.report import plausibility
from torchmar.solvers import Callback
from torchmar.support.errors import InputError
from torchmar.support.threads import most_threads, shares_cores

Subject = Scan | Slice


@dataclass(frozen=True, eq=False)
class KnownScan(Scan):
    known: Known = field(kw_only=True)

    @functools.cached_property
    def truth(self) -> Truth:
        """Its regions take a while to find in a volume."""
        return Truth.of(self)


@dataclass(frozen=True, eq=False)
class KnownSlice(Slice):
    known: Known = field(kw_only=True)


@dataclass(frozen=True)
class Recipe:
    settings: Settings
    device: str = "auto"
    backend: str = "auto"
    in_place: bool = False  # the subject's readings may be overwritten


@dataclass(frozen=True, eq=False)
class Outcome:
    """``facts`` go into ``run.json``, and ``by_products`` are the prior, the metal and its trace."""

    image: np.ndarray
    uncorrected: np.ndarray
    metal: np.ndarray | None
    facts: dict[str, Any]
    by_products: dict[str, np.ndarray] = field(default_factory=dict)


def choose_device(name: str) -> torch.device:
    """The named device, if it works. ``auto`` is a CUDA GPU where there is one, and else the CPU."""
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError):
        raise InputError(f"the device '{name}' is not available to this PyTorch; use --device cpu") from None
    return device


def check(subject: Subject, recipe: Recipe) -> None:
    """Refuse settings that do not suit the subject, before anything is written."""
    device = choose_device(recipe.device)
    if isinstance(subject, Scan):
        settings = recipe.settings.replace(uncalibrated=False) if recipe.settings.uncalibrated else recipe.settings
        method_for(subject.scanner, settings, device, recipe.backend).projector.backend_on(device)
    else:
        check_size(subject.hu)
        _virtual_backend(subject, recipe, device)


def truth_of(subject: Subject) -> Truth | None:
    if isinstance(subject, Slice) or subject.truth_hu is None:
        return None
    return subject.truth if isinstance(subject, KnownScan) else Truth.of(subject)


def volume_grid(stack: Stack) -> VolumeGrid | None:
    """That of a cone scan."""
    grid = getattr(getattr(stack, "scanner", None), "image", None)
    return grid if isinstance(grid, VolumeGrid) else None


@shares_cores
@torch.no_grad()
def solve(subject: Subject, recipe: Recipe, callback: Callback | None = None) -> Outcome:
    """The callback's iterates are in the stack's units."""
    started, device = time.perf_counter(), choose_device(recipe.device)
    if isinstance(subject, Scan):
        result, uncorrected, backend = _reconstruct(subject, recipe, device, callback)
    else:
        result, uncorrected, backend = _correct(subject, recipe, device, callback)
    image, truth = result.image.cpu().numpy(), truth_of(subject)
    facts = {
        "device": str(device),
        "backend": backend,
        "threads": most_threads(),
        "seconds": round(time.perf_counter() - started, 3),
        "metal_pixels": None if result.metal is None else int(result.metal.count_nonzero()),
        "estimates": result.estimates,
        "errors": {} if truth is None else truth.errors(image),
        "warnings": list(result.warnings),
    }
    parts = {"prior": result.prior, "metal": result.metal, "trace": result.trace}
    made = {name: part.cpu().numpy() for name, part in parts.items() if part is not None}
    return Outcome(image, uncorrected, None if result.metal is None else result.metal.cpu().numpy(), facts, made)


def _correct(
    image: Slice, recipe: Recipe, device: torch.device, callback: Callback | None
) -> tuple[Result, np.ndarray, str]:
    padding = np.zeros_like(image.hu, bool) if image.padding is None else image.padding
    hu = np.where(padding, np.float32(np.nan), image.hu)
    result = correct_slice(hu, image.pixel_mm, recipe.settings, device, recipe.backend, callback, known_of(image))
    padded = torch.from_numpy(np.where(padding, image.hu, result.image.cpu().numpy()))
    return dataclasses.replace(result, image=padded), image.hu, _virtual_backend(image, recipe, device)


def _virtual_backend(image: Slice, recipe: Recipe, device: torch.device) -> str:
    return virtual_projector(image.hu.shape, image.pixel_mm, recipe.backend).backend_on(device)


def _reconstruct(
    scan: Scan, recipe: Recipe, device: torch.device, callback: Callback | None
) -> tuple[Result, np.ndarray, str]:
    settings, scanner, known, beam = recipe.settings, scan.scanner, known_of(scan), scan.scanner.geometry
    result, repairs, lines = solve_scan(
        scan, known, settings, device, recipe.backend, callback, for_report=True, in_place=recipe.in_place
    )
    assert result.uncorrected is not None
    uncorrected = result.uncorrected.cpu().numpy()
    warnings = (
        *_assumptions(scanner.data, settings),
        *(() if lines is None else plausibility.of_geometry(lines, beam.fan() if isinstance(beam, ConeBeam) else beam)),
        *(() if known.levels else plausibility.of_units(uncorrected)),
        *repairs,
        *result.warnings,
    )
    return (
        dataclasses.replace(result, warnings=warnings),
        uncorrected,
        Projector(scanner.geometry, scanner.image, backend=recipe.backend).backend_on(device),
    )


def known_of(subject: Subject) -> Known:
    return subject.known if isinstance(subject, KnownScan | KnownSlice) else Known()


def _assumptions(data: DataFormat, settings: Settings) -> list[str]:
    notes = []
    needs_spectrum = data.kind != "water-corrected" or settings.method.startswith("wpsart")
    if needs_spectrum and not settings.uncalibrated and data.kvp is None and data.spectrum is None:
        notes.append(f"the scanner gives neither kvp nor spectrum, so {USUAL_KVP:g} kVp was assumed")
    if data.kind == "counts" and data.photons is None:
        notes.append("the scanner does not give photons, so the brightest rays were taken to be air")
    return notes
