"""One vector register's worth of float32 or int32, as a Numba type with the usual arithmetic.

``COUNT`` is 16 with AVX-512, and otherwise 8. Without AVX2, LLVM makes those of two narrower registers, and
:func:`look_up` and the reciprocals are missing. Indices are flat and unchecked.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils, codegen
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from torchmar.kernels.jit import inlined_helper, routine

_FEATURES = (codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES).split(",")
COUNT = 16 if "+avx512f" in _FEATURES else 8
CAN_LOOK_UP = COUNT == 16 or "+avx2" in _FEATURES
NUMBERS = np.arange(COUNT, dtype=np.float32)  # of the lanes
WHOLE = 1.5 * 2**23  # adding it rounds a float32 to the nearest integer, and leaves that in the lowest bits
ROUGHNESS = 2.0**-14 if COUNT == 16 else 1.5 * 2.0**-12
_PERMUTE = "llvm.x86.avx512.permvar.sf.512" if COUNT == 16 else "llvm.x86.avx2.permps"
_INDEX = ir.IntType(32)
_BITS_OF_ONE, _BITS_OF_ROOT_HALF = np.array([1, 0.5**0.5], np.float32).view(np.int32).tolist()
_LOG_2 = float(np.log(2))


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


_FLOATS, _INTEGERS = Lanes(types.float32), Lanes(types.int32)


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), COUNT))


def _spread(context: Any, builder: Any, value: Any, kind: Any, lanes: Lanes) -> Any:
    """``value`` as lanes: itself if it already is, else the number in every lane."""
    if isinstance(kind, Lanes):
        return value
    empty = ir.Constant(context.get_value_type(lanes), None)
    first = builder.insert_element(empty, context.cast(builder, value, kind, lanes.dtype), _INDEX(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INDEX, COUNT), None))


def _pointer(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    element = builder.gep(context.make_array(kind)(context, builder, array).data, [index])
    return builder.bitcast(element, context.get_value_type(Lanes(kind.dtype)).as_pointer())


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    signature = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)


def _binary(function: Any, on_floats: Any, on_integers: Any) -> None:
    """Give ``function`` a meaning for lanes with lanes, or with a number. Integers wrap around."""

    @type_callable(function)
    def result(_: Any) -> Any:
        return lambda left, right: next((kind for kind in (left, right) if isinstance(kind, Lanes)), None)

    @lower_builtin(function, Lanes, Lanes)
    @lower_builtin(function, Lanes, types.Number)
    @lower_builtin(function, types.Number, Lanes)
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = signature.return_type
        both = (_spread(context, builder, *operand, lanes) for operand in zip(values, signature.args, strict=True))
        return (on_floats if lanes == _FLOATS else on_integers)(builder, *both)


_Builder = ir.IRBuilder
_binary(operator.add, lambda builder, a, b: builder.fadd(a, b, flags=["contract"]), _Builder.add)
_binary(operator.sub, lambda builder, a, b: builder.fsub(a, b, flags=["contract"]), _Builder.sub)
_binary(operator.mul, lambda builder, a, b: builder.fmul(a, b, flags=["contract"]), _Builder.mul)
_binary(operator.truediv, _Builder.fdiv, None)
_binary(operator.and_, None, _Builder.and_)
_binary(operator.rshift, None, _Builder.lshr)


@routine
def aligned(size: int) -> np.ndarray:
    """At least ``size`` unset floats, from a place where no vector straddles two cache lines."""
    room = np.empty(size + COUNT, np.float32)
    return room[(-np.int64(room.ctypes.data) // 4) % COUNT :]


@intrinsic
def fill(_: Any, value: Any) -> Any:
    """A float in every lane."""
    return _FLOATS(value), lambda context, builder, _, values: _spread(context, builder, values[0], value, _FLOATS)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    return Lanes(array.dtype)(array, types.int64), lambda context, builder, _, values: builder.load(
        _pointer(context, builder, array, *values), align=4
    )


@intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        builder.store(values[2], _pointer(context, builder, array, values[0], values[1]), align=4)

    return types.void(array, types.int64, lanes), emit


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring an element into the nearest cache. It may lie outside the array."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        address = builder.gep(context.make_array(array)(context, builder, values[0]).data, [values[1]])
        _call(
            builder,
            "llvm.prefetch.p0",
            ir.VoidType(),
            builder.bitcast(address, cgutils.voidptr_t),
            _INDEX(0),
            _INDEX(3),
            _INDEX(1),
        )

    return types.void(array, types.int64), emit


@intrinsic
def look_up(_: Any, array: Any, base: Any, offsets: Any) -> Any:
    """``array[base + offsets % COUNT]``: one load and one permutation, several times as fast as a gather.

    Offsets may be integers, or floats that :data:`WHOLE` was added to.
    """

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        window = builder.load(_pointer(context, builder, array, values[0], values[1]), align=4)
        if COUNT == 8:  # on AMD's Zen 3 a permutation that reads memory itself is half as fast, so keep the two apart
            window = _call(builder, "llvm.arithmetic.fence.v8f32", window.type, window)
        return _call(builder, _PERMUTE, window.type, window, builder.bitcast(values[2], ir.VectorType(_INDEX, COUNT)))

    return _FLOATS(array, types.int64, offsets), emit


@intrinsic
def look_up_wide(_: Any, array: Any, base: Any, offsets: Any) -> Any:
    """:func:`look_up` in a window of two vectors. With AVX-512 that is still one permutation."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        starts = values[1], builder.add(values[1], values[1].type(COUNT))
        low, high = (builder.load(_pointer(context, builder, array, values[0], at), align=4) for at in starts)
        index = builder.bitcast(values[2], ir.VectorType(_INDEX, COUNT))
        if COUNT == 16:
            return _call(builder, "llvm.x86.avx512.vpermi2var.ps.512", low.type, low, index, high)
        upper = builder.icmp_signed("<", builder.shl(index, index.type([28] * COUNT)), index.type(None))
        return builder.select(upper, *(_call(builder, _PERMUTE, low.type, half, index) for half in (high, low)))

    return _FLOATS(array, types.int64, offsets), emit


