"""The loop of ``auto``: one block iteration over one model of the measurement.

It seeks the tissue x, the implants m and the scanner's parameters θ that minimise

    Σ_rays (reading - model(x, m, θ))² / (noise + model error)  +  strength · TV(x)  -  2 log belief(m, θ)

A step takes a block of views, improves m and θ, moves x by the weighted residual, and perturbs it down TV, ever less.
Rays are ``(N, views, bins)``, with the rows of a cone beam end to end.
"""

import torch
from torch import Tensor

from torchmar.methods.auto.beam import SOFTEST_MM, hardening, likely_filter_mm, metal_gain
from torchmar.methods.auto.fit import Fit
from torchmar.methods.auto.implants import Implants
from torchmar.methods.auto.model import Model
from torchmar.methods.auto.rays import Band, Rays
from torchmar.methods.auto.summary import report, scalars_of
from torchmar.methods.auto.texture import restore_texture
from torchmar.methods.parts import Parts
from torchmar.methods.settings import USUAL_THRESHOLD_HU
from torchmar.methods.steps import Found
from torchmar.physics.calibration import Measurement
from torchmar.physics.noise import Noise, image_noise, log_bias, measure_noise
from torchmar.solvers import Callback
from torchmar.solvers.filtered import FilteredStep, extrapolate
from torchmar.solvers.shrinkage import shrink
from torchmar.support import checkpoints
from torchmar.support.filters import blur, dilate
from torchmar.support.fusion import fused
from torchmar.support.stages import announce
from torchmar.support.tensors import divide, item_median, per_item

_OUTSIDE, _WITHOUT_METAL = 6, 10  # steps before there is a model of the metal, and steps where there is no metal
_FIRST_FITS, _SOLID, _FITTED = 8, 3, 16  # the fit's steps at its start; steps with solid shapes; steps with a fit
_FIRST_HU = 100.0  # TV's strength at the start, when it has streaks to clear
_STRENGTH = 0.45  # TV's last strength, as a share of the noise that rays of weight 1 leave in the image
_MOST_STRENGTH = 0.6  # and at most this share of the noise that the scan's own rays leave
_UNIT_WEIGHT = 0.016  # a ray with this error has weight 1, so noisier ones are averaged with their neighbours
_TEXTURE_NOISE_LEVELS, _GRAIN_HU = 3.0, 18.0  # texture is taken from rays up to so many times as noisy as is typical
_GUESSED = 3e-4  # the weight of a ray past the detector's end: the last residual fades over 1/√ of this many bins
_CROSSED = 0.5  # what metal adds to a ray that crosses it, where the trace also holds those that pass by
_BODY = 0.3  # of the longest path: the rays whose noise is typical
_LIGHTEST_PER_CM = 1.0  # more than water, at the usual threshold: a little lighter than titanium
_RAYS_AT_ONCE = 1 << 21  # of one cone scan: the model keeps some fifty numbers for each
_ALL_VIEWS = slice(0, None, 1)


