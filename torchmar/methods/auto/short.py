"""A short ``auto`` for training: a few more steps from a fit that is made once for a scan, and kept.

With the scanner's model and the rays' weights fixed, the data step of iteration.py is affine in the image x:

    x + pull - U A (x - x₀)

Here x₀ is the tissue that ``auto`` found, ``pull`` the data step there on all views, A the projector, and U the
weighted FBP of preconditioner.py. What lies outside the image stays as it was, so A is the caller's own projector.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchmar.kernels.recompute import affine
from torchmar.methods.auto.iteration import strengths_of
from torchmar.methods.auto.method import Auto, Iterated
from torchmar.methods.auto.rays import ALL_VIEWS
from torchmar.methods.base import Result
from torchmar.methods.factory import unread_settings
from torchmar.methods.settings import Settings
from torchmar.physics.calibration import Calibration, DataFormat
from torchmar.projection import Projector
from torchmar.solvers.preconditioner import FilteredStep
from torchmar.solvers.priors import Denoiser, ImagePrior, as_module
from torchmar.solvers.proximal import ProximalGradient
from torchmar.support.errors import InputError, warn
from torchmar.support.tensors import Holder, check_count, check_number, check_shape, hold, per_item
from torchmar.support.threads import shares_cores

_VERSION = 1  # of a fit, which users store
_MOST_WITHHELD = 0.3  # a residual of about 1 cm of dense bone; a larger one is the model's error
_IMAGES = ("image", "tissue", "metal", "uncertainty", "pull")
_RAYS = ("weights", "detail", "trace")


class ShortAuto(Holder):
    """A few steps of ``auto`` with your denoiser or penalty, which start from the result of the untrained ``auto``.

    :meth:`fit` does the costly part, once for a scan. The steps then need only its result, and keep about one image
    each for the backward pass. Gradients reach the denoiser, the penalty, ``denoising``, ``alpha`` and the prior, but
    not the sinogram.

    Args:
        projector, data, denoiser, penalty: as in :func:`make_method`. Here the denoiser's ``strength`` varies from
            pixel to pixel: it is the noise plus the uncertainty map.
        steps: each returns to the data, and then applies the penalty and the denoiser.
        denoising: scales the strength of both. It may be a tensor or an ``nn.Parameter``, as may ``alpha``.
        alpha: α of φ_PI, which applies if a prior is given.
        settings: of the ``auto`` that makes the fit.
    """

    denoising: Tensor
    alpha: Tensor

    def __init__(
        self,
        projector: Projector,
        data: DataFormat | None = None,
        *,
        denoiser: Denoiser | None = None,
        penalty: nn.Module | None = None,
        steps: int = 3,
        denoising: float | Tensor = 1.0,
        alpha: float | Tensor = 0.5,
        **settings: Any,
    ) -> None:
        super().__init__()
        check_count("steps", steps, 0, math.inf)
        check_number("denoising", denoising, 0, math.inf, open_ends=True)
        check_number("alpha", alpha, 0, 1)
        checked = Settings(**settings)
        if checked.method != "auto" or checked.uncalibrated:
            raise InputError("ShortAuto runs auto on calibrated data; leave out method and uncalibrated")
        warn(*unread_settings(settings, Auto.reads, "auto"))
        self.auto = _KeepingAuto(projector, Calibration(data or DataFormat()), checked, {})
        self.denoiser = None if denoiser is None else as_module(denoiser)
        self.penalty = penalty
        self.steps = steps
        hold(self, "denoising", denoising)
        hold(self, "alpha", alpha)

    @shares_cores
    def forward(
        self, scan: Tensor | Mapping[str, Tensor], *, prior: Tensor | None = None, guide: Tensor | None = None
    ) -> Tensor:
        """Images in 1/cm with their metal, from sinograms or from their :meth:`fit`.

        Args:
            prior: an image in 1/cm that the steps are steered toward, by φ_PI.
            guide: the denoiser's third argument, such as the fit's ``"withheld"``. If it has the images' shape, its
                batch dimensions become one, as theirs do.
        """
        projector = self.auto.projector
        given = self.fit(scan) if isinstance(scan, Tensor) else self._checked(scan)
        axes = len(projector.space.dims)
        fit = {name: given[name].reshape(-1, *given[name].shape[-axes:]) for name in (*_IMAGES, *_RAYS)}
        fit = {
            name: each.clone() if each.is_inference() else each for name, each in fit.items()
        }  # autograd refuses those
        start = fit["tissue"]
        if not len(start):
            return given["image"]
        if prior is not None:
            prior = self.auto.checked_prior(prior).to(start)
            if prior.shape not in (given["image"].shape, projector.image_shape):
                raise InputError(f"the prior has shape {tuple(prior.shape)}; give one image, or one for each scan")
            prior = prior.expand_as(given["image"]).reshape(start.shape)
        if guide is not None and guide.shape == given["image"].shape:
            guide = guide.reshape(start.shape).clone()
        update = self.auto.update

        def moved_on(views: slice, ahead: Tensor) -> Tensor:
            weights, detail, trace = (fit[name][:, views] for name in _RAYS)
            rays = projector((ahead - start).masked_fill(fit["metal"], 0), views=views)
            drift = rays * trace if update.anchored else None
            change = fit["pull"] + update(-rays, weights, views, drift, detail)
            return ahead + (change.masked_fill(fit["metal"], 0) if update.anchored else change)

        def data_step(step: int, ahead: Tensor, _: Tensor) -> Tensor:
            return affine(functools.partial(moved_on, update.block(step)), ahead) if step else start + fit["pull"]

        scale = self.denoising.to(start).reshape(())
        strength = per_item(given["strength"].flatten().clone(), start)
        error = scale * (strength + fit["uncertainty"])
        told = (error,) if guide is None else (error, guide)
        steer = ImagePrior(self.penalty, self.denoiser, prior, self.alpha, aspect=projector.space.aspect, told=told)
        solver = ProximalGradient(data_step, steer, start, [scale * strength] * self.steps)
        for _ in solver:
            pass
        return torch.where(fit["metal"], fit["image"], solver.iterate).reshape(given["image"].shape)

    @torch.no_grad()
    @shares_cores
    def fit(self, sinogram: Tensor, *, metal_mask: Any = None, ignore_rays: Any = None) -> dict[str, Tensor]:
        """Runs the untrained ``auto``, and gives all that the steps need. The masks are :meth:`Method.run`'s.

        Each tensor has the sinogram's batch dimensions, so a ``DataLoader`` collates fits, and ``torch.save`` stores
        them. ``"image"``, ``"metal"`` and ``"uncertainty"`` are those of ``auto``'s result. ``"withheld"`` is the
        image, in 1/cm, that the rays which it distrusts would add: lost bone, among streaks. The others are private.
        """
        auto = self.auto
        data = auto.measure(sinogram, metal_mask, ignore_rays)
        if not data.corrected.numel():
            raise InputError(f"the sinogram has shape {tuple(sinogram.shape)}; give at least one scan")
        field = auto.field_for(data)
        result = auto.solve_in(field, data, None, None)
        warn(*result.warnings)
        kept = auto.kept(result)
        if field is not None:
            kept["tissue"] = field.cut(kept["tissue"])
            kept |= {name: field.working.cut(kept[name]) for name in ("pull", "withheld")}
            kept |= {name: field.cut_rays(kept[name]) for name in ("weights", "detail")}
        kept |= {name: getattr(result, name) for name in ("image", "metal", "trace", "uncertainty")}
        batch = sinogram.shape[: auto.projector.space.dims[0]]
        kept["version"] = torch.full(batch, _VERSION, device=sinogram.device)
        return {name: each.contiguous() for name, each in kept.items()}

    def to_hu(self, image: Tensor) -> Tensor:
        """1/cm to Hounsfield units."""
        return self.auto.to_hu(image)

    def _checked(self, fit: Mapping[str, Tensor]) -> Mapping[str, Tensor]:
        if not isinstance(fit, Mapping) or {*_IMAGES, *_RAYS, "strength", "version"} - set(fit):
            raise InputError("ShortAuto takes a sinogram as a tensor, or the whole dict that its fit() gave")
        if (fit["version"] > _VERSION).any():
            raise InputError("this fit was made by a later torchmar; upgrade, or call fit() again")
        check_shape(fit["tissue"], self.auto.projector.image_shape, "fit's image")
        check_shape(fit["weights"], self.auto.projector.sinogram_shape, "fit's sinogram")
        return fit

    def extra_repr(self) -> str:
        return f"steps={self.steps}"


class _KeepingAuto(Auto):
    """``auto``, whose ``estimates`` hold each scan's x₀, pull and ray weights, for the formula at the top."""

    def _derive(self) -> None:
        super()._derive()
        self.update = FilteredStep(self.projector)

    def _finished(self, iterated: Iterated) -> tuple[Result, Tensor]:
        result, tissue = super()._finished(iterated)
        term, update = iterated.term, iterated.update
        residual = term.residual(term.project(tissue, ALL_VIEWS, bone_from=tissue), with_drift=update.anchored)
        pull = update(residual.values, residual.weights, ALL_VIEWS, residual.drift, residual.detail)
        trusted = residual.values.clamp(-_MOST_WITHHELD, _MOST_WITHHELD), residual.weights.clamp_min(1)
        kept = {
            "tissue": tissue,
            "pull": pull,
            "withheld": (update(*trusted, ALL_VIEWS) - pull) / update.rate,
            "weights": residual.weights,
            "detail": torch.zeros_like(residual.weights) if residual.detail is None else residual.detail,
            "strength": update.rate * strengths_of(term, self.settings.denoising)[1].flatten(),
        }
        items = [{name: each[item] for name, each in kept.items()} for item in range(len(tissue))]
        return dataclasses.replace(result, estimates={"items": items}), tissue

    def kept(self, result: Result) -> dict[str, Tensor]:
        """With the result's batch dimensions."""
        items = result.estimates.get("items", [result.estimates])
        batch = result.image.shape[: self.projector.space.dims[0]]
        return {
            name: torch.stack([each[name] for each in items]).reshape(batch + one.shape)
            for name, one in items[0].items()
        }
