"""Interpolation in which each ray has a weight."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmar.completion import ladders
from torchmar.support.filters import shifted
from torchmar.support.fusion import fused
from torchmar.support.tensors import is_constant_in_memory

_LEAK = 1e-9  # so that a view with no weight comes out as zeros


def smooth_weighted(values: Tensor, weights: Tensor) -> Tensor:
    """In each view, the u that minimises ``Σ weights · (u - values)² + Σ (u[next bin] - u)²``.

    A ray with a weight far above 1 is kept, one with a weight w below 1 is averaged over about 1/√w bins, and a run of
    rays with none is bridged by a straight line, as in :class:`LI`. Both tensors are ``(..., views, bins)`` and finite.
    """
    if not values.is_cpu and not (torch.is_grad_enabled() and (values.requires_grad or weights.requires_grad)):
        return _solve_in_parallel(values, weights)[0]
    pulls = (weights * values).mT.contiguous()
    grounds = (weights + _LEAK).expand_as(values).mT.contiguous()
    return _solve(pulls, grounds, torch.ones_like(grounds[..., 1:, :])).mT


def smooth_area(values: Tensor, weights: Tensor) -> Tensor:
    """:func:`smooth_weighted` along the bins and along the rows of projections ``(..., rows, bins)``, and their mean.

    Each counts by the square of its precision. In a gap that is ``(1/a + 1/b)²``, for a and b the distances to its two
    ends. So a trace is bridged the short way across.
    """
    if is_constant_in_memory(values) and is_constant_in_memory(weights):
        return _mean(*ladders.solve(values, weights, _LEAK, -1), *ladders.solve(values, weights, _LEAK, -2))
    weights = weights.expand_as(values)
    return _mean(*_solve_in_parallel(values, weights), *(each.mT for each in _solve_in_parallel(values.mT, weights.mT)))


@fused
def _mean(one: Tensor, its_precision: Tensor, other: Tensor, precision: Tensor) -> Tensor:
    return one.lerp(other, (precision / torch.hypot(its_precision, precision)).square())


def _solve_in_parallel(values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """:func:`_solve`'s reduction of every node at once, with its precision. It is one launch for each doubling."""
    ladder = _ladder(values, weights.expand_as(values))
    for level in range((values.shape[-1] - 1).bit_length()):
        ladder = _reduced(*ladder, 1 << level)
    return ladder[0] / ladder[1], ladder[1]


@fused
def _ladder(values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    links = torch.zeros_like(weights) + 1
    return weights * values, weights + _LEAK, shifted(links, -1, -1, 0.0), shifted(links, 1, -1, 0.0)


@fused
def _reduced(
    pulls: Tensor, grounds: Tensor, before: Tensor, after: Tensor, reach: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """From links to the nodes ``reach`` away to links twice as long."""
    total = grounds + before + after
    to_before, to_after = before / shifted(total, -reach, -1, 1.0), after / shifted(total, reach, -1, 1.0)
    pulls, grounds = (
        each + to_before * shifted(each, -reach, -1, 0.0) + to_after * shifted(each, reach, -1, 0.0)
        for each in (pulls, grounds)
    )
    return pulls, grounds, to_before * shifted(before, -reach, -1, 0.0), to_after * shifted(after, reach, -1, 0.0)


def _solve(pulls: Tensor, grounds: Tensor, links: Tensor) -> Tensor:
    """Cyclic reduction down the rows, read as a ladder of conductances: all terms are positive, so nothing cancels."""
    size = pulls.shape[-2]
    if size == 2:
        passed = links / (links + grounds.flip(-2))
        return (pulls + passed * pulls.flip(-2)) / (grounds + passed * grounds.flip(-2))
    if size % 2 == 0:  # one more node, which nothing links to, leaves each odd node between two even ones
        below = (0, 0, 0, 1)
        return _solve(pad(pulls, below), pad(grounds, below, value=1.0), pad(links, below))[..., :-1, :]
    before, after = links[..., 0::2, :], links[..., 1::2, :]
    total = grounds[..., 1::2, :] + before + after
    to_before, to_after = before / total, after / total

    def handed_on(amounts: Tensor) -> Tensor:
        kept, odd = amounts[..., 0::2, :].clone(), amounts[..., 1::2, :]
        kept[..., :-1, :].addcmul_(to_before, odd)
        kept[..., 1:, :].addcmul_(to_after, odd)
        return kept

    result = torch.empty_like(pulls)
    result[..., 0::2, :] = even = _solve(handed_on(pulls), handed_on(grounds), before * to_after)
    result[..., 1::2, :] = pulls[..., 1::2, :] / total + to_before * even[..., :-1, :] + to_after * even[..., 1:, :]
    return result
