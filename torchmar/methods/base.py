"""What all methods share."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor, nn

from torchmar.methods.settings import Settings
from torchmar.physics.calibration import Calibration, Measurement
from torchmar.projection import Projector
from torchmar.solvers import Callback, Iteration
from torchmar.support.tensors import check_shape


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

    def number(self, name: str) -> float | Tensor:
        return self.tensors.get(name, getattr(self.settings, name))


class Method(nn.Module):
    """A whole reconstruction: a scanner's readings ``(..., views, bins)`` to images ``(..., H, W)`` in 1/cm.

    :func:`make_method` builds one.
    """

    def __init__(self, parts: Parts) -> None:
        super().__init__()
        self.projector, self.calibration, self.settings = parts.projector, parts.calibration, parts.settings

    def forward(self, sinogram: Tensor, *, prior: Tensor | None = None, callback: Callback | None = None) -> Tensor:
        """The image alone. See :meth:`run`."""
        return self.run(sinogram, prior=prior, callback=callback).image.to(sinogram.dtype)

    def run(self, sinogram: Tensor, *, prior: Tensor | None = None, callback: Callback | None = None) -> Result:
        """The image, with the metal mask, trace and prior.

        Args:
            prior: an image without metal, in place of the prior that the method would make.
            callback: gets an :class:`Iteration` after each iteration of each stage.
        """
        check_shape(sinogram, self.projector.sinogram_shape, "sinogram")
        if prior is not None:
            check_shape(prior, self.projector.image_shape, "prior")
        return self.solve(self.calibration(sinogram), prior, callback)

    def solve(self, data: Measurement, prior: Tensor | None, callback: Callback | None) -> Result:
        raise NotImplementedError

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


def told_in_hu(callback: Callback | None, method: Method) -> Callback | None:
    """The same callback, given the method's iterates in HU."""
    if callback is None:
        return None
    return lambda iteration: callback(dataclasses.replace(iteration, image=method.to_hu(iteration.image)))
