"""What a run of ``auto`` reports, records and warns of."""

import math
from typing import Any

import torch
from torch import Tensor

from torchmar.methods.settings import Settings
from torchmar.physics.calibration import Calibration
from torchmar.physics.materials import attenuation
from torchmar.solvers import Iteration, TotalVariation

_KINDS_OF_METAL = ("titanium", "steel", "amalgam", "tantalum", "gold")  # any alloy is near one, but for its density
_DIGITS = {"ray_noise": 5, "image_noise_hu": 1, "texture_share": 2, "misfit": 5, "metal_ray_weight": 5}
_POOR_FIT, _LEAST_WEIGHT = 0.03, 0.01
_UNUSED = (
    "the rays through the metal tell little (too few photons, or scatter), so they were all but left out; detail that "
    "only they cross, as between two implants, is a guess"
)
_MISFIT = "the image leaves much of the data unexplained; check the geometry"


def summarise(
    facts: dict[str, Tensor], settings: Settings, calibration: Calibration
) -> tuple[list[dict[str, Any]], tuple[str, ...]]:
    """Each scan's estimates, and the warnings of all. ``facts`` have a row for each scan."""
    columns = [value.reshape(len(value), -1) for value in facts.values()]
    parts = torch.cat(columns, dim=1).cpu().split([column.shape[1] for column in columns], dim=1)
    rows = [dict(zip(facts, row, strict=True)) for row in zip(*(part.tolist() for part in parts), strict=True)]
    estimates = [_estimates(row, settings, calibration) for row in rows]
    unused = settings.metal_rays == "auto" and any(
        "implants_per_cm" in e and not e["metal_rays_used"] for e in estimates
    )
    return estimates, (_UNUSED,) * unused + (_MISFIT,) * any(each["misfit"] > _POOR_FIT for each in estimates)


def _estimates(row: dict[str, list[float]], settings: Settings, calibration: Calibration) -> dict[str, Any]:
    estimates: dict[str, Any] = {name: round(row[name][0], digits) for name, digits in _DIGITS.items()}
    implants = [value for value in row.get("implants_per_cm", ()) if value]
    heard = settings.metal_rays == "use" or estimates["metal_ray_weight"] > _LEAST_WEIGHT
    estimates["metal_rays_used"] = bool(implants) and settings.metal_rays != "ignore" and heard
    if not implants:
        return estimates
    kinds = [settings.metal] if settings.metal else _KINDS_OF_METAL
    densities = {name: implants[0] / float(attenuation(name, calibration.reference_kev)) for name in kinds}
    nearest = min(densities, key=lambda name: abs(math.log(densities[name])))
    estimates |= {
        "implants_per_cm": [round(value, 2) for value in implants],
        "metal_like": nearest,
        "relative_density": round(densities[nearest], 2),
        "blur_bins": round(row["blur_bins"][0], 2),
        "scatter": [round(value, 4) for value in row["scatter"]],
    }
    return estimates if calibration.spectrum_given else estimates | {"filter_mm": round(row["filter_mm"][0], 1)}


@torch.no_grad()
def scalars_of(image: Tensor, residual: Tensor, strength: Tensor, aspect: float | None) -> dict[str, Tensor]:
    return {
        "residual": torch.linalg.vector_norm(residual, dim=(-2, -1)),
        "penalty": TotalVariation(aspect=aspect)(image.detach()),
        "step": strength.flatten(),
    }


def report(step: int, outside: int, count: int, image: Tensor, scalars: dict[str, Tensor]) -> Iteration:
    if step < outside:
        return Iteration(step + 1, outside, image.detach(), scalars, "outside")
    return Iteration(step + 1 - outside, count - outside, image.detach(), scalars, "through")
