"""Several numbers that compiled code treats as one.

A value of this type lives in vector registers, and `+ - * /`, comparisons and the functions below act on every
lane at once. Scalars broadcast. It is plain LLVM vector code, so it runs on any processor, as wide as that allows.
Loops written with it do not depend on the auto-vectoriser, which gives up on sums with an `exp` inside.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

LANES = 16
HALF = 8
"""The width for long float64 loops, in which sixteen lanes would spill out of the registers and the cache."""
_FLAGS = ("contract", "nsz")
_INDEX = ir.IntType(32)
_EXP2_FIT = [0.99999919086, 0.69312196770, 0.24024981110, 0.05591703917, 0.00956051021]  # within 3e-6 on [-½, ½]
_EXP2_DOUBLE = [  # Taylor's series after Chebyshev economisation, within 6e-16 on [-½, ½]
    1.0, 0.6931471805599462, 0.24022650695910097, 0.05550410866465165, 0.009618129107606887, 0.001333355820079878,
    1.5403530441738847e-04, 1.5252672922171308e-05, 1.3215442586429446e-06, 1.020590594966105e-07, 7.07258621456e-09,
]  # fmt: skip

intrinsic: Any = extending.intrinsic  # callers do not pass the first argument, which numba's annotations miss


class Lanes(types.Type):
    """The numba type of `width` floats, or of as many booleans."""

    def __init__(self, dtype: Any, width: int = LANES) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(name=f"Lanes({dtype}, {width})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.width))


def _common(*kinds: Any) -> Lanes | None:
    """Return the one vector type among these, if all the others are scalars."""
    vectors = {kind for kind in kinds if not isinstance(kind, types.Number)}
    only = vectors.pop() if len(vectors) == 1 else None
    return only if isinstance(only, Lanes) else None


def _spread(context: Any, builder: Any, value: Any, kind: Any, target: Any) -> Any:
    if isinstance(kind, Lanes):
        return value
    empty = ir.Constant(context.get_value_type(target), ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, kind, target.dtype), _INDEX(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INDEX, target.width), None))


def _call(builder: Any, name: str, *values: Any) -> Any:
    kind = values[0].type
    suffix = f"v{kind.count}f{32 if kind.element == ir.FloatType() else 64}"
    function = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(kind, [kind] * len(values)), f"llvm.{name}.{suffix}"
    )
    return builder.call(function, values)


def _binary(functions: list[Any], emit: Callable[..., Any], result: Lanes | None = None) -> None:
    def typer(context: Any) -> Callable[..., Any]:
        return lambda a, b: _common(a, b) and (result or _common(a, b))

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        target = _common(*signature.args)
        pairs = zip(arguments, signature.args, strict=True)
        return emit(builder, *(_spread(context, builder, value, kind, target) for value, kind in pairs))

    for function in functions:
        type_callable(function)(typer)
        for kinds in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
            lower_builtin(function, *kinds)(lower)


def _unary(function: Any, emit: Callable[..., Any]) -> None:
    type_callable(function)(lambda context: lambda a: a if isinstance(a, Lanes) else None)
    lower_builtin(function, Lanes)(lambda context, builder, signature, arguments: emit(builder, *arguments))


def _constant(value: float, kind: Any) -> Any:
    return ir.Constant(kind, [kind.element(value)] * kind.count)


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    total = _constant(coefficients[-1], x.type)
    for coefficient in reversed(coefficients[:-1]):
        total = _call(builder, "fmuladd", total, x, _constant(coefficient, x.type))
    return total


def _exp2(builder: Any, x: Any) -> Any:
    """Emit 2ˣ as 2ⁿ, which is made from its bits, times a polynomial in the remainder."""
    single = x.type.element == ir.FloatType()
    width, mantissa, bias, floor = (32, 23, 127, -86.0) if single else (64, 52, 1023, -280.0)
    integers = ir.VectorType(ir.IntType(width), x.type.count)
    x = builder.select(builder.fcmp_ordered(">", x, _constant(floor, x.type)), x, _constant(floor, x.type))
    rounder = _constant(1.5 * 2**mantissa + bias, x.type)
    shifted = builder.fadd(x, rounder)
    rest = builder.fsub(x, builder.fsub(shifted, rounder))
    scale = builder.shl(builder.bitcast(shifted, integers), _constant(mantissa, integers))
    series = _polynomial(builder, rest, _EXP2_FIT if single else _EXP2_DOUBLE)
    return builder.fmul(series, builder.bitcast(scale, x.type))


def _log(builder: Any, x: Any) -> Any:
    """Emit the logarithm as n·log 2, from the bits of a float32, plus the series of 2·atanh for the mantissa."""
    integers = ir.VectorType(_INDEX, LANES)
    raw = builder.bitcast(x, integers)
    power = builder.ashr(builder.sub(raw, _constant(0x3F3504F3, integers)), _constant(23, integers))  # the bits of √½
    mantissa = builder.bitcast(builder.sub(raw, builder.shl(power, _constant(23, integers))), x.type)
    one = _constant(1.0, x.type)
    ratio = builder.fdiv(builder.fsub(mantissa, one), builder.fadd(mantissa, one))
    series = builder.fmul(ratio, _polynomial(builder, builder.fmul(ratio, ratio), [2, 2 / 3, 2 / 5, 2 / 7]))
    return _call(builder, "fmuladd", builder.sitofp(power, x.type), _constant(math.log(2), x.type), series)


def larger(a: Any, b: Any) -> Any:
    """Return the larger of two values in each lane."""


def smaller(a: Any, b: Any) -> Any:
    """Return the smaller of two values in each lane."""


def exp2(a: Any) -> Any:
    """Return 2 to the power of each lane, which must be below about 120. Very negative lanes give almost 0."""


def log(a: Any) -> Any:
    """Return the natural logarithm of each positive float32 lane."""


def floor(a: Any) -> Any:
    """Return the largest whole number that is not above each lane."""


def sqrt(a: Any) -> Any:
    """Return the square root of each lane."""


_binary([operator.add, operator.iadd], lambda builder, a, b: builder.fadd(a, b, flags=_FLAGS))
_binary([operator.sub, operator.isub], lambda builder, a, b: builder.fsub(a, b, flags=_FLAGS))
_binary([operator.mul, operator.imul], lambda builder, a, b: builder.fmul(a, b, flags=_FLAGS))
_binary([operator.truediv], lambda builder, a, b: builder.fdiv(a, b))
_binary([operator.and_], lambda builder, a, b: builder.and_(a, b))
_binary([operator.or_], lambda builder, a, b: builder.or_(a, b))
_binary([operator.lt], lambda builder, a, b: builder.fcmp_ordered("<", a, b), Lanes(types.boolean))
_binary([operator.gt], lambda builder, a, b: builder.fcmp_ordered(">", a, b), Lanes(types.boolean))
_binary([larger], lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
_binary([smaller], lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
_unary(operator.neg, lambda builder, a: builder.fneg(a))
_unary(operator.invert, lambda builder, a: builder.not_(a))
_unary(exp2, _exp2)
_unary(log, _log)
_unary(floor, lambda builder, a: _call(builder, "floor", a))
_unary(sqrt, lambda builder, a: _call(builder, "sqrt", a))


def _pointer(context: Any, builder: Any, kind: Any, array: Any, row: Any, step: int, width: int) -> Any:
    data = context.data_model_manager[kind].get(builder, array, "data")
    pointer = builder.gep(data, [builder.mul(row, row.type(step))], inbounds=True)
    return builder.bitcast(pointer, context.get_value_type(Lanes(kind.dtype, width)).as_pointer())


def _access(step: int, width: int) -> tuple[Any, Any]:
    """Make `load(array, index)` and `store(array, index, value)` for the lanes that start at the flat `index *
    step`.
    """

    def load(typing: Any, array: Any, index: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.load(_pointer(context, builder, array, arguments[0], arguments[1], step, width), align=4)

        return Lanes(array.dtype, width)(array, types.intp), lower

    def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            spread = _spread(context, builder, arguments[2], value, Lanes(array.dtype, width))
            builder.store(spread, _pointer(context, builder, array, arguments[0], arguments[1], step, width), align=4)
            return context.get_dummy_value()

        return types.none(array, types.intp, value), lower

    return intrinsic(load), intrinsic(store)


load, store = _access(LANES, LANES)
"""A row of a contiguous array of shape (rows, LANES)."""
load_from, store_from = _access(1, LANES)
"""`LANES` consecutive numbers of a contiguous array, from a flat index."""
load_half, store_half = _access(HALF, HALF)
"""A row of a contiguous array of shape (rows, HALF)."""


def _shuffle(builder: Any, first: Any, second: Any, picks: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, len(picks)), list(picks)))


@intrinsic
def load_alternate(typing: Any, array: Any, index: Any) -> Any:
    """Return every second one of the 2 · `LANES` numbers of a contiguous array that start at a flat index."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        both = builder.load(_pointer(context, builder, array, arguments[0], arguments[1], 1, 2 * LANES), align=4)
        return _shuffle(builder, both, both, range(0, 2 * LANES, 2))

    return Lanes(array.dtype)(array, types.intp), lower


