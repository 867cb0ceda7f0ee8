"""Short vectors of floats that stay in the processor's registers.

A tile's rows are often too short for the compiler to vectorise a loop over them. Written with
these, such loops run two to three times sooner. LLVM maps them to whatever the processor has.

Arrays must be contiguous, positions count their elements, and nothing checks the bounds. Only the
first ``count`` lanes touch memory, which costs nothing if the compiler can see that it is all.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import extending, types
from numba.extending import models, register_model

_WIDTH = 8
#: The number of lanes. It is not a plain integer, for which Numba would compile a function that
#: takes it once more.
LANES: Any = np.int64(_WIDTH)

_INT = ir.IntType(32)
#: LLVM 22 took this argument away from masked loads and stores.
_ALIGNMENT = [_INT(4)] if binding.llvm_version_info < (22,) else []
intrinsic: Callable[..., Callable[..., Any]] = extending.intrinsic


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"lanes({dtype})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, _WIDTH))


def _call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    signature = ir.FunctionType(result, [arg.type for arg in args])
    module = builder.module
    name = f"llvm.{name}"
    function = module.globals.get(name) or ir.Function(module, signature, name)
    return builder.call(function, args)


def _suffix(dtype: Any) -> str:
    return f"v{_WIDTH}f{dtype.bitwidth}"


def _repeat(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, _WIDTH), ir.Undefined)
    first = builder.insert_element(empty, value, _INT(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT, _WIDTH), None))


def _convert(builder: Any, values: Any, old: Any, new: Any) -> Any:
    if old == new:
        return values
    if new == types.float64:
        return builder.fpext(values, ir.VectorType(ir.DoubleType(), _WIDTH))
    return builder.fptrunc(values, ir.VectorType(ir.FloatType(), _WIDTH))


def _place(context: Any, builder: Any, array: Any, args: Any) -> tuple[Any, ...]:
    """From an array, a position and a count: the pointer, any alignment, and the mask."""
    vector = context.get_value_type(_Lanes(array.dtype))
    data = context.make_array(array)(context, builder, args[0]).data
    numbers = ir.Constant(ir.VectorType(_INT, _WIDTH), list(range(_WIDTH)))
    mask = builder.icmp_signed("<", numbers, _repeat(builder, builder.trunc(args[2], _INT)))
    return builder.bitcast(builder.gep(data, [args[1]]), vector.as_pointer()), *_ALIGNMENT, mask


def _load(context: Any, builder: Any, array: Any, args: Any, dtype: Any) -> Any:
    vector = context.get_value_type(_Lanes(array.dtype))
    place = _place(context, builder, array, args)
    name = f"masked.load.{_suffix(array.dtype)}.p0"
    return _convert(
        builder, _call(builder, name, vector, *place, ir.Constant(vector, None)), array.dtype, dtype
    )


def _store(context: Any, builder: Any, array: Any, args: Any, values: Any) -> None:
    name = f"masked.store.{_suffix(array.dtype)}.p0"
    _call(builder, name, ir.VoidType(), values, *_place(context, builder, array, args))


def _is_plain(array: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C"


@intrinsic
def spread(_: Any, value: Any) -> Any:
    """A float in every lane."""
    return _Lanes(value)(value), lambda _, builder, __, args: _repeat(builder, args[0])


@intrinsic
def load(_: Any, array: Any, at: Any, count: Any, like: Any) -> Any:
    """``array[at:at + count]`` and then zeros, as lanes of the same type as ``like``."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return _load(context, builder, array, args, like.dtype)

    return (like(array, types.int64, types.int64, like), generate) if _is_plain(array) else None


@intrinsic
def store(_: Any, array: Any, at: Any, count: Any, lanes: Any) -> Any:
    """``array[at:at + count] = lanes[:count]``."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        _store(context, builder, array, args, _convert(builder, args[3], lanes.dtype, array.dtype))

    signature = types.void(array, types.int64, types.int64, lanes)
    return (signature, generate) if _is_plain(array) else None


@intrinsic
def add_product(_: Any, lanes: Any, x: Any, y: Any) -> Any:
    """``lanes + x * y``."""

    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        name = f"fmuladd.{_suffix(lanes.dtype)}"
        return _call(builder, name, args[0].type, args[1], args[2], args[0])

    return lanes(lanes, lanes, lanes), generate


@intrinsic
def total(_: Any, lanes: Any) -> Any:
    """The sum of the lanes."""

    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        values = args[0]
        half = _WIDTH
        while half := half // 2:
            parts = (
                ir.Constant(ir.VectorType(_INT, half), list(range(at, at + half)))
                for at in (0, half)
            )
            values = builder.fadd(*(builder.shuffle_vector(values, values, part) for part in parts))
        return builder.extract_element(values, _INT(0))

    return lanes.dtype(lanes), generate


@intrinsic
def move(_: Any, target: Any, to: Any, source: Any, start: Any, count: Any) -> Any:
    """``target[to:to + count] = source[start:start + count]``."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        values = _load(context, builder, source, args[2:], target.dtype)
        _store(context, builder, target, (*args[:2], args[4]), values)

    signature = types.void(target, types.int64, source, types.int64, types.int64)
    return (signature, generate) if _is_plain(target) and _is_plain(source) else None


@intrinsic
def without_nan(_: Any, lanes: Any) -> Any:
    """The lanes, with 0 in place of NaN."""

    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        is_number = builder.fcmp_ordered("==", args[0], args[0])
        return builder.select(is_number, args[0], ir.Constant(args[0].type, None))

    return lanes(lanes), generate


@intrinsic
def smaller(_: Any, lanes: Any, others: Any) -> Any:
    """In each lane the smaller of the two, or the first if the second is NaN."""

    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", args[1], args[0]), args[1], args[0])

    return lanes(lanes, lanes), generate


@intrinsic
def split_at(_: Any, lanes: Any, limits: Any) -> Any:
    """A bit for each lane whose magnitude is over its limit, and the lanes with 0 in those."""
    result = types.Tuple([types.uint64, lanes])

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        sizes = _call(builder, f"fabs.{_suffix(lanes.dtype)}", args[0].type, args[0])
        is_over = builder.fcmp_ordered(">", sizes, args[1])
        bits = builder.zext(builder.bitcast(is_over, ir.IntType(_WIDTH)), ir.IntType(64))
        rest = builder.select(is_over, ir.Constant(args[0].type, None), args[0])
        return context.make_tuple(builder, result, [bits, rest])

    return result(lanes, lanes), generate


def _count_zeros(instruction: str) -> Any:
    @intrinsic
    def count(_: Any, word: Any) -> Any:
        def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
            return getattr(builder, instruction)(args[0], ir.IntType(1)(0))

        return types.int64(types.uint64), generate

    return count


#: The zero bits above the highest 1 of a uint64, and those below the lowest.
leading_zeros = _count_zeros("ctlz")
trailing_zeros = _count_zeros("cttz")
