"""The sum over energies, ``-log Σ_E exp(offsets[E] - Σ_m amounts[m] · curves[m, E])``, on any device."""

import torch
from torch import Tensor

from torchmar.kernels.fusion import fused
from torchmar.kernels.fusion.terms import Term, log_sum_exp
from torchmar.kernels.recompute import with_derivative_of
from torchmar.physics.fused_sum import fused_sum
from torchmar.support.tensors import full_precision, is_eager, is_plain_cpu

# A number for each ray and energy is to fit in a CPU's cache, or in a small part of a GPU's memory.
_RAYS_IN_CACHE, _RAYS_AT_ONCE = 1 << 13, 1 << 20


def sum_energies(amounts: Tensor, curves: Tensor, offsets: Tensor) -> Tensor:
    """For ``amounts`` ``(materials, rays)``. Autograd keeps the amounts, and goes through the energies again."""
    if is_plain_cpu(amounts) and amounts.dtype == curves.dtype == torch.float32:
        return with_derivative_of(_formula, fused_sum(amounts, curves, offsets), amounts, curves, offsets)
    if amounts.is_cpu or not is_eager():
        return _formula(amounts, curves, offsets)
    blocks = []
    for block in amounts.split(_RAYS_AT_ONCE, dim=1):
        with torch.no_grad():
            values = sum_broadcast(offsets, curves, *block)
        blocks.append(with_derivative_of(_formula, values, block, curves, offsets))
    return blocks[0] if len(blocks) == 1 else torch.cat(blocks)


@fused
def sum_broadcast(offsets: Tensor, curves: Tensor, *amounts: Tensor) -> Tensor:
    """For amounts of the first few materials, in shapes that broadcast. It may be part of a fused formula."""
    if isinstance(offsets, Term) and isinstance(curves, Term):
        return -log_sum_exp(offsets, curves, amounts)
    stacked = torch.stack(torch.broadcast_tensors(*amounts))
    add_up = sum_energies if stacked.is_cpu else _formula
    return add_up(stacked.reshape(len(stacked), -1), curves[: len(stacked)], offsets).reshape(stacked.shape[1:])


def _formula(amounts: Tensor, curves: Tensor, offsets: Tensor) -> Tensor:
    passed, at_hand = [], is_plain_cpu(amounts)
    with full_precision(amounts):
        for block in amounts.split(_RAYS_IN_CACHE if at_hand else _RAYS_AT_ONCE, dim=1):
            exponents = offsets[:, None]
            if at_hand:
                exponents = torch.addmm(exponents, curves.T, block, alpha=-1)
            else:  # TF32 would round a matrix product to three digits, and slopes are taken between these sums
                for curve, amount in zip(curves, block, strict=True):
                    exponents = exponents - curve[:, None] * amount
            greatest = exponents.detach().amax(0)
            # The floor keeps the exponential away from denormal numbers, which are slow.
            passed.append(greatest + (exponents - greatest).clamp_min_(-60).exp_().sum(0).log())
    return -torch.cat(passed)
