"""The pipeline of ``auto``: NMAR for a start, the loop of iteration.py, texture, and the metal drawn in."""

import dataclasses

import torch
from torch import Tensor

from torchmar.kernels.filters import blur, dilate
from torchmar.methods.auto import volumes
from torchmar.methods.auto.data_term import DataTerm
from torchmar.methods.auto.iteration import iterate
from torchmar.methods.auto.summary import summarise
from torchmar.methods.auto.texture import with_texture
from torchmar.methods.base import Method, Parts, Result
from torchmar.methods.steps import Completion, Found
from torchmar.physics.calibration import Measurement
from torchmar.solvers import Callback, Iteration
from torchmar.solvers.filtered import FilteredStep
from torchmar.support.errors import InputError
from torchmar.support.stages import announce
from torchmar.support.tensors import batch_shape, full_precision, is_transformed

_RIM_PIXELS = 2  # the reach of the blur at the edge of metal


class Auto(Method):
    """Solves a whole batch at once. What is estimated from a scan is a constant for autograd."""

    takes_prior = True

    def __init__(self, parts: Parts) -> None:
        super().__init__(parts)
        self.steps, self.update = Completion(parts), FilteredStep(parts.projector)

    def solve(self, data: Measurement, prior: Tensor | None, callback: Callback | None) -> Result:
        if is_transformed() or data.corrected.is_meta:
            raise InputError("auto decides by each scan's values, which torch.func and meta tensors hide; pass a batch")
        axes = len(self.projector.image_shape)
        batch = batch_shape(data.corrected, prior, axes=axes)
        if not batch.numel():
            return Result(data.corrected.new_zeros(*batch, *self.projector.image_shape))

        def flat(tensor: Tensor) -> Tensor:
            return tensor.expand(*batch, *tensor.shape[-axes:]).reshape(-1, *tensor.shape[-axes:])

        def unflat(tensor: Tensor) -> Tensor:
            return tensor.reshape(batch + tensor.shape[1:])

        def tell(iteration: Iteration) -> None:
            assert callback is not None
            scalars = {name: unflat(value) for name, value in iteration.scalars.items()}
            callback(dataclasses.replace(iteration, image=unflat(iteration.image), scalars=scalars))

        with full_precision(data.corrected):
            found = self.steps.find(data)
            found = Found(flat(found.uncorrected), flat(found.metal), flat(found.trace), found.darkest)
            data = dataclasses.replace(
                data, **{name: flat(each) for name, each in vars(data).items() if each is not None}
            )
            given = None if prior is None else flat(prior).to(data.corrected)
            prior = self.steps.prior(data.corrected, found) if given is None else given
            start = self.steps.by_nmar(data.corrected, found, prior)
            if axes == 3 and found.metal.any():
                found, start = volumes.tightened(self.steps, data, found, start, given)
            term = DataTerm(self._parts, data, found, start)
            tissue = iterate(term, self.update, start, self.settings, None if callback is None else tell)
            announce("restoring texture")
            tissue, of_residual = with_texture(tissue, term, self.update)

            if term.fit is None:
                metal, excess = found.metal, found.uncorrected - start
            else:
                metal, excess = map(term.with_metal.among_zeros, term.fit.implants.on_pixels(term.fit.misfit))
            if axes == 3:
                metal, excess = volumes.checked_metal(metal, excess, tissue, found)
            metal = metal if data.metal is None else data.metal
            rimmed = self._without_dark_rim(tissue, metal, found.uncorrected)
            image = self.steps.put_back(rimmed, found._replace(uncorrected=tissue + excess, metal=metal))
        estimates, warnings = summarise(term, of_residual, self.settings, self.calibration)
        image, metal, trace, prior, plain = map(unflat, (image, metal, found.trace, prior, found.uncorrected))
        return Result(image, metal, trace, prior, {"items": estimates} if batch else estimates[0], warnings, plain)

    def _without_dark_rim(self, tissue: Tensor, metal: Tensor, uncorrected: Tensor) -> Tensor:
        """A dark gap beside the metal could be read as a loose implant.

        So no pixel there is darker than both FBP and water, but where the brightest tissue nearby is lung or air.
        """
        dims = self.projector.grid.dims
        nearby = dilate(blur(tissue, 2.0, dims), _RIM_PIXELS, dims) * (1 if len(dims) == 3 else 2)
        floor = uncorrected.clamp_max(self.calibration.water_per_cm).minimum(nearby)
        return torch.where(dilate(metal, _RIM_PIXELS, dims), tissue.maximum(floor), tissue)
