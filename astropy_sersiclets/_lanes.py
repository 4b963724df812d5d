"""Eight floats as one value inside kernels, which the processor works on at once.

numba vectorises only simple innermost loops. With this type a whole recurrence, or a butterfly of
a Fourier transform, stays in registers. LLVM fits it to whatever registers the processor has.
`Lanes` do arithmetic with each other and with floats. They have the precision of the array that
they were loaded from. Importing this module imports numba.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 8
Lanes = Any  # exists only in compiled code


class _LanesType(types.Type):
    def __init__(self, dtype: Any) -> None:
        super().__init__(name=f"SersicletLanes({dtype})")
        self.dtype = dtype


_FLOATS = types.float64, types.float32
_LANES = {dtype: _LanesType(dtype) for dtype in _FLOATS}


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, own: _LanesType) -> None:
        vector = ir.VectorType(manager.lookup(own.dtype).get_value_type(), WIDTH)
        super().__init__(manager, own, vector)


def _shuffled(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    places = ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), order)
    return builder.shuffle_vector(first, second, places)


def _as_lanes(context: Any, builder: Any, value: Any, given: Any, wanted: _LanesType) -> Any:
    if given == wanted:
        return value
    empty = ir.Constant(context.get_value_type(wanted), None)
    value = context.cast(builder, value, given, wanted.dtype)
    one = builder.insert_element(empty, value, ir.IntType(32)(0))
    return _shuffled(builder, one, one, [0] * WIDTH)


def _define(operation: Callable[..., Any], instruction: str) -> None:
    results = {
        pair: own
        for own in _LANES.values()
        for other in (own, *_FLOATS)
        for pair in ((own, other), (other, own))
    }

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        given = zip(arguments, signature.args, strict=True)
        a, b = (_as_lanes(context, builder, *each, signature.return_type) for each in given)
        return getattr(builder, instruction)(a, b, flags=["contract"])

    type_callable(operation)(lambda context: lambda a, b: results.get((a, b)))
    for pair in results:
        lower_builtin(operation, *pair)(lower)


for _name, _code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _code)
    _define(getattr(operator, f"i{_name}"), _code)


def _instruction(definition: Callable[..., Any]) -> Callable[..., Any]:
    """Kernels call it without the first argument."""
    return intrinsic(definition)


def _is_plain(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype in _LANES and array.layout == "C"


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    vector = context.get_value_type(_LANES[signature.args[0].dtype])
    return builder.bitcast(builder.gep(array.data, [arguments[1]]), vector.as_pointer())


def _put(builder: Any, value: Any, pointer: Any, lanes: _LanesType, array: Any) -> None:
    if lanes.dtype == types.float32 and array.dtype == types.float64:
        value = builder.fpext(value, ir.VectorType(ir.DoubleType(), WIDTH))
    elif lanes.dtype != array.dtype:
        value = builder.fptrunc(value, ir.VectorType(ir.FloatType(), WIDTH))
    builder.store(value, pointer, align=4)


@_instruction
def load(typing: Any, array: Any, first: Any) -> Any:
    """The floats of a C-ordered array from this flat index on. Nothing checks the index."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, arguments), align=4)

    return (_LANES[array.dtype](array, types.intp), lower) if _is_plain(array) else None


@_instruction
def store(typing: Any, array: Any, first: Any, lanes: Any) -> Any:
    """The reverse of `load`. The lanes take the array's precision."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _put(builder, arguments[2], _pointer(context, builder, signature, arguments), lanes, array)
        return context.get_dummy_value()

    is_known = _is_plain(array) and isinstance(lanes, _LanesType)
    return (types.none(array, types.intp, lanes), lower) if is_known else None


@_instruction
def filled(typing: Any, value: Any) -> Any:
    """One float in every lane, in its own precision."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _as_lanes(context, builder, arguments[0], value, _LANES[value])

    return (_LANES[value](value), lower) if value in _LANES else None


