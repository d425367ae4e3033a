"""What a run of ``auto`` reports, records and warns of."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchmar.methods.auto.data_term import DataTerm, Residual
from torchmar.methods.settings import Settings
from torchmar.physics.calibration import Calibration
from torchmar.physics.materials import attenuation
from torchmar.solvers import Callback, Iteration

_KINDS_OF_METAL = ("titanium", "steel", "amalgam", "tantalum", "gold")  # any alloy is near one, but for its density
_DIGITS = {"ray_noise": 5, "image_noise_hu": 1, "texture_share": 2, "misfit": 5, "body_scatter": 4}
_DIGITS |= {"metal_ray_weight": 5, "metal_ray_trust": 5}
_WARNED_MISFIT = 0.03  # a typical residual of twice a clinical ray's noise, even after smoothing
_UNUSED_WEIGHT = 0.01  # a ray with less is averaged over 10 bins or more, about a trace's width
_UNUSED = (
    "the rays through the metal tell little (too few photons, or scatter), so they were all but left out; detail that "
    "only they cross, as between two implants, is a guess"
)
_STEPPED_IN = (
    "the rays through the metal began to spoil the fit of the other rays, so the method went back and trusted them "
    "less; look for streaks near the metal, and compare with metal_rays = ignore"
)
_MISFIT = "the image leaves much of the data unexplained; check the geometry"


class Progress:
    """Reports each step to a callback. The stages are named for their rays: outside the trace, and through it."""

    def __init__(self, callback: Callback | None, penalty: nn.Module, first_stage: int, steps: int) -> None:
        self._callback = callback
        self._penalty = penalty
        self._first_stage = first_stage
        self._steps = steps

    def measure(self, residual: Residual) -> None:
        if self._callback is not None:
            weighted = (residual.values.detach() * residual.weights.clamp_max(1)).flatten(1)
            self._residual_norm = torch.linalg.vector_norm(weighted, dim=1)

    @torch.no_grad()
    def report(self, step: int, image: Tensor, strength: Tensor) -> None:
        """``step`` counts from 0 through both stages."""
        if self._callback is None:
            return
        image = image.detach()
        penalty = self._penalty(image).reshape(len(image), -1).sum(1)
        # "step" is β, under the name that block-SART has for its own.
        scalars = {"residual": self._residual_norm, "penalty": penalty, "step": strength.detach().flatten()}
        first = self._first_stage
        if step < first:
            self._callback(Iteration(step + 1, first, image, scalars, "outside"))
        else:
            self._callback(Iteration(step + 1 - first, self._steps - first, image, scalars, "through"))


def summarise(
    term: DataTerm, residual_estimates: dict[str, Tensor], settings: Settings, calibration: Calibration
) -> tuple[list[dict[str, Any]], tuple[str, ...], tuple[str, ...]]:
    """Each scan's estimates, and the notes and the warnings of all. ``residual_estimates`` have a row for each scan."""
    named = residual_estimates | {"ray_noise": term.ray_noise, "image_noise_hu": term.image_noise / term.one_hu}
    named |= {"metal_ray_trust": term.trust, "body_scatter": term.body_scatter}
    if term.fit is not None:
        named |= {name: term.with_metal.among_zeros(value) for name, value in term.fit.estimates().items()}
    rows = _on_host(named)
    estimates = [_estimates(row, settings, calibration) for row in rows]
    stepped_in = any(map(_trust_mattered, rows))
    unused = any("implants_per_cm" in each and not each["metal_rays_used"] for each in estimates)
    notes = (_UNUSED,) if unused and settings.metal_rays == "auto" and not stepped_in else ()
    applies = {_STEPPED_IN: stepped_in, _MISFIT: any(each["misfit"] > _WARNED_MISFIT for each in estimates)}
    return estimates, notes, tuple(warning for warning in applies if applies[warning])


def _on_host(named: dict[str, Tensor]) -> list[dict[str, list[float]]]:
    """Each scan's numbers by name. They are fetched together, so that a GPU is waited for only once."""
    columns = [value.reshape(len(value), -1) for value in named.values()]
    parts = torch.cat(columns, dim=1).cpu().split([column.shape[1] for column in columns], dim=1)
    return [dict(zip(named, row, strict=True)) for row in zip(*(part.tolist() for part in parts), strict=True)]


def _trust_mattered(row: dict[str, list[float]]) -> bool:
    """Whether trust was taken back from rays that had any weight to lose."""
    trust = row["metal_ray_trust"][0]
    return trust < 1 and row["metal_ray_weight"][0] > _UNUSED_WEIGHT * trust


def _estimates(row: dict[str, list[float]], settings: Settings, calibration: Calibration) -> dict[str, Any]:
    estimates: dict[str, Any] = {name: round(row[name][0], digits) for name, digits in _DIGITS.items()}
    implants = [value for value in row.get("implants_per_cm", ()) if value]
    has_weight = settings.metal_rays == "use" or estimates["metal_ray_weight"] > _UNUSED_WEIGHT
    estimates["metal_rays_used"] = bool(implants) and settings.metal_rays != "ignore" and has_weight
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
