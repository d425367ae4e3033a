"""What all methods share."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from torchmar.completion.interpolation import fill_gaps
from torchmar.methods.field import Field, widened
from torchmar.methods.settings import Settings
from torchmar.physics.calibration import Calibration, Measurement
from torchmar.projection import Projector
from torchmar.solvers import Callback, Iteration
from torchmar.support.tensors import as_mask, check_shape


@dataclass(frozen=True)
class Result:
    """An image in 1/cm with its metal, and what the method made on the way. ``None`` where it makes no such thing."""

    image: Tensor
    metal: Tensor | None = None
    trace: Tensor | None = None
    prior: Tensor | None = None
    estimates: dict[str, Any] = field(default_factory=dict)  # what was estimated from the data, for run.json
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Parts:
    """What a method is built from."""

    projector: Projector
    calibration: Calibration
    settings: Settings
    tensors: dict[str, Tensor] = field(default_factory=dict)  # settings given as tensors, for gradients to reach
    penalty: nn.Module | None = None  # in place of TV
    measured_bins: tuple[int | None, int | None] = (None, None)  # the others were added, to continue a cut view

    def number(self, name: str) -> float | Tensor:
        return self.tensors.get(name, getattr(self.settings, name))


class Method(nn.Module):
    """A whole reconstruction: a scanner's readings ``(..., views, bins)`` to images ``(..., H, W)`` in 1/cm.

    :func:`make_method` builds one.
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
        if ignore_rays is None:
            data = self.calibration(sinogram)
        else:
            ignored = as_mask(ignore_rays, sinogram.shape, sinogram.device, "ignore_rays", matched=1)
            data = self.calibration(sinogram.masked_fill(ignored, 0))
            corrected, target = (fill_gaps(each, ignored) for each in (data.corrected, data.target))
            data = Measurement(corrected, target, data.weights * ~ignored, ignored)
        if metal_mask is None:
            return data
        images = (*sinogram.shape[:-2], *self.projector.image_shape)
        return dataclasses.replace(data, metal=as_mask(metal_mask, images, sinogram.device, "metal_mask", matched=2))

    def solve_in_field(self, data: Measurement, prior: Tensor | None, callback: Callback | None) -> Result:
        """:meth:`solve` on a detector and a grid that hold the whole body, cut down to the ones asked for.

        That takes a look at the readings, which a compiler and meta tensors do not allow.
        """
        readings, projector = data.corrected, self.projector
        if torch.compiler.is_compiling() or readings.is_meta or not readings.numel():
            return self.solve(data, prior, callback)
        beam, data, bins = widened(projector, self.calibration, data)
        image = projector.grid
        field = Field.around(image, beam, data.corrected) if self.needs_whole_body else Field(image, image)
        if (beam, field.grid) == (projector.geometry, image):
            return self.solve(data, prior, callback)

        twin = self._twin(Projector(beam, field.grid, backend=projector.backend), bins, readings.device)
        if (metal := data.metal) is not None and twin.steps:  # outside the image, the metal is still to be found
            found = twin.steps.find(dataclasses.replace(data, metal=None)).metal
            data = dataclasses.replace(data, metal=field.paste(metal.float(), found.float()) > 0)
        if prior is not None and twin.takes_prior:
            prior = field.paste(prior, twin.steps.prior(data.corrected, twin.steps.find(data)))
        result = twin.solve(data, prior, told(callback, field.cut))
        images = {name: getattr(result, name) for name in ("image", "metal", "prior")}
        cut: dict[str, Any] = {name: field.cut(each) for name, each in images.items() if each is not None}
        return dataclasses.replace(result, **cut, trace=None if result.trace is None else result.trace[..., bins])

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
