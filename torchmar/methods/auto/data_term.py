"""The data term of iteration.py's objective: each ray's residual and weight.

    r = y - A x - (bone's hardening) - (what the metal adds, by model.py) - (the bias of a logarithm of noise)
    w = UNIT_WEIGHT_STD² / (σ² + τ²)

for a water-corrected reading y, the projector A, and the variances σ² of the noise and τ² of the model's error. In a
slice, y is first corrected for the body's own scatter.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmar.completion import LI
from torchmar.kernels.filters import dilate
from torchmar.kernels.fusion import fused
from torchmar.methods.auto.beam import hardening, likely_filter_mm, metal_gain
from torchmar.methods.auto.body_scatter import body_scatter
from torchmar.methods.auto.fit import Fit
from torchmar.methods.auto.implants import Implants
from torchmar.methods.auto.model import Model
from torchmar.methods.auto.rays import ALL_VIEWS, Band, Rays, Subset
from torchmar.methods.parts import Parts
from torchmar.methods.settings import USUAL_THRESHOLD_HU
from torchmar.methods.steps import Found
from torchmar.physics.calibration import Measurement
from torchmar.physics.noise import Noise, image_noise, log_bias, measure_noise
from torchmar.physics.water import WaterCorrection
from torchmar.solvers.checkpoints import State
from torchmar.support.tensors import divide, item_median

UNIT_WEIGHT_STD = 0.016  # a ray with this error has weight 1; FilteredStep averages noisier ones over 1/√w bins
_UNMEASURED_WEIGHT = 3e-4  # past the detector's end, where r = 0: the last measured residual fades over 60 bins
_BODY = 0.3  # of the greatest line integral: the rays above it give the typical noise
_LIGHTEST_PER_CM = 1.0  # an implant's least excess over water, at the usual threshold: a little under titanium's
_RAYS_AT_ONCE = 1 << 21  # of one cone scan, since the model keeps dozens of numbers for each


class Residual(NamedTuple):
    """Each is ``(N, views, *detector)``. Only a cone beam has a ``drift``, which is :class:`FilteredStep`'s."""

    values: Tensor
    weights: Tensor
    drift: Tensor | None


