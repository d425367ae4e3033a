"""Extrapolating the truncated views of a body that is wider than the detector."""

import math
from typing import TypeVar, cast

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from torchmar.geometry import Beam, ConeBeam, FanBeam, ImageGrid
from torchmar.geometry.rays import ray_spacing_mm
from torchmar.kernels.filters import blur, dilate, pooled, ramp
from torchmar.physics.calibration import Calibration, Measurement
from torchmar.projection import FBP, Projector
from torchmar.projection.redundancy import is_off_centre
from torchmar.support.tensors import look_at

_Beam = TypeVar("_Beam", bound=Beam)

AIR = 0.1  # a ray with a smaller line integral has met nothing that matters: 5 mm of water
_WIDEST = 0.65  # of the source's distance, so that the corners of a square around the body keep clear of it
_ROOM = 1.4  # times the radius of a round body with the longest truncated ray, for bodies that are not round
_SIZE = 96  # pixels across the coarse image, which need only show the body's outline
_ROUNDS = 6  # each is an FBP and a projection of that image
_SKIN = (0.35, 0.55)  # of the outer layer's attenuation: outside the field, this much counts as from air to body
_OUTER = 0.9  # of water's attenuation: a body's outer layer is mostly fat
_METAL_VIEWS = 0.05  # ignore shadows at the detector's edge that last for under twice this share of the views
_METAL_MM = 20.0  # the radius of the largest implant, such as the head of a hip
_BONE = 0.3  # a line integral: a peak of an implant's width is cut down to this height, which bone may have
_SLABS = 10  # of a cone's rows, since a body's outline changes slowly along z
_SEAM_MM = 40.0  # over which the step between the last reading and the guess fades
_GUESSED = 1e-4  # times the weight of a measured ray: enough to hold what no measured ray crosses
_POOLED_VIEWS = 8  # at a time, so that a cone's projections are never copied whole


def farthest_mm(beam: Beam) -> float:
    """The radius of the widest body that can be reconstructed."""
    return _WIDEST * beam.source_to_center_mm if isinstance(beam, FanBeam) else math.inf


def truncation(beam: Beam, corrected: Tensor) -> float:
    """The greatest line integral at the detector's ends, or 0 if the body is narrower than the detector."""
    ends = [0, -1] if not is_off_centre(beam) else [0 if beam.central_bin > (beam.bins - 1) / 2 else -1]
    along = tuple(range(-len(beam.shape), -1))
    longest = look_at(corrected[..., ends], lambda readings: float(blur(readings, 2.0, dims=along).max()))
    return longest if longest > AIR else 0.0


def wide_detector(beam: _Beam, corrected: Tensor, water_per_cm: float) -> tuple[_Beam, slice]:
    """A detector that sees the whole body, and which of its bins were measured. It may be ``beam`` itself."""
    chord_mm, radius = 10 * truncation(beam, corrected) / water_per_cm, np.abs(beam.ray_offsets_mm()).max()
    return covering(beam, min(_ROOM * math.hypot(radius, chord_mm / 2), 3 * radius) if chord_mm else 0.0)


def covering(beam: _Beam, radius_mm: float) -> tuple[_Beam, slice]:
    """The detector with bins added at each end until its rays cover a circle, and where its own bins lie in that.

    The short side of a detector that is far off centre gets none, since the opposite rays cover it.
    """
    reach, spacing = min(radius_mm, farthest_mm(beam)), ray_spacing_mm(beam)
    if isinstance(beam, FanBeam):
        angle = math.asin(reach / beam.source_to_center_mm)
        reach = beam.source_to_center_mm * (math.tan(angle) if beam.detector == "flat" else angle)
        spacing = beam.bin_mm * beam.source_to_center_mm / beam.source_to_detector_mm
    sides = beam.central_bin, beam.bins - 1 - beam.central_bin
    before, after = (
        0 if is_off_centre(beam) and side < max(sides) else max(math.ceil(reach / spacing - side), 0) for side in sides
    )
    return cast(_Beam, beam.padded(before, after)) if before + after else beam, slice(before, before + beam.bins)


def widened(beam: Beam, calibration: Calibration, data: Measurement, backend: str) -> tuple[Beam, Measurement, slice]:
    """A detector that sees the whole body, its readings, and which of its bins were measured."""
    wide, measured = wide_detector(beam, data.corrected, calibration.water_per_cm)
    if wide is beam:
        return beam, data, measured
    continued = Extrapolation(data.corrected, wide, measured, calibration.water_per_cm, backend)(data.corrected)
    return wide, with_guesses(data, calibration, continued, measured), measured


def with_guesses(data: Measurement, calibration: Calibration, continued: Tensor, measured: slice) -> Measurement:
    """The readings on a wider detector. Its new bins are those of ``continued``, and have almost no weight."""
    sides = measured.start, continued.shape[-1] - measured.stop
    guessed = calibration.of_corrected(torch.cat([continued[..., : sides[0]], continued[..., measured.stop :]], dim=-1))
    target, weights = (
        torch.cat([guess[..., : sides[0]], own, guess[..., sides[0] :]], dim=-1)
        for guess, own in ((guessed.target, data.target), (_GUESSED * guessed.weights, data.weights))
    )
    ignored, background = (None if each is None else pad(each, sides) for each in (data.ignored, data.background))
    return Measurement(continued, target, weights, ignored, data.metal, background)


