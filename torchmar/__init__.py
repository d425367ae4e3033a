"""Training-free, differentiable metal artifact reduction for CT.

Lengths are in mm, attenuation in 1/cm at the reference energy. Images are ``(..., H, W)`` and sinograms
``(..., views, bins)``. In a cone beam they are volumes ``(..., slices, H, W)`` and projections
``(..., views, rows, bins)``. The names in ``__all__`` are the public interface. They load on first use, so that
importing the package costs nothing.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

_ROOMS = {  # __init__.pyi repeats this for type checkers
    "support.errors": ["InputError", "TorchmarNote", "TorchmarWarning"],
    "geometry": ["ConeBeam", "FanBeam", "ImageGrid", "ParallelBeam", "VolumeGrid"],
    "projection": ["FBP", "Projector"],
    "physics.materials": ["attenuation"],
    "physics.spectrum": ["Spectrum"],
    "physics.water": ["WaterCorrection"],
    "physics.polyenergetic": ["PolyenergeticProjector", "WaterCorrectedProjector"],
    "physics.calibration": ["DataFormat"],
    "physics.scan": ["Scan", "Scanner"],
    "completion": ["LI", "NMAR", "MetalSegmentation", "MetalTrace", "TissuePrior"],
    "solvers": ["BlockSART", "Iteration", "PriorImagePenalty", "Superiorization", "TotalVariation"],
    "methods.base": ["Method", "Problem", "Result"],
    "methods.auto.short": ["ShortAuto"],
    "methods.factory": ["make_method"],
    "methods.registry": ["register_method"],
    "pipeline.arrays": ["correct_image", "reconstruct"],
    "pipeline.calibration": ["calibrate"],
    "simulation": ["Implant"],
    "datasets.subjects": ["simulate"],
    "datasets.evaluation": ["evaluate"],
    "io.descriptions.scanners": ["load_scanner"],
    "io.user_formats": ["register_reader"],
    "io.projections.scans": ["load_scan", "save_scan"],
}
_HOMES = {name: room for room, names in _ROOMS.items() for name in names}
_MODULES = ("datasets", "metrics")
__all__ = sorted([*_HOMES, *_MODULES])


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"torchmar.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'torchmar' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"torchmar.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
