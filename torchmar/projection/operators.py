"""The back ends' four linear maps as ``torch.library`` operators.

Each takes ``(tensor, layout, views, backend)``: the layout as text, and the views as ``[start, stop, step]``. The
derivative of each is its adjoint, so derivatives of every order come from the same four kernels.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torchmar.geometry import Layout
from torchmar.projection import backends
from torchmar.support.tensors import is_eager, is_plain_cpu, is_transformed, widen

_Operator = Callable[[Tensor, str, list[int], str], Tensor]

# Defined by hand because torch.library.custom_op imports the whole compiler, for seconds, on its first call.
_LIBRARY = torch.library.Library("torchmar", "DEF")


def _define(name: str, *, adjoint: str, makes_images: bool) -> _Operator:
    _LIBRARY.define(
        f"{name}(Tensor tensor, str layout, int[] views, str backend) -> Tensor", tags=[torch.Tag.pt2_compliant_tag]
    )
    operator = getattr(torch.ops.torchmar, name).default
    pair = (adjoint, name) if makes_images else (name, adjoint)

    def allocate(tensor: Tensor, layout: str, views: list[int], backend: str) -> Tensor:
        parsed = Layout.from_text(layout)
        shape = parsed.grid.shape if makes_images else (len(range(*views)), *parsed.beam.shape[1:])
        return tensor.new_empty(*tensor.shape[: -len(shape)], *shape)

    def compute(tensor: Tensor, layout: str, views: list[int], backend: str) -> Tensor:
        if tensor.numel() == 0:
            return allocate(tensor, layout, views, backend)
        parsed = Layout.from_text(layout)
        axes = len(parsed.grid.shape)
        items = widen(tensor.detach()).reshape(-1, *tensor.shape[-axes:]).contiguous()
        kernels = backends.load(backends.serving(backend, parsed), tensor.device, parsed)
        result = getattr(kernels, name)(items, parsed, slice(*views))
        return result.to(tensor.dtype).reshape(*tensor.shape[:-axes], *result.shape[1:]).contiguous().detach()

    def batched(_: Any, dims: tuple[int, ...], tensor: Tensor, *constants: Any) -> tuple[Tensor, int]:
        return operator(tensor.movedim(dims[0], 0), *constants), 0

    class Eager(torch.autograd.Function):
        """Adds what a registered derivative lacks: forward mode, and ``torch.func``'s transforms."""

        generate_vmap_rule = True

        @staticmethod
        def forward(tensor: Tensor, layout: str, views: range, backend: str) -> Tensor:
            return operator(tensor, layout, [views.start, views.stop, views.step], backend)

        @staticmethod
        def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
            _, layout, views, backend = inputs
            ctx.constants = layout, [views.start, views.stop, views.step], backend

        @staticmethod
        def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None, None]:
            return globals()[adjoint](gradients[0], *ctx.constants), None, None, None

        @staticmethod
        def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
            return call(tangents[0], *ctx.constants)

    def remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.constants = inputs[1:]

    def call(tensor: Tensor, layout: str, views: list[int], backend: str) -> Tensor:
        if torch.compiler.is_dynamo_compiling():
            from torchmar.projection.tracing import make_tables

            make_tables(*pair, layout, backend, tensor.device, tensor.dtype)
        if not torch.compiler.is_compiling() and (is_transformed() or unpack_dual(tensor).tangent is not None):
            return Eager.apply(tensor, layout, range(*views), backend)
        return operator(tensor, layout, views, backend)

    _LIBRARY.impl(name, compute, "CompositeExplicitAutograd")
    torch.library.register_fake(operator, allocate, lib=_LIBRARY)
    torch.library.register_vmap(operator, batched, lib=_LIBRARY)
    torch.library.register_autograd(operator, Eager.backward, setup_context=remember, lib=_LIBRARY)
    return call


project = _define("project", adjoint="project_adjoint", makes_images=False)
project_adjoint = _define("project_adjoint", adjoint="project", makes_images=True)
backproject = _define("backproject", adjoint="backproject_adjoint", makes_images=True)
backproject_adjoint = _define("backproject_adjoint", adjoint="backproject", makes_images=False)


def add_backprojection(total: Tensor | None, tensor: Tensor, layout: str, views: list[int], backend: str) -> Tensor:
    """``total`` plus :func:`backproject` of a cone beam's views. Where nothing looks on, no second volume is made."""
    if total is None:
        return backproject(tensor, layout, views, backend)
    recorded = tensor.requires_grad or torch.compiler.is_compiling() or torch._C._len_torch_dispatch_stack()
    if (
        not (recorded or torch.jit.is_tracing())
        and is_eager()
        and is_plain_cpu(tensor)
        and backend in ("auto", "numba")
    ):
        from torchmar.projection.backends.cpu import cone

        items = tensor.reshape(-1, *tensor.shape[-3:]).contiguous()
        cone.backproject(items, Layout.from_text(layout), slice(*views), total.view(-1, *total.shape[-3:]))
        return total
    return total + backproject(tensor, layout, views, backend)
