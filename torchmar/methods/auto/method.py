"""The steps of ``auto``: NMAR for a start, the loop of iteration.py, texture, uncertainty, and the metal drawn in."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchmar.completion import FoundMetal, with_metal
from torchmar.kernels.filters import blur, dilate
from torchmar.methods.auto import cones
from torchmar.methods.auto.data_term import DataTerm
from torchmar.methods.auto.descattering import Descattering
from torchmar.methods.auto.guesses import uncertainty
from torchmar.methods.auto.iteration import iterate
from torchmar.methods.auto.summary import summarise
from torchmar.methods.auto.texture import last_residual, with_texture
from torchmar.methods.auto.tuning import Tuning, tuning_for
from torchmar.methods.base import Problem, Result
from torchmar.methods.direct import NMARMethod
from torchmar.methods.settings import Settings
from torchmar.physics.calibration import Calibration
from torchmar.projection import Projector
from torchmar.solvers import Callback, Iteration
from torchmar.solvers.preconditioner import FilteredStep
from torchmar.solvers.priors import ImagePrior
from torchmar.support.errors import InputError
from torchmar.support.stages import announce
from torchmar.support.tensors import batch_shape, full_precision, hold, is_transformed

_TRAINABLE = ("alpha", "denoising")


class Iterated(NamedTuple):
    """The state at the end of the iteration, before the texture is restored and the metal is drawn in."""

    term: DataTerm
    update: FilteredStep
    found: FoundMetal
    start: Tensor  # NMAR's image
    tissue: Tensor
    given_metal: Tensor | None


class Auto(Descattering):
    """Solves a whole batch at once. What is estimated from a scan is a constant for autograd."""

    reads = (*NMARMethod.reads, "iterations", "metal", "metal_rays", "denoising", "penalty", "denoiser")
    reads_with_prior = ("alpha", "metal_in_prior")
    finds_metal = True
    takes_prior = True
    peak_copies = (26, 24)

    def __init__(
        self, projector: Projector, calibration: Calibration, settings: Settings, trainable: Mapping[str, Any]
    ) -> None:
        super().__init__(projector, calibration, settings, trainable)
        self.penalty: nn.Module | None = trainable.get("penalty")
        self.denoiser: nn.Module | None = trainable.get("denoiser")
        for name in _TRAINABLE:
            if name in trainable:
                hold(self, name, trainable[name])

    def solve(self, problem: Problem) -> Result:
        """Gives :meth:`_solve_batch` exactly one batch dimension."""
        readings = problem.data.corrected
        if is_transformed() or readings.is_meta:
            raise InputError("auto decides by each scan's values, which torch.func and meta tensors hide; pass a batch")
        axes = len(problem.projector.space.dims)
        batch = batch_shape(readings, problem.prior, axes=axes)
        if not batch.numel():
            nothing = readings.new_zeros(*batch, *problem.projector.image_shape)
            return Result(nothing, uncertainty=nothing)

        def flat(tensor: Tensor) -> Tensor:
            return tensor.expand(*batch, *tensor.shape[-axes:]).reshape(-1, *tensor.shape[-axes:])

        def unflat(tensor: Tensor) -> Tensor:
            return tensor.reshape(batch + tensor.shape[1:])

        prior = None if problem.prior is None else flat(problem.prior).to(readings)
        callback = _unflattening(problem.callback, unflat)
        problem = dataclasses.replace(problem, data=_mapped(problem.data, flat), prior=prior, callback=callback)
        with full_precision(readings):
            result = _mapped(self._solve_batch(problem), unflat)
        return result if batch else dataclasses.replace(result, estimates=result.estimates["items"][0])

    def _solve_batch(self, problem: Problem) -> Result:
        data = problem.data
        tuning = tuning_for(problem.projector)
        completion = self.completion_for(problem.projector, data.corrected.device)
        found = completion.find_metal(data)
        prior = completion.prior(data.corrected, found) if problem.prior is None else problem.prior
        start = completion.nmar_image(data.corrected, found, prior)
        if tuning.narrowing_rounds and found.mask.any():
            found, start = cones.narrowed_trace(completion, problem, found, start, tuning)

        term = DataTerm(problem, self.calibration, self.settings, tuning, found, start)
        update = FilteredStep(problem.projector).to(start.device)
        alpha, denoising = (getattr(self, name, getattr(self.settings, name)) for name in _TRAINABLE)
        steering = functools.partial(
            ImagePrior, self.penalty, self.denoiser, problem.prior, alpha, aspect=problem.projector.space.aspect
        )
        tissue = iterate(term, update, steering, start, denoising, self.settings, problem.callback)
        result = self._finished(Iterated(term, update, found, start, tissue, data.metal))[0]
        return dataclasses.replace(result, prior=prior)

    def _finished(self, iterated: Iterated) -> tuple[Result, Tensor]:
        """The result, and its tissue without the metal."""
        term, update, found, start, tissue, given_metal = iterated
        announce("restoring texture")
        halves, weights, measured = last_residual(tissue, term, update)
        tissue, measured["texture_share"] = with_texture(tissue, halves, term)
        del halves  # a cone's are large
        error = uncertainty(tissue, start, weights, found, term, update)

        metal, excess = term.drawn_metal(start)
        if len(term.projector.space.dims) == 3:
            metal, excess = cones.limited_by_fdk(metal, excess, tissue, found)
        metal = metal if given_metal is None else given_metal
        drawn = found._replace(uncorrected=tissue + excess, mask=metal)
        tissue = self._without_dark_rim(tissue, found._replace(mask=metal), term.tuning)
        items, notes, warnings = summarise(term, measured, self.settings, self.calibration)
        image = with_metal(tissue, drawn)
        return Result(
            image, metal, found.trace, None, {"items": items}, warnings, found.uncorrected, notes, error
        ), tissue

    def _without_dark_rim(self, tissue: Tensor, found: FoundMetal, tuning: Tuning) -> Tensor:
        """A dark gap beside the metal could be read as a loose implant.

        So no pixel there is darker than the least of FBP, water, and a bound from the tissue nearby, which may be lung.
        """
        dims = self.projector.space.dims
        nearby = tuning.rim_gain * dilate(blur(tissue, 2.0, dims), tuning.rim_pixels, dims)
        floor = found.uncorrected.clamp_max(self.calibration.water_per_cm).minimum(nearby)
        return torch.where(dilate(found.mask, tuning.rim_pixels, dims), tissue.maximum(floor), tissue)

    def _upgrade(self) -> None:
        self.penalty = getattr(vars(self).get("_parts"), "penalty", None)
        for name in ("update", "solver"):
            self._modules.pop(name, None)
        super()._upgrade()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.denoiser = getattr(self, "denoiser", None)  # earlier releases had none

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *more: Any) -> None:
        """Earlier releases left the penalty and the settings out of this method's state, so those stay as they are."""
        if self.penalty is not None and not any(name.startswith(f"{prefix}penalty.") for name in state_dict):
            state_dict.update(self.penalty.state_dict(prefix=f"{prefix}penalty."))
        for name in _TRAINABLE:
            if hasattr(self, name):
                state_dict.setdefault(prefix + name, getattr(self, name))
        super()._load_from_state_dict(state_dict, prefix, *more)


def _mapped(record: Any, change: Callable[[Tensor], Tensor]) -> Any:
    """A dataclass with each of its tensors changed."""
    return dataclasses.replace(record, **{k: change(v) for k, v in vars(record).items() if isinstance(v, Tensor)})


def _unflattening(callback: Callback | None, unflat: Callable[[Tensor], Tensor]) -> Callback | None:
    if callback is None:
        return None

    def report(iteration: Iteration) -> None:
        scalars = {name: unflat(value) for name, value in iteration.scalars.items()}
        callback(dataclasses.replace(iteration, image=unflat(iteration.image), scalars=scalars))

    return report
