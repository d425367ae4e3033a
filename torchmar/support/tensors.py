"""Checks and conversions shared by the modules."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from torchmar.support.errors import InputError

Seen = TypeVar("Seen")


def check_shape(tensor: Tensor, shape: tuple[int, ...], what: str) -> None:
    """Refuse anything but a floating-point tensor of shape ``(..., *shape)``."""
    if not isinstance(tensor, Tensor):
        raise InputError(f"the {what} is a {type(tensor).__name__}; convert it with torch.as_tensor")
    if (own := tuple(tensor.shape[-len(shape) :])) != shape:
        cure = "swap its last two axes" if len(shape) == 2 else "put its last three axes in that order"
        cure = cure if sorted(own) == sorted(shape) else "check that the geometry describes this data"
        sides = ", ".join(map(str, shape))
        raise InputError(f"the {what} has shape {tuple(tensor.shape)}, not (..., {sides}); {cure}")
    if not tensor.is_floating_point():
        raise InputError(f"the {what} has dtype {tensor.dtype}; convert it with .float()")


def as_mask(mask: Any, shape: Sequence[int], device: torch.device | str, what: str, *, matched: int) -> Tensor:
    """A tensor or an array as booleans of ``shape``. All but its last ``matched`` dimensions may broadcast."""
    mask = (mask if isinstance(mask, Tensor) else torch.as_tensor(np.asarray(mask) != 0)).to(device) != 0
    fits = all(own in (1, side) for own, side in zip(mask.shape[::-1], shape[::-1], strict=False))
    if not fits or mask.ndim > len(shape) or tuple(mask.shape[-matched:]) != tuple(shape[-matched:]):
        raise InputError(f"{what} has shape {tuple(mask.shape)}, which does not fit {tuple(shape)}; give that shape")
    return mask.expand(*shape)


def batch_shape(*tensors: Tensor | None, axes: int = 2) -> torch.Size:
    """The leading dimensions that images or sinograms broadcast to. ``torch.broadcast_shapes`` would import SymPy."""
    return torch.broadcast_tensors(*(tensor[last(*(0,) * axes)] for tensor in tensors if tensor is not None))[0].shape


def last(*index: slice | int) -> tuple[Any, ...]:
    """An index into the last axes, whatever the batch's are."""
    return (..., *index)


def per_item(numbers: Tensor, like: Tensor) -> Tensor:
    """One number for each item of a batch, with the axes added that let it broadcast to the items ``like``."""
    return numbers[..., *(None,) * (like.ndim - numbers.ndim)]


def widen(tensor: Tensor) -> Tensor:
    """Half precision becomes float32. Wider types stay as they are."""
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32))


def full_precision(tensor: Tensor) -> contextlib.AbstractContextManager:
    """Keeps autocast from rounding matrix products on the tensor's device."""
    kind = tensor.device.type
    return contextlib.nullcontext() if kind == "meta" else torch.autocast(kind, enabled=False)


def hold(module: nn.Module, name: str, value: float | Tensor) -> None:
    """Keep ``value`` on ``module``: an ``nn.Parameter`` is trained, anything else is a buffer.

    A tensor keeps its place in the autograd graph, so gradients reach it either way.
    """
    if isinstance(value, nn.Parameter):
        module.register_parameter(name, value)
    else:
        module.register_buffer(name, value if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float64))


class Holder(nn.Module):
    """A module that uses :func:`hold`. ``.half()`` does not round its buffers, and on Apple's MPS they are float32."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def convert(tensor: Tensor) -> Tensor:
            if not any(tensor is buffer for buffer in self._buffers.values()):
                return fn(tensor)
            target = fn(tensor.new_empty(0, dtype=torch.float32))
            if target.device.type == "mps":
                return tensor.to(target.device, torch.float32)
            return tensor.to(target.device) if target.element_size() < 4 else fn(tensor)

        return super()._apply(convert, recurse)


def divide(numerator: Tensor | float, denominator: Tensor, floor: float = 0.0) -> Tensor:
    """The quotient, or 0 where the denominator is not above ``floor``. Gradients are finite there too."""
    usable = denominator > floor
    return torch.where(usable, numerator / torch.where(usable, denominator, 1.0), 0.0)


class Constants(nn.Module):
    """Tables that follow a module from device to device, but that ``.half()`` and ``.float()`` do not round.

    Floats are kept as the bits of their float32 and float64 forms. They stay out of ``state_dict``, because the
    module's arguments determine them.
    """

    def __init__(self, tables: Mapping[str, np.ndarray]) -> None:
        super().__init__()
        self._names = list(tables)
        for name, table in tables.items():
            exact = torch.tensor(np.ascontiguousarray(table), dtype=torch.float64)
            self.register_buffer(f"{name}64", exact.view(torch.int64), persistent=False)
            self.register_buffer(f"{name}32", exact.float().view(torch.int32), persistent=False)

    def like(self, tensor: Tensor) -> dict[str, Tensor]:
        """The tables on the device and in the dtype of a float32 or float64 ``tensor``."""
        bits = 64 if tensor.dtype == torch.float64 else 32
        return {name: getattr(self, f"{name}{bits}").view(tensor.dtype).to(tensor.device) for name in self._names}


def is_plain_cpu(tensor: Tensor) -> bool:
    """Whether the values are at hand in main memory: not on a GPU, not being traced, not under ``torch.func``."""
    if torch.compiler.is_compiling() or type(tensor) not in (Tensor, nn.Parameter) or tensor.device.type != "cpu":
        return False
    return not is_transformed()


def is_constant_in_memory(tensor: Tensor) -> bool:
    """Whether a kernel without a derivative may stand in for torch's operations."""
    return is_plain_cpu(tensor) and is_eager() and not (tensor.requires_grad and torch.is_grad_enabled())


