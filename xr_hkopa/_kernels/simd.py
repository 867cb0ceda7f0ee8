"""Short vectors of floats that stay in the processor's registers.

A tile's rows are often too short for the compiler to vectorise a loop over them. Written with
these, such loops run two to three times sooner. LLVM maps them to whatever the processor has.

Arrays must be contiguous, positions count their elements, and nothing checks the bounds. Only the
first ``count`` lanes touch memory, which costs nothing if the compiler can see that it is all.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import config, extending, types
from numba.extending import models, register_model

#: The number of lanes. It is not a plain integer, for which Numba would compile a function that
#: takes it once more.
LANES: Any = np.int64(8)
# The features of the processor that Numba compiles for. They are part of a kernel's key on disk.
_features = config.CPU_FEATURES
if _features is None:
    _features = binding.get_host_cpu_features().flatten()
#: The number of ``wide`` lanes. It depends on the processor, so the last digits of a total do too.
WIDE_LANES: Any = np.int64(16 if "+avx512f" in _features else LANES)

_int32 = ir.IntType(32)
#: LLVM 22 took this argument away from masked loads and stores.
_alignment_args = [_int32(1)] if binding.llvm_version_info < (22,) else []
intrinsic: Callable[..., Callable[..., Any]] = extending.intrinsic


class Lanes(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any, width: int = int(LANES)) -> None:
        self.dtype = dtype
        self.width = width
        super().__init__(f"lanes({dtype}, {width})")

    @property
    def suffix(self) -> str:
        """The name of the type in LLVM's intrinsic functions."""
        letter = "f" if isinstance(self.dtype, types.Float) else "i"
        return f"v{self.width}{letter}{self.dtype.bitwidth}"


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.width))


def call_llvm(builder: Any, name: str, result: Any, *args: Any) -> Any:
    signature = ir.FunctionType(result, [arg.type for arg in args])
    module = builder.module
    name = f"llvm.{name}"
    function = module.globals.get(name) or ir.Function(module, signature, name)
    return builder.call(function, args)


def repeated(builder: Any, value: Any, width: int) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, width), ir.Undefined)
    first = builder.insert_element(empty, value, _int32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_int32, width), None))


def _convert(builder: Any, values: Any, old: Any, new: Any) -> Any:
    if old == new:
        return values
    if new == types.float64:
        return builder.fpext(values, ir.VectorType(ir.DoubleType(), values.type.count))
    return builder.fptrunc(values, ir.VectorType(ir.FloatType(), values.type.count))


def masked_place(context: Any, builder: Any, array: Any, args: Any, width: int) -> tuple[Any, ...]:
    """From an array, a position and a count: the pointer, any alignment, and the mask."""
    vector = context.get_value_type(Lanes(array.dtype, width))
    data = context.make_array(array)(context, builder, args[0]).data
    numbers = ir.Constant(ir.VectorType(_int32, width), list(range(width)))
    counts = repeated(builder, builder.trunc(args[2], _int32), width)
    mask = builder.icmp_signed("<", numbers, counts)
    return (
        builder.bitcast(builder.gep(data, [args[1]]), vector.as_pointer()),
        *_alignment_args,
        mask,
    )


def _load(context: Any, builder: Any, array: Any, args: Any, like: Lanes) -> Any:
    stored = Lanes(array.dtype, like.width)
    vector = context.get_value_type(stored)
    place = masked_place(context, builder, array, args, like.width)
    name = f"masked.load.{stored.suffix}.p0"
    values = call_llvm(builder, name, vector, *place, ir.Constant(vector, None))
    return _convert(builder, values, array.dtype, like.dtype)


def _store(context: Any, builder: Any, array: Any, args: Any, values: Any) -> None:
    width = values.type.count
    name = f"masked.store.{Lanes(array.dtype, width).suffix}.p0"
    call_llvm(
        builder, name, ir.VoidType(), values, *masked_place(context, builder, array, args, width)
    )


