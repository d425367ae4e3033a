"""Fitting model.py's model on the scan: maximum a posteriori, by damped Gauss-Newton steps.

With the residuals r, their weights W, their Jacobian J, and the prior's mean μ and diagonal precision Λ, a step is

    u ← u + (JᵀWJ + 0.001 diag(JᵀWJ) + Λ)⁻¹ (Λ (μ - u) - JᵀW r)

for the unknowns u of jacobian.py. It is shortened until none of them moves by more than its unit.
"""

import math

import torch
from torch import Tensor

from torchmar.kernels.fusion import fused
from torchmar.methods.auto.beam import SOFTEST_MM
from torchmar.methods.auto.comparison import LEAST_SENSITIVITY
from torchmar.methods.auto.detection import Parameters, weighted_sum
from torchmar.methods.auto.implants import Implants
from torchmar.methods.auto.jacobian import LOG_ATTENUATION_UNIT, OUTLINE_UNIT, Jacobian
from torchmar.methods.auto.model import Model, Prediction
from torchmar.methods.auto.rays import Band, Rays
from torchmar.methods.auto.scatter import LEAST_SCATTER, SCATTER_MM
from torchmar.methods.auto.weights import ON_SHAPE, ModelErrors
from torchmar.physics.noise import log_bias
from torchmar.solvers.checkpoints import State
from torchmar.support.tensors import item_median

# The prior: a mean and a standard deviation for each of Parameters' fields, in its units.
_FILTER_STD, _BOWTIE = 0.45, (0.0, 0.5)
_KNOWN_BEAM = ((math.log(0.001), 0.001), (0.0, 0.001))  # in place of those two: no filter is added to a given spectrum
_DETECTION = ((math.log(0.45), 0.4), (0.0, 0.007), (7.0, 1.0), (3.0, 1.0))  # blur, water's error, weak signal, box
_SCATTER_STD, _CONE_SCATTER_STD = 0.02, 0.06  # a wide cone scatters more than a collimated fan
_ALLOY_STD = 0.04  # of the logarithm of the attenuation, among the alloys of one metal
_MOST_STDS = 6.0  # by which a parameter may leave its mean
_GAUSSIAN_STEPS = 4  # before the priors of scatter and alloy get their heavy tails, which could trap a poor start

