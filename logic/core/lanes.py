"""A few numbers that compiled code works on at once, in one vector register: the channels or the signals of a sample.

numba vectorises only long loops, and a scan cannot be one, since any sample may stop it. `Lanes` take + − × and the
comparisons, with each other or with a plain number. A comparison gives 1 where it holds and 0 elsewhere.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

_DOUBLE, _INT = ir.DoubleType(), ir.IntType(64)
_WHOLE = 1.5 * 2.0**52
"""Added to this, a number within ±2⁵¹ is a whole one, which lies in the low bits. AVX2 has no other conversion."""
_WHOLE_BITS = int(np.float64(_WHOLE).view(np.int64))
_FUSED = ("contract",)


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(f"Lanes({count})")


@register_model(_Lanes)
class _Register(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(_DOUBLE, kind.count))


def _all(like: Any, number: float) -> Any:
    return ir.Constant(like.type, [number] * like.type.count)


def _at(context: Any, builder: Any, kind: Any, array: Any, count: int, element: Any = _DOUBLE) -> Any:
    return builder.bitcast(
        context.make_array(kind)(context, builder, array).data, ir.VectorType(element, count).as_pointer()
    )


def _row(context: Any, builder: Any, kind: Any, table: Any, row: Any, count: int, element: Any = _DOUBLE) -> Any:
    table = context.make_array(kind)(context, builder, table)
    first = builder.gep(table.data, [builder.mul(row, builder.extract_value(table.shape, 1))])
    return builder.bitcast(first, ir.VectorType(element, count).as_pointer())


@intrinsic(prefer_literal=True)
def load(_: Any, array: Any, count: Any) -> Any:
    """The first `count` numbers of an array. `count` must be a constant."""

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.load(_at(context, builder, array, arguments[0], count.literal_value), align=8)

    return _Lanes(count.literal_value)(array, count), build


@intrinsic
def store(_: Any, array: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        builder.store(arguments[1], _at(context, builder, array, arguments[0], lanes.count), align=8)

    return types.none(array, lanes), build


@intrinsic(prefer_literal=True)
def grown(_: Any, sums: Any, earlier: Any, later: Any, count: Any) -> Any:
    """What the first `count` columns of a table of wrapping sums have grown by, from one row to another."""

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        rows = (_row(context, builder, sums, arguments[0], row, count.literal_value, _INT) for row in arguments[1:3])
        before, after = (builder.load(row, align=8) for row in rows)
        bits = builder.add(builder.sub(after, before), _all(after, _WHOLE_BITS))
        whole = builder.bitcast(bits, ir.VectorType(_DOUBLE, count.literal_value))
        return builder.fsub(whole, _all(whole, _WHOLE))

    return _Lanes(count.literal_value)(sums, earlier, later, count), build


@intrinsic
def grow(_: Any, sums: Any, earlier: Any, later: Any, lanes: Any) -> Any:
    """Makes the later row the earlier one plus the lanes, rounded."""

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        before, after = (_row(context, builder, sums, arguments[0], row, lanes.count, _INT) for row in arguments[1:3])
        bits = builder.bitcast(builder.fadd(arguments[3], _all(arguments[3], _WHOLE)), before.type.pointee)
        builder.store(builder.add(builder.load(before, align=8), builder.sub(bits, _all(bits, _WHOLE_BITS))), after, 8)

    return types.none(sums, earlier, later, lanes), build


def _each(operation: Callable[..., Any]) -> Any:
    """`operation` gets the builder and three vectors, of which it may ignore the last."""

    @intrinsic
    def apply(_: Any, a: Any, b: Any, c: Any) -> Any:
        kind = next(each for each in (a, b, c) if isinstance(each, _Lanes))

        def spread(context: Any, builder: Any, value: Any, given: Any) -> Any:
            if given == kind:
                return value
            vector, number = (
                context.get_value_type(kind)(ir.Undefined),
                context.cast(builder, value, given, types.float64),
            )
            for lane in range(kind.count):
                vector = builder.insert_element(vector, number, _INT(lane))
            return vector

        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return operation(
                builder, *(spread(context, builder, *x) for x in zip(arguments, signature.args, strict=True))
            )

        return kind(a, b, c), build

    return apply


def _define(function: Any, operation: Callable[[Any, Any, Any], Any]) -> None:
    apply = _each(lambda builder, a, b, _: operation(builder, a, b))

    def choose(a: Any, b: Any) -> Any:
        return (lambda a, b: apply(a, b, 0.0)) if isinstance(a, _Lanes) or isinstance(b, _Lanes) else None

    choose.__annotations__ = {}  # numba wants it to be declared just as what it returns.
    overload(function, jit_options={"forceinline": True})(choose)


def _holds(how: str) -> Callable[[Any, Any, Any], Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(how, a, b), _all(a, 1.0), _all(a, 0.0))


_define(operator.add, lambda builder, a, b: builder.fadd(a, b, flags=_FUSED))
_define(operator.sub, lambda builder, a, b: builder.fsub(a, b, flags=_FUSED))
_define(operator.mul, lambda builder, a, b: builder.fmul(a, b, flags=_FUSED))
_define(operator.lt, _holds("<"))
_define(operator.gt, _holds(">"))
_define(operator.eq, _holds("=="))

where = _each(lambda builder, holds, a, b: builder.select(builder.fcmp_ordered("!=", holds, _all(a, 0.0)), a, b))
clip = _each(
    lambda builder, x, low, high: builder.select(
        builder.fcmp_ordered("<", x, low), low, builder.select(builder.fcmp_ordered(">", x, high), high, x)
    )
)


def _unary(name: str) -> Any:
    @intrinsic
    def apply(_: Any, lanes: Any) -> Any:
        def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            vector, full_name = arguments[0].type, f"llvm.{name}.v{lanes.count}f64"
            known = builder.module.globals.get(full_name)
            return builder.call(
                known or ir.Function(builder.module, ir.FunctionType(vector, [vector]), full_name), arguments
            )

        return lanes(lanes), build

    return apply


size, root = _unary("fabs"), _unary("sqrt")


@intrinsic
def lane(_: Any, lanes: Any, at: Any) -> Any:
    return types.float64(lanes, at), lambda context, builder, _, arguments: builder.extract_element(*arguments)


@intrinsic
def bits(_: Any, holds: Any) -> Any:
    """A bit for each lane of a comparison, from the lowest up."""

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        each = builder.fcmp_ordered("!=", arguments[0], _all(arguments[0], 0.0))
        return builder.zext(builder.bitcast(each, ir.IntType(holds.count)), _INT)

    return types.int64(holds), build