def _is_plain(array: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C"


def _spread_over(width: int) -> Any:
    @intrinsic
    def repeat(_: Any, value: Any) -> Any:
        def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
            return repeated(builder, args[0], width)

        return Lanes(value, width)(value), generate

    return repeat


#: A float in each of ``LANES`` lanes, and in each of ``WIDE_LANES``.
spread = _spread_over(int(LANES))
wide = _spread_over(int(WIDE_LANES))


@intrinsic
def load(_: Any, array: Any, at: Any, count: Any, like: Any) -> Any:
    """``array[at:at + count]`` and then zeros, as lanes of the same type as ``like``."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return _load(context, builder, array, args, like)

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
        name = f"fmuladd.{lanes.suffix}"
        return call_llvm(builder, name, args[0].type, args[1], args[2], args[0])

    return lanes(lanes, lanes, lanes), generate


def reduced(builder: Any, values: Any, combine: Callable[[Any, Any], Any]) -> Any:
    """Combine the two halves of the lanes, until one lane is left."""
    while half := values.type.count // 2:
        parts = (
            ir.Constant(ir.VectorType(_int32, half), list(range(at, at + half))) for at in (0, half)
        )
        values = combine(*(builder.shuffle_vector(values, values, part) for part in parts))
    return builder.extract_element(values, _int32(0))


def _smaller(builder: Any, lanes: Any, others: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", others, lanes), others, lanes)


@intrinsic
def add_multiple(_: Any, lanes: Any, x: Any, factor: Any) -> Any:
    """``lanes + x * factor``, for a single float ``factor``."""

    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        factors = repeated(builder, args[2], lanes.width)
        return call_llvm(
            builder, f"fmuladd.{lanes.suffix}", args[0].type, args[1], factors, args[0]
        )

    return lanes(lanes, lanes, lanes.dtype), generate


@intrinsic
def total(_: Any, lanes: Any) -> Any:
    """The sum of the lanes."""

    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return reduced(builder, args[0], builder.fadd)

    return lanes.dtype(lanes), generate


@intrinsic
def least(_: Any, lanes: Any) -> Any:
    """The smallest of the lanes, none of which is NaN."""

    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return reduced(builder, args[0], partial(_smaller, builder))

    return lanes.dtype(lanes), generate


@intrinsic
def move(_: Any, target: Any, to: Any, source: Any, start: Any, count: Any) -> Any:
    """``target[to:to + count] = source[start:start + count]``."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        values = _load(context, builder, source, args[2:], Lanes(target.dtype))
        _store(context, builder, target, (*args[:2], args[4]), values)

    signature = types.void(target, types.int64, source, types.int64, types.int64)
    return (signature, generate) if _is_plain(target) and _is_plain(source) else None


@intrinsic
def prefetch(_: Any, array: Any, at: Any) -> Any:
    """Start to fetch ``array[at]`` into the second-level cache. ``at`` may be past the end."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        data = context.make_array(array)(context, builder, args[0]).data
        address = builder.bitcast(builder.gep(data, [args[1]]), ir.IntType(8).as_pointer())
        call_llvm(builder, "prefetch.p0", ir.VoidType(), address, _int32(0), _int32(2), _int32(1))

    return (types.void(array, types.int64), generate) if _is_plain(array) else None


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
        return _smaller(builder, *args)

    return lanes(lanes, lanes), generate


@intrinsic
def if_over(_: Any, lanes: Any, limits: Any, then: Any, otherwise: Any) -> Any:
    """``where(abs(lanes) > limits, then, otherwise)``."""

    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        sizes = call_llvm(builder, f"fabs.{lanes.suffix}", args[0].type, args[0])
        return builder.select(builder.fcmp_ordered(">", sizes, args[1]), args[2], args[3])

    return lanes(lanes, lanes, lanes, lanes), generate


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
