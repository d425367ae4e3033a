"""One vector register's worth of float32 or int32, as a Numba type with the usual arithmetic.

``COUNT`` is 16 with AVX-512 and 8 with AVX2. Elsewhere it is 0, and the kernels that need lanes are not used.
Indices are flat and unchecked.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils, codegen
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

_FEATURES = (codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES).split(",")
COUNT = 16 if "+avx512f" in _FEATURES else 8 if "+avx2" in _FEATURES else 0
_PERMUTE = "llvm.x86.avx512.permvar.sf.512" if COUNT == 16 else "llvm.x86.avx2.permps"
_INDEX = ir.IntType(32)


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
_binary(operator.and_, None, _Builder.and_)
_binary(operator.rshift, None, _Builder.lshr)


@type_callable(operator.neg)
def _negative_type(_: Any) -> Any:
    return lambda lanes: lanes if lanes == _FLOATS else None


lower_builtin(operator.neg, Lanes)(lambda _, builder, __, values: builder.fneg(values[0]))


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
def look_up(_: Any, array: Any, base: Any, offsets: Any) -> Any:
    """``array[base + offsets % COUNT]``: one load and one permutation, several times as fast as a gather."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        window = builder.load(_pointer(context, builder, array, values[0], values[1]), align=4)
        return _call(builder, _PERMUTE, window.type, window, values[2])

    return _FLOATS(array, types.int64, _INTEGERS), emit


@intrinsic
def to_float(_: Any, lanes: Any) -> Any:
    return _FLOATS(_INTEGERS), lambda context, builder, _, values: builder.sitofp(
        values[0], context.get_value_type(_FLOATS)
    )


@intrinsic
def truncate(_: Any, lanes: Any) -> Any:
    return _INTEGERS(_FLOATS), lambda context, builder, _, values: builder.fptosi(
        values[0], context.get_value_type(_INTEGERS)
    )


@intrinsic
def magnitude(_: Any, lanes: Any) -> Any:
    return _FLOATS(_FLOATS), lambda _, builder, __, values: _call(
        builder, f"llvm.fabs.v{COUNT}f32", values[0].type, values[0]
    )


@intrinsic
def reciprocal(_: Any, lanes: Any) -> Any:
    """The processor's estimate and one Newton step, which is as good as float32 and spares the slow divider."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        (value,), one = values, _spread(context, builder, ir.FloatType()(1), types.float32, _FLOATS)
        if COUNT == 16:
            guess = _call(builder, "llvm.x86.avx512.rcp14.ps.512", value.type, value, value, ir.IntType(16)(-1))
        else:
            guess = _call(builder, "llvm.x86.avx.rcp.ps.256", value.type, value)
        fused = f"llvm.fmuladd.v{COUNT}f32"
        error = _call(builder, fused, value.type, builder.fneg(value), guess, one)
        return _call(builder, fused, value.type, guess, error, guess)

    return _FLOATS(_FLOATS), emit


@intrinsic
def positive_part(_: Any, lanes: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        zero = ir.Constant(values[0].type, None)
        return builder.select(builder.fcmp_ordered(">", values[0], zero), values[0], zero)

    return _FLOATS(_FLOATS), emit


@intrinsic
def at_most(_: Any, lanes: Any, limit: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        top = _spread(context, builder, values[1], limit, _INTEGERS)
        return _call(builder, f"llvm.smin.v{COUNT}i32", top.type, values[0], top)

    return _INTEGERS(_INTEGERS, limit), emit
