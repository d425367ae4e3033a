"""The paper's iterative methods: ``wpsart-tv`` and ``wpsart-pics``."""

import dataclasses
import math

import torch
from torch import Tensor, nn

from torchmar.kernels.filters import blur, dilate, ramp
from torchmar.methods.base import Method, Parts, Result, staged
from torchmar.methods.settings import PAPER_DECAY, PAPER_ITERATIONS
from torchmar.methods.steps import Completion, Found
from torchmar.physics.calibration import Measurement
from torchmar.physics.materials import attenuation
from torchmar.solvers import BlockSART, Callback, PriorImagePenalty, Superiorization, TotalVariation
from torchmar.solvers.quartered import fastest_sart
from torchmar.support.tensors import divide

_HARDENED = 0.6  # FBP reads metal at no less than this share of its attenuation
_LIKE_IT = (0.45, 1.3)  # if it reads less the metal is opaque, and if more another one, and FBP gives no outline
_EDGE = (0.25, 0.75)  # of the metal's level nearby, in FBP: a pixel is empty, and full
_LEAST_PER_CM = 1e-3


def _smoothness(parts: Parts) -> nn.Module:
    if parts.penalty is not None:
        return parts.penalty
    return TotalVariation(epsilon=parts.settings.epsilon, aspect=parts.projector.grid.aspect)


def _decay(parts: Parts, iterations: int) -> float | Tensor:
    """γ. By default a longer run spreads the paper's schedule of steps over all its iterations.

    With a fixed γ the steps die away after about 60 iterations. SART then goes on alone, and fits the noise. With a
    tolerance, ``iterations`` is only a limit, so the paper's γ stays.
    """
    if parts.settings.decay is not None:
        return parts.number("decay")
    stretch = max(iterations / PAPER_ITERATIONS, 1) if parts.settings.tolerance is None else 1
    return PAPER_DECAY ** (1 / stretch)


def _solver(
    parts: Parts, penalty: nn.Module, *, polyenergetic: bool, iterations: int, warm_up: int = 0, monotone: bool = False
) -> BlockSART:
    settings = parts.settings
    superiorization = Superiorization(
        penalty,
        perturbations=settings.perturbations,
        decay=_decay(parts, iterations),
        step=parts.number("step"),
        line_search=settings.line_search,
        max_trials=settings.max_trials,
        monotone=monotone,
    )
    superiorization.scale = math.sqrt(math.prod(parts.projector.image_shape[:-2]))  # each slice moves as an image does
    materials = ("soft-tissue", "bone", settings.metal or "titanium")
    return fastest_sart(
        parts.projector,
        lambda projector: parts.calibration.model(projector, materials) if polyenergetic else projector,
        subsets=settings.subsets,
        iterations=iterations,
        tolerance=settings.tolerance,
        relaxation=parts.number("relaxation"),
        superiorization=superiorization if settings.perturbations else None,
        warm_up=warm_up,
    )


class _OnMeasuredData(Method):
    """Algorithm 4 with a given penalty."""

    def __init__(self, parts: Parts, penalty: nn.Module, warm_up: int = 0) -> None:
        super().__init__(parts)
        self._polyenergetic, self._weighted = parts.settings.polyenergetic, parts.settings.weighted
        self.solver = _solver(
            parts, penalty, polyenergetic=self._polyenergetic, iterations=parts.settings.iterations, warm_up=warm_up
        )

    def _fit(self, data: Measurement, prior: Tensor | None, callback: Callback | None) -> Tensor:
        return self.solver(
            data.target if self._polyenergetic else data.corrected,
            weights=data.weights if self._weighted else data.weights.detach().sign(),
            start=prior,
            prior=prior,
            background=data.background if self._polyenergetic else None,
            callback=staged(callback, "final"),
        )


class WPSARTTV(_OnMeasuredData):
    """Algorithm 4 from an empty image, steered by TV."""

    def __init__(self, parts: Parts) -> None:
        super().__init__(parts, _smoothness(parts))

    def solve(self, data: Measurement, prior: Tensor | None, callback: Callback | None) -> Result:
        return Result(self._fit(data, None, callback))


class WPSARTPICS(_OnMeasuredData):
    """Algorithm 5: reconstruct a prior from NMAR's sinogram, then return to the measured data, steered by φ_PI."""

    takes_prior = True

    def __init__(self, parts: Parts) -> None:
        # At the prior itself φ_PI has a cusp, where every step rises unless α is large. A search there would spend
        # ℓ until the steps vanish, and leave no strength for the later iterations. So the first sweep leads off it.
        penalty = PriorImagePenalty(alpha=parts.number("alpha"), base=_smoothness(parts))
        super().__init__(parts, penalty, parts.settings.warm_up)
        self.steps = Completion(parts)
        self.prior_solver = _solver(
            parts,
            _smoothness(parts),
            polyenergetic=False,
            iterations=parts.settings.prior_iterations,
            monotone=parts.settings.monotone_prior,
        )
        self._metal_per_cm = float(attenuation(parts.settings.metal or "titanium", parts.calibration.reference_kev))

    def solve(self, data: Measurement, prior: Tensor | None, callback: Callback | None) -> Result:
        found = self.steps.find(data)
        if prior is None:
            completed = self.steps.nmar(data.corrected, found.trace, self.steps.prior(data.corrected, found))
            prior = self.prior_solver(completed, callback=staged(callback, "prior"))
        dims = self.projector.grid.dims
        image = self._fit(self._without_starved(data), self._with_metal(prior, found), callback)
        if self.settings.fill_rim:  # pixels cannot follow the metal's edge, and the data ask for a black rim in return
            image = torch.where(dilate(found.metal, 1, dims), image.maximum(dilate(prior, 2, dims)), image)
        return Result(image, found.metal, found.trace, prior, uncorrected=found.uncorrected)

    def _with_metal(self, prior: Tensor, found: Found) -> Tensor:
        """What the start lacks of the metal, the first sweeps spread along the rays through it, and TV holds there."""
        if not self.settings.metal_in_prior:
            return prior
        as_read = self.steps.put_back(prior, found)
        if self.settings.metal_from == "fbp":
            return as_read
        dims = self.projector.grid.dims
        level = dilate(blur(found.uncorrected, 1.0, dims), 3, dims)
        share = ramp(divide(found.uncorrected - prior, level - prior, _LEAST_PER_CM), *_EDGE)
        share = share * dilate(found.metal, 1, dims)
        value, reading = (level / _HARDENED).clamp_max(self._metal_per_cm).maximum(level), level / self._metal_per_cm
        return torch.where((reading > _LIKE_IT[0]) & (reading < _LIKE_IT[1]), prior + share * (value - prior), as_read)

    def _without_starved(self, data: Measurement) -> Measurement:
        """Where few photons arrive, the rays with more of them by chance have both a lower reading and more weight."""
        if self.calibration.photons is None or not self.settings.fewest_counts:
            return data
        counts = blur(data.weights.detach().square(), 1.5) * self.calibration.photons
        return dataclasses.replace(data, weights=data.weights * (counts >= self.settings.fewest_counts))
