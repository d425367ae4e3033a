"""Fitting model.py's model on the scan: maximum a posteriori, by damped Gauss-Newton steps.

With the residuals r, their weights W, their Jacobian J, and the prior's mean μ and diagonal precision Λ, a step is

    u ← u + (JᵀWJ + 0.001 diag(JᵀWJ) + Λ)⁻¹ (Λ (μ - u) - JᵀW r)

for the unknowns u of jacobian.py. It is shortened until none of them moves by more than its unit.
"""

import torch
from torch import Tensor

from torchmar.kernels.fusion import fused
from torchmar.methods.auto.detector import weighted_sum
from torchmar.methods.auto.implants import Implants
from torchmar.methods.auto.jacobian import LOG_ATTENUATION_UNIT, OUTLINE_UNIT, Jacobian
from torchmar.methods.auto.model import Model, Prediction
from torchmar.methods.auto.rays import Band, Rays
from torchmar.methods.auto.scanner import SOFTEST_MM, Parameters, prior_of_parameters
from torchmar.methods.auto.tuning import Tuning
from torchmar.methods.auto.variance import ModelErrors, for_detail
from torchmar.physics.noise import log_bias
from torchmar.solvers.checkpoints import State
from torchmar.support.tensors import item_median, solve_or_zero

_MOST_STDS = 6.0  # by which a parameter may leave its mean
_MOST_RAYS = 30_000  # of a Gauss-Newton step, which bounds its time on a cone's large views
_FEWEST_VIEWS = 5
_INDEPENDENT_RAYS = 1000  # the rays of one view weigh as this many at most


