"""Fitting the model of model.py on the scan, by Gauss-Newton steps toward the most probable parameters."""

import math

import torch
from torch import Tensor

from torchmar.methods.auto.detection import Parameters, weighted_sum
from torchmar.methods.auto.implants import Implants
from torchmar.methods.auto.model import Model, Prediction
from torchmar.methods.auto.rays import Band, Rays
from torchmar.methods.auto.scatter import SCATTER_MM
from torchmar.methods.auto.weights import ModelErrors
from torchmar.physics.noise import log_bias
from torchmar.support.fusion import fused
from torchmar.support.tensors import item_median

# The mean and the standard deviation of each of Parameters' fields, before the scan is seen.
_FILTER_SPREAD, _BOWTIE = 0.45, (0.0, 0.5)
_BELIEFS = (
    (math.log(0.45), 0.4),
    (0.0, 0.007),
    (7.0, 1.0),
    (3.0, 1.0),
)
_SCATTER = {1: 0.02, 2: 0.06}  # the standard deviation of its amplitudes, on a detector with so many axes
_KNOWN_BEAM = ((math.log(0.001), 0.001), (0.0, 0.001))
_LEAST_SCATTER = 0.002  # the belief in scatter narrows toward this if the fit finds none
_BOUND = 6.0  # standard deviations from its belief that a parameter may go
_LONGEST_MOVES = (0.4, 0.6)  # of an implant in one step: the log of its attenuation, and its outline in fine pixels
_ALLOYS = 0.04  # alloys of one metal differ by about this in attenuation
_NUDGE = 0.05  # of a standard deviation, for the finite differences
_FIT_VIEWS, _SHAPE_VIEWS = 50, {1: 110, 2: 50}  # about so many serve for one step. A cone has smaller patches
_INDEPENDENT_VIEWS = 7.0  # errors in the tissue are shared by neighbouring views, so all of them weigh as this many
_MOST_RAYS, _FEWEST_VIEWS = 30_000, 5  # a cone's views are large, so fewer serve for the parameters
_INDEPENDENT_RAYS = 1000  # and more than so many in one view tell nothing new
_GRAZING = 1.5  # a line integral through metal
_UNSETTLED = 4  # steps before the beliefs follow the fit

_WELL_FITTED = 0.03  # a typical misfit at which the fitted filter is half believed for bone