def is_readable(tensor: Tensor) -> bool:
    """Whether a branch may look at the values. On a GPU that waits for the device, which a CUDA graph forbids."""
    if torch.compiler.is_compiling() or is_transformed() or tensor.untyped_storage().device.type == "meta":
        return False
    return not (tensor.is_cuda and torch.cuda.is_current_stream_capturing())


def is_eager() -> bool:
    """Whether operations just run, with at most reverse-mode autograd looking on."""
    return not (torch.compiler.is_compiling() or is_transformed() or torch.autograd.forward_ad._current_level >= 0)


def is_transformed() -> bool:
    """Whether this runs under ``vmap``, ``grad`` or another of ``torch.func``'s transforms."""
    return torch._C._are_functorch_transforms_active()


def least(integers: Tensor) -> int:
    """The least of all, even across the items of a ``vmap``. On a GPU this waits for the device."""
    return look_at(integers, lambda values: int(values.min()))


def look_at(tensor: Tensor, look: Callable[[Tensor], Seen]) -> Seen:
    """``look`` of the tensor's plain values, which ``torch.func`` would hide. The items of a ``vmap`` come first."""
    if not is_transformed():
        return look(tensor.detach())
    seen: list[Seen] = []
    _Look.apply(tensor.detach(), lambda values: seen.append(look(values)))
    return seen[0]


class _Look(torch.autograd.Function):
    @staticmethod
    def forward(tensor: Tensor, look: Callable[[Tensor], None]) -> Tensor:
        look(tensor)
        return tensor.new_zeros(())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> None:
        return None

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int, ...], *inputs: Any) -> tuple[Tensor, None]:
        return _Look.apply(inputs[0].movedim(in_dims[0], 0), inputs[1]), None


def check_count(name: str, value: int, low: int, high: float) -> None:
    """Refuse anything but a whole number from ``low`` to ``high``."""
    if not isinstance(value, Integral):
        raise InputError(f"{name} = {value!r} should be a whole number")
    check_number(name, value, low, high)


def check_number(name: str, value: float | Tensor, low: float, high: float, *, open_ends: bool = False) -> None:
    """Refuse anything but one number from ``low`` to ``high``."""
    if isinstance(value, Tensor) and value.numel() != 1:
        raise InputError(f"{name} should be one number, not a tensor of shape {tuple(value.shape)}")
    number = float(value.detach() if isinstance(value, Tensor) else value)
    if not (low < number < high if open_ends else low <= number <= high):
        raise InputError(f"{name} = {number:g} should be {'strictly ' * open_ends}between {low:g} and {high:g}")


def masked_median(values: Tensor, mask: Tensor, dim: int = -1) -> Tensor:
    """The lower median along ``dim`` of the finite values in ``mask``, or 0 where there are none.

    The dimension is kept. It sorts, because ``nanmedian`` has no deterministic form on CUDA.
    """
    count = mask.sum(dim, keepdim=True)
    values = torch.where(mask, values, torch.inf)
    if is_plain_cpu(values) and values.dtype == torch.float32 and not values.requires_grad:
        ordered = torch.from_numpy(np.sort(values.numpy(), dim))  # several times as fast
    else:
        ordered = values.sort(dim).values
    middle = (count - 1).div(2, rounding_mode="trunc")
    return ordered.gather(dim, middle).nan_to_num(torch.nan, posinf=0.0)


def pick(values: Tensor, index: Tensor) -> Tensor:
    """``gather`` along the last axis. Its derivative would add atomically on CUDA, where that of indexing sorts."""
    if values.is_cpu or not (values.requires_grad and torch.is_grad_enabled()):
        return values.gather(-1, index)
    starts = torch.arange(0, values.numel(), values.shape[-1], device=values.device)
    return values.flatten()[index + starts.reshape(*values.shape[:-1], 1)]


def item_median(values: Tensor, mask: Tensor) -> Tensor:
    """:func:`masked_median` of each image or sinogram, as ``(..., 1, 1)``."""
    return masked_median(values.flatten(-2), mask.flatten(-2))[..., None]


def solve_or_zero(matrix: Tensor, right: Tensor) -> Tensor:
    """The solution of linear equations, or 0 where they are singular. A GPU need not be waited for to tell."""
    return torch.linalg.solve_ex(matrix, right).result.nan_to_num(0, 0, 0)