class Fit:
    """The scanner's parameters and the implants of a batch. Nothing here passes gradients.

    Attributes:
        misfit: ``(N, 1, 1)``, the median absolute residual of the rays through metal. A censored one counts 1 more.

    Args:
        band: the rays that may meet metal, and their neighbours.
        filter_mm: the prior's filter, or 0 if the spectrum was given.
        ray_noise: ``(N, 1, 1)``, the noise of a typical ray.
    """

    def __init__(self, model: Model, implants: Implants, band: Band, *, filter_mm: float, ray_noise: Tensor) -> None:
        self.model = model
        self.implants = implants
        self.misfit = torch.ones_like(ray_noise)
        self._tuning = tuning = model.tuning
        self._band = band
        self._ray_noise = ray_noise
        self._steps = 0
        self._mean, self._std = ray_noise.new_tensor(prior_of_parameters(filter_mm, tuning)).unbind(-1)
        self._bounds = self._mean - _MOST_STDS * self._std, self._mean + _MOST_STDS * self._std
        self._vector = self._mean.repeat(len(ray_noise), 1)
        self._jacobian = Jacobian(model, implants, self._std)
        self._prior_filter_mm = model.filter_mm(Parameters.of(self._mean))
        self._errors = ModelErrors(ray_noise, tuning)
        width = band.place.shape[-1]
        self._fit_views = min(max(_MOST_RAYS // width, _FEWEST_VIEWS), tuning.fit_views)
        self._effective_views = tuning.independent_views * min(_INDEPENDENT_RAYS / width, 1)

    def improve(self, rays: Rays, *, solid: bool) -> None:
        """One step for the shapes and one for the parameters, each on a few of the given views."""
        tuning = self._tuning
        # What a shape may not take up would go into the tissue at its rim. So in a good fit its pixels may be overfull.
        fullest = None if solid else 1 + tuning.overfull * (1 - self.misfit / tuning.good_fit).clamp_min(0)
        self._reshape(self._few(rays, tuning.shape_views), fullest)
        self._gauss_newton(self._few(rays, self._fit_views), fullest)
        self._steps += 1

    def compare(self, rays: Rays, noise: Tensor, *, correlated: bool) -> tuple[Tensor, ...]:
        """For whole views, in units of the tissue's line integral: the residual, τ², σ² and the weight of fine detail.

        ``noise`` is σ² without the model. ``correlated`` is :meth:`ModelErrors.for_tissue`'s.
        """
        near = self._predict(rays)
        found = near.compared
        error = self._errors.for_tissue(near, self.misfit, correlated=correlated)
        residual, variance = _in_tissue(found.residual, found.noise, found.sensitivity, self._tuning)
        band = near.band
        if self._tuning.narrowing_rounds:  # a narrowed trace holds every ray that meets metal
            band = band._replace(occupied=band.occupied & band.take(rays.trace))
        far = _far_residual(rays.readings, rays.hardened, near.far_scatter(), noise)
        none = torch.zeros_like(far)
        in_band = torch.stack([residual, error, variance, for_detail(found, self._ray_noise, self._tuning)])
        return band.put_(in_band, torch.stack([far, none, noise, none])).unbind()

    def bone_filter_mm(self) -> Tensor:
        """Bone's values in the whole image depend on the filter, so there only a good fit replaces the prior's."""
        fitted = self.model.filter_mm(Parameters.of(self._vector))
        return _as_far_as_good(self._prior_filter_mm, fitted, self.misfit, self._tuning)

    def estimates(self) -> dict[str, Tensor]:
        """With a row for each scan."""
        fitted = Parameters.of(self._vector)
        implants = self.implants
        return {
            "filter_mm": SOFTEST_MM + fitted.log_filter_mm.exp(),
            "blur_bins": fitted.log_blur_bins.exp(),
            "scatter": fitted.scatter,
            "implants_per_cm": ((implants.excess_per_cm + self.model.spectral.water_per_cm) * implants.present).T,
        }

    def state(self) -> State:
        """All that the steps have changed. Stored checkpoints rely on the order."""
        tensors = self._vector, self.misfit, self._errors.components, *self.implants.state()
        return {f"fit {number}": each for number, each in enumerate(tensors)} | {"steps": torch.tensor(self._steps)}

    def restore(self, state: State) -> None:
        tensors = [state[name] for name in self.state() if name != "steps"]
        self._vector, self.misfit, self._errors.components = tensors[:3]
        self.implants.restore(tensors[3:])
        self._steps = int(state["steps"])

    def _few(self, rays: Rays, count: int) -> Rays:
        """About ``count`` evenly spaced views, other ones at each step."""
        stride = max(round(rays.tissue.shape[1] / count), 1)
        return rays.every(stride, first=int(self._steps * 0.382 * stride) % stride)  # the golden section spreads them

    def _predict(self, rays: Rays) -> Prediction:
        band = self._band.of_views(rays.views)
        mixture = self.model.spectral.mixture(self.implants.excess_per_cm)
        metal_cm = band.take_subrays(self.implants.project(mixture, rays.views))
        return Prediction(self.model, Parameters.of(self._vector), rays, band, metal_cm)

    def _reshape(self, rays: Rays, fullest: Tensor | None) -> None:
        near = self._predict(rays)
        weighted = self._errors.weighted_for_shapes(near)
        whole = near.band.put_(weighted, torch.zeros_like(rays.tissue)).unflatten(-1, near.band.detector)
        self.implants.reshape(whole, rays.views, fullest)

    def _gauss_newton(self, rays: Rays, fullest: Tensor | None) -> None:
        """The parameters move together with each implant's attenuation and size, since they all trade off."""
        near, jacobian = self._jacobian(self._vector, rays, self._band.of_views(rays.views))
        found = near.compared
        weights = self._errors.fit_weights(near)
        weighted = (jacobian * weights * (self._effective_views / weights.shape[1])).flatten(2).transpose(0, 1)
        normal = weighted @ jacobian.flatten(2).permute(1, 2, 0)
        offsets, precisions = self._prior()
        descent = precisions * offsets - (weighted @ found.residual.flatten(1)[..., None])[..., 0]
        diagonal = normal.diagonal(dim1=1, dim2=2)
        diagonal += precisions.add(diagonal, alpha=0.001)
        step = solve_or_zero(normal, descent)
        step = step / step.abs().amax(1, keepdim=True).clamp_min(1)

        count = len(self.implants.present)
        scanner, denser, outward = step.split([len(self._mean), count, count], dim=1)
        self._vector = self._vector.addcmul(scanner, self._std).clamp(*self._bounds)
        self.implants.adjust(denser.T * LOG_ATTENUATION_UNIT, outward.T * OUTLINE_UNIT, fullest)
        misfit = item_median(found.residual.abs() + found.censored, found.through_metal)
        self.misfit = torch.where(misfit > 0, misfit, 1.0)  # it is 0 if the shapes have lost all metal
        self._errors.estimate(near.errors, found.residual, found.noise, near.band.valid)

    def _prior(self) -> tuple[Tensor, Tensor]:
        """μ - u and Λ. An implant's unknowns have a precision of 1 about their present values, as damping.

        Three priors have heavy tails, by reweighting Λ: the filter; that there is no scatter; and that an implant close
        to the lighter metal is of that metal, which is what tells a soft beam from a dense implant.
        """
        tuning = self._tuning
        scatter = slice(-len(tuning.scatter_mm), None)
        offsets = (self._mean - self._vector) / self._std
        precisions = torch.ones_like(offsets)
        of_scatter = offsets[:, scatter, None].unbind(1)
        heavy = self._steps >= tuning.gaussian_steps
        precisions[:, :1], precisions[:, scatter] = _heavy_tails(offsets[:, :1], of_scatter, heavy, tuning)
        lighter = self.model.spectral.excess_per_cm[0]
        to_alloy, of_alloy = _alloy(self.implants.excess_per_cm.T, lighter, heavy, tuning)
        return (
            torch.cat([offsets, to_alloy, torch.zeros_like(to_alloy)], dim=1),
            torch.cat([precisions, of_alloy, torch.ones_like(to_alloy)], dim=1),
        )


@fused
def _as_far_as_good(prior: Tensor, fitted: Tensor, misfit: Tensor, tuning: Tuning) -> Tensor:
    return prior + (fitted - prior) / (1 + (misfit / tuning.good_fit).square())


@fused
def _heavy_tails(
    of_filter: Tensor, of_scatter: tuple[Tensor, ...], heavy: bool, tuning: Tuning
) -> tuple[Tensor, Tensor]:
    """Λ from the offsets d: ``1 / (1 + d² / 4)`` for the filter, and ``1 / (least² + mean d²)`` for the scatter."""
    power = weighted_sum(of_scatter, of_scatter) / len(of_scatter)
    least = tuning.least_scatter / tuning.scatter_std
    scatter = 1 / (least**2 + power.clamp_max(1)) if heavy else torch.zeros_like(power) + 1
    return 1 / (1 + of_filter.square() / 4), scatter


@fused
def _alloy(excess_per_cm: Tensor, lighter_per_cm: float, heavy: bool, tuning: Tuning) -> tuple[Tensor, Tensor]:
    """μ - u and Λ for each implant's attenuation: a Cauchy prior about the lighter metal, and the damping."""
    offset = (lighter_per_cm / excess_per_cm).log() / LOG_ATTENUATION_UNIT
    precision = 2 * heavy / ((tuning.alloy_std / LOG_ATTENUATION_UNIT) ** 2 + offset.square())
    return offset * precision / (1 + precision), 1 + precision


@fused
def _in_tissue(residual: Tensor, noise: Tensor, sensitivity: Tensor, tuning: Tuning) -> tuple[Tensor, Tensor]:
    """The residual without the logarithm's bias, and its noise, in units of the tissue's line integral."""
    return (residual - log_bias(noise)) / sensitivity.clamp_min(tuning.least_sensitivity), noise / sensitivity.square()


@fused
def _far_residual(readings: Tensor, hardened: Tensor, scatter: Tensor, noise: Tensor) -> Tensor:
    return readings - hardened + scatter - log_bias(noise)
