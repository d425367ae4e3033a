"""A coarse copy of a cone scan, and how its NMAR changes with the unknowns of cone_scatter_fit.py.

Those are the amplitudes of cone_scatter.py, the beam's hardening, the relative error of bone's hardening, and three
terms of a truncated body's shading: x, y and x² + y².
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmar.completion import MetalTrace
from torchmar.geometry import ConeBeam, VolumeGrid
from torchmar.geometry.rays import ray_spacing_mm
from torchmar.kernels.filters import blur, dilate, pooled
from torchmar.methods.auto.cone_scatter import TERMS, Spread, binning, harder_beam, without
from torchmar.methods.auto.scanner import likely_filter_mm, spectral_model
from torchmar.methods.auto.tuning import Tuning
from torchmar.methods.base import Method
from torchmar.physics.hardening import SECANT
from torchmar.preprocess.truncation import Extrapolation, wide_detector
from torchmar.preprocess.working_grid import WorkingGrid, rays_through_body
from torchmar.projection import Projector

HARDENING, _BONE = TERMS, TERMS + 1  # their places among the unknowns
_DIMS = (-3, -2, -1)
_VIEWS = 96  # at the least, if the scan has so many
_VIEWS_AT_ONCE = 8  # of full size
_SCREW_VOXELS = 8  # how far a thin screw may run on from brighter metal
_WELL_SEEN = 0.93, 0.84  # of the field's radius, and of the detector's rows
_LAGS = (2, 4, 8)  # voxels between the two of a pair
_FEWEST_PAIRS, _MOST_PAIRS = 1000, 40_000
_INCREMENT = 0.01  # of an unknown, for a finite difference
_BODY = 0.35  # times water's attenuation: less is air or lung
_PATIENT = (0.8, 1.2)  # likewise: the median of a body that is mostly soft tissue
_SAME_KIND = 0.3  # by which soft tissue may differ from that median, as a share of it


class Residuals(NamedTuple):
    """The first three are ``(..., unknowns + 1)``: the derivatives of some values, and then the values."""

    pairs: np.ndarray  # differences in the soft tissue, over its level
    stops: np.ndarray  # S / M - 1 of each view's darkest ray
    level: np.ndarray  # the soft tissue's upper quartile, over water
    most_primary: np.ndarray  # for each darkest ray, the share of its reading that can have passed the metal
    patient: bool  # whether the body is about as dense as water


class CoarseCone:
    """Of one scan's water-corrected readings ``(views, rows, bins)``, which it reads a few views at a time."""

    def __init__(self, method: Method, corrected: Tensor, tuning: Tuning) -> None:
        given = method.projector.geometry
        assert isinstance(given, ConeBeam)
        self._calibration = calibration = method.calibration
        self._tuning = tuning
        self._spread = Spread(given, corrected)
        self._harder = harder_beam(calibration)
        water = calibration.water_per_cm
        backend = method.projector.backend

        times = binning(given)
        stride = max(given.views // _VIEWS, 1)
        beam = given.resampled((0, -(-given.rows // times) * times), (0, -(-given.bins // times) * times), times)
        beam = beam.of_views(range(0, given.views, stride)) if stride > 1 else beam
        parts = corrected[::stride].split(_VIEWS_AT_ONCE)
        binned = [_binned(calibration.correction.inverse(views), times) for views in parts]
        self._raw, self._measured, self._darkest, self._places, least = map(torch.cat, zip(*binned, strict=True))
        lines = calibration.correction(self._raw)
        wide, bins = wide_detector(beam, lines, water)

        def extrapolation(views: Tensor) -> Callable[[Tensor], Tensor]:
            return (lambda same: same) if wide is beam else Extrapolation(views, wide, bins, water, backend)

        # The metal, its trace, and NMAR's prior, on a grid that holds the whole body
        whole = extrapolation(lines)(lines)
        pixel = ray_spacing_mm(beam)
        core = VolumeGrid(size=2, pixel_mm=pixel, slices=2, slice_mm=pixel * beam.row_mm / beam.bin_mm)
        grid = WorkingGrid.around(core, wide, rays_through_body(wide, whole)).grid
        assert isinstance(grid, VolumeGrid)
        widened = Projector(wide, grid, backend=backend)
        completion = method.completion_for(widened, corrected.device)
        found = completion.find_metal(calibration.of_corrected(whole))
        metal = found.mask
        for _ in range(_SCREW_VOXELS):  # at this size a thin screw is no brighter than teeth
            metal = metal | (dilate(metal, 1, _DIMS) & (found.uncorrected > tuning.thin_metal * water))
        trace = MetalTrace(widened, margin_bins=0)(metal)
        prior = completion.prior(whole, found._replace(mask=metal, trace=trace))

        # What each ray would read without the metal, and what bone and metal add to it
        project = Projector(beam, grid, backend=backend)
        self._space = project.space
        self._trace = trace[..., bins]
        self._expected = project(prior)
        filled = self._expected + self._space.interpolate(lines - self._expected, self._trace)
        self._extended = extrapolation(filled)
        spectral = spectral_model(calibration, method.settings, lines)
        filter_mm = lines.new_full((1,), likely_filter_mm(calibration, tuning))
        self._bone = spectral.bone_excess(filter_mm, filled, project(spectral.bone_of(prior)))
        shadow = project((found.uncorrected - prior).clamp_min(0) * dilate(metal, 1, _DIMS))
        passed = (-calibration.correction.inverse(self._at_darkest(filled + tuning.hardened_share * shadow))).exp()
        # A blur lets light in at the edge of thin metal, so it is the least reading that has to be explained.
        # One at the scanner's clamp is only a bound.
        silent = (least == least.min()) | ~self._at_darkest(self._trace)
        self._most_primary = _on_host((1 - (least - passed) / self._darkest).masked_fill(silent, math.inf))

        # The part of the grid that is judged
        radius = float(np.abs(beam.ray_offsets_mm()).max())
        box = _box_in_view(beam, grid, radius)
        field = grid.resampled(box)
        self._fdk = Projector(wide, field, backend=backend).space.inverse("hann").to(corrected.device)
        x, y = (lines.new_tensor(each / radius) for each in np.broadcast_arrays(*field.coordinates_mm()))
        self._usable = (torch.hypot(x, y) < _WELL_SEEN[0]) & ~dilate(metal[box], 2, _DIMS)
        self._shading = torch.stack([x, y, x * x + y * y])[:, None].expand(-1, *field.shape) * (wide is not beam)

    def linearised(self, unknowns: np.ndarray) -> Residuals | None:
        """``None`` if too little of the volume is flat."""
        water = self._calibration.correction
        now = self._raw.new_tensor(unknowns)
        scatter, terms = self._spread.solved(self._measured, now[:TERMS])
        raw = without(scatter / self._measured * (-self._raw).exp(), self._raw)
        lines = water(raw).lerp(self._harder(raw), now[HARDENING]) - (1 + now[_BONE]) * self._bone

        # The derivatives are those of NMAR's flat prior. The scan's own would reward whatever lessens its contrast.
        flat = self._expected * (lines * ~self._trace).sum() / (self._expected * ~self._trace).sum().clamp_min(1e-6)
        flat_raw = water.inverse(flat)
        gain = (water(flat_raw + SECANT) - flat) / SECANT * flat_raw.clamp_max(30).exp()
        rays = torch.cat([terms * gain, torch.stack([self._harder(flat_raw) - flat, -self._bone, lines - flat])])
        rays = self._space.interpolate(rays, self._trace)
        lines = rays[-1] + flat
        whole = self._extended(lines)
        rays = torch.cat([(self._extended(lines + _INCREMENT * rays[:-1]) - whole) / _INCREMENT, whole[None]])
        volumes = blur(self._fdk(rays), 0.7, _DIMS) / self._calibration.water_per_cm
        volume = volumes[-1] + torch.tensordot(now[_BONE + 1 :], self._shading, 1)
        volumes = torch.cat([volumes[:-1], self._shading, volume[None]])

        level = volume[self._usable & (volume > _BODY)].median()
        steepness = dilate(volume, 1, _DIMS) + dilate(-volume, 1, _DIMS)
        soft = self._usable & ((volume / level - 1).abs() < _SAME_KIND) & (steepness < self._tuning.flat_range * level)
        voxels = volumes.flatten(1).T.contiguous()
        pairs = _pairs(soft)
        if pairs.shape[1] < _FEWEST_PAIRS:
            return None
        stops = volumes.new_zeros(len(self._darkest), len(volumes))
        stops[:, :TERMS] = self._at_darkest(terms).T
        stops[:, -1] = self._at_darkest(scatter) - self._darkest
        upper = torch.cat([volumes[:-1, soft].mean(1), volume[soft].quantile(0.75)[None]])
        parts = (voxels[pairs[0]] - voxels[pairs[1]]) / level, stops / self._darkest[:, None], upper
        if not all(each.isfinite().all() for each in parts):
            return None
        differences, darkest, quartile = map(_on_host, parts)
        return Residuals(differences, darkest, quartile, self._most_primary, bool(_PATIENT[0] < level < _PATIENT[1]))

    def _at_darkest(self, views: Tensor) -> Tensor:
        """``(..., views)``."""
        return views.flatten(-2).gather(-1, self._places.expand(*views.shape[:-3], -1, 1))[..., 0]


def _box_in_view(beam: ConeBeam, grid: VolumeGrid, radius_mm: float) -> tuple[slice, ...]:
    """The slices whose middle falls well within the detector, and the square around the field of view."""
    rows = beam.locate(np.array([[0, 0, z] for z in grid.heights_mm()]))[0].mean(0)
    offsets = np.abs(rows - (beam.rows - 1) / 2)
    slices = np.flatnonzero(offsets <= max(_WELL_SEEN[1] * beam.rows / 2, offsets.min())).tolist()
    half = math.ceil(radius_mm / grid.pixel_mm)
    square = (slice(max(side // 2 - half, 0), min(side // 2 + half, side)) for side in grid.size)
    return slice(slices[0], slices[-1] + 1), *square


def _binned(raw: Tensor, times: int) -> tuple[Tensor, ...]:
    """Of some views: ``-log M`` and M binned; the darkest M after a blur, its binned pixel; and the least M."""
    measured = (-raw).exp().clamp_min(1e-20)
    darkest, place = blur(measured, max(0.7, times / 6)).flatten(1).min(1)
    row, column = place // raw.shape[-1] // times, place % raw.shape[-1] // times
    place = row * -(-raw.shape[-1] // times) + column
    return pooled(raw, times), pooled(measured, times), darkest.clamp_min(1e-7), place[:, None], measured.amin((1, 2))


def _pairs(soft: Tensor) -> Tensor:
    """``(2, count)``: the flat indices of voxels of the mask that lie a lag apart. Of many, only some are taken."""
    index = torch.arange(soft.numel(), device=soft.device).view(soft.shape)
    pairs = [index.new_zeros(2, 0)]
    for dim in _DIMS:
        for lag in _LAGS:
            if (length := soft.shape[dim] - lag) > 0:
                both = soft.narrow(dim, 0, length) & soft.narrow(dim, lag, length)
                pairs.append(torch.stack([index.narrow(dim, first, length)[both] for first in (0, lag)]))
    every = torch.cat(pairs, 1)
    return every[:, :: every.shape[1] // _MOST_PAIRS + 1]


def _on_host(values: Tensor) -> np.ndarray:
    return values.cpu().double().numpy()
