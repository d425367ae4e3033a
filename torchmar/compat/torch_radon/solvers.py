"""Linear solvers with torch-radon's arguments. Each image of a batch is a problem of its own.

With a ``callback`` each returns ``(x, values)``, where ``values`` lists what the callback returned in each iteration.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchmar.support.tensors import divide, widen

_Map = Callable[[Tensor], Tensor]
_Callback = Callable[..., Any] | None
_Result = Tensor | tuple[Tensor, list[Any]]


def cg(
    forward: _Map, x: Tensor, y: Tensor, callback: _Callback = None, max_iter: int = 500, tol: float = 1e-5
) -> _Result:
    """Conjugate gradients for ``forward(x) = y``, from ``x``, until every ‖residual‖ is at most ``tol`` ‖y‖.

    ``forward`` should be symmetric and positive definite. ``callback`` takes ``x`` and the residual.
    """
    direction = residual = y - forward(x)
    squared, enough, values = _dot(residual, residual), tol**2 * _dot(y, y), []
    for _ in range(max_iter):
        if not (unsolved := squared > enough).any():
            break
        change = forward(direction)
        step = divide(squared * unsolved, _dot(direction, change))
        x, residual = x + (step * direction).to(x.dtype), residual - (step * change).to(residual.dtype)
        before, squared = squared, _dot(residual, residual)
        direction = residual + (divide(squared * unsolved, before) * direction).to(residual.dtype)
        if callback is not None:
            values.append(callback(x, residual))
    return x if callback is None else (x, values)


def cgne(
    operator: Any, x: Tensor, y: Tensor, callback: _Callback = None, max_iter: int = 5000, tol: float = 1e-5
) -> _Result:
    """:func:`cg` on the normal equations of ``operator.forward(x) = y``. ``callback`` takes ``x``."""
    report = None if callback is None else lambda image, _: callback(image)
    operator.forward(x)  # v2's backward learns the image's size from this
    return cg(lambda image: operator.backward(operator.forward(image)), x, operator.backward(y), report, max_iter, tol)


class Landweber:
    """x ← ``projection``(x − α Aᵀ(A x − y)), with the operator's ``forward`` as A and its ``backward`` as Aᵀ.

    Gradients pass through :meth:`run` only with ``grad``.
    """

    def __init__(self, operator: Any, projection: _Map | None = None, grad: bool = False) -> None:
        self.operator, self.projection, self.grad = operator, projection, grad

    @torch.no_grad()
    def estimate_alpha(self, img_size: int, device: torch.device | str, n_iter: int = 50, batch_size: int = 8) -> float:
        """The longest step that converges, 2 / ‖AᵀA‖, by power iteration. Use a little less."""
        images = torch.rand(batch_size, img_size, img_size, generator=torch.Generator().manual_seed(0)).to(device)
        for _ in range(max(n_iter, 1)):
            images = self.operator.backward(self.operator.forward(divide(images, _dot(images, images).sqrt())))
        return 2 / float(_dot(images, images).max().sqrt())

    def run(
        self, x_zero: Tensor, y: Tensor, alpha: float, iterations: int = 100, callback: _Callback = None
    ) -> _Result:
        """``callback`` takes ``x``."""
        x, values = x_zero, []
        with torch.set_grad_enabled(self.grad and torch.is_grad_enabled()):
            for _ in range(iterations):
                x = x - alpha * self.operator.backward(self.operator.forward(x) - y)
                x = x if self.projection is None else self.projection(x)
                if callback is not None:
                    values.append(callback(x))
        return x if callback is None else (x, values)


def _dot(one: Tensor, other: Tensor) -> Tensor:
    return (widen(one) * other).sum((-2, -1), keepdim=True)
