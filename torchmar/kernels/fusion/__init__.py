"""Formulas in plain torch that a GPU runs as one kernel each.

A GPU is done with a small tensor long before the host has launched the next operation, so a chain of them costs its
launches. :func:`fused` makes a chain one operator. With Triton that is a kernel written from the formula itself, and
anywhere else it is the formula.
"""

import functools
import importlib.util
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from torchmar.kernels.fusion.terms import Term
from torchmar.kernels.recompute import with_derivative_of
from torchmar.support.errors import warn
from torchmar.support.tensors import is_eager

Formula = TypeVar("Formula", bound=Callable[..., Any])


def fused(formula: Formula) -> Formula:
    """Marks a function of tensors that broadcast, which uses only what a :class:`Term` can do.

    Its arguments are positional: tensors, constants, and tuples or named tuples of them, beginning with a tensor. Each
    new constant compiles a kernel. It returns a new tensor or a tuple of several. Derivatives are the formula's.
    A call costs the host as much as several operations, so a very short formula gains nothing.
    """

    @functools.wraps(formula)
    def run(*arguments: Any) -> Any:
        first = arguments[0]
        while isinstance(first, tuple):
            first = first[0]
        if isinstance(first, Term) or first.is_cpu or not is_eager():
            return formula(*arguments)
        tensors: list[Tensor] = []
        number, device = _number(formula, _outline(arguments, tensors)), first.device
        if any(each.device != device for each in tensors):
            return formula(*arguments)
        if not (torch.is_grad_enabled() and any(each.requires_grad for each in tensors)):
            results = _OPERATOR(first, tensors[1:], number)
            return results[0] if len(results) == 1 else tuple(results)
        with torch.no_grad():
            value, *others = _OPERATOR(first, tensors[1:], number)
        return formula(*arguments) if others else with_derivative_of(CALLS[number], value, *tensors)

    return cast(Formula, run)


@dataclass(frozen=True, eq=False)
class Call:
    """A formula with its constants, as a function of its tensors."""

    formula: Callable[..., Any]
    outline: tuple[Any, ...]

    def __call__(self, *tensors: Any) -> Any:
        return self.formula(*_filled(self.outline, iter(tensors)))


def _outline(value: Any, tensors: list[Tensor]) -> Any:
    """``value`` without its tensors, which are moved to the list."""
    if isinstance(value, Tensor):
        tensors.append(value)
        return Tensor
    return (type(value), *[_outline(each, tensors) for each in value]) if isinstance(value, tuple) else value


def _filled(outline: Any, tensors: Iterator[Any]) -> Any:
    if not isinstance(outline, tuple):
        return next(tensors) if outline is Tensor else outline
    return getattr(outline[0], "_make", tuple)([_filled(each, tensors) for each in outline[1:]])


CALLS: dict[int, Call] = {}  # an operator cannot take a function, so it takes its number
_NUMBERS = itertools.count()
_WITHOUT_TRITON: set[torch.device] = set()


@functools.cache
def _number(formula: Callable[..., Any], outline: tuple[Any, ...]) -> int:
    CALLS[number := next(_NUMBERS)] = Call(formula, outline)
    return number


def _compute(first: Tensor, others: Sequence[Tensor], number: int) -> list[Tensor]:
    call, tensors = CALLS[number], (first, *others)
    results = _launched(call, tensors) if first.is_cuda and first.device not in _WITHOUT_TRITON else None
    results = call(*tensors) if results is None else results
    return [results] if isinstance(results, Tensor) else list(results)


def _launched(call: Call, tensors: Sequence[Tensor]) -> list[Tensor] | None:
    try:
        if _has_triton():
            from torchmar.kernels.fusion.kernels import launch

            return launch(call, tensors)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # Triton, its compilers and the driver each raise their own kinds
        call(*tensors)  # raises if the arguments are at fault
        warn(f"Triton failed on {call.formula.__name__}, so formulas now run unfused: {error}")
        _WITHOUT_TRITON.add(tensors[0].device)
    return None


@functools.cache
def _has_triton() -> bool:
    return importlib.util.find_spec("triton") is not None


_LIBRARY = torch.library.Library("torchmar", "FRAGMENT")
_LIBRARY.define("fused(Tensor first, Tensor[] others, int number) -> Tensor[]")
_LIBRARY.impl("fused", _compute, "CompositeExplicitAutograd")
_OPERATOR = torch.ops.torchmar.fused.default
