"""The paper's iterative methods: ``wpsart-tv`` and ``wpsart-pics``."""

from torch import Tensor, nn

from torchmar.methods.base import Method, Parts, Result, staged
from torchmar.methods.direct import Completion
from torchmar.physics.calibration import Measurement
from torchmar.solvers import BlockSART, Callback, PriorImagePenalty, Superiorization, TotalVariation


def _smoothness(parts: Parts) -> nn.Module:
    return TotalVariation(epsilon=parts.settings.epsilon) if parts.penalty is None else parts.penalty


def _solver(parts: Parts, penalty: nn.Module, *, polyenergetic: bool, iterations: int, warm_up: int = 0) -> BlockSART:
    settings = parts.settings
    superiorization = Superiorization(
        penalty,
        perturbations=settings.perturbations,
        decay=parts.number("decay"),
        step=parts.number("step"),
        line_search=settings.line_search,
        max_trials=settings.max_trials,
    )
    materials = ("soft-tissue", "bone", settings.metal or "titanium")
    return BlockSART(
        parts.calibration.model(parts.projector, materials) if polyenergetic else parts.projector,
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
            parts, _smoothness(parts), polyenergetic=False, iterations=parts.settings.prior_iterations
        )
        self._metal_in_prior = parts.settings.metal_in_prior

    def solve(self, data: Measurement, prior: Tensor | None, callback: Callback | None) -> Result:
        found = self.steps.find(data)
        if prior is None:
            completed = self.steps.nmar(data.corrected, found.trace, self.steps.prior(data.corrected, found))
            prior = self.prior_solver(completed, callback=staged(callback, "prior"))
        start = self.steps.put_back(prior, found) if self._metal_in_prior else prior
        return Result(self._fit(data, start, callback), found.metal, found.trace, prior)