@intrinsic
def store_alternately(typing: Any, array: Any, index: Any, even: Any, odd: Any) -> Any:
    """Store the lanes of two values in turns in a contiguous array, from a flat index on."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        both = _shuffle(builder, arguments[2], arguments[3], [k // 2 + k % 2 * LANES for k in range(2 * LANES)])
        builder.store(both, _pointer(context, builder, array, arguments[0], arguments[1], 1, 2 * LANES), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, Lanes(array.dtype), Lanes(array.dtype)), lower


def _lane_pointer(context: Any, builder: Any, kind: Any, array: Any, row: Any, lane: Any) -> Any:
    column = builder.gep(context.data_model_manager[kind].get(builder, array, "data"), [lane])
    return builder.gep(column, [builder.mul(row, row.type(HALF))])


@intrinsic
def load_lane(typing: Any, array: Any, row: Any, lane: Any) -> Any:
    """Return `array[row, lane]` of a contiguous array of shape (rows, HALF). Neither index may be negative."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_lane_pointer(context, builder, array, *arguments))

    return array.dtype(array, types.intp, types.intp), lower


@intrinsic
def store_lane(typing: Any, array: Any, row: Any, lane: Any, value: Any) -> Any:
    """Set the number that `load_lane` would return."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[3], _lane_pointer(context, builder, array, *arguments[:3]))
        return context.get_dummy_value()

    return types.none(array, types.intp, types.intp, array.dtype), lower


def _conversion(target: Lanes) -> Any:
    def convert(typing: Any, value: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            if isinstance(value, Lanes) and value != target:
                resize = builder.fpext if target.dtype == types.float64 else builder.fptrunc
                return resize(arguments[0], context.get_value_type(target))
            return _spread(context, builder, arguments[0], value, target)

        return target(value), lower

    return intrinsic(convert)


single = _conversion(Lanes(types.float32))
"""Convert a scalar or other lanes to lanes of float32."""
double = _conversion(Lanes(types.float64))
"""Convert a scalar or other lanes to lanes of float64."""
double_half = _conversion(Lanes(types.float64, HALF))


@intrinsic
def pack(typing: Any, values: Any) -> Any:
    """Return the numbers of a tuple as lanes."""
    target = Lanes(values.dtype, values.count)

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.Constant(context.get_value_type(target), ir.Undefined)
        for lane in range(target.width):
            vector = builder.insert_element(vector, builder.extract_value(arguments[0], lane), _INDEX(lane))
        return vector

    return target(values), lower


@intrinsic
def where(typing: Any, condition: Any, a: Any, b: Any) -> Any:
    """Return `a` in the lanes where the condition holds, and else `b`. At least one of the two must be a vector."""
    target: Any = _common(a, b)

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, second = (_spread(context, builder, arguments[i], signature.args[i], target) for i in (1, 2))
        return builder.select(arguments[0], first, second)

    return target(condition, a, b), lower


@intrinsic
def some(typing: Any, condition: Any) -> Any:
    """Return whether the condition holds in any lane."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        packed = builder.bitcast(arguments[0], ir.IntType(LANES))
        return builder.icmp_unsigned("!=", packed, packed.type(0))

    return types.boolean(condition), lower


