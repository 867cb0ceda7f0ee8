"""Moving lanes from and to arrays.

Arrays must be contiguous, positions count their elements, and nothing checks the bounds. Only the
first ``count`` lanes touch memory, which costs nothing if the compiler can see that it is all.
"""

from __future__ import annotations

from typing import Any

from llvmlite import binding, ir
from numba import types

from .simd import RUN, Lanes, call_llvm, converted, intrinsic, repeated

_int32 = ir.IntType(32)
#: LLVM 22 took this argument away from masked loads and stores.
_alignment_args = [_int32(1)] if binding.llvm_version_info < (22,) else []


def _is_plain(array: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C"


def _pointer(context: Any, builder: Any, array: Any, args: Any, width: int) -> Any:
    data = context.make_array(array)(context, builder, args[0]).data
    vector = context.get_value_type(Lanes(array.dtype, width))
    return builder.bitcast(builder.gep(data, [args[1]]), vector.as_pointer())


def _mask(builder: Any, count: Any, width: int) -> list[Any]:
    """Any alignment, and the mask of the first lanes."""
    numbers = ir.Constant(ir.VectorType(_int32, width), list(range(width)))
    counts = repeated(builder, builder.trunc(count, _int32), width)
    return [*_alignment_args, builder.icmp_signed("<", numbers, counts)]


def _if_whole(builder: Any, count: Any, width: int) -> Any:
    """Whole lanes avoid the mask, which can be slow."""
    return builder.if_else(builder.icmp_signed(">=", count, count.type(width)), likely=True)


def _load(context: Any, builder: Any, array: Any, args: Any, like: Lanes) -> Any:
    stored = Lanes(array.dtype, like.width)
    vector = context.get_value_type(stored)
    pointer = _pointer(context, builder, array, args, like.width)
    with _if_whole(builder, args[2], like.width) as (whole, part):
        with whole:
            plain = builder.load(pointer, align=1), builder.block
        with part:
            rest = *_mask(builder, args[2], like.width), ir.Constant(vector, None)
            name = f"masked.load.{stored.suffix}.p0"
            masked = call_llvm(builder, name, vector, pointer, *rest), builder.block
    values = builder.phi(vector)
    values.add_incoming(*plain)
    values.add_incoming(*masked)
    return converted(context, builder, values, array.dtype, like.dtype)


def _store(context: Any, builder: Any, array: Any, args: Any, values: Any) -> None:
    width = values.type.count
    pointer = _pointer(context, builder, array, args, width)
    with _if_whole(builder, args[2], width) as (whole, part):
        with whole:
            builder.store(values, pointer, align=1)
        with part:
            name = f"masked.store.{Lanes(array.dtype, width).suffix}.p0"
            call_llvm(
                builder, name, ir.VoidType(), values, pointer, *_mask(builder, args[2], width)
            )


@intrinsic
def load(_: Any, array: Any, at: Any, count: Any, like: Any) -> Any:
    """``array[at:at + count]`` and then zeros, as lanes of the same type as ``like``."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return _load(context, builder, array, args, like)

    return (like(array, types.int64, types.int64, like), generate) if _is_plain(array) else None


@intrinsic
def read_some(_: Any, array: Any, at: Any, count: Any) -> Any:
    """The same as a run of the array's own type."""
    run = Lanes(array.dtype, int(RUN))

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return _load(context, builder, array, args, run)

    return run(array, types.int64, types.int64), generate


@intrinsic
def read(_: Any, array: Any, at: Any) -> Any:
    """A whole run, ``array[at:at + RUN]``."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.load(_pointer(context, builder, array, args, int(RUN)), align=1)

    return Lanes(array.dtype, int(RUN))(array, types.int64), generate


@intrinsic
def store(_: Any, array: Any, at: Any, count: Any, lanes: Any) -> Any:
    """``array[at:at + count] = lanes[:count]``, in the array's type."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        _store(
            context,
            builder,
            array,
            args,
            converted(context, builder, args[3], lanes.dtype, array.dtype),
        )

    signature = types.void(array, types.int64, types.int64, lanes)
    return (signature, generate) if _is_plain(array) else None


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
