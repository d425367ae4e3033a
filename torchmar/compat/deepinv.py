"""torchmar's operators as deepinv's physics, and deepinv's denoisers as torchmar's. See docs/deepinv.md."""

import inspect
import math
from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torchmar.physics.polyenergetic import PolyenergeticProjector, WaterCorrectedProjector
from torchmar.physics.water import WaterCorrection
from torchmar.projection import Projector
from torchmar.support.errors import InputError
from torchmar.support.tensors import check_count, check_number, check_shape, per_item

try:
    from deepinv.models import TGVDenoiser, TVDenoiser
    from deepinv.physics import LinearPhysics, Physics
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"torchmar.compat.deepinv needs deepinv ({error}); run: pip install deepinv", name=error.name
    ) from error

__all__ = ["Denoiser", "PolyenergeticTomography", "Tomography"]

_NOISE_MARGIN = 3  # in standard deviations: how far past 0 and 1 a network's noisy training images reach
_LEAST_SIGMA = 1e-6  # TV and BM3D divide by it


class Tomography(LinearPhysics):
    """A :class:`Projector` as deepinv's ``LinearPhysics``, with its units: the norm is not scaled to 1.

    Images ``(N, C, H, W)`` in 1/cm become sinograms ``(N, C, views, bins)``. With a cone beam, volumes
    ``(N, C, slices, H, W)`` become projections ``(N, C, views, rows, bins)``.

    Args:
        projector: the system matrix.
        window: of the FBP in :meth:`A_dagger`.
        options: for ``LinearPhysics``, such as ``noise_model``.
    """

    def __init__(self, projector: Projector, *, window: str = "ramp", **options: Any) -> None:
        if not isinstance(projector, Projector):
            raise InputError(
                f"Tomography takes a Projector, not a {type(projector).__name__}; "
                "for a PolyenergeticProjector, use PolyenergeticTomography"
            )
        super().__init__(**{"img_size": (1, *projector.image_shape)} | options)
        self.projector = projector
        self.inverse = projector.space.inverse(window)

    def A(self, x: Tensor, **kwargs: Any) -> Tensor:
        return self.projector(x)

    def A_adjoint(self, y: Tensor, **kwargs: Any) -> Tensor:
        return self.projector.adjoint(y)

    def A_dagger(self, y: Tensor, *, fbp: bool = True, **kwargs: Any) -> Tensor:
        """Filtered backprojection, or with ``fbp=False`` deepinv's iterative least squares."""
        check_shape(y, self.projector.sinogram_shape, "sinogram")
        return self.inverse(y) if fbp else super().A_dagger(y, **kwargs)


class PolyenergeticTomography(Physics):
    """A :class:`PolyenergeticProjector` or a :class:`WaterCorrectedProjector` as deepinv's nonlinear ``Physics``.

    Shapes and the other arguments are those of :class:`Tomography`.
    """

    def __init__(self, model: PolyenergeticProjector, *, window: str = "ramp", **options: Any) -> None:
        if not isinstance(model, PolyenergeticProjector):
            raise InputError(
                "PolyenergeticTomography takes a PolyenergeticProjector or a WaterCorrectedProjector, "
                f"not a {type(model).__name__}; for a Projector, use Tomography"
            )
        super().__init__(**options)
        self.model = model
        self.linear = Tomography(model.projector, window=window)
        self.correction: nn.Module = nn.Identity()
        if not isinstance(model, WaterCorrectedProjector):
            self.correction = WaterCorrection(model.spectrum, reference_kev=model.reference_kev)

    def A(self, x: Tensor, **kwargs: Any) -> Tensor:
        return self.model(x)

    def A_jvp(self, x: Tensor, v: Tensor) -> Tensor:
        """The Jacobian at ``x`` times ``v``. deepinv's ``compute_norm`` needs it."""
        return torch.autograd.functional.jvp(self.A, x, v, create_graph=x.requires_grad or v.requires_grad)[1]

    def A_adjoint(self, y: Tensor, **kwargs: Any) -> Tensor:
        """The linear projector's transpose, which deepinv's optimisers start from. The Jacobian's is ``A_vjp``."""
        return self.linear.A_adjoint(y)

    def A_dagger(self, y: Tensor, **kwargs: Any) -> Tensor:
        """Water correction, unless the readings have had it, and then :meth:`Tomography.A_dagger`."""
        return self.linear.A_dagger(self.correction(y), **kwargs)