@intrinsic
def bits(typing: Any, condition: Any) -> Any:
    """Return the condition as an integer with one bit for each lane, the first lowest."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.zext(builder.bitcast(arguments[0], ir.IntType(LANES)), ir.IntType(64))

    return types.int64(condition), lower


def _reduction(combine: Callable[..., Any]) -> Any:
    def reduce(typing: Any, values: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            (rest,) = arguments
            while (half := rest.type.count // 2) > 0:
                rest = combine(builder, *(_shuffle(builder, rest, rest, range(at, at + half)) for at in (0, half)))
            return builder.extract_element(rest, _INDEX(0))

        return values.dtype(values), lower

    return intrinsic(reduce)


greatest = _reduction(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
"""The largest of the lanes."""
summed = _reduction(lambda builder, a, b: builder.fadd(a, b))
"""The sum of the lanes."""


@intrinsic
def first_bit(typing: Any, value: Any) -> Any:
    """Return the place of the lowest bit that is set."""
    return value(value), lambda context, builder, signature, arguments: builder.cttz(arguments[0], cgutils.true_bit)


def rows(count: int, dtype: Any, width: int = LANES, zeroed: bool = True) -> Any:
    """Return a (count, width) array whose rows start on cache lines."""
    size = count * width * np.dtype(dtype).itemsize
    raw = (np.zeros if zeroed else np.empty)(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(count, width)