class DataTerm:
    """For a batch ``(N, ...)``. Gradients reach the readings and the image, and none of the estimates.

    Attributes:
        fit: the model of the scans ``with_metal``. Until :meth:`begin_fit`, the rays of the trace have no weight.
        measured: for the rays of one view, false on those that only continue a truncated one.
        ray_noise, image_noise: ``(N, 1, 1)``, the noise of a typical ray, and what it leaves in FBP in 1/cm.
        clean: the mask of the measured rays that cross much of the body, and miss the metal.
        trust: ``(N, 1, 1)``, a factor on the weights in the trace. It is 1 unless self_check.py lowers it.
        body_scatter: ``(N, 1, 1)``, the mean size of body_scatter.py's correction of the readings.
    """

    def __init__(self, parts: Parts, data: Measurement, found: Found, start: Tensor) -> None:
        calibration, projector = parts.calibration, parts.projector
        self.projector, self._settings, self.one_hu = projector, parts.settings, calibration.water_per_cm / 1000
        self._found, self._detector, self._cone = found, found.trace.shape[2:], found.trace.ndim == 4
        self._has_signal, self._trace = (data.weights > 0).flatten(2), found.trace.flatten(2)
        self._background = None if data.background is None else data.background.flatten(2)
        self._readings = self._with_background(data.corrected, ALL_VIEWS)
        self._beam, self._filter_mm = hardening(calibration, parts.settings, start), likely_filter_mm(parts)
        self.with_metal, self.measured = Subset(found.metal.flatten(1).any(1)), torch.zeros_like(self._trace[0, 0])
        self.measured.view(self._detector)[..., slice(*parts.measured_bins)] = True
        self._valid = self.measured.expand_as(self._trace) if data.ignored is None else ~data.ignored.flatten(2)
        self.fit: Fit | None = None
        self._reference: Tensor | None = None  # the projection of the first stage's tissue
        with torch.no_grad():
            readings = self._readings
            clear = ~dilate(found.trace, 1, projector.grid.dims).flatten(2) & self.measured & self._valid
            uncorrected = calibration.correction.inverse(readings)
            tissue = self._tissue(start)
            self._noise = measure_noise(readings - tissue, uncorrected, clear, calibration.photons)
            self._variance = self._noise.variance(uncorrected)
            self.clean = body = clear & (readings > _BODY * (readings * clear).amax((-2, -1), keepdim=True))
            self.ray_noise = item_median(self._variance, body | ~body.flatten(1).any(1)[:, None, None]).sqrt()
            self.image_noise = self.ray_noise * image_noise(projector.geometry, projector.grid)
        self.trust, self.body_scatter = torch.ones_like(self.ray_noise), torch.zeros_like(self.ray_noise)
        if not self._cone and parts.measured_bins in ((None, None), (0, len(self.measured))):  # no view is cut off
            shift = self._scatter_correction(calibration.correction, start, tissue, clear & self._has_signal)
            self._readings, self.body_scatter = readings + shift, shift.abs().mean((-2, -1))

    def begin_fit(self, image: Tensor) -> None:
        """From the first stage's tissue."""
        self._reference = self._tissue(image.detach())
        self.fit = self._unfitted(self._reference)

    def improve_fit(self, rays: Rays, *, steps: int, solid: bool) -> None:
        assert self.fit is not None
        rays = rays.detached().of_scans(self.with_metal.index)
        for _ in range(steps):
            self.fit.improve(rays, solid=solid)

    def state(self) -> State:
        """For a checkpoint."""
        return {} if self.fit is None or self._reference is None else {"outside": self._reference, **self.fit.state()}

    def restore(self, state: State) -> None:
        if "outside" in state:
            self._reference, self.fit = state["outside"], self._unfitted(state["outside"])
            self.fit.restore(state)

    def under_implants(self, image: Tensor, fill: Tensor | float) -> Tensor:
        """``image + s · (fill - image)``, for the implants' share s of each pixel."""
        if self.fit is None:
            return image
        result = image.clone()
        for box, share in self.fit.implants.shares():
            change = (fill[box] if isinstance(fill, Tensor) else fill) - image[box]
            result[box].addcmul_(self.with_metal.among_zeros(share), change)
        return result

    def project(self, image: Tensor, views: slice, *, bone_from: Tensor) -> Rays:
        """An implant's attenuation is its excess over water, so the tissue under it is taken to be water."""
        water, filter_mm = self._beam.water_per_cm, self._variance.new_full((len(image), 1, 1), self._filter_mm)
        if self.fit is not None:
            fitted = self.fit.bone_filter_mm()
            filter_mm = self.with_metal.merged(filter_mm.expand(-1, -1, fitted.shape[-1]), fitted)
        tissue = self._tissue(self.under_implants(image, water), views)
        bone = self.projector(self._beam.bone_of(self.under_implants(bone_from.detach(), water)), views=views).flatten(
            2
        )
        hardened, parts = tissue.detach().clone(), self._parts(tissue)
        for part, of_bone in zip(hardened.chunk(parts, 1), bone.chunk(parts, 1), strict=True):
            part += self._beam.bone_excess(filter_mm, part, of_bone)
        reference = tissue if self._reference is None else self._reference[:, views]
        return Rays(views, self._readings[:, views], self._trace[:, views], tissue, bone, hardened, reference)

    def residual(self, rays: Rays, noise_divisor: Tensor | float = 1.0) -> Residual:
        """``noise_divisor`` divides σ² in the weights. For autograd, ``r = y - A x + constant``."""
        tracked, rays, drift = rays, rays.detached(), None
        if (parts := self._parts(rays.tissue)) == 1:
            values, weights = self._compare(rays, noise_divisor)
        else:
            values, weights = torch.empty_like(rays.tissue), torch.empty_like(rays.tissue)
            for part in range(parts):
                values[:, part::parts], weights[:, part::parts] = self._compare(rays.every(parts, part), noise_divisor)
        if torch.is_grad_enabled() and (tracked.readings.requires_grad or tracked.tissue.requires_grad):
            difference = tracked.readings - tracked.tissue
            values = values + (difference - difference.detach()) * self.measured
        if self._cone and self.fit is not None:
            drift = (rays.tissue - rays.reference).mul_(rays.trace).unflatten(-1, self._detector)
        return Residual(values.unflatten(-1, self._detector), weights.unflatten(-1, self._detector), drift)

    def _compare(self, rays: Rays, noise_divisor: Tensor | float) -> tuple[Tensor, Tensor]:
        noise, usable, scans = self._variance[:, rays.views], self._has_signal[:, rays.views], self.with_metal
        if self.fit is None:
            residual, error = _without_metal(rays.readings, rays.hardened, noise)
        else:
            correlated = self._settings.metal_rays != "use"
            modelled = self.fit.compare(rays.of_scans(scans.index), noise[scans.index], correlated=correlated)
            if scans.all:
                residual, error, noise = modelled
            else:
                plain = *_without_metal(rays.readings, rays.hardened, noise), noise
                residual, error, noise = map(scans.merged, plain, modelled)
        trust = 0.0 if self.fit is None or self._settings.metal_rays == "ignore" else self.trust
        return residual * self.measured, _weights(
            noise, error, noise_divisor, trust, (usable, rays.trace, self.measured)
        )

    @torch.no_grad()
    def _scatter_correction(self, water: WaterCorrection, start: Tensor, tissue: Tensor, usable: Tensor) -> Tensor:
        """``tissue`` is the projection of ``start``."""
        filled = tissue + LI()(self._readings - tissue, ~usable & self.measured)
        rough = tissue, self._beam.bone_of(start), self._beam, self._filter_mm
        return body_scatter(self.projector, water, filled, self._variance, usable, rough)

    def _unfitted(self, reference: Tensor) -> Fit:
        scans, found, beam = self.with_metal.index, self._found, self._beam
        trace, excess = self._trace[scans], found.uncorrected.detach()[scans] - beam.water_per_cm
        mean_tissue = divide((reference[scans] * trace).sum((-2, -1)), trace.sum((-2, -1)))
        lightest = _LIGHTEST_PER_CM * min(self._settings.threshold_hu / USUAL_THRESHOLD_HU, 1)
        gain = metal_gain(beam, self._filter_mm, mean_tissue)
        implants = Implants(self.projector, found.metal[scans], excess, lightest, gain)
        model = Model(self.projector.geometry, beam, Noise(*(each[scans] for each in self._noise)))
        band = Band.around(found.trace[scans], self.measured, self._valid[scans])
        return Fit(model, implants, band, filter_mm=self._filter_mm, ray_noise=self.ray_noise[scans])

    def _tissue(self, image: Tensor, views: slice = ALL_VIEWS) -> Tensor:
        return self._with_background(self.projector(image, views=views), views)

    def _with_background(self, rays: Tensor, views: slice) -> Tensor:
        """With the line integrals of what lies outside the grid."""
        return rays.flatten(2) if self._background is None else rays.flatten(2) + self._background[:, views]

    def _parts(self, rays: Tensor) -> int:
        """Into how many groups of views the rays are split, to bound the memory."""
        return min(-(-rays[0].numel() // _RAYS_AT_ONCE), rays.shape[1]) if self._cone else 1


@fused
def _without_metal(readings: Tensor, hardened: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """r and τ²."""
    return readings - hardened - log_bias(noise), torch.zeros_like(noise)


@fused
def _weights(
    noise: Tensor, error: Tensor, noise_divisor: Tensor | float, trust: Tensor | float, masks: tuple[Tensor, ...]
) -> Tensor:
    usable, trace, measured = masks
    weights = usable * (UNIT_WEIGHT_STD**2 / (noise / noise_divisor + error))
    return torch.where(measured, torch.where(trace, weights * trust, weights), _UNMEASURED_WEIGHT)
