"""Writes the Triton kernel of a formula, and launches it.

A thread computes one element of each result, so there are no atomics. Sizes and strides are arguments: a kernel serves
all tensors that broadcast in the same way.
"""

import contextlib
import functools
import hashlib
import linecache
import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchmar.kernels.fusion.terms import Place, Source, Term

BLOCK = 128  # elements of one program, whose four warps have a thread for each
_MOST = 1 << 30  # elements that 32-bit indices are sure to reach
_FLOATS = {torch.float32: tl.float32, torch.float64: tl.float64}
_Form = tuple[int, int, frozenset[int]]  # a Term's kind, ndim and axes


class _Kernel(NamedTuple):
    function: Any
    loaded: list[int]  # the inputs that broadcast, which leaves out tables
    pointers: list[int]
    integers: list[str]
    results: list[_Form]


class _Plan(NamedTuple):
    kernel: _Kernel
    elements: int
    integers: list[int]
    results: list[tuple[list[int], torch.dtype]]
    precision: torch.dtype


def launch(call: Callable[..., Any], tensors: Sequence[Tensor]) -> list[Tensor] | None:
    """The results, or ``None`` for tensors that no kernel takes: empty, huge, or in half or mixed precision."""
    plan = _plan(call, tuple([(each.dtype, each.shape, each.stride()) for each in tensors]))
    if plan is None:
        return None
    first = tensors[0]
    results = [first.new_empty(shape, dtype=dtype) for shape, dtype in plan.results]
    arguments = *(tensors[number] for number in plan.kernel.pointers), *results, *plan.integers
    with torch.cuda.device(first.device) if first.is_cuda else contextlib.nullcontext():
        plan.kernel.function[(math.ceil(plan.elements / BLOCK),)](
            *arguments, FLOAT=_FLOATS[plan.precision], BLOCK=BLOCK, enable_fp_fusion=True
        )
    return results


@functools.lru_cache(maxsize=4096)
def _plan(
    call: Callable[..., Any], inputs: tuple[tuple[torch.dtype, torch.Size, tuple[int, ...]], ...]
) -> _Plan | None:
    precision, *others = {dtype for dtype, _, _ in inputs if dtype.is_floating_point} or {torch.float32}
    if others or precision not in _FLOATS or not all(shape.numel() for _, shape, _ in inputs):
        return None
    dtypes = [torch.bool, torch.int64, precision]
    if any(dtype not in dtypes for dtype, _, _ in inputs):
        return None
    forms = [(dtypes.index(dtype), len(shape), _long_axes(shape)) for dtype, shape, _ in inputs]
    kernel = _kernel(call, tuple(forms))
    values: dict[str, int] = {}
    for number, (_, shape, strides) in enumerate(inputs):
        for back in range(1, len(shape) + 1):
            values |= {f"in{number}_size{back}": shape[-back], f"in{number}_stride{back}": strides[-back]}
    sizes = {(axis, inputs[number][1][axis]) for number in kernel.loaded for axis in forms[number][2]}
    size, count = dict(sizes), math.prod(length for _, length in sizes)
    spans = (sum(length * stride for length, stride in zip(*each[1:], strict=True)) for each in inputs)
    if len(size) < len(sizes) or max(count, *spans) > _MOST:  # the formula says what does not broadcast
        return None
    values |= {f"size{-axis}": length for axis, length in sizes} | {"count": count}
    results = [
        ([size[axis] if axis in axes else 1 for axis in range(-ndim, 0)], dtypes[kind])
        for kind, ndim, axes in kernel.results
    ]
    return _Plan(kernel, count, [values[name] for name in kernel.integers], results, precision)


def _long_axes(shape: torch.Size) -> frozenset[int]:
    return frozenset(axis for axis in range(-len(shape), 0) if shape[axis] > 1)


@functools.cache
def _kernel(call: Callable[..., Any], forms: tuple[_Form, ...]) -> _Kernel:
    source, loaded = Source(), set()

    def load(number: int, source: Source, place: Place) -> str:
        loaded.add(number)
        offset = "".join(f" + {place[axis]} * in{number}_stride{-axis}" for axis in sorted(forms[number][2]))
        return f"tl.load(in{number}{offset or ' + 0 * element'})"

    results = call(*(Term(*form, functools.partial(load, number), number) for number, form in enumerate(forms)))
    results = [results] if isinstance(results, Term) else results
    axes = sorted(frozenset().union(*(each.axes for each in results)))
    source.lines += ["element = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)"]
    place, rest = {}, source.name("tl.minimum(element, count - 1)")  # so that no load needs a mask
    for axis in reversed(axes):
        place[axis] = rest if axis == axes[0] else source.name(f"{rest} % size{-axis}")
        rest = source.name(f"{rest} // size{-axis}")
    values = [each.at(source, place) for each in results]
    for number, (each, value) in enumerate(zip(results, values, strict=True)):
        offset, mask = "0 * element", "(element < count)"
        for axis in axes:
            if axis in each.axes:
                offset = f"({offset}) * size{-axis} + {place[axis]}"
            else:
                mask += f" & ({place[axis]} == 0)"
        source.lines += [f"tl.store(out{number} + {offset}, {value}, {mask})"]

    body = "".join(f"    {line}\n" for line in source.lines)
    pointers = sorted({int(number) for number in re.findall(r"\bin(\d+)\b", body)})
    integers = sorted(set(re.findall(r"\b(?:in\d+_\w+|size\d+|count)\b", body)))
    names = [*(f"in{number}" for number in pointers), *(f"out{number}" for number in range(len(results))), *integers]
    function = _jit(f"def fused({', '.join(names)}, FLOAT: tl.constexpr, BLOCK: tl.constexpr):\n{body}", tuple(names))
    return _Kernel(function, sorted(loaded), pointers, integers, [(e.kind, e.ndim, e.axes) for e in results])


@functools.cache
def _jit(text: str, arguments: tuple[str, ...]) -> Any:
    """Triton reads a function's source, so the text is put where ``inspect`` looks."""
    file = f"<fused {hashlib.sha256(text.encode()).hexdigest()[:16]}>"
    linecache.cache[file] = len(text), None, text.splitlines(keepends=True), file
    names: dict[str, Any] = {"tl": tl, "__name__": __name__}
    exec(compile(text, file, "exec"), names)
    return triton.jit(names["fused"], do_not_specialize=arguments)
