"""What all methods share: from readings to a ``Problem`` on a grid that holds the body, and from its result back."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchmar.completion import NMAR, Completion, MetalSegmentation, MetalTrace, TissuePrior
from torchmar.kernels.filters import dilate
from torchmar.methods.settings import Settings
from torchmar.physics.calibration import Calibration, Measurement
from torchmar.preprocess.field_of_view import FieldOfView, choose_field
from torchmar.projection import Projector
from torchmar.solvers import Callback, converting
from torchmar.support.errors import InputError
from torchmar.support.pickling import Operator, retire
from torchmar.support.tensors import as_mask, check_shape, is_readable
from torchmar.support.threads import shares_cores

# Earlier releases pickled these within a Method, which now rebuilds itself without them.
retire("torchmar.methods.parts", "Parts")
retire("torchmar.methods.steps", "Completion")
retire("torchmar.solvers.filtered", "FilteredIteration", "FilteredStep")
retire("torchmar.completion.smoothing", "smooth_area", "smooth_weighted")

# A prior is taken to be in HU if this share of its values is larger in size than this attenuation.
_HU_LIKE_SHARE = 0.25
_HU_LIKE_PER_CM = 30.0


@dataclass(frozen=True)
class Problem:
    """What a method is given to solve.

    Args:
        projector: its grid holds the whole body, and its detector sees all of it. So it may not be the method's own.
        data: has ``corrected``, the water-corrected line integrals, and their ``weights``, which are √counts relative
            to air. Its ``metal`` and ``ignored`` are the caller's masks, or ``None``. The ``metal`` is on the
            projector's grid only if the method ``finds_metal`` or ``takes_prior``.
        prior: the caller's image without metal, if there is one and the method ``takes_prior``.
        callback: for an :class:`Iteration` after each iteration, if there is one.
        measured_bins: the others were added to extrapolate truncated views.
        dropped_rows: how many rows of a cone beam's detector were cut from ``data``, at its start and at its end.
    """

    projector: Projector
    data: Measurement
    prior: Tensor | None = None
    callback: Callback | None = None
    measured_bins: tuple[int | None, int | None] = (None, None)
    dropped_rows: tuple[int, int] = (0, 0)


@dataclass(frozen=True)
class Result:
    """An image in 1/cm with its metal, and what the method made on the way. ``None`` where it makes no such thing.

    Args:
        estimates: what was estimated from the data, for ``run.json``.
        warnings: what you should check.
        uncorrected: the FBP image.
        notes: what was done, which needs no action.
        uncertainty: the expected size of each pixel's error, after a Gaussian of 2 pixels. It has the image's shape and
            units, and no gradient.
    """

    image: Tensor
    metal: Tensor | None = None
    trace: Tensor | None = None
    prior: Tensor | None = None
    estimates: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    uncorrected: Tensor | None = None
    notes: tuple[str, ...] = ()
    uncertainty: Tensor | None = None


class Method(Operator):
    """A whole reconstruction: a scanner's readings ``(..., views, bins)`` to images ``(..., H, W)`` in 1/cm.

    In a cone beam they are ``(..., views, rows, bins)`` and ``(..., slices, H, W)``. :func:`make_method` builds one.
    For a method of your own, see :func:`register_method`.

    Args:
        trainable: the ``penalty``, the ``denoiser`` and the settings that were given as tensors, by name.
    """

    reads: ClassVar[tuple[str, ...]] = ()  # the settings that have an effect; giving any other raises a warning
    reads_with_prior: ClassVar[tuple[str, ...]] = ()  # settings that have an effect only with the caller's prior
    takes_prior: ClassVar[bool] = False
    finds_metal: ClassVar[bool] = False  # whether it uses completion_for
    needs_whole_body: ClassVar[bool] = True  # whether the image depends on what lies outside it
    peak_copies: ClassVar[tuple[float, float]] = (11, 13)  # of a cone's volume and of its projections, in float32

    def __init__(
        self, projector: Projector, calibration: Calibration, settings: Settings, trainable: Mapping[str, Any]
    ) -> None:
        super().__init__()
        self.projector = projector
        self.calibration = calibration
        self.settings = settings
        self._build()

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
            prior: an image in 1/cm, in place of the prior that the method would make. Any metal in it is taken out.
            metal_mask: ``(..., H, W)``, not 0 where there is metal, in place of the mask that the method would find.
            ignore_rays: ``(..., views, bins)`` or ``(bins,)``, not 0 for readings that must not be used, even NaN.
            callback: gets an :class:`Iteration` after each iteration of each stage.
        """
        data = self.measure(sinogram, metal_mask, ignore_rays)
        if prior is not None:
            prior = self.checked_prior(prior)
        return self.solve_in(self.field_for(data), data, prior if self.takes_prior else None, callback)

    def solve(self, problem: Problem) -> Result:
        """The method itself, which a subclass defines. Its images are on the grid of ``problem.projector``."""
        raise NotImplementedError

    def to_hu(self, image: Tensor) -> Tensor:
        """1/cm to Hounsfield units."""
        return self.calibration.to_hu(image)

    def measure(self, sinogram: Tensor, metal_mask: Any = None, ignore_rays: Any = None) -> Measurement:
        """Calibrated readings, with the ignored ones interpolated."""
        check_shape(sinogram, self.projector.sinogram_shape, "sinogram")
        space = self.projector.space
        if ignore_rays is None:
            data = self.calibration(sinogram)
        else:
            ignored = as_mask(ignore_rays, sinogram.shape, sinogram.device, "ignore_rays", matched=1)
            data = self.calibration(sinogram.masked_fill(ignored, 0))
            corrected = space.fill(data.corrected, ignored)
            data = Measurement(corrected, space.fill(data.target, ignored), data.weights * ~ignored, ignored)
        if metal_mask is None:
            return data
        shape = (*sinogram.shape[: space.dims[0]], *self.projector.image_shape)
        metal = as_mask(metal_mask, shape, sinogram.device, "metal_mask", matched=len(space.dims))
        return dataclasses.replace(data, metal=metal)

    def checked_prior(self, prior: Tensor) -> Tensor:
        """The prior with its metal, and one pixel around that, set to water, unless ``metal_in_prior`` is false."""
        check_shape(prior, self.projector.image_shape, "prior")
        water = self.calibration.water_per_cm
        metal = prior > water * (1 + self.settings.threshold_hu / 1000)
        if is_readable(prior) and prior.numel() and (prior.abs() > _HU_LIKE_PER_CM).float().mean() > _HU_LIKE_SHARE:
            raise InputError(f"the prior seems to be in HU; give it in 1/cm, where water is {water:.2f}")
        if not self.settings.metal_in_prior:
            return prior
        return prior.masked_fill(dilate(metal, 1, self.projector.space.dims), water)

    def field_for(self, data: Measurement) -> FieldOfView | None:
        """The detector and the grid to solve on, or ``None`` for the method's own."""
        whole_body = self.needs_whole_body
        return choose_field(self.projector, self.calibration, data, self.completion_for, whole_body=whole_body)

    def solve_in(
        self, field: FieldOfView | None, data: Measurement, prior: Tensor | None, callback: Callback | None
    ) -> Result:
        """:meth:`solve` in a field of view, with the result cut down to the method's own grid and detector."""
        if field is None:
            return self.solve(Problem(self.projector, data, prior, callback))
        data = field.data
        if (self.finds_metal or self.takes_prior) and (data.metal is not None or prior is not None):
            data, prior = field.extended(prior, self.completion_for(field.projector, data.corrected.device))
        callback = converting(callback, field.cut)
        result = self.solve(Problem(field.projector, data, prior, callback, field.measured_bins, field.dropped_rows))
        return dataclasses.replace(
            result,
            image=field.cut(result.image),
            metal=None if result.metal is None else field.cut(result.metal),
            trace=None if result.trace is None else field.cut_rays(result.trace),
            prior=None if result.prior is None else field.cut(result.prior),
            uncorrected=field.cut(result.uncorrected) if result.uncorrected is not None and field.keeps_fbp else None,
            # Not field.cut, which adds the surroundings' image.
            uncertainty=None if result.uncertainty is None else field.working.cut(result.uncertainty),
        )

    def completion_for(self, projector: Projector, device: torch.device) -> Completion:
        """The steps of LI and NMAR, with this method's settings."""
        if self._completion is not None and projector is self.projector:
            return self._completion
        return self._new_completion(projector).to(device)

    def _new_completion(self, projector: Projector) -> Completion:
        settings = self.settings
        water = self.calibration.water_per_cm
        tissues = TissuePrior(
            air_hu=settings.air_hu,
            bone_hu=settings.bone_hu,
            smoothing_pixels=settings.smoothing_pixels,
            water_per_cm=water,
            volume=projector.space.aspect is not None,
        )
        return Completion(
            MetalSegmentation(projector, threshold_hu=settings.threshold_hu, water_per_cm=water),
            MetalTrace(projector, margin_bins=settings.margin_bins),
            tissues,
            NMAR(projector, offset=settings.nmar_offset),
            window=settings.window,
            prior_from_li=settings.prior_from == "li",
        )

    def _derive(self) -> None:
        self._completion = self._new_completion(self.projector) if self.finds_metal else None

    def _upgrade(self) -> None:
        vars(self).pop("_parts", None)
        self._modules.pop("steps", None)
