"""Block-iterative SART (the paper's equations 6 to 14).

For subset w, with its rows A_w of the system matrix, its readings b_w and their weights W_w^½::

    B_w(x) = x - λ · D_w · A_wᵀ · M_w · W_w^½ · (P_w(x) - b_w)
    M_w = 1 / (A_w · 1)         D_w = 1 / (A_wᵀ · W_w^½ · 1)

P is the forward model, which is A itself unless it is polyenergetic, and λ is the relaxation. A sweep applies B_1 to
B_Nw, and then Q, which sets negative pixels to 0.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmar.kernels.fusion import fused
from torchmar.kernels.recompute import recomputed
from torchmar.physics.polyenergetic import PolyenergeticProjector
from torchmar.projection import Projector
from torchmar.solvers import checkpoints
from torchmar.solvers.callbacks import Callback, Iteration
from torchmar.solvers.superiorization import Perturbed, Superiorization
from torchmar.support.errors import InputError
from torchmar.support.tensors import (
    Holder,
    batch_shape,
    check_count,
    check_number,
    check_shape,
    divide,
    hold,
    last,
    least,
    per_item,
    widen,
)
from torchmar.support.threads import shares_cores

_UNSEEN = 1e-10  # a column sum below this, with weights up to 1, belongs to a pixel that no ray informs


class _Block(NamedTuple):
    """A subset of the views."""

    views: slice
    target: Tensor
    background: Tensor | None
    rows: Tensor  # M·W^½, for its rays
    columns: Tensor  # λ·D, for the pixels


class BlockSART(Holder):
    """Sinograms ``(..., views, bins)`` to images ``(..., H, W)`` in 1/cm, by an unrolled, differentiable loop.

    Three choices are independent: a polyenergetic ``model``, ``weights`` in the call, and ``superiorization``. With
    all three it is the paper's wPSART. Each item of a batch gets the result that it would get alone. Under autograd
    each sweep and perturbation is recomputed in the backward pass, so only images are stored. With a cone beam, it
    turns projections into volumes.

    Args:
        model: a :class:`Projector`, or a :class:`PolyenergeticProjector` around one.
        subsets: N_w. Subset w holds views w, w + N_w, and so on.
        iterations: i_max.
        tolerance: ε. An item stops once the L2 norm of its residual, over rays whose weight is not 0, is below it.
            Checking costs one more projection an iteration.
        relaxation: scales each update. It may be a tensor or an ``nn.Parameter``.
        superiorization: perturbs the image before each sweep.
        warm_up: how many of the first sweeps go unperturbed.
    """

    relaxation: Tensor

    def __init__(
        self,
        model: Projector | PolyenergeticProjector,
        *,
        subsets: int = 12,
        iterations: int = 32,
        tolerance: float | None = None,
        relaxation: float | Tensor = 1.0,
        superiorization: Superiorization | None = None,
        warm_up: int = 0,
    ) -> None:
        super().__init__()
        self.model = model
        self.projector = model if isinstance(model, Projector) else model.projector
        check_count("subsets", subsets, 1, self.projector.sinogram_shape[0])
        check_count("iterations", iterations, 0, math.inf)
        check_count("warm_up", warm_up, 0, math.inf)
        check_number("tolerance", tolerance or 0, 0, math.inf)
        check_number("relaxation", relaxation, 0, 2, open_ends=True)
        hold(self, "relaxation", relaxation)
        self.subsets = subsets
        self.iterations = iterations
        self.tolerance = tolerance
        self.superiorization = superiorization
        self.warm_up = warm_up

    @property
    def _dims(self) -> tuple[int, ...]:
        return self.projector.space.dims

    @shares_cores
    def forward(
        self,
        sinogram: Tensor,
        *,
        start: Tensor | None = None,
        weights: Tensor | None = None,
        prior: Tensor | None = None,
        callback: Callback | None = None,
        background: Tensor | None = None,
    ) -> Tensor:
        """
        Args:
            sinogram: what the model is to match. Rays that are +inf, as the log of no counts is, are left out.
            start: the first image; by default zeros.
            weights: the paper's W^½, that is √counts, on any scale.
            prior: passed to the penalty as its second argument.
            callback: gets an :class:`Iteration` after each sweep.
            background: the rays' line integrals through soft tissue that lies outside the image.
        """
        target, weights, image = self._prepare(sinogram, start, weights, prior)
        prior = None if prior is None else prior.to(target)
        blocks = [self._block(views, target, weights, background) for views in self._subsets()]
        whole = _Block(slice(None), target, background, weights, image)  # for the residual, which needs no columns
        exponent = torch.full(image.shape[: self._dims[0]], -1, device=image.device)
        done = 0
        if kept := (slot := checkpoints.slot()).load(image):
            image, exponent, done = kept["image"], kept["exponent"], int(kept["done"])
        for number in range(done + 1, self.iterations + 1):
            going = None if self.tolerance is None else self._residual_norm(image, whole) >= self.tolerance
            if going is not None and (going.numel() == 0 or least((~going).int())):
                break
            perturbed = Perturbed(image, exponent, torch.zeros_like(exponent))
            if self.superiorization is not None and number > self.warm_up:
                perturbed = self.superiorization(image, exponent, prior, rounds=self.iterations - self.warm_up)
            if torch.is_grad_enabled() and self._tracks(perturbed.image, target, weights, background):
                swept, residual = recomputed(self.model, self._sweep, perturbed.image, blocks)
            else:
                swept, residual = self._sweep(perturbed.image, blocks)
            image = swept if going is None else torch.where(per_item(going, image), swept, image)
            exponent = perturbed.exponent
            slot.save(number, self.iterations, image=image, exponent=exponent)
            if callback is not None:
                scalars = {"residual": residual} | self._describe(image.detach(), perturbed, prior)
                callback(Iteration(number, self.iterations, image.detach(), scalars))
        return image.to(sinogram.dtype)

    def _prepare(
        self, sinogram: Tensor, start: Tensor | None, weights: Tensor | None, prior: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The finite target, weights of at most 1, and the first image for each item of the batch."""
        rays, pixels = self.projector.sinogram_shape, self.projector.image_shape
        given = {
            "sinogram": (sinogram, rays),
            "weights": (weights, rays),
            "start": (start, pixels),
            "prior": (prior, pixels),
        }
        for name, (tensor, shape) in given.items():
            if tensor is not None:
                check_shape(tensor, shape, name)
        try:
            batch = batch_shape(sinogram, weights, start, prior, axes=len(rays))
        except RuntimeError:
            batches = [tuple(tensor.shape[: -len(rays)]) for tensor, _ in given.values() if tensor is not None]
            raise InputError(f"the batch shapes {batches} of sinogram, weights, start and prior differ") from None
        target, starved = widen(sinogram), sinogram.isposinf()
        weights = torch.where(starved, 0.0, torch.ones_like(target) if weights is None else weights.to(target))
        weights = divide(weights, weights.detach().amax(self._dims, keepdim=True))
        image = target.new_zeros(pixels) if start is None else start.to(target)
        return torch.where(starved, 0.0, target), weights, image.expand(*batch, *pixels)

    def _subsets(self) -> list[slice]:
        return [slice(first, None, self.subsets) for first in range(self.subsets)]

    def _block(self, views: slice, target: Tensor, weights: Tensor, background: Tensor | None) -> _Block:
        index = last(views, *(slice(None) for _ in self._dims[1:]))
        weights, background = weights[index], None if background is None else background[index].to(target)
        lengths = self.projector(target.new_ones(self.projector.image_shape), views=views)
        rows = divide(weights, lengths, self.projector.grid.pixel_mm / 10 * torch.finfo(target.dtype).eps ** 0.5)
        columns = divide(self.relaxation.to(target).reshape(()), self.projector.adjoint(weights, views=views), _UNSEEN)
        return _Block(views, target[index].contiguous(), background, rows, columns)

    def _residuals(self, image: Tensor, block: _Block) -> Tensor:
        if block.background is None:
            return self.model(image, views=block.views) - block.target
        if self.model is self.projector:
            return self.model(image, views=block.views) + block.background - block.target
        return self.model(image, views=block.views, background=block.background) - block.target

    def _sweep(self, image: Tensor, blocks: list[_Block]) -> tuple[Tensor, Tensor]:
        """Q·B_Nw···B_1, and the norm of the residuals that the subsets met on the way."""
        squares = image.new_zeros(())
        for block in blocks:
            residual = self._residuals(image, block)
            change = self.projector.adjoint(block.rows * residual, views=block.views)
            image = torch.addcmul(image, block.columns, change, value=-1)
            squares = squares + _squares(residual.detach(), block.rows.detach()).sum(self._dims)
        return image.clamp_min(0), squares.sqrt()

    def _tracks(self, *inputs: Tensor | None) -> bool:
        held = (self.relaxation, *self.model.parameters(), *self.model.buffers())
        return any(tensor is not None and tensor.requires_grad for tensor in (*inputs, *held))

    @torch.no_grad()
    def _residual_norm(self, image: Tensor, whole: _Block) -> Tensor:
        return _squares(self._residuals(image, whole), whole.rows).sum(self._dims).sqrt()

    @torch.no_grad()
    def _describe(self, image: Tensor, perturbed: Perturbed, prior: Tensor | None) -> dict[str, Tensor]:
        if self.superiorization is None:
            return {}
        terms = getattr(self.superiorization.penalty, "terms", None)
        parts = {} if terms is None or prior is None else terms(image, prior)
        return {
            "penalty": self.superiorization.measure(image, prior),
            **{f"penalty_{name}": value for name, value in parts.items()},
            "step": self.superiorization.length(perturbed.exponent, image),
            "rejected": perturbed.rejected,
        }

    def extra_repr(self) -> str:
        return f"subsets={self.subsets}, iterations={self.iterations}, tolerance={self.tolerance}"


@fused
def _squares(residual: Tensor, rows: Tensor) -> Tensor:
    """The squares of the residuals that have a weight."""
    return (residual * (rows > 0)).square()
