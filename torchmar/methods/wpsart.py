"""The paper's iterative methods: ``wpsart-tv`` and ``wpsart-pics``."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchmar.completion import FoundMetal, with_metal
from torchmar.kernels.filters import blur, dilate, ramp
from torchmar.methods.base import Method, Problem, Result
from torchmar.methods.direct import NMARMethod
from torchmar.methods.settings import PAPER_DECAY, PAPER_ITERATIONS, Settings
from torchmar.physics.calibration import Calibration, Measurement
from torchmar.physics.materials import attenuation
from torchmar.projection import Projector
from torchmar.solvers import BlockSART, PriorImagePenalty, Superiorization, TotalVariation, in_stage
from torchmar.solvers.denoising import DenoisingSteps
from torchmar.solvers.quartered import fastest_sart
from torchmar.support.tensors import divide, hold

_HARDENED = 0.6  # FBP reads metal at no less than this share of its attenuation
_RECOGNISED = (0.45, 1.3)  # FBP's reading over the assumed metal's: below, the metal is opaque; above, it is another
_EDGE = (0.25, 0.75)  # FBP's reading over the metal's level nearby, at which a pixel counts as empty and as full
_LEAST_PER_CM = 1e-3


class _Superiorized(Method):
    """Algorithm 4: weighted, polyenergetic block-SART, with steps down a penalty between its sweeps."""

    reads: ClassVar[tuple[str, ...]] = (
        *("subsets", "iterations", "tolerance", "relaxation", "polyenergetic", "metal", "weighted"),
        *("penalty", "denoiser", "epsilon", "perturbations", "decay", "step", "line_search", "max_trials"),
    )
    solver: BlockSART

    def _fit(self, problem: Problem, data: Measurement, prior: Tensor | None) -> Tensor:
        polyenergetic = self.settings.polyenergetic
        return self._in_field(self.solver, problem)(
            data.target if polyenergetic else data.corrected,
            weights=data.weights if self.settings.weighted else data.weights.detach().sign(),
            start=prior,
            prior=prior,
            background=data.background if polyenergetic else None,
            callback=in_stage(problem.callback, "final"),
        )

    def _smoothness(self, trainable: Mapping[str, Any]) -> nn.Module:
        if "penalty" in trainable:
            return trainable["penalty"]
        return TotalVariation(epsilon=self.settings.epsilon, aspect=self.projector.space.aspect)

    def _solver(
        self, penalty: nn.Module, trainable: Mapping[str, Any], iterations: int, monotone: bool = False, **options: Any
    ) -> BlockSART:
        settings = self.settings
        steps: Callable[..., Superiorization] = Superiorization
        if "denoiser" in trainable:
            steps = functools.partial(
                DenoisingSteps,
                denoiser=trainable["denoiser"],
                own_penalty="penalty" in trainable,
                aspect=self.projector.space.aspect,
            )
        steering = steps(
            penalty,
            perturbations=settings.perturbations,
            decay=trainable.get("decay", settings.decay or _default_decay(settings, iterations)),
            step=trainable.get("step", settings.step),
            line_search=settings.line_search,
            max_trials=settings.max_trials,
            monotone=monotone,
        )
        steering.step_per_slice = True
        options["superiorization"] = steering if settings.perturbations else None
        options["relaxation"] = trainable.get("relaxation", settings.relaxation)
        return self._sart(self.projector, iterations=iterations, **options)

    def _sart(self, projector: Projector, *, polyenergetic: bool, **options: Any) -> BlockSART:
        materials = ("soft-tissue", "bone", self.settings.metal or "titanium")
        return fastest_sart(
            projector,
            lambda ordered: self.calibration.model(ordered, materials) if polyenergetic else ordered,
            subsets=self.settings.subsets,
            tolerance=self.settings.tolerance,
            **options,
        )

    def _in_field(self, solver: BlockSART, problem: Problem) -> BlockSART:
        """``solver`` on the problem's projector. The two share their tensors, so that gradients reach them."""
        if problem.projector is self.projector:
            return solver
        moved = self._sart(
            problem.projector,
            polyenergetic=solver.model is not solver.projector,
            iterations=solver.iterations,
            superiorization=solver.superiorization,
            warm_up=solver.warm_up,
        ).to(problem.data.corrected.device)
        del moved.relaxation
        hold(moved, "relaxation", solver.relaxation)
        return moved

    def _upgrade(self) -> None:
        super()._upgrade()
        for module in self.modules():
            if isinstance(module, Superiorization):
                module.step_per_slice = True