@intrinsic
def transpose(_: Any, source: Any, start: Any, stride: Any, target: Any, place: Any, step: Any) -> Any:
    """Copy a square of ``COUNT`` rows, ``stride`` apart, to another array as the columns of rows ``step`` apart."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        def rows(kind: Any, array: Any, index: Any, stride: Any) -> list[Any]:
            indices = (builder.add(index, builder.mul(stride, stride.type(row))) for row in range(COUNT))
            return [_pointer(context, builder, kind, array, each) for each in indices]

        half, square = COUNT // 2, [builder.load(row, align=4) for row in rows(source, *values[:3])]
        zips = [[start + lane // 2 + lane % 2 * COUNT for lane in range(COUNT)] for start in (0, half)]
        for _ in range(half.bit_length()):  # each round interleaves the upper rows with the lower
            square = [
                builder.shuffle_vector(square[row], square[row + half], ir.VectorType(_INDEX, COUNT)(order))
                for row in range(half)
                for order in zips
            ]
        for column, row in zip(square, rows(target, *values[3:]), strict=True):
            builder.store(column, row, align=4)

    return types.void(source, types.int64, types.int64, target, types.int64, types.int64), emit


@intrinsic
def to_float(_: Any, lanes: Any) -> Any:
    return _FLOATS(_INTEGERS), lambda context, builder, _, values: builder.sitofp(
        values[0], context.get_value_type(_FLOATS)
    )


@intrinsic
def to_integers(_: Any, lanes: Any) -> Any:
    """Rounded towards zero."""
    return _INTEGERS(_FLOATS), lambda context, builder, _, values: builder.fptosi(
        values[0], context.get_value_type(_INTEGERS)
    )


@intrinsic
def _same_bits(_: Any, lanes: Any) -> Any:
    """Floats as integers, or integers as floats."""
    other = _INTEGERS if lanes == _FLOATS else _FLOATS
    return other(lanes), lambda context, builder, _, values: builder.bitcast(values[0], context.get_value_type(other))


@inlined_helper
def logarithm(lanes: Any) -> Any:
    """Of positive, finite numbers. For ``m · 2^e`` it is ``e · log 2 + 2 artanh((m - 1) / (m + 1))``, m near 1."""
    bits = _same_bits(lanes) + (_BITS_OF_ONE - _BITS_OF_ROOT_HALF)
    near_one = _same_bits((bits & (1 << 23) - 1) + _BITS_OF_ROOT_HALF)
    ratio = (near_one - 1) / (near_one + 1)
    square = ratio * ratio
    series = (((square * (2 / 9) + 2 / 7) * square + 2 / 5) * square + 2 / 3) * square + 2
    return (to_float(bits >> 23) - 127) * _LOG_2 + ratio * series


@intrinsic
def integer(_: Any, number: Any) -> Any:
    """The integer, within ±32767, in one float32 that :data:`WHOLE` was added to."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return builder.sext(builder.trunc(builder.bitcast(values[0], _INDEX), ir.IntType(16)), ir.IntType(64))

    return types.int64(types.float32), emit