_SHAPE_VIEWS, _CONE_SHAPE_VIEWS = 110, 50  # for a step of the shapes; a cone's patches are smaller, so fewer serve
_FIT_VIEWS = 50  # for a Gauss-Newton step
_CONE_FIT_RAYS, _FEWEST_VIEWS = 30_000, 5  # a cone's views are large, so it takes this many rays
_INDEPENDENT_VIEWS = 7.0  # errors in the tissue are shared by neighbouring views, so all of them weigh as this many
_INDEPENDENT_RAYS = 1000  # and the rays of a cone's view as this many at most
_THIN_SHADOW = 1.5  # a ray with less only crosses the rim of a shape
_GOOD_FIT = 0.03  # the typical residual at which bone's filter lies halfway between the prior's and the fitted one
_OVERFULL = 0.5  # by which a share of metal may pass 1 in a perfect fit; from _GOOD_FIT on it may not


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
        self.model, self.implants, self._band, self._steps = model, implants, band, 0
        like, self._scatter_std = model.noise.quantum, _CONE_SCATTER_STD if band.cone else _SCATTER_STD
        beam = ((math.log(filter_mm), _FILTER_STD), _BOWTIE) if filter_mm else _KNOWN_BEAM
        prior = (*beam, *_DETECTION, *((0.0, self._scatter_std),) * len(SCATTER_MM))
        self._mean, self._std = like.new_tensor(prior).unbind(-1)
        self._vector, self._jacobian = self._mean.repeat(len(like), 1), Jacobian(model, implants, self._std)
        self._prior_filter_mm = model.filter_mm(Parameters.of(self._mean))
        self._errors, self.misfit = ModelErrors(ray_noise), torch.ones_like(like[:, :1, :1])

        width = band.place.shape[-1] if band.cone else 1
        self._shape_views = _CONE_SHAPE_VIEWS if band.cone else _SHAPE_VIEWS
        self._fit_views = min(max(_CONE_FIT_RAYS // width, _FEWEST_VIEWS), _FIT_VIEWS)
        self._effective_views = _INDEPENDENT_VIEWS * min(_INDEPENDENT_RAYS / width, 1)

    def improve(self, rays: Rays, *, solid: bool) -> None:
        """One step for the shapes and one for the parameters, each on a few of the given views."""
        fullest = None if solid else _fullest(self.misfit)
        self._reshape(self._few(rays, self._shape_views), fullest)
        self._gauss_newton(self._few(rays, self._fit_views), fullest)
        self._steps += 1

    def compare(self, rays: Rays, noise: Tensor, *, correlated: bool) -> tuple[Tensor, Tensor, Tensor]:
        """For whole views, in units of the tissue's line integral: the residual, τ² and σ².

        ``noise`` is σ² without the model. ``correlated`` is :meth:`ModelErrors.for_tissue`'s.
        """
        near = self._predict(rays)
        error, band = self._errors.for_tissue(near, self.misfit, correlated=correlated), near.band
        residual, variance = _in_tissue(near.residual, near.noise, near.sensitivity)
        if band.cone:  # the readings themselves have shown that the rays beside its trace miss the metal
            band = band._replace(occupied=band.occupied & band.take(rays.trace))
        far = _far_residual(rays.readings, rays.hardened, near.far_scatter(), noise)
        whole = band.put_(torch.stack([residual, error, variance]), torch.stack([far, torch.zeros_like(far), noise]))
        return whole[0], whole[1], whole[2]

    def bone_filter_mm(self) -> Tensor:
        """Bone's values in the whole image depend on the filter, so there only a good fit replaces the prior's."""
        return _toward_fitted(self._prior_filter_mm, self.model.filter_mm(Parameters.of(self._vector)), self.misfit)

    def estimates(self) -> dict[str, Tensor]:
        """With a row for each scan."""
        fitted, implants = Parameters.of(self._vector), self.implants
        return {
            "filter_mm": SOFTEST_MM + fitted.log_filter_mm.exp(),
            "blur_bins": fitted.log_blur_bins.exp(),
            "scatter": fitted.scatter,
            "implants_per_cm": ((implants.excess_per_cm + self.model.beam.water_per_cm) * implants.present).T,
        }

    def state(self) -> State:
        """All that the steps have changed. Stored checkpoints rely on the order."""
        tensors = self._vector, self.misfit, self._errors.components, *self.implants.state()
        return {f"fit {number}": each for number, each in enumerate(tensors)} | {"steps": torch.tensor(self._steps)}

    def restore(self, state: State) -> None:
        self._vector, self.misfit, self._errors.components, *implants = (
            state[name] for name in self.state() if name != "steps"
        )
        self.implants.restore(implants)
        self._steps = int(state["steps"])

    def _few(self, rays: Rays, count: int) -> Rays:
        """About ``count`` evenly spaced views, other ones at each step."""
        stride = max(round(rays.tissue.shape[1] / count), 1)
        return rays.every(stride, first=int(self._steps * 0.382 * stride) % stride)  # the golden section spreads them

    def _predict(self, rays: Rays) -> Prediction:
        band, mixture = self._band.of_views(rays.views), self.model.beam.mixture(self.implants.excess_per_cm)
        metal_cm = band.take_subrays(self.implants.project(mixture, rays.views))
        return Prediction(self.model, Parameters.of(self._vector), rays, band, metal_cm)

    def _reshape(self, rays: Rays, fullest: Tensor | None) -> None:
        near = self._predict(rays)
        weighted = near.residual * self._errors.shape_weights(near)
        if near.band.cone:
            weighted = _with_missing_metal(weighted, near.residual, near.shadow)
        whole = near.band.put_(weighted, torch.zeros_like(rays.tissue)).unflatten(-1, near.band.detector)
        self.implants.reshape(whole, rays.views, fullest)

    def _gauss_newton(self, rays: Rays, fullest: Tensor | None) -> None:
        """The parameters move together with each implant's attenuation and size, since they all trade off."""
        near, jacobian = self._jacobian(self._vector, rays, self._band.of_views(rays.views))
        weights = self._errors.fit_weights(near)
        weighted = (jacobian * weights * (self._effective_views / weights.shape[1])).flatten(2).transpose(0, 1)
        normal = weighted @ jacobian.flatten(2).permute(1, 2, 0)
        offsets, precisions = self._prior()
        descent = precisions * offsets - (weighted @ near.residual.flatten(1)[..., None])[..., 0]
        diagonal = normal.diagonal(dim1=1, dim2=2)
        diagonal += precisions.add(diagonal, alpha=0.001)
        step = torch.linalg.solve_ex(normal, descent).result.nan_to_num(0, 0, 0)
        step = step / step.abs().amax(1, keepdim=True).clamp_min(1)

        scanner, denser, outward = step.split([len(self._mean), *[len(self.implants.present)] * 2], dim=1)
        self._vector = _stepped(self._vector, scanner, self._mean, self._std)
        self.implants.adjust(denser.T * LOG_ATTENUATION_UNIT, outward.T * OUTLINE_UNIT, fullest)
        self.misfit = item_median(near.residual.abs() + near.censored, near.through_metal)
        self._errors.estimate(near)

    def _prior(self) -> tuple[Tensor, Tensor]:
        """μ - u and Λ. An implant's unknowns have a precision of 1 about their present values, as damping.

        Three priors have heavy tails, by reweighting Λ: the filter; that there is no scatter; and that an implant close
        to the lighter metal is of that metal, which is what tells a soft beam from a dense implant.
        """
        offsets, heavy = (self._mean - self._vector) / self._std, self._steps >= _GAUSSIAN_STEPS
        precisions, scatter = torch.ones_like(offsets), slice(-len(SCATTER_MM), None)
        precisions[:, :1], precisions[:, scatter] = _heavy_tails(
            offsets[:, :1], offsets[:, scatter, None].unbind(1), self._scatter_std, heavy
        )
        to_alloy, of_alloy = _alloy(self.implants.excess_per_cm.T, self.model.beam.excess_per_cm[0], heavy)
        return (
            torch.cat([offsets, to_alloy, torch.zeros_like(to_alloy)], dim=1),
            torch.cat([precisions, of_alloy, torch.ones_like(to_alloy)], dim=1),
        )


@fused
def _fullest(misfit: Tensor) -> Tensor:
    """The greatest share of metal in a fine pixel. What a shape may not take up would go into the tissue at its rim."""
    return 1 + _OVERFULL * (1 - misfit / _GOOD_FIT).clamp_min(0)


@fused
def _with_missing_metal(weighted: Tensor, residual: Tensor, shadow: Tensor) -> Tensor:
    """A dark ray on a shape's rim has a large variance, and so no weight. But it does show that metal is missing."""
    on_rim = (shadow > ON_SHAPE) / (1 + (shadow / _THIN_SHADOW) ** 4)
    return torch.where(residual > 0, weighted.maximum(residual.clamp_max(_THIN_SHADOW) * on_rim), weighted)


@fused
def _stepped(vector: Tensor, step: Tensor, mean: Tensor, std: Tensor) -> Tensor:
    return (vector + step * std).clamp(mean - _MOST_STDS * std, mean + _MOST_STDS * std)


@fused
def _heavy_tails(of_filter: Tensor, of_scatter: tuple[Tensor, ...], std: float, heavy: bool) -> tuple[Tensor, Tensor]:
    """Λ from the offsets d: ``1 / (1 + d² / 4)`` for the filter, and ``1 / (least² + mean d²)`` for the scatter."""
    power = weighted_sum(of_scatter, of_scatter) / len(of_scatter)
    scatter = 1 / ((LEAST_SCATTER / std) ** 2 + power.clamp_max(1)) if heavy else torch.zeros_like(power) + 1
    return 1 / (1 + of_filter.square() / 4), scatter


@fused
def _alloy(excess_per_cm: Tensor, lighter_per_cm: float, heavy: bool) -> tuple[Tensor, Tensor]:
    """μ - u and Λ for each implant's attenuation: a Cauchy prior about the lighter metal, and the damping."""
    offset = (lighter_per_cm / excess_per_cm).log() / LOG_ATTENUATION_UNIT
    precision = 2 * heavy / ((_ALLOY_STD / LOG_ATTENUATION_UNIT) ** 2 + offset.square())
    return offset * precision / (1 + precision), 1 + precision


@fused
def _toward_fitted(prior: Tensor, fitted: Tensor, misfit: Tensor) -> Tensor:
    return prior.lerp(fitted, 1 / (1 + (misfit / _GOOD_FIT).square()))


@fused
def _in_tissue(residual: Tensor, noise: Tensor, sensitivity: Tensor) -> tuple[Tensor, Tensor]:
    return (residual - log_bias(noise)) / sensitivity.clamp_min(LEAST_SENSITIVITY), noise / sensitivity.square()


@fused
def _far_residual(readings: Tensor, hardened: Tensor, scatter: Tensor, noise: Tensor) -> Tensor:
    return readings - hardened + scatter - log_bias(noise)