class Denoiser(nn.Module):
    """A deepinv denoiser as ``f(image, strength)``, for ``make_method(..., denoiser=f)``.

    Images are ``(N, H, W)`` or ``(N, slices, H, W)`` in 1/cm. ``strength`` broadcasts to them, and is the error's
    standard deviation in 1/cm. The model sees both divided by ``white_per_cm``, and the image clipped to three standard
    deviations past 0 and 1. What was clipped off, such as metal, is added back to its result.

    Args:
        model: maps ``(B, C, H, W)`` and a noise level to ``(B, C, H, W)``. Its parameters are this module's.
        white_per_cm: the attenuation that the model sees as 1. The default is about 1600 HU.
        channels: 3 for a model of colour images. It gets a grey image, and its channels are averaged.
        dims: 3 for a model of volumes ``(B, C, slices, H, W)``. With 2, volumes go slice by slice.
        sigma: the noise level that the model takes. ``"batch"`` is a tensor ``(B,)``, with the root mean square of each
            image's strength. ``"number"`` is that as a float, one image at a time. ``"map"`` is ``(B, 1, H, W)``.
    """

    def __init__(
        self,
        model: Callable[..., Tensor],
        *,
        white_per_cm: float = 0.5,
        channels: int = 1,
        dims: int = 2,
        sigma: Literal["batch", "number", "map"] = "batch",
    ) -> None:
        super().__init__()
        if isinstance(model, type) or not callable(model):
            raise InputError(f"model = {model!r} is no denoiser; give one such as deepinv.models.TVDenoiser()")
        if sigma not in ("batch", "number", "map"):
            raise InputError(
                f"sigma = {sigma!r} should be 'batch', 'number' or 'map'; the strength comes with each call"
            )
        check_number("white_per_cm", white_per_cm, 0, math.inf, open_ends=True)
        check_count("channels", channels, 1, math.inf)
        check_count("dims", dims, 2, 3)
        self.model = model
        self.white_per_cm = white_per_cm
        self.channels = channels
        self.dims = dims
        self.sigma = sigma

    def forward(self, image: Tensor, strength: Tensor | float) -> Tensor:
        if not self.dims < image.ndim <= 4:
            wanted = "(N, slices, H, W); for slices, use a 2-D model" if self.dims == 3 else "(N, H, W) or volumes"
            raise InputError(f"the image has shape {tuple(image.shape)}, but dims={self.dims} takes {wanted}")
        check_shape(image, tuple(image.shape), "image")
        strength = torch.as_tensor(strength, dtype=image.dtype, device=image.device)
        try:
            strength = strength.expand_as(image)
        except RuntimeError:
            raise InputError(
                f"strength has shape {tuple(strength.shape)}, which does not broadcast to {tuple(image.shape)}; "
                f"one for each item has shape {(len(image), *[1] * (image.ndim - 1))}"
            ) from None

        shape = (-1, 1, *image.shape[-self.dims :])
        scaled = image.reshape(shape) / self.white_per_cm
        sigma = (strength.reshape(shape) / self.white_per_cm).clamp_min(_LEAST_SIGMA)
        if self.sigma != "map":
            sigma = sigma.square().flatten(1).mean(1).sqrt()
        margin = _NOISE_MARGIN * per_item(sigma, scaled)
        clipped = scaled.clamp(-margin, 1 + margin)
        change = self._denoise(clipped, sigma) - clipped
        return image + self.white_per_cm * change.reshape(image.shape)

    def _denoise(self, grey: Tensor, sigma: Tensor) -> Tensor:
        dtype = next(self.parameters(), grey).dtype
        images = torch.cat([grey.to(dtype)] * self.channels, dim=1)
        if self.sigma == "number":
            levels = sigma.tolist()
            denoised = torch.cat([self._run(one[None], level) for one, level in zip(images, levels, strict=True)])
        else:
            denoised = self._run(images, sigma.to(dtype))
        if denoised.shape != images.shape:
            raise InputError(
                f"the model turned shape {tuple(images.shape)} into {tuple(denoised.shape)}; "
                "it should keep the shape, so check its output channels and padding"
            )
        return denoised.to(grey.dtype).mean(1, keepdim=True)

    def _run(self, images: Tensor, sigma: Tensor | float) -> Tensor:
        for module in self.modules():
            # These would start from their last result, so a checkpoint's second pass would not repeat the first.
            if isinstance(module, TVDenoiser | TGVDenoiser):
                module.restart = True
        # Some models take a physics second, and some call the noise level by another name.
        by_name = "sigma" in inspect.signature(getattr(self.model, "forward", self.model)).parameters
        try:
            return self.model(images, sigma=sigma) if by_name else self.model(images, sigma)
        except Exception as error:
            error.add_note(f"The model got shape {tuple(images.shape)}; check that it suits {self.extra_repr()}.")
            raise

    def extra_repr(self) -> str:
        return f"white_per_cm={self.white_per_cm:g}, channels={self.channels}, dims={self.dims}, sigma={self.sigma!r}"