@intrinsic
def first(_: Any, lanes: Any) -> Any:
    return types.float32(_FLOATS), lambda _, builder, __, values: builder.extract_element(values[0], _INDEX(0))


@intrinsic
def least(_: Any, lanes: Any) -> Any:
    return types.float32(_FLOATS), lambda _, builder, __, values: _call(
        builder, f"llvm.vector.reduce.fmin.v{COUNT}f32", ir.FloatType(), values[0]
    )


@intrinsic
def span_less(_: Any, lanes: Any, limit: Any) -> Any:
    """The first lane that is less than a number, and one past the last. Without any, the first is the greater."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        less = builder.fcmp_ordered("<", values[0], _spread(context, builder, values[1], limit, _FLOATS))
        bits, defined = builder.zext(builder.bitcast(less, ir.IntType(COUNT)), ir.IntType(64)), cgutils.false_bit
        ends = builder.cttz(bits, defined), builder.sub(bits.type(64), builder.ctlz(bits, defined))
        return context.make_tuple(builder, signature.return_type, ends)

    return types.UniTuple(types.int64, 2)(_FLOATS, limit), emit


@intrinsic
def is_zero(_: Any, lanes: Any) -> Any:
    """Whether every lane is 0. NaN is not."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        others = builder.fcmp_unordered("!=", values[0], ir.Constant(values[0].type, None))
        return builder.icmp_unsigned("==", builder.bitcast(others, ir.IntType(COUNT)), ir.IntType(COUNT)(0))

    return types.boolean(_FLOATS), emit


@intrinsic
def magnitude(_: Any, lanes: Any) -> Any:
    return _FLOATS(_FLOATS), lambda _, builder, __, values: _call(
        builder, f"llvm.fabs.v{COUNT}f32", values[0].type, values[0]
    )


@intrinsic
def rough_reciprocal(_: Any, lanes: Any) -> Any:
    """The processor's estimate, which is off by a share of at most :data:`ROUGHNESS`."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        (value,) = values
        if COUNT == 16:
            return _call(builder, "llvm.x86.avx512.rcp14.ps.512", value.type, value, value, ir.IntType(16)(-1))
        return _call(builder, "llvm.x86.avx.rcp.ps.256", value.type, value)

    return _FLOATS(_FLOATS), emit


@inlined_helper
def reciprocal(lanes: Any) -> Any:
    """The estimate and one Newton step, which is as good as float32 and spares the slow divider."""
    guess = rough_reciprocal(lanes)
    return guess + guess * (1 - lanes * guess)


@intrinsic
def where_less(_: Any, left: Any, right: Any, chosen: Any, otherwise: Any) -> Any:
    """``chosen`` in the lanes where ``left < right``, else ``otherwise``. Each may be floats or one number."""
    kinds = left, right, chosen, otherwise

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        a, b, yes, no = (_spread(context, builder, *operand, _FLOATS) for operand in zip(values, kinds, strict=True))
        return builder.select(builder.fcmp_ordered("<", a, b), yes, no)

    return _FLOATS(*kinds), emit


@inlined_helper
def lesser(one: Any, other: Any) -> Any:
    return where_less(one, other, one, other)


@inlined_helper
def greater(one: Any, other: Any) -> Any:
    return where_less(other, one, one, other)