@_instruction
def total(typing: Any, lanes: Any) -> Any:
    """The sum of the lanes."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (sums,) = arguments
        for gap in (4, 2, 1):
            sums = builder.fadd(
                sums, _shuffled(builder, sums, sums, [i ^ gap for i in range(WIDTH)])
            )
        return builder.extract_element(sums, ir.IntType(32)(0))

    return lanes.dtype(lanes), lower


@_instruction
def times_i(typing: Any, lanes: Any) -> Any:
    """Lanes that are taken as four complex numbers, times the root of -1."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # From a real part to its imaginary one: whichever pairs are the cheaper to swap.
        gap = WIDTH // 2 if lanes.dtype == types.float64 else 1
        order = [i ^ gap if i & gap else WIDTH + (i ^ gap) for i in range(WIDTH)]
        return _shuffled(builder, arguments[0], builder.fneg(arguments[0]), order)

    return lanes(lanes), lower


@_instruction
def clipped(typing: Any, lanes: Any, low: Any, high: Any) -> Any:
    """Each lane kept between two floats."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = arguments[0]
        for test, limit, given in zip("><", arguments[1:], signature.args[1:], strict=True):
            limit = _as_lanes(context, builder, limit, given, lanes)
            value = builder.select(builder.fcmp_ordered(test, value, limit), value, limit)
        return value

    return lanes(lanes, low, high), lower


_SINGLE = _LANES[types.float32]
_BITS = ir.VectorType(ir.IntType(32), WIDTH)


def _bits(value: int) -> Any:
    return ir.Constant(_BITS, [value] * WIDTH)


@_instruction
def power_of_two(typing: Any, exponents: Any) -> Any:
    """For whole exponents from -126 to 127, in single precision."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        biased = builder.add(builder.fptosi(arguments[0], _BITS), _bits(127))
        return builder.bitcast(builder.shl(biased, _bits(23)), arguments[0].type)

    return _SINGLE(_SINGLE), lower


@_instruction
def binary_exponent(typing: Any, lanes: Any) -> Any:
    """The whole part of the logarithm to base 2 of positive normal numbers, in single precision."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        biased = builder.lshr(builder.bitcast(arguments[0], _BITS), _bits(23))
        return builder.sitofp(builder.sub(biased, _bits(127)), arguments[0].type)

    return _SINGLE(_SINGLE), lower


@_instruction
def transposed(typing: Any, rows: Any) -> Any:
    """Of a tuple of `WIDTH` values: the first lane of each, then the second of each, and so on."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = [builder.extract_value(arguments[0], row) for row in range(WIDTH)]
        for gap in (1, 2, 4):  # swap the corners of ever larger squares
            low = [WIDTH + i - gap if i & gap else i for i in range(WIDTH)]
            high = [WIDTH + i if i & gap else i + gap for i in range(WIDTH)]
            values = [
                _shuffled(builder, values[i & ~gap], values[i | gap], high if i & gap else low)
                for i in range(WIDTH)
            ]
        return context.make_tuple(builder, rows, values)

    return (rows(rows), lower) if isinstance(rows, types.UniTuple) and len(rows) == WIDTH else None


@_instruction
def load_rows(typing: Any, array: Any, first: Any, step: Any, count: Any) -> Any:
    """A tuple of `WIDTH` loads, a step apart. Those after the first ``count`` repeat the last."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (own, place, gap, n_rows), rows = arguments, []
        for row in range(1, WIDTH + 1):
            rows.append(builder.load(_pointer(context, builder, signature, (own, place)), align=4))
            has_more = builder.icmp_signed(">", n_rows, n_rows.type(row))
            place = builder.select(has_more, builder.add(place, gap), place)
        return context.make_tuple(builder, signature.return_type, rows)

    if not _is_plain(array):
        return None
    square = types.UniTuple(_LANES[array.dtype], WIDTH)
    return square(array, types.intp, types.intp, types.intp), lower


@_instruction
def store_rows(typing: Any, array: Any, first: Any, step: Any, count: Any, rows: Any) -> Any:
    """`store` the first ``count`` of a tuple of `WIDTH` values, a step apart."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        own, place, gap, n_rows, values = arguments
        for row in range(WIDTH):
            with builder.if_then(builder.icmp_signed(">", n_rows, n_rows.type(row))):
                pointer = _pointer(context, builder, signature, (own, place))
                _put(builder, builder.extract_value(values, row), pointer, rows.dtype, array)
            place = builder.add(place, gap)
        return context.get_dummy_value()

    places = types.intp, types.intp, types.intp
    return (types.none(array, *places, rows), lower) if _is_plain(array) else None
