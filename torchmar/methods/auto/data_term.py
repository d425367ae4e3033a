"""The data term of iteration.py's objective: each ray's residual and weight.

    r = y - A x - (bone's hardening) - (what the metal adds, by model.py) - (the bias of a logarithm of noise)
    w = unit_weight_std² / (σ² + τ²)

for a water-corrected reading y, the projector A, and the variances σ² of the noise and τ² of the model's error. In a
slice, y is first corrected for the body's own scatter.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmar.completion import FoundMetal
from torchmar.kernels.filters import dilate
from torchmar.kernels.fusion import fused
from torchmar.methods.auto.body_scatter import RoughImage, body_scatter
from torchmar.methods.auto.fit import Fit
from torchmar.methods.auto.implants import Implants
from torchmar.methods.auto.model import Model
from torchmar.methods.auto.rays import ALL_VIEWS, Band, Rays, Subset
from torchmar.methods.auto.scanner import likely_filter_mm, spectral_model
from torchmar.methods.auto.tuning import Tuning
from torchmar.methods.base import Problem
from torchmar.methods.settings import Settings
from torchmar.physics.calibration import Calibration
from torchmar.physics.materials import USUAL_THRESHOLD_HU
from torchmar.physics.noise import Noise, image_noise, log_bias, measure_noise
from torchmar.solvers.checkpoints import State
from torchmar.support.tensors import divide, item_median

_RAYS_AT_ONCE = 1 << 21  # of one scan, since the model keeps dozens of numbers for each


class Residual(NamedTuple):
    """Each is ``(N, views, *detector)``. The last two are for :class:`FilteredStep`."""

    values: Tensor
    weights: Tensor
    drift: Tensor | None
    detail: Tensor | None


class DataTerm:
    """For a batch ``(N, ...)``. Gradients reach the readings and the image, and none of the estimates.

    Within this class a view is one line of rays, as in rays.py.

    Attributes:
        one_hu: in 1/cm.
        with_metal: the scans that have some.
        fit: their model. Until :meth:`begin_fit` there is none, and the rays of the trace have no weight.
        measured: for the rays of one view, false on those that only continue a truncated one.
        clean: the mask of the measured rays that cross much of the body, and miss the metal.
        ray_noise, image_noise: ``(N, 1, 1)``, the noise of a typical ray, and what it leaves in FBP in 1/cm.
        trust: ``(N, 1, 1)``, a factor on the weights in the trace. It is 1 unless self_check.py lowers it.
        body_scatter: ``(N, 1, 1)``, the mean size of body_scatter.py's correction of the readings.
    """

    def __init__(
        self,
        problem: Problem,
        calibration: Calibration,
        settings: Settings,
        tuning: Tuning,
        found: FoundMetal,
        start: Tensor,
    ) -> None:
        data = problem.data
        self.projector = problem.projector
        self.tuning = tuning
        self.one_hu = calibration.water_per_cm / 1000
        self.with_metal = Subset(found.mask.flatten(1).any(1))
        self.fit: Fit | None = None
        self._settings = settings
        self._found = found
        self._dropped_rows = problem.dropped_rows
        self._spectral = spectral_model(calibration, settings, start)
        self._filter_mm = likely_filter_mm(calibration, tuning)
        self._reference: Tensor | None = None  # the projection of the first stage's tissue

        self._detector = found.trace.shape[2:]
        self._trace = found.trace.flatten(2)
        self._has_signal = (data.weights > 0).flatten(2)
        self._background = None if data.background is None else data.background.flatten(2)
        self._readings = self._with_background(data.corrected, ALL_VIEWS)
        self.measured = torch.zeros_like(self._trace[0, 0])
        self.measured.view(self._detector)[..., slice(*problem.measured_bins)] = True
        self._valid = self.measured.expand_as(self._trace) if data.ignored is None else ~data.ignored.flatten(2)

        clear = ~dilate(found.trace, 1, self.projector.space.dims).flatten(2) & self.measured & self._valid
        tissue = self._tissue(start.detach())
        self._measure_noise(calibration, tissue, clear)
        self.trust = torch.ones_like(self.ray_noise)
        self.body_scatter = torch.zeros_like(self.ray_noise)
        truncated = problem.measured_bins not in ((None, None), (0, self._detector[-1]))
        if tuning.body_scatter_mm and not truncated:
            rough = RoughImage(tissue, self._spectral.bone_of(start.detach()), self._spectral, self._filter_mm)
            usable = clear & self._has_signal
            shift = body_scatter(
                self.projector, calibration.correction, self._readings, self._variance, usable, rough, tuning
            )
            self._readings = self._readings + shift
            self.body_scatter = shift.abs().mean((-2, -1))

    def begin_fit(self, image: Tensor) -> None:
        """From the first stage's tissue."""
        self._reference = self._tissue(image.detach())
        self.fit = self._unfitted(self._reference)

    def improve_fit(self, rays: Rays, *, steps: int, solid: bool) -> None:
        assert self.fit is not None
        rays = rays.detached().of_scans(self.with_metal.index)
        for _ in range(steps):
            self.fit.improve(rays, solid=solid)

    def project(self, image: Tensor, views: slice, *, bone_from: Tensor) -> Rays:
        """An implant's attenuation is its excess over water, so the tissue under it is taken to be water."""
        water = self._spectral.water_per_cm
        filter_mm = self._variance.new_full((len(image), 1, 1), self._filter_mm)
        if self.fit is not None:
            fitted = self.fit.bone_filter_mm()
            filter_mm = self.with_metal.merged(filter_mm.expand(-1, -1, fitted.shape[-1]), fitted)
        tissue = self._tissue(self.under_implants(image, water), views)
        bone_image = self._spectral.bone_of(self.under_implants(bone_from.detach(), water))
        bone = self.projector(bone_image, views=views).flatten(2)
        del bone_image
        hardened = tissue.detach().clone()
        groups = _groups_of_views(tissue)
        for part, of_bone in zip(hardened.chunk(groups, 1), bone.chunk(groups, 1), strict=True):
            part += self._spectral.bone_excess(filter_mm, part, of_bone)
        reference = tissue if self._reference is None else self._reference[:, views]
        return Rays(views, self._readings[:, views], self._trace[:, views], tissue, bone, hardened, reference)

    def residual(self, rays: Rays, *, with_drift: bool) -> Residual:
        """For autograd, ``r = y - A x + constant``."""
        tracked = rays
        rays = rays.detached()
        detail: Tensor | None
        if (groups := _groups_of_views(rays.tissue)) == 1:
            values, weights, detail = self._compare(rays)
        else:
            values = torch.empty_like(rays.tissue)
            weights = torch.empty_like(rays.tissue)
            detail = torch.empty_like(rays.tissue) if self.tuning.detail_share else None
            for first in range(groups):
                some = rays.every(groups, first)
                values[:, first::groups], weights[:, first::groups], of_some = self._compare(some)
                if detail is not None:
                    detail[:, first::groups] = of_some
        if torch.is_grad_enabled() and (tracked.readings.requires_grad or tracked.tissue.requires_grad):
            difference = tracked.readings - tracked.tissue
            values = values + (difference - difference.detach()) * self.measured
        drift = None
        if with_drift and self.fit is not None:
            drift = (rays.tissue - rays.reference).mul_(rays.trace).unflatten(-1, self._detector)
        detail = detail if self.tuning.detail_share and self.fit is not None else None
        return Residual(values.unflatten(-1, self._detector), weights.unflatten(-1, self._detector), drift, detail)

    def under_implants(self, image: Tensor, fill: Tensor | float) -> Tensor:
        """``image + s · (fill - image)``, for the implants' share s of each pixel."""
        if self.fit is None:
            return image
        result = image.clone()
        for box, share in self.fit.implants.shares():
            change = (fill[box] if isinstance(fill, Tensor) else fill) - image[box]
            result[box].addcmul_(self.with_metal.among_zeros(share), change)
        return result

    def drawn_metal(self, start: Tensor) -> tuple[Tensor, Tensor]:
        """The metal's mask and its excess over the tissue: as fitted, or without a fit as FBP shows it over NMAR."""
        if self.fit is None:
            return self._found.mask, self._found.uncorrected - start
        mask, excess = self.fit.implants.on_pixels(self.fit.misfit)
        return self.with_metal.among_zeros(mask), self.with_metal.among_zeros(excess)

    def state(self) -> State:
        """For a checkpoint."""
        return {} if self.fit is None or self._reference is None else {"outside": self._reference, **self.fit.state()}

    def restore(self, state: State) -> None:
        if "outside" in state:
            self._reference = state["outside"]
            self.fit = self._unfitted(self._reference)
            self.fit.restore(state)

    @torch.no_grad()
    def _measure_noise(self, calibration: Calibration, tissue: Tensor, clear: Tensor) -> None:
        """From the ``clear`` rays, which miss the metal, and the projection of a rough image."""
        readings = self._readings
        raw = calibration.correction.inverse(readings)
        self._noise = measure_noise(readings - tissue, raw, clear, calibration.photons)
        self._variance = self._noise.variance(raw)
        self.clean = clear & (readings > self.tuning.body_share * (readings * clear).amax((-2, -1), keepdim=True))
        none_clean = ~self.clean.flatten(1).any(1)[:, None, None]
        self.ray_noise = item_median(self._variance, self.clean | none_clean).sqrt()
        self.image_noise = self.ray_noise * image_noise(self.projector.geometry, self.projector.grid)

    def _compare(self, rays: Rays) -> tuple[Tensor, Tensor, Tensor]:
        """r, w, and the weight of the fine detail that w leaves out."""
        scans = self.with_metal
        noise = self._variance[:, rays.views]
        if self.fit is None or not scans.all:
            residual, none = _without_metal(rays.readings, rays.hardened, noise)
            plain = residual, none, noise, none
        if self.fit is None:
            residual, error, noise, detail = plain
        else:
            correlated = self._settings.metal_rays != "use"
            modelled = self.fit.compare(rays.of_scans(scans.index), noise[scans.index], correlated=correlated)
            residual, error, noise, detail = modelled if scans.all else map(scans.merged, plain, modelled)
        trust = 0.0 if self.fit is None or self._settings.metal_rays == "ignore" else self.trust
        masks = self._has_signal[:, rays.views], rays.trace, self.measured
        return _weighted(residual, noise, error, detail, trust, *masks, self.tuning)

    def _unfitted(self, reference: Tensor) -> Fit:
        scans = self.with_metal.index
        tuning = self.tuning
        trace = self._trace[scans]
        mean_tissue = divide((reference[scans] * trace).sum((-2, -1)), trace.sum((-2, -1)))
        apparent = self._spectral.apparent(torch.full_like(mean_tissue, self._filter_mm), mean_tissue)
        implants = Implants(
            self.projector,
            self._found.mask[scans],
            self._found.uncorrected.detach()[scans] - self._spectral.water_per_cm,
            tuning,
            lightest=tuning.lightest_per_cm * min(self._settings.threshold_hu / USUAL_THRESHOLD_HU, 1),
            gain=(apparent / tuning.clinical_gain).clamp_min(1),
        )
        noise = Noise(*(each[scans] for each in self._noise))
        model = Model(self.projector.geometry, self._spectral, noise, tuning, self._dropped_rows)
        band = Band.around(self._found.trace[scans], self.measured, self._valid[scans], tuning.band_margins)
        return Fit(model, implants, band, filter_mm=self._filter_mm, ray_noise=self.ray_noise[scans])

    def _tissue(self, image: Tensor, views: slice = ALL_VIEWS) -> Tensor:
        return self._with_background(self.projector(image, views=views), views)

    def _with_background(self, rays: Tensor, views: slice) -> Tensor:
        """With the line integrals of what lies outside the grid."""
        return rays.flatten(2) if self._background is None else rays.flatten(2) + self._background[:, views]


def _groups_of_views(rays: Tensor) -> int:
    """Into how many the rays are split, to bound the memory."""
    return min(-(-rays[0].numel() // _RAYS_AT_ONCE), rays.shape[1])


@fused
def _without_metal(readings: Tensor, hardened: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """r and τ²."""
    return readings - hardened - log_bias(noise), torch.zeros_like(noise)


@fused
def _weighted(
    residual: Tensor,
    noise: Tensor,
    error: Tensor,
    detail: Tensor,
    trust: Tensor | float,
    has_signal: Tensor,
    trace: Tensor,
    measured: Tensor,
    tuning: Tuning,
) -> tuple[Tensor, Tensor, Tensor]:
    weights = has_signal * (tuning.unit_weight_std**2 / (noise + error))
    detail = (has_signal & trace & measured) * detail * trust / (1 + weights / tuning.half_missing_weight)
    weights = torch.where(measured, torch.where(trace, weights * trust, weights), tuning.unmeasured_weight)
    return residual * measured, weights, detail
