"""Interpolation in which each ray has a weight: Whittaker's smoother, with first differences.

Along a line it solves the tridiagonal system ``(W + DᵀD) u = W v``, for v the values, W their weights and D the
differences between neighbours. Each row is kept as its right-hand side, its ``couplings`` (the negated off-diagonal
entries), and the ``excess`` of its diagonal over those. Elimination then only adds positive terms to the excess, so
nothing cancels, and float32 serves for weights of any size. The precision of u[i] is ``1 / (W + DᵀD)⁻¹[i, i]``.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmar.kernels import tridiagonal
from torchmar.kernels.filters import shifted
from torchmar.kernels.fusion import fused
from torchmar.support.tensors import is_constant_in_memory

_RIDGE = 1e-9  # added to each weight, so that a view with no weight comes out as zeros


def smooth_weighted(values: Tensor, weights: Tensor) -> Tensor:
    """In each view, the u that minimises ``Σ weights · (u - values)² + Σ (u[next bin] - u)²``.

    A ray with a weight far above 1 is kept, one with a weight w below 1 is averaged over about 1/√w bins, and a run of
    rays with none is bridged by a straight line, as in :class:`LI`. Both tensors are ``(..., views, bins)`` and finite.
    """
    if _suits_kernel(values, weights):
        return tridiagonal.solve(values, weights, _RIDGE, -1)[0]
    if not values.is_cpu and not (torch.is_grad_enabled() and (values.requires_grad or weights.requires_grad)):
        return _solve_in_parallel(values, weights)[0]
    rhs = (weights * values).mT.contiguous()
    excess = (weights + _RIDGE).expand_as(values).mT.contiguous()
    return _solve(rhs, excess, torch.ones_like(excess[..., 1:, :])).mT


def smooth_area(values: Tensor, weights: Tensor) -> Tensor:
    """:func:`smooth_weighted` along the bins and along the rows of projections ``(..., rows, bins)``, and their mean.

    Each counts by the square of its precision. In a gap that is ``(1/a + 1/b)²``, for a and b the distances to its two
    ends. So a trace is bridged the short way across.
    """
    if _suits_kernel(values, weights):
        return _mean(*tridiagonal.solve(values, weights, _RIDGE, -1), *tridiagonal.solve(values, weights, _RIDGE, -2))
    weights = weights.expand_as(values)
    return _mean(*_solve_in_parallel(values, weights), *(each.mT for each in _solve_in_parallel(values.mT, weights.mT)))


def _suits_kernel(values: Tensor, weights: Tensor) -> bool:
    return is_constant_in_memory(values) and is_constant_in_memory(weights)


@fused
def _mean(one: Tensor, its_precision: Tensor, other: Tensor, precision: Tensor) -> Tensor:
    return one.lerp(other, (precision / torch.hypot(its_precision, precision)).square())


def _solve_in_parallel(values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Parallel cyclic reduction (Hockney and Jesshope), for a GPU: u and its precision, in log₂(bins) launches."""
    system = _system(values, weights.expand_as(values))
    for level in range((values.shape[-1] - 1).bit_length()):
        system = _reduced(*system, 1 << level)
    return system[0] / system[1], system[1]


@fused
def _system(values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    couplings = torch.zeros_like(weights) + 1
    return weights * values, weights + _RIDGE, shifted(couplings, -1, -1, 0.0), shifted(couplings, 1, -1, 0.0)


@fused
def _reduced(
    rhs: Tensor, excess: Tensor, before: Tensor, after: Tensor, reach: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Eliminate the unknowns ``reach`` away from each row, which couples it to those twice as far away."""
    diagonal = excess + before + after
    to_before, to_after = before / shifted(diagonal, -reach, -1, 1.0), after / shifted(diagonal, reach, -1, 1.0)
    rhs, excess = (
        each + to_before * shifted(each, -reach, -1, 0.0) + to_after * shifted(each, reach, -1, 0.0)
        for each in (rhs, excess)
    )
    return rhs, excess, to_before * shifted(before, -reach, -1, 0.0), to_after * shifted(after, reach, -1, 0.0)


def _solve(rhs: Tensor, excess: Tensor, couplings: Tensor) -> Tensor:
    """Cyclic reduction along axis -2. It halves the system at each level, so autograd keeps little."""
    size = rhs.shape[-2]
    if size == 2:
        factor = couplings / (couplings + excess.flip(-2))
        return (rhs + factor * rhs.flip(-2)) / (excess + factor * excess.flip(-2))
    if size % 2 == 0:  # one more unknown, coupled to nothing, leaves each odd one between two even ones
        below = (0, 0, 0, 1)
        return _solve(pad(rhs, below), pad(excess, below, value=1.0), pad(couplings, below))[..., :-1, :]
    before, after = couplings[..., 0::2, :], couplings[..., 1::2, :]
    diagonal = excess[..., 1::2, :] + before + after
    to_before, to_after = before / diagonal, after / diagonal

    def eliminated(column: Tensor) -> Tensor:
        kept, odd = column[..., 0::2, :].clone(), column[..., 1::2, :]
        kept[..., :-1, :].addcmul_(to_before, odd)
        kept[..., 1:, :].addcmul_(to_after, odd)
        return kept

    result = torch.empty_like(rhs)
    result[..., 0::2, :] = even = _solve(eliminated(rhs), eliminated(excess), before * to_after)
    result[..., 1::2, :] = rhs[..., 1::2, :] / diagonal + to_before * even[..., :-1, :] + to_after * even[..., 1:, :]
    return result
