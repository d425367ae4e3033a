"""What all methods share."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchmar.completion.interpolation import fill_gaps
from torchmar.methods.parts import Parts
from torchmar.methods.setup import set_up
from torchmar.physics.calibration import Measurement
from torchmar.projection import Projector
from torchmar.solvers import Callback, Iteration
from torchmar.support.tensors import as_mask, check_shape
from torchmar.support.threads import shares_cores


@dataclass(frozen=True)
class Result:
    """An image in 1/cm with its metal, and what the method made on the way. ``None`` where it makes no such thing."""

    image: Tensor
    metal: Tensor | None = None
    trace: Tensor | None = None
    prior: Tensor | None = None
    estimates: dict[str, Any] = field(default_factory=dict)  # what was estimated from the data, for run.json
    warnings: tuple[str, ...] = ()
    uncorrected: Tensor | None = None  # by FBP


class Method(nn.Module):
    """A whole reconstruction: a scanner's readings ``(..., views, bins)`` to images ``(..., H, W)`` in 1/cm.

    In a cone beam they are ``(..., views, rows, bins)`` and ``(..., slices, H, W)``. :func:`make_method` builds one.
    """

    needs_whole_body = True  # whether the image depends on what lies outside it
    takes_prior = False

    def __init__(self, parts: Parts) -> None:
        super().__init__()
        self._parts = parts
        self.steps: Any = None  # a Completion, if the method looks for metal
        self.projector, self.calibration, self.settings = parts.projector, parts.calibration, parts.settings

    def forward(self, sinogram: Tensor, **options: Any) -> Tensor:
        """The image alone. See :meth:`run`."""
        return self.run(sinogram, **options).image.to(sinogram.dtype)

    @shares_cores
    def run(
        self,
        sinogram: Tensor,
        *,
        prior: Tensor | None = None,
        metal_mask: Tensor | None = None,
        ignore_rays: Tensor | None = None,
        callback: Callback | None = None,
    ) -> Result:
        """The image, with the metal mask, trace and prior.

        Args:
            prior: an image without metal, in place of the prior that the method would make.
            metal_mask: ``(..., H, W)``, not 0 where there is metal, in place of the mask that the method would find.
            ignore_rays: ``(..., views, bins)`` or ``(bins,)``, not 0 for readings that must not be used, even NaN.
            callback: gets an :class:`Iteration` after each iteration of each stage.
        """
        data = self.measure(sinogram, metal_mask, ignore_rays)
        if prior is not None:
            check_shape(prior, self.projector.image_shape, "prior")
        return self.solve_in_field(data, prior, callback)

    def measure(self, sinogram: Tensor, metal_mask: Any = None, ignore_rays: Any = None) -> Measurement:
        """The readings as :meth:`solve` takes them."""
        check_shape(sinogram, self.projector.sinogram_shape, "sinogram")
        axes = len(self.projector.image_shape)
        if ignore_rays is None:
            data = self.calibration(sinogram)
        else:
            ignored = as_mask(ignore_rays, sinogram.shape, sinogram.device, "ignore_rays", matched=1)
            data = self.calibration(sinogram.masked_fill(ignored, 0))
            corrected, target = (fill_gaps(each, ignored, rows=axes == 3) for each in (data.corrected, data.target))
            data = Measurement(corrected, target, data.weights * ~ignored, ignored)
        if metal_mask is None:
            return data
        images = (*sinogram.shape[:-axes], *self.projector.image_shape)
        return dataclasses.replace(data, metal=as_mask(metal_mask, images, sinogram.device, "metal_mask", matched=axes))

    def solve_in_field(self, data: Measurement, prior: Tensor | None, callback: Callback | None) -> Result:
        """:meth:`solve` on a detector and a grid that hold the whole body, cut down to the ones asked for.

        That takes a look at the readings, which a compiler and meta tensors do not allow.
        """
        readings, projector = data.corrected, self.projector
        if torch.compiler.is_compiling() or readings.is_meta or not readings.numel():
            return self.solve(data, prior, callback)
        beam, data, bins, rows, field, around = set_up(self._parts, data, whole_body=self.needs_whole_body)
        if (beam, field.grid) == (projector.geometry, projector.grid) and around is None:
            return self.solve(data, prior, callback)

        trusted = bins if around is None else slice(None)  # the bins that were added for a seam hold it in place
        twin = self._twin(Projector(beam, field.grid, backend=projector.backend), trusted, readings.device)
        prior = prior if twin.takes_prior else None
        if twin.steps and (data.metal is not None or prior is not None):  # outside the image both are yet to be found
            data = twin.steps.find_ahead(data, field.paste)
        if prior is not None:
            prior = prior if around is None else prior - around.image
            prior = field.paste(prior, twin.steps.prior(data.corrected, twin.steps.find(data)))

        def shown(image: Tensor) -> Tensor:
            if around is None:
                return field.cut(image)
            return field.cut(image) + around.image if image.is_floating_point() else field.cut(image) | around.metal

        result = twin.solve(data, prior, told(callback, shown))
        if field.times > 1 or around is not None:  # FBP would be sharper, or have the streaks of metal outside
            result = dataclasses.replace(result, uncorrected=None)
        images = {name: getattr(result, name) for name in ("image", "metal", "prior", "uncorrected")}
        cut: dict[str, Any] = {name: shown(each) for name, each in images.items() if each is not None}
        trace = None if result.trace is None else result.trace[..., bins]
        cut["trace"] = pad(trace, (0, 0, *rows)) if trace is not None and any(rows) else trace
        return dataclasses.replace(result, **cut)

    def solve(self, data: Measurement, prior: Tensor | None, callback: Callback | None) -> Result:
        """For a body that lies within the image."""
        raise NotImplementedError

    def _twin(self, projector: Projector, bins: slice, device: torch.device) -> "Method":
        """The same method on another projector. It holds this one's very tensors, so gradients reach them."""
        parts = dataclasses.replace(self._parts, projector=projector, measured_bins=(bins.start, bins.stop))
        twin = type(self)(parts).to(device)
        for name, tensor in self.state_dict(keep_vars=True).items():
            path, _, leaf = name.rpartition(".")
            owner = twin.get_submodule(path)
            if leaf in owner._parameters or leaf in owner._buffers:
                (owner._parameters if leaf in owner._parameters else owner._buffers)[leaf] = tensor
        return twin

    def to_hu(self, image: Tensor) -> Tensor:
        """1/cm to Hounsfield units."""
        return self.calibration.to_hu(image)


def staged(callback: Callback | None, stage: str) -> Callback | None:
    """The same callback, told which stage of a method each iteration belongs to."""
    if callback is None:
        return None

    def tell(iteration: Iteration) -> None:
        callback(dataclasses.replace(iteration, stage=stage))

    return tell


def told(callback: Callback | None, convert: Callable[[Tensor], Tensor]) -> Callback | None:
    """The same callback, given converted iterates."""
    if callback is None:
        return None
    return lambda iteration: callback(dataclasses.replace(iteration, image=convert(iteration.image)))