def joined(readings: Tensor, guess: Tensor, bins: slice, seam: Tensor | None = None) -> Tensor:
    """``readings`` in their ``bins`` of a wider ``guess``, which is shifted at each end to meet them.

    With p the outermost reading, g the guess and g₀ its value at p, a new bin is ``g + (p − g₀) · s``. The share
    ``s = min(g / g₀, 1)`` falls to 0 with the guess. Given a ``seam``, a weight for each bin, the share is
    ``seam · √s`` instead, and no new bin is below 0. The new bins are constants for autograd.
    """

    def side(new: slice, outermost: int) -> Tensor:
        part, edge = guess[..., new], guess[..., bins][..., outermost, None]
        share, step = (part / edge.clamp_min(AIR)).clamp(0, 1), readings[..., outermost, None].detach() - edge
        return part + step * share if seam is None else (part + step * seam[new] * share.sqrt()).clamp_min(0)

    return torch.cat([side(slice(bins.start), 0), readings, side(slice(bins.stop, None), -1)], dim=-1)


class Extrapolation:
    """Continues water-corrected views, which are the ``bins`` of a ``wide`` detector, to its ends.

    The first guess is a cylinder of water about the centre. Each round reconstructs a coarse image, makes what lies
    outside the field water or air, and projects that. A cone is guessed at as a few fans, one above the other.
    """

    def __init__(
        self, readings: Tensor | np.ndarray, wide: Beam, bins: slice, water_per_cm: float, backend: str
    ) -> None:
        self._bins, self._slab_rows = bins, 0
        if isinstance(wide, ConeBeam):
            self._slab_rows, wide = math.ceil(wide.rows / _SLABS), wide.fan()
            parts = (readings[..., at : at + _POOLED_VIEWS, :, :] for at in range(0, wide.views, _POOLED_VIEWS))
            slabs = [pooled(torch.as_tensor(part).detach(), self._slab_rows, dims=(-2,)) for part in parts]
            values = torch.cat(slabs, dim=-3).movedim(-2, -3)
        else:
            values = torch.as_tensor(readings).detach()
        offsets, edges = _offsets_mm(wide, bins)
        self._seam = values.new_tensor(np.exp(-(((offsets - edges) / _SEAM_MM) ** 2)))

        grid, outer = ImageGrid(size=(_SIZE, _SIZE), pixel_mm=2 * offsets.max() / _SIZE), _OUTER * water_per_cm
        projector, radii = Projector(wide, grid, backend=backend), np.hypot(*grid.coordinates_mm())
        fbp = FBP(projector, window="hann").to(values.device)
        in_field = values.new_tensor(radii < edges.max() - grid.pixel_mm) > 0
        body = values.new_tensor(outer * (radii < offsets.max()))
        tissue = _without_metal(values, ray_spacing_mm(wide), grid.pixel_mm)
        self._guess = _cylinder(tissue, wide, bins, outer)
        for _ in range(_ROUNDS):
            image = fbp(joined(tissue, self._guess, bins, self._seam))
            self._guess = projector(torch.where(in_field, image, body * ramp(image / outer, *_SKIN)))

    def __call__(self, readings: Tensor, views: slice = slice(None), first_row: int = 0) -> Tensor:
        """The ``readings`` of some or all views, and of a cone's rows from one on, on the wide detector."""
        guess = self._guess[..., views, :]
        if self._slab_rows:
            slabs = guess.movedim(-3, -1)
            rows = interpolate(slabs.reshape(-1, *slabs.shape[-2:]), scale_factor=self._slab_rows, mode="linear")
            guess = rows[..., first_row : first_row + readings.shape[-2]].reshape(*slabs.shape[:-1], -1).mT
        return joined(readings, guess, self._bins, self._seam)


def _offsets_mm(wide: Beam, bins: slice) -> tuple[np.ndarray, np.ndarray]:
    """For each bin, how far from the centre its ray passes, and how far the nearest measured ray does."""
    offsets = np.abs(wide.ray_offsets_mm())
    return offsets, offsets[np.clip(np.arange(wide.bins), bins.start, bins.stop - 1)]


def _without_metal(views: Tensor, spacing_mm: float, pixel_mm: float) -> Tensor:
    """Smoothed for a grid of such pixels, and with the narrow peaks cut down."""
    smooth = blur(views, pixel_mm / spacing_mm / 3, dims=(-1,))
    return smooth.minimum(_opened(smooth, math.ceil(_METAL_MM / spacing_mm), -1) + _BONE)


def _cylinder(views: Tensor, wide: Beam, bins: slice, per_cm: float) -> Tensor:
    """The chords ``√(p² − 4μ² (t² − t₀²))`` at the offsets t, of the centred cylinder that gives p at the last, t₀."""
    offsets, edges = _offsets_mm(wide, bins)
    ends = _opened(views[..., [0, -1]], math.ceil(_METAL_VIEWS * wide.views), -2).clamp_min(0)
    chords = torch.where(torch.arange(wide.bins, device=views.device) <= bins.start, ends[..., :1], ends[..., 1:])
    return (chords.square() - views.new_tensor(offsets**2 - edges**2) * (2 * per_cm / 10) ** 2).clamp_min(0).sqrt()


def _opened(values: Tensor, radius: int, dim: int) -> Tensor:
    """The morphological opening: without the peaks that are narrower than twice the radius."""
    return dilate(-dilate(-values, radius, dims=(dim,)), radius, dims=(dim,))