class Fit:
    """The scanner's parameters and the implants of a batch. Nothing here passes gradients.

    Args:
        band: the rays that may meet metal, and their neighbours.
        filter_mm: the likeliest filter, or 0 if the spectrum was given.
    """

    def __init__(self, model: Model, implants: Implants, band: Band, *, filter_mm: float) -> None:
        self.model, self.implants, self._band, self._steps = model, implants, band, 0
        like, self._scatter = model.noise.quantum, _SCATTER[len(band.detector)]
        beam = ((math.log(filter_mm), _FILTER_SPREAD), _BOWTIE) if filter_mm else _KNOWN_BEAM
        beliefs = (*beam, *_BELIEFS, *((0.0, self._scatter),) * len(SCATTER_MM))
        self._mean, self._spread = like.new_tensor(beliefs).unbind(-1)
        self._vector = self._mean.repeat(len(like), 1)
        trials = torch.eye(1 + len(beliefs) + 2 * len(implants.present), device=like.device)
        self._nudges = trials[:, None, 1 : 1 + len(beliefs)] * (_NUDGE * self._spread)  # the first trial has none
        width = band.place.shape[-1] if len(band.detector) == 2 else 1
        self._fit_views = min(max(_MOST_RAYS // width, _FEWEST_VIEWS), _FIT_VIEWS)
        self._evidence = _INDEPENDENT_VIEWS * min(_INDEPENDENT_RAYS / width, 1)
        self._errors, self.misfit = ModelErrors(like), torch.ones_like(like[:, :1, :1])

    @property
    def parameters(self) -> Parameters:
        return Parameters.of(self._vector)

    def state(self) -> dict[str, Tensor]:
        """All that the steps have changed, for a checkpoint."""
        changed = {key: getattr(owner, name) for key, (owner, name) in self._changing().items()}
        return changed | {"steps": torch.tensor(self._steps)}

    def restore(self, state: dict[str, Tensor]) -> None:
        self._steps = int(state["steps"])
        for key, (owner, name) in self._changing().items():
            setattr(owner, name, state[key])

    def _changing(self) -> dict[str, tuple[object, str]]:
        places = [(self, "_vector"), (self, "misfit"), (self._errors, "_sizes"), (self.implants, "excess_per_cm")]
        shapes = [(patch, name) for patch in self.implants.patches for name in ("shape", "outline", "last_move")]
        return {f"fit {number}": place for number, place in enumerate([*places, *shapes])}

    def bone_filter_mm(self) -> Tensor:
        """Bone's values in the whole image hang on the filter, so for bone only a good fit overrules the belief."""
        believed, fitted = (self.model.filter_mm(each) for each in (Parameters.of(self._mean), self.parameters))
        return _overruled(believed, fitted, self.misfit)

    def improve(self, rays: Rays, *, solid: bool) -> None:
        """One step for the shapes and one for the parameters, each on a few of the given views."""
        some = self._few(rays, _SHAPE_VIEWS[len(self._band.detector)])
        found = self._predict(some)
        residual = found.residual * self._errors.shape_weights(found)
        if len(found.band.detector) == 2:
            residual = _with_lost_metal(residual, found.residual, found.shadow)
        residual = found.band.put(residual, torch.zeros_like(some.tissue)).unflatten(-1, found.band.detector)
        self.implants.reshape(residual, some.views, solid=solid)
        self._gauss_newton(self._few(rays, self._fit_views), solid)
        self._steps += 1

    def compare(self, rays: Rays, noise: Tensor, *, wary: bool) -> tuple[Tensor, Tensor, Tensor]:
        """For whole views: what the tissue's line integrals lack, and its variance from noise and from the model.

        ``noise`` is the variance that the rays have without a model. ``wary`` is :meth:`ModelErrors.for_tissue`'s.
        """
        found = self._predict(rays)
        error = self._errors.for_tissue(found, self.misfit, wary=wary)
        residual, variance = _in_tissue(found.residual, found.noise, found.slope)
        outside = _outside(rays.readings, rays.hardened, found.beside(), noise)
        band = found.band
        if len(band.detector) == 2:  # the readings themselves have shown that the other rays miss the metal
            band = band._replace(present=band.present & band.take(rays.trace))
        whole = band.put(
            torch.stack([residual, variance, error]), torch.stack([outside, noise, torch.zeros_like(noise)])
        )
        return whole[0], whole[1], whole[2]

    def _few(self, rays: Rays, count: int) -> Rays:
        """About ``count`` evenly spaced views, other ones at each step."""
        stride = max(round(rays.tissue.shape[1] / count), 1)
        return rays.every(stride, first=int(self._steps * 0.382 * stride) % stride)  # the golden section spreads them

    def _predict(self, rays: Rays) -> Prediction:
        band = self._band.of_views(rays.views)
        metal_cm = self.implants.project(self.model.beam.mixture(self.implants.excess_per_cm), rays.views)
        return Prediction(self.model, self.parameters, rays, band, band.take_subrays(metal_cm))

    def _gauss_newton(self, rays: Rays, solid: bool) -> None:
        """One step for the parameters together with each implant's attenuation and size, which all trade off."""
        found, jacobian = self._linearised(rays)
        weights = self._errors.fit_weights(found)
        weighted = (jacobian * weights * (self._evidence / weights.shape[1])).flatten(2).transpose(0, 1)
        normal = weighted @ jacobian.flatten(2).permute(1, 2, 0)
        offsets, precisions = self._prior()
        pull = precisions * offsets - (weighted @ found.residual.flatten(1)[..., None])[..., 0]
        diagonal = normal.diagonal(dim1=1, dim2=2)
        diagonal += precisions.add(diagonal, alpha=0.001)
        step = torch.linalg.solve_ex(normal, pull).result.nan_to_num(0, 0, 0)
        step = step / step.abs().amax(1, keepdim=True).clamp_min(1)

        scanner, denser, outward = step.split([len(self._mean), *[len(self.implants.present)] * 2], dim=1)
        self._vector = _stepped(self._vector, scanner, self._mean, self._spread)
        self.implants.adjust(denser.T * _LONGEST_MOVES[0], outward.T * _LONGEST_MOVES[1], solid=solid)
        self.misfit = item_median(found.residual.abs() + found.bound, found.shaded)
        self._errors.estimate(found)

    def _linearised(self, rays: Rays) -> tuple[Prediction, Tensor]:
        """The prediction, and its residual's derivative by a standard deviation of each unknown, all in one pass."""
        beam, excess, band = self.model.beam, self.implants.excess_per_cm, self._band.of_views(rays.views)
        paths, growth = (band.take_subrays(each) for each in self.implants.paths_cm(rays.views))
        now, denser = (
            beam.mixture(excess * math.exp(more))[..., None, None, None] for more in (0, _NUDGE * _LONGEST_MOVES[0])
        )
        metal_cm, count = (now * paths).sum(1), len(self._mean)
        found = Prediction(self.model, self.parameters, rays, band, metal_cm)

        unmoved = metal_cm.new_zeros(2, 1 + count, *metal_cm.shape[1:])
        moves = torch.cat([unmoved, *_moves(now, denser, paths, growth)], dim=1)
        residuals = found.residual_at(Parameters.of(self._vector + self._nudges), metal_cm[:, None] + moves)
        return found, (residuals[1:] - residuals[0]) / _NUDGE

    def _prior(self) -> tuple[Tensor, Tensor]:
        """How far the believed values lie from the present ones, and the beliefs' precisions, in standard deviations.

        Three beliefs have heavy tails, by reweighting: the filter; that there is no scatter; and that an implant close
        to the lighter metal is of that metal, which is what tells a soft beam from a dense implant.
        """
        offsets, settled = (self._mean - self._vector) / self._spread, self._steps >= _UNSETTLED
        precisions, scatter = torch.ones_like(offsets), slice(-len(SCATTER_MM), None)
        precisions[:, :1], precisions[:, scatter] = _heavy_tails(
            offsets[:, :1], offsets[:, scatter, None].unbind(1), self._scatter, settled
        )
        alloy, sure = _alloy(self.implants.excess_per_cm.T, self.model.beam.excess_per_cm[0], settled)
        return (
            torch.cat([offsets, alloy, torch.zeros_like(alloy)], dim=1),
            torch.cat([precisions, sure, torch.ones_like(alloy)], dim=1),
        )


@fused
def _with_lost_metal(weighted: Tensor, residual: Tensor, shadow: Tensor) -> Tensor:
    """A dark ray that only grazes the shape has a large error, and no weight. But it does show that metal lacks."""
    grazing = (shadow > 0.001) / (1 + (shadow / _GRAZING) ** 4)
    return torch.where(residual > 0, weighted.maximum(residual.clamp_max(_GRAZING) * grazing), weighted)


@fused
def _moves(now: Tensor, denser: Tensor, paths: Tensor, growth: Tensor) -> tuple[Tensor, Tensor]:
    """What a nudge to each implant's attenuation, and to its outline, adds to the paths through the two metals."""
    return (denser - now) * paths, now * growth * (_NUDGE * _LONGEST_MOVES[1])


@fused
def _stepped(vector: Tensor, step: Tensor, mean: Tensor, spread: Tensor) -> Tensor:
    return (vector + step * spread).clamp(mean - _BOUND * spread, mean + _BOUND * spread)


@fused
def _heavy_tails(
    of_filter: Tensor, of_scatter: tuple[Tensor, ...], spread: float, settled: bool
) -> tuple[Tensor, Tensor]:
    """The precisions of the beliefs in the filter and in no scatter, from their offsets."""
    power = weighted_sum(of_scatter, of_scatter) / len(of_scatter)
    least = (_LEAST_SCATTER / spread) ** 2
    in_none = 1 / (least + power.clamp_max(1)) if settled else torch.zeros_like(power) + 1
    return 1 / (1 + of_filter.square() / 4), in_none


@fused
def _alloy(excess_per_cm: Tensor, lighter_per_cm: float, settled: bool) -> tuple[Tensor, Tensor]:
    """The offset and the precision of the belief in each implant's attenuation."""
    offset = (lighter_per_cm / excess_per_cm).log() / _LONGEST_MOVES[0]
    sure = 2 * settled / ((_ALLOYS / _LONGEST_MOVES[0]) ** 2 + offset.square())
    return offset * sure / (1 + sure), 1 + sure


@fused
def _overruled(believed: Tensor, fitted: Tensor, misfit: Tensor) -> Tensor:
    return believed.lerp(fitted, 1 / (1 + (misfit / _WELL_FITTED).square()))


@fused
def _in_tissue(residual: Tensor, noise: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
    return (residual - log_bias(noise)) / slope.clamp_min(0.3), noise / slope.square()


@fused
def _outside(readings: Tensor, hardened: Tensor, beside: Tensor, noise: Tensor) -> Tensor:
    return readings - hardened + beside - log_bias(noise)