class Reconstruction:
    """One run on a batch ``(N, ...)``. Gradients reach the readings and the start, and none of the estimates."""

    def __init__(self, parts: Parts, update: FilteredStep, data: Measurement, found: Found, start: Tensor) -> None:
        calibration, settings = parts.calibration, parts.settings
        self._update, self._projector, self._settings = update, parts.projector, settings
        self._found, self._start, self._detector = found, start, found.trace.shape[2:]
        self._lit, self._trace = (data.weights > 0).flatten(2), found.trace.flatten(2)
        self._background = None if data.background is None else data.background.flatten(2)
        self._readings = self._with_background(data.corrected.flatten(2), _ALL_VIEWS)
        self._beam, self._filter_mm = hardening(calibration, settings, start), likely_filter_mm(parts)
        self._hu, self._has_metal = calibration.water_per_cm / 1000, found.metal.flatten(1).any(1)
        with_metal = self._has_metal.nonzero()[:, 0]
        self._any_metal = len(with_metal) > 0
        self._with_metal = slice(None) if len(with_metal) == len(start) else with_metal  # a slice copies nothing
        self._measured = torch.zeros_like(self._trace[0, 0])
        self._measured.view(self._detector)[..., slice(*parts.measured_bins)] = True
        self._heard = torch.ones_like(self._trace) if data.ignored is None else ~data.ignored.flatten(2)
        self._fit: Fit | None = None
        self._outside: Tensor | None = None  # the tissue's projection, as the rays outside the trace give it
        self._facts: dict[str, Tensor] = {}
        with torch.no_grad():
            beside = dilate(found.trace, 1, self._projector.grid.dims).flatten(2)
            readings, clear = self._readings, ~beside & self._measured & self._heard
            measured = calibration.correction.inverse(readings)
            self._noise = measure_noise(readings - self._tissue(start), measured, clear, calibration.photons)
            self._variance = self._noise.variance(measured)
            body = clear & (readings > _BODY * (readings * clear).amax((-2, -1), keepdim=True))
            self._ray_noise = item_median(self._variance, body | ~body.flatten(1).any(1)[:, None, None]).sqrt()

    def run(self, callback: Callback | None) -> Tensor:
        """The tissue in 1/cm. Under the metal it goes on smoothly."""
        strengths, going = self._schedule()
        aspect, slot, done = self._projector.grid.aspect, checkpoints.slot(), 0
        outside = min(_OUTSIDE, self._settings.iterations) if self._any_metal else len(going)
        if kept := slot.load(self._start):
            image, ahead, dual, done = kept["image"], kept["ahead"], kept["dual"], int(kept["done"])
            self._restore(kept)
        else:
            image = ahead = shrink(self._start, strengths[0], None, aspect)[0].clamp_min(0)
            dual = None
        for step in range(done, len(going)):
            views, fitting = self._update.block(step), outside <= step < outside + _FITTED
            if step == outside:
                self._fit = self._first_fit(self._tissue(image.detach()))
            rays, difference = self._project(ahead, image, views)
            if self._fit is not None and fitting:
                of_metal = rays.of_scans(self._with_metal)
                for _ in range(_FIRST_FITS if step == outside else 1):
                    self._fit.improve(of_metal, solid=step < outside + _SOLID)

            residual, weights = self._compare(rays, difference)
            drift = self._drift(rays)
            del rays, difference
            moved = self._moved(ahead, self._update(*self._on_detector(residual, weights), views, drift))
            moved, dual = shrink(moved, self._update.rate * strengths[step + 1], dual, aspect)
            moved = torch.where(going[step], moved.clamp_min(0), image)
            image, ahead = moved, extrapolate(image, moved, step)
            slot.save(step + 1, len(going), image=image, ahead=ahead, dual=dual, **self._fitted())
            if callback is not None:
                scalars = scalars_of(image, residual * weights.clamp_max(1), strengths[step + 1], aspect)
                callback(report(step, outside, len(going), image, scalars))
            del residual, weights, drift
        announce("restoring texture")
        return self._with_texture(image)

    def metal(self) -> tuple[Tensor, Tensor]:
        """The mask, and by how much it attenuates more than the tissue."""
        if self._fit is None:
            return self._found.metal, self._found.uncorrected - self._start
        mask, excess = self._fit.implants.drawn(self._fit.misfit)
        return self._on_all(mask), self._on_all(excess)

    def facts(self) -> dict[str, Tensor]:
        """What was estimated, with a row for each scan."""
        facts = self._facts | {"ray_noise": self._ray_noise, "image_noise_hu": self._image_noise() / self._hu}
        if self._fit is not None:
            found, implants = self._fit.parameters, self._fit.implants
            fitted = {
                "filter_mm": SOFTEST_MM + found.log_filter_mm.exp(),
                "blur_bins": found.log_blur_bins.exp(),
                "scatter": torch.cat(found.scatter, -1)[:, 0],
                "implants_per_cm": ((implants.excess_per_cm + self._beam.water_per_cm) * implants.present).T,
            }
            facts |= {name: self._on_all(value) for name, value in fitted.items()}
        return facts

    def _fitted(self) -> dict[str, Tensor]:
        """For a checkpoint."""
        if self._fit is None or self._outside is None:
            return {}
        return {"outside": self._outside, **self._fit.state()}

    def _restore(self, kept: dict[str, Tensor]) -> None:
        if "outside" in kept:
            self._fit = self._first_fit(kept["outside"])
            self._fit.restore(kept)

    def _schedule(self) -> tuple[Tensor, Tensor]:
        """TV's strengths in 1/cm for the start and each step, and whether a scan takes that step."""
        iterations, has_metal = self._settings.iterations, self._has_metal[:, None, None]
        plain = min(iterations, _WITHOUT_METAL)
        count = iterations + min(_OUTSIDE, iterations) if self._any_metal else plain
        last = (
            self._image_noise()
            * (_STRENGTH * _UNIT_WEIGHT / self._ray_noise).clamp_max(_MOST_STRENGTH)
            * self._settings.denoising
        )
        first = torch.where(has_metal, last.clamp_min(_FIRST_HU * self._hu), last)
        steps = torch.arange(-1, count, device=last.device).reshape(-1, 1, 1, 1)
        strengths = first * (last / first) ** (steps.clamp_min(0) / max(count - 1, 1))
        return per_item(strengths, self._start[None]), per_item(has_metal | (steps[1:] < plain), self._start[None])

    def _image_noise(self) -> Tensor:
        return self._ray_noise * image_noise(self._projector.geometry, self._projector.grid)

    def _first_fit(self, outside: Tensor) -> Fit:
        self._outside = outside
        which, excess = self._with_metal, self._found.uncorrected.detach() - self._beam.water_per_cm
        lightest = _LIGHTEST_PER_CM * min(self._settings.threshold_hu / USUAL_THRESHOLD_HU, 1)
        trace = self._trace[which]
        tissue = divide((self._outside[which] * trace).sum((-2, -1)), trace.sum((-2, -1)))
        gain = metal_gain(self._beam, self._filter_mm, tissue)
        implants = Implants(self._projector, self._found.metal[which], excess[which], lightest, gain)
        model = Model(self._projector.geometry, self._beam, Noise(*(each[which] for each in self._noise)))
        band = Band.around(self._found.trace[which], self._measured, self._heard[which])
        return Fit(model, implants, band, filter_mm=self._filter_mm)

    def _project(self, image: Tensor, settled: Tensor, views: slice) -> tuple[Rays, Tensor]:
        """The rays, which pass no gradients, and the readings less the tissue's projection, which does.

        The implants take the place of water, so under them the tissue is water. Bone is taken from ``settled``.
        """
        filter_mm = self._variance.new_full((len(image), 1, 1), self._filter_mm)
        if self._fit is not None:
            share, fitted = self._on_all(self._fit.implants.share()), self._fit.bone_filter_mm()
            image, settled = (each + share * (self._beam.water_per_cm - each) for each in (image, settled))
            filter_mm = self._merged(filter_mm.expand(-1, -1, fitted.shape[-1]), fitted)
        tissue = self._tissue(image, views)
        readings, difference = self._readings.detach()[:, views], self._readings[:, views] - tissue
        tissue, bone = tissue.detach(), self._projector(self._beam.bone_of(settled.detach()), views=views).flatten(2)
        parts = zip(*(each.chunk(self._parts(tissue), 1) for each in (tissue, bone)), strict=True)
        excess = [self._beam.bone_excess(filter_mm, *part) for part in parts]
        hardened = tissue + (excess[0] if len(excess) == 1 else torch.cat(excess, 1))
        gained = tissue - (tissue if self._outside is None else self._outside[:, views])
        return Rays(views, readings, self._trace[:, views], tissue, bone, hardened, gained), difference

    def _tissue(self, image: Tensor, views: slice = _ALL_VIEWS) -> Tensor:
        return self._with_background(self._projector(image, views=views).flatten(2), views)

    def _with_background(self, rays: Tensor, views: slice) -> Tensor:
        return rays if self._background is None else rays + self._background[:, views]

    def _moved(self, image: Tensor, change: Tensor) -> Tensor:
        """No ray sees the tissue under an implant, so there the drift would never be made good."""
        if len(self._detector) == 1 or self._fit is None:
            return image + change
        return image.addcmul(change, 1 - self._on_all(self._fit.implants.share()))

    def _drift(self, rays: Rays) -> Tensor | None:
        if len(self._detector) == 1 or self._outside is None:
            return None
        return (rays.gained * rays.trace).unflatten(-1, self._detector)

    def _on_detector(self, residual: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        if len(self._detector) == 1:
            return residual, weights
        return residual.unflatten(-1, self._detector), weights.unflatten(-1, self._detector)

    def _compare(self, rays: Rays, difference: Tensor, leniency: Tensor | float = 1.0) -> tuple[Tensor, Tensor]:
        """The residuals and their weights. ``leniency`` divides the variance of the noise, but not of the model."""
        if (parts := self._parts(rays.tissue)) == 1:
            residual, weights = self._weigh(rays, leniency)
        else:
            residual, weights = torch.empty_like(rays.tissue), torch.empty_like(rays.tissue)
            for first in range(parts):
                residual[:, first::parts], weights[:, first::parts] = self._weigh(rays.every(parts, first), leniency)
        if difference.requires_grad:  # to autograd, what the model adds to the tissue's projection is a constant
            residual = residual + (difference - difference.detach()) * self._measured
        return residual, weights

    def _parts(self, rays: Tensor) -> int:
        return 1 if len(self._detector) == 1 else min(-(-rays[0].numel() // _RAYS_AT_ONCE), rays.shape[1])

    def _weigh(self, rays: Rays, leniency: Tensor | float) -> tuple[Tensor, Tensor]:
        noise, usable = self._variance[:, rays.views], self._lit[:, rays.views]
        residual, error = _without_metal(rays.readings, rays.hardened, noise)
        if self._fit is not None:
            which, wary = self._with_metal, self._settings.metal_rays != "use"
            modelled = self._fit.compare(rays.of_scans(which), noise[which], wary=wary)
            residual, noise, error = (
                self._merged(whole, part) for whole, part in zip((residual, noise, error), modelled, strict=True)
            )
        if self._fit is None or self._settings.metal_rays == "ignore":
            usable = usable & ~rays.trace
        return residual * self._measured, _weights(noise, error, leniency, usable, self._measured)

    def _with_texture(self, image: Tensor) -> Tensor:
        leniency = (_TEXTURE_NOISE_LEVELS * self._ray_noise / _UNIT_WEIGHT).clamp_min(1).square()
        rays, difference = self._project(image, image, _ALL_VIEWS)
        residual, weights = self._compare(rays, difference, leniency)
        residual, trace = (
            self._update.smooth(*self._on_detector(residual, weights), self._drift(rays)),
            rays.trace & (rays.readings - rays.hardened > _CROSSED),
        )
        image, share = restore_texture(image, residual, self._update.fbp, image > 500 * self._hu, _GRAIN_HU * self._hu)
        heard, count = (each.sum((-2, -1)) for each in (trace * weights.clamp_max(1).sqrt(), trace))
        misfit = blur(residual.detach(), 2.0).abs().flatten(2)
        self._facts = {
            "texture_share": share,
            "misfit": item_median(misfit, self._measured.expand_as(trace)),
            "metal_ray_weight": divide(heard, count).square(),
        }
        return image.clamp_min(0)

    def _on_all(self, values: Tensor) -> Tensor:
        """From the scans with metal to all scans, with zeros for the others."""
        return self._merged(values.new_zeros(len(self._start), *values.shape[1:]), values)

    def _merged(self, whole: Tensor, part: Tensor) -> Tensor:
        """``whole``, with ``part`` for the scans with metal."""
        return part if isinstance(self._with_metal, slice) else whole.index_copy(0, self._with_metal, part)


@fused
def _without_metal(readings: Tensor, hardened: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The residual and the model's error."""
    return readings - hardened - log_bias(noise), torch.zeros_like(noise)


@fused
def _weights(noise: Tensor, error: Tensor, leniency: Tensor | float, usable: Tensor, measured: Tensor) -> Tensor:
    return torch.where(measured, usable * (_UNIT_WEIGHT**2 / (noise / leniency + error)), _GUESSED)
