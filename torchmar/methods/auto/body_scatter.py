"""The body's own scatter, estimated from how far the views disagree with each other.

With M the measured intensity and G_k unit Gaussians along the detector, the scatter is taken to be

    S = Σ_k a_k (G_k * q - q),  for the source q = -M log M

Subtracting q leaves the reading of a uniform body as it is, and so keeps the scanner's calibration. What is left is
the scatter that crosses from thin parts of the body to thick ones, and a negative a_k where the scanner has removed too
much. No image has such line integrals. So the a_k are those that leave the least residual once the best image has been
fitted (variable projection). That takes only a coarse image, and a few Gauss-Newton steps.

Errors of the water correction and of bone's hardening make views disagree too. They are fitted along with the scatter,
and then dropped. The scatter is removed only as far as it explains most of the disagreement that they leave.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmar.geometry.rays import ray_spacing_mm
from torchmar.kernels.filters import blur, pooled, ramp
from torchmar.kernels.smoothing import smooth_weighted
from torchmar.methods.auto.scanner import BOWTIE_MM
from torchmar.methods.auto.scatter import LineKernel
from torchmar.methods.auto.tuning import Tuning
from torchmar.physics.hardening import Hardening
from torchmar.physics.water import WaterCorrection
from torchmar.projection import FBP, Projector
from torchmar.solvers.proximal import nesterov
from torchmar.support.tensors import divide, item_median, solve_or_zero

_PRIOR_STD = 0.02  # of an a_k, and of each error of the water correction
_GAUSS_NEWTON_STEPS = 3
_MOST_SCATTER = 0.9  # of a reading: more could not be subtracted without its noise taking over


class RoughImage(NamedTuple):
    tissue: Tensor  # its projection
    bone: Tensor  # the part of the image that is bone
    spectral: Hardening
    filter_mm: float


@torch.no_grad()
def body_scatter(
    projector: Projector,
    water: WaterCorrection,
    readings: Tensor,
    variance: Tensor,
    usable: Tensor,
    rough: RoughImage,
    tuning: Tuning,
) -> Tensor:
    """What to add to the water-corrected readings ``(N, views, bins)``.

    Args:
        variance: of their noise.
        usable: the rays that were measured and miss the metal.
    """
    like = readings = rough.tissue + projector.space.interpolate(readings - rough.tissue, ~usable)
    coarse = _CoarseScan(projector, like, tuning)
    lines = coarse.of(readings)
    tissue = coarse.of(rough.tissue)
    hardening = rough.spectral.bone_excess(like.new_full((1,), rough.filter_mm), tissue, coarse.project(rough.bone))
    weights = (coarse.of(usable.to(like)) == 1) / (coarse.of(variance) / coarse.binning + tuning.coarse_std**2)
    scatter = _Scatter(LineKernel(coarse.projector.geometry, like, tuning.body_scatter_mm), water, lines)
    offsets = like.new_tensor(coarse.projector.geometry.ray_offsets_mm() / (2 * BOWTIE_MM)).square()
    # Errors of the water correction: a constant, on thin and on thick paths, and from a bowtie. Then bone's.
    others = torch.stack(
        [torch.ones_like(lines), (-lines).exp(), (lines / 4).square(), lines * offsets, 25 * hardening]
    )

    count = len(tuning.body_scatter_mm)
    amplitudes = like.new_zeros(count, len(like), 1, 1)
    for step in range(_GAUSS_NEWTON_STEPS):
        shift, derivatives = scatter.linearised(amplitudes)
        misfit = lines - tissue - hardening + shift - (amplitudes * derivatives).sum(0)  # continued back to a_k = 0
        misfit, columns = coarse.unexplained(misfit, torch.cat([derivatives, others]), weights)
        without = _regress(misfit, columns[count:], weights, misfit, tuning)[1]
        unknowns, left = _regress(misfit, columns, weights, without, tuning)
        amplitudes = unknowns[:count]
        if step == 0:
            after, before = (weights * torch.stack([left, without]).square()).sum((-2, -1), keepdim=True)
            belief = ramp(1 - divide(after, before), *tuning.explained_shares)
            if not belief.any():
                return torch.zeros_like(readings)
    whole = _Scatter(LineKernel(projector.geometry, like, tuning.body_scatter_mm), water, blur(readings, 1.0))
    return belief * whole.shift(amplitudes)


class _Scatter:
    """The correction of some water-corrected ``lines`` for amplitudes a_k, which are ``(k, N, 1, 1)``."""

    def __init__(self, kernel: LineKernel, water: WaterCorrection, lines: Tensor) -> None:
        self._kernel = kernel
        self._water = water
        self._raw = water.inverse(lines)
        self._lines = water(self._raw)
        self._source = self._raw.clamp_min(0) * (-self._raw).exp()
        self._spectrum = kernel.transform(self._source)

    def shift(self, amplitudes: Tensor) -> Tensor:
        spread = self._kernel.convolve(self._spectrum, amplitudes.movedim(0, -1)[..., 0, :])
        share = (spread - amplitudes.sum(0) * self._source) * self._raw.clamp_max(30).exp()
        return self._water(self._raw - (-share.clamp_max(_MOST_SCATTER)).log1p()) - self._lines

    def linearised(self, amplitudes: Tensor) -> tuple[Tensor, Tensor]:
        """The shift, and its derivatives by forward differences."""
        increment = _PRIOR_STD / 20
        trials = torch.eye(len(amplitudes) + 1, dtype=amplitudes.dtype, device=amplitudes.device)[1:]
        shifts = self.shift(amplitudes[:, None] + increment * trials[..., None, None, None])
        return shifts[0], (shifts[1:] - shifts[0]) / increment


class _CoarseScan:
    """The same scan with fewer views, wider bins and larger pixels."""

    def __init__(self, projector: Projector, like: Tensor, tuning: Tuning) -> None:
        self._tuning = tuning
        beam = projector.geometry
        grid = projector.grid
        self._times = times = max(max(grid.size) // tuning.coarse_pixels, 1)
        grid = grid.resampled([slice(0, -(-side // times) * times) for side in grid.size], times)
        self.binning = min(max(round(grid.pixel_mm / ray_spacing_mm(beam)), 1), beam.bins // 2)
        self._views = slice(0, None, max(beam.views // (2 * tuning.coarse_pixels), 1))
        centre = (beam.central_bin + 0.5) / self.binning - 0.5
        beam = beam.replace(bins=-(-beam.bins // self.binning), bin_mm=beam.bin_mm * self.binning, center_bin=centre)
        self.projector = Projector(beam, grid, backend=projector.backend)
        self._fbp = FBP(self.projector, window="hann").to(like.device)

    def of(self, rays: Tensor) -> Tensor:
        return pooled(rays[:, self._views], self.binning, dims=(-1,))

    def project(self, images: Tensor) -> Tensor:
        """Of images on the scan's own grid."""
        return self.projector(pooled(images, self._times), views=self._views)

    def unexplained(self, misfit: Tensor, columns: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The smoothed residuals that an image leaves of the misfit, and of each of the ``columns``.

        Beside a wide trace the iteration is slow, and what it has yet to explain would pass for disagreement. So the
        columns gain the misfit's changes since some earlier steps, with which a regression extrapolates the iteration.
        """
        sinograms = torch.cat([misfit[None], columns])
        weights = weights * (10 * self._tuning.coarse_std**2)  # at 10 the smoother keeps a ray
        weights = weights.expand_as(sinograms).contiguous()
        residual = smooth_weighted(sinograms, weights)
        misfits = []
        image = ahead = sinograms.new_zeros(())
        steps = self._tuning.coarse_image_steps
        for step in range(steps):
            new = ahead + self._fbp(residual, views=self._views)
            ahead = image.lerp(new, 1 + nesterov(step)) if step + 1 < steps else new
            image = new
            residual = smooth_weighted(sinograms - self.projector(ahead, views=self._views), weights)
            misfits.append(residual[0])
        changes = (torch.stack(misfits[1:-1:3]) - residual[0]) * (10 / _PRIOR_STD)  # so large as to have no prior
        smooth = blur(torch.cat([residual, changes]), 1.0, dims=(-1,))
        return smooth[0], smooth[1:]


def _regress(
    misfit: Tensor, columns: Tensor, weights: Tensor, expected: Tensor, tuning: Tuning
) -> tuple[Tensor, Tensor]:
    """The u that make ``misfit + Σ u_k columns_k`` least, and that least residual.

    Each u_k has a Gaussian prior about 0. The ``expected`` residual sets the noise's scale, and reweights the rays for
    the heavy tails of Student's t.
    """
    squares = weights * expected.square()
    usable = weights > 0
    typical = 1 + item_median(squares, usable) / 0.455  # over the median of a unit Gaussian's square
    robust = divide(weights * tuning.independent_rays, (typical + squares / 4) * usable.sum((-2, -1), keepdim=True))
    jacobian = (columns * _PRIOR_STD).flatten(2).transpose(0, 1)
    weighted = jacobian * robust.flatten(1)[:, None]
    normal = weighted @ jacobian.mT + torch.eye(len(columns), dtype=misfit.dtype, device=misfit.device)
    solution = solve_or_zero(normal, weighted @ misfit.flatten(1)[..., None])
    unknowns = -_PRIOR_STD * solution.transpose(0, 1)[..., None]
    return unknowns, misfit + (unknowns * columns).sum(0)
