"""The test that tells metal from its streaks: only metal casts a shadow in every direction.

With b the sinogram and LI its interpolation across the trace of a trial mask, a ray's shadow is ``s = b − LI(b)``.
A pixel casts a shadow of depth d in a direction k if ``A_kᵀ (s − d) ≥ 0`` there, for A_k the projector of that
direction's views. This is space carving (Kutulakos and Seitz 2000), with shadows for silhouettes.
"""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from torchmar.completion.closeup import CloseUp
from torchmar.completion.trace import MetalTrace
from torchmar.kernels.filters import blur, dilate
from torchmar.projection import Projector
from torchmar.support.tensors import is_readable, last

_DIRECTIONS = 61  # odd, so that the two halves of a full turn fall between each other
_VIEWS_IN_DIRECTION = 2  # neighbours, whose noise is averaged
_MOST_ROUNDS = 8  # a bound on the time: with a fifth gone in each, under a fifth of the mask is left
_SETTLED = 0.8  # of the mask: a round that keeps more is the last
_MARGIN_PIXELS = 7  # around the mask: as far as the filters below reach
# Line integrals:
_DEEP_SHADOW = 0.6  # about log 2: a ray along the edge of opaque metal loses half its photons
_FAINT_SHADOW = 0.1  # 5 mm of water, or under 1 mm of titanium: the tip of a screw
_BONE_SHADOW = 1.5  # the most that the bone between two implants adds
_DEEPEST = 64.0  # more than any reading
_GAP = 0.3  # of the shadows on both sides: a ray with less, and no more than bone's, has passed between implants
# Numbers of directions:
_SMOOTHED_AWAY = 6  # in which a marker may lack its shadow, because scanners smooth weak signals
_CLOSING = 5  # in which a true tip may lie in a gap, as two shadows meet


class Exempt(NamedTuple):
    """Masks of the pixels that may be metal without a deep shadow in every direction."""

    ridge: Tensor  # nearly as bright as anything near: a faint shadow is enough
    light: Tensor  # near no metal denser than titanium
    peak: Tensor  # the top of dense metal, which may be a small marker


def carve(projector: Projector, sinogram: Tensor, ignored: Tensor | None, mask: Tensor, exempt: Exempt) -> Tensor:
    """The pixels of ``mask`` that cast a shadow. A smaller mask has a truer LI, so it repeats while that shrinks."""
    count, dims = projector.geometry.views, projector.grid.dims
    starts = sorted({index * count // _DIRECTIONS for index in range(_DIRECTIONS)})
    directions = [range(count)[start : start + _VIEWS_IN_DIRECTION] for start in starts]
    test = _shadowed_close_up if is_readable(mask) and (mask.is_cpu or len(dims) == 3) else _shadowed
    shrinking = mask.new_ones(*mask.shape[: dims[0]], *(1 for _ in dims))
    for _ in range(_MOST_ROUNDS):
        carved = mask & (test(projector, directions, sinogram, ignored, mask, exempt) | ~shrinking)
        shrinking = carved.sum(dims, keepdim=True) < _SETTLED * mask.sum(dims, keepdim=True)
        mask = carved
        if is_readable(shrinking) and not shrinking.any():
            break
    return mask


def _shadowed_close_up(
    projector: Projector,
    directions: list[range],
    readings: Tensor,
    ignored: Tensor | None,
    mask: Tensor,
    exempt: Exempt,
) -> Tensor:
    """:func:`_shadowed`, worked out only for the pixels near the mask and the rays that it needs."""
    part = CloseUp.of(projector, mask, [view for views in directions for view in views], _MARGIN_PIXELS)
    ends = itertools.accumulate(map(len, directions), initial=0)
    rays = part.rays(readings), None if ignored is None else part.rays(ignored)
    pixels = part.pixels(mask), Exempt(*map(part.pixels, exempt))
    kept = torch.zeros_like(mask)
    kept[last(*part.box)] = _shadowed(
        part.projector, [range(*each) for each in itertools.pairwise(ends)], *rays, *pixels
    )
    return kept


def _shadowed(
    projector: Projector,
    directions: list[range],
    readings: Tensor,
    ignored: Tensor | None,
    mask: Tensor,
    exempt: Exempt,
) -> Tensor:
    """The pixels that pass the test, for the trace of ``mask``."""
    (ridge, light, peak), dims = exempt, projector.grid.dims
    trace = MetalTrace(projector, margin_bins=1)(mask)
    shadow = readings - projector.space.interpolate(readings, trace)
    gap = (_GAP * _flanks(shadow, trace) - _FAINT_SHADOW).clamp_max(_BONE_SHADOW)
    excess = torch.stack([shadow - _DEEP_SHADOW, shadow - _FAINT_SHADOW, shadow.clamp_min(0) - gap])
    failed, passed = _votes(projector, directions, excess if ignored is None else excess * ~ignored)
    deep, faint, _ = (failed == 0) & passed
    # Dense metal blooms into a rim that is as bright, so there a tip must reach out further.
    tips = faint & ridge & (light | dilate(faint & ridge & ~dilate(deep, 1, dims), 1, dims))
    lost = blur((mask & (deep | tips)).to(readings), 2.0, dims) < blur(peak.to(readings), 2.0, dims) / 3
    markers = peak & lost & (failed[1] <= _SMOOTHED_AWAY) & passed[0]
    return (deep | tips | markers) & (failed[2] <= _CLOSING)


def _votes(projector: Projector, directions: list[range], excess: Tensor) -> tuple[Tensor, Tensor]:
    """In how many directions ``A_kᵀ excess`` is below 0, and whether it is above 0 in any. It is 0 where unseen."""
    axis = projector.grid.dims[0]
    balance, seen = (excess.new_zeros(*excess.shape[:axis], *projector.image_shape) for _ in range(2))
    for views in directions:
        part = excess.narrow(axis, views.start, len(views))
        sign = projector.adjoint(part, views=slice(views.start, views.stop)).sign_()
        balance += sign
        seen += sign.abs_()
    return (seen - balance) / 2, seen + balance > 0


def _flanks(shadow: Tensor, trace: Tensor) -> Tensor:
    """The lower of the highest values to the left and to the right of each ray, within its run of the trace."""

    def highest_so_far(values: Tensor, inside: Tensor) -> Tensor:
        runs = _DEEPEST * (~inside).cumsum(-1)
        return (values.clamp(0, _DEEPEST) + runs).cummax(-1).values - runs

    return highest_so_far(shadow, trace).minimum(highest_so_far(shadow.flip(-1), trace.flip(-1)).flip(-1))