def _default_decay(settings: Settings, iterations: int) -> float:
    """A longer run spreads the paper's schedule of steps over all its iterations.

    With a fixed γ the steps die away after about 60 iterations. SART then goes on alone, and fits the noise. With a
    tolerance, ``iterations`` is only a limit, so the paper's γ stays.
    """
    stretch = max(iterations / PAPER_ITERATIONS, 1) if settings.tolerance is None else 1
    return PAPER_DECAY ** (1 / stretch)


class WPSARTTV(_Superiorized):
    """Algorithm 4 from an empty image, steered by TV."""

    peak_copies = (24, 14)

    def __init__(
        self, projector: Projector, calibration: Calibration, settings: Settings, trainable: Mapping[str, Any]
    ) -> None:
        super().__init__(projector, calibration, settings, trainable)
        smoothness = self._smoothness(trainable)
        self.solver = self._solver(smoothness, trainable, settings.iterations, polyenergetic=settings.polyenergetic)

    def solve(self, problem: Problem) -> Result:
        return Result(self._fit(problem, problem.data, None))


class WPSARTPICS(_Superiorized):
    """Algorithm 5: reconstruct a prior from NMAR's sinogram, then return to the measured data, steered by φ_PI."""

    reads = (
        *_Superiorized.reads,
        *NMARMethod.reads,
        *("prior_iterations", "monotone_prior", "alpha", "warm_up"),
        *("metal_in_prior", "metal_from", "fewest_counts", "fill_rim"),
    )
    finds_metal = True
    takes_prior = True
    peak_copies = (28, 16)

    def __init__(
        self, projector: Projector, calibration: Calibration, settings: Settings, trainable: Mapping[str, Any]
    ) -> None:
        super().__init__(projector, calibration, settings, trainable)
        smoothness = self._smoothness(trainable)
        penalty = PriorImagePenalty(alpha=trainable.get("alpha", settings.alpha), base=smoothness)
        # At the prior itself φ_PI has a cusp, where every step rises unless α is large. A search there would spend
        # ℓ until the steps vanish, and leave no strength for the later iterations. So a warm-up sweep leads off it.
        self.solver = self._solver(
            penalty, trainable, settings.iterations, polyenergetic=settings.polyenergetic, warm_up=settings.warm_up
        )
        self.prior_solver = self._solver(
            smoothness, trainable, settings.prior_iterations, settings.monotone_prior, polyenergetic=False
        )

    def _derive(self) -> None:
        super()._derive()
        self._metal_per_cm = float(attenuation(self.settings.metal or "titanium", self.calibration.reference_kev))

    def solve(self, problem: Problem) -> Result:
        readings = problem.data.corrected
        completion = self.completion_for(problem.projector, readings.device)
        found = completion.find_metal(problem.data)
        prior = problem.prior
        if prior is None:
            completed = completion.nmar(readings, found.trace, completion.prior(readings, found))
            prior = self._in_field(self.prior_solver, problem)(completed, callback=in_stage(problem.callback, "prior"))
        image = self._fit(problem, self._without_starved(problem.data), self._start(prior, found))
        if self.settings.fill_rim:  # pixels cannot follow the metal's edge, and the data ask for a black rim in return
            dims = self.projector.space.dims
            image = torch.where(dilate(found.mask, 1, dims), image.maximum(dilate(prior, 2, dims)), image)
        return Result(image, found.mask, found.trace, prior, uncorrected=found.uncorrected)

    def _start(self, prior: Tensor, found: FoundMetal) -> Tensor:
        """The prior with its metal. The first sweeps would spread any metal that it lacks along the rays."""
        if not self.settings.metal_in_prior:
            return prior
        as_read = with_metal(prior, found)
        if self.settings.metal_from == "fbp":
            return as_read
        dims = self.projector.space.dims
        level = dilate(blur(found.uncorrected, 1.0, dims), 3, dims)
        share = ramp(divide(found.uncorrected - prior, level - prior, _LEAST_PER_CM), *_EDGE)
        share = share * dilate(found.mask, 1, dims)
        value = (level / _HARDENED).clamp_max(self._metal_per_cm).maximum(level)
        reading = level / self._metal_per_cm
        recognised = (reading > _RECOGNISED[0]) & (reading < _RECOGNISED[1])
        return torch.where(recognised, prior + share * (value - prior), as_read)

    def _without_starved(self, data: Measurement) -> Measurement:
        """Where few photons arrive, the rays with more of them by chance have both a lower reading and more weight."""
        if self.calibration.photons is None or not self.settings.fewest_counts:
            return data
        counts = blur(data.weights.detach().square(), 1.5) * self.calibration.photons
        return dataclasses.replace(data, weights=data.weights * (counts >= self.settings.fewest_counts))
