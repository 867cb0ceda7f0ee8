"""Runs of sixteen numbers in vector registers, with Python's own operators.

Unlike ``simd``'s, these have one width on every processor, and no operation is fused or reordered.
So a kernel that is written on runs gives the same bits everywhere.

A scalar beside a run takes the run's type. Arrays are flat and contiguous, and nothing checks their
bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, type_callable

from .simd import Lanes, call_llvm, intrinsic, masked_place, reduced, repeated

#: The length of a run. For a plain integer, Numba would compile a function that takes it once more.
RUN: Any = np.int64(16)

_WIDTH = int(RUN)
_int32 = ir.IntType(32)
_MASK = Lanes(types.boolean, _WIDTH)


def _is_float(dtype: Any) -> bool:
    return isinstance(dtype, types.Float)


def _as_run(context: Any, builder: Any, value: Any, given: Any, run: Lanes) -> Any:
    if isinstance(given, Lanes):
        return value
    return repeated(builder, context.cast(builder, value, given, run.dtype), _WIDTH)


def _common_run(*given: Any) -> Lanes | None:
    runs = {each for each in given if isinstance(each, Lanes)}
    return runs.pop() if len(runs) == 1 else None


def _define(function: Any, generate: Callable[..., Any], result: Lanes | None = None) -> None:
    """Let a function of two numbers take runs. ``generate`` builds it from two vectors."""

    def typer(first: Any, second: Any) -> Any:
        run = _common_run(first, second)
        return run and (result or run)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        run = _common_run(*signature.args)
        assert run is not None
        pairs = zip(args, signature.args, strict=True)
        return generate(builder, run.dtype, *(_as_run(context, builder, *p, run) for p in pairs))

    type_callable(function)(lambda _: typer)
    for pair in (Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes):
        lower_builtin(function, *pair)(lower)


def _instruction(for_floats: str, for_integers: str) -> Callable[..., Any]:
    def generate(builder: Any, dtype: Any, first: Any, second: Any) -> Any:
        return getattr(builder, for_floats if _is_float(dtype) else for_integers)(first, second)

    return generate


def _comparison(sign: str) -> Callable[..., Any]:
    def generate(builder: Any, dtype: Any, first: Any, second: Any) -> Any:
        if not _is_float(dtype):
            return builder.icmp_signed(sign, first, second)
        compare = builder.fcmp_unordered if sign == "!=" else builder.fcmp_ordered
        return compare(sign, first, second)

    return generate


def _extreme(sign: str) -> Callable[..., Any]:
    def generate(builder: Any, dtype: Any, first: Any, second: Any) -> Any:
        return builder.select(_comparison(sign)(builder, dtype, second, first), second, first)

    return generate


def lesser(first: Any, second: Any) -> Any:
    """In each lane the lesser, or the first if the second is NaN. It runs only in kernels."""


def greater(first: Any, second: Any) -> Any:
    """In each lane the greater, or the first if the second is NaN. It runs only in kernels."""


_define(operator.add, _instruction("fadd", "add"))
_define(operator.sub, _instruction("fsub", "sub"))
_define(operator.mul, _instruction("fmul", "mul"))
_define(operator.truediv, _instruction("fdiv", "sdiv"))
_define(operator.and_, _instruction("", "and_"))
_define(operator.or_, _instruction("", "or_"))
_define(operator.lshift, _instruction("", "shl"))
_define(operator.rshift, _instruction("", "lshr"))  # it shifts zeros in
_define(operator.lt, _comparison("<"), _MASK)
_define(operator.gt, _comparison(">"), _MASK)
_define(operator.eq, _comparison("=="), _MASK)
_define(operator.ne, _comparison("!="), _MASK)
_define(lesser, _extreme("<"))
_define(greater, _extreme(">"))


def _converted(context: Any, builder: Any, values: Any, old: Any, new: Any) -> Any:
    if old == new:
        return values
    if _is_float(old) != _is_float(new):
        name = "fptosi" if _is_float(old) else "sitofp"
    elif _is_float(old):
        name = "fpext" if new.bitwidth > old.bitwidth else "fptrunc"
    else:
        name = "zext" if new.bitwidth > old.bitwidth else "trunc"
    return getattr(builder, name)(values, context.get_value_type(Lanes(new, _WIDTH)))


def _pointer(context: Any, builder: Any, array: Any, args: Any) -> Any:
    data = context.make_array(array)(context, builder, args[0]).data
    vector = context.get_value_type(Lanes(array.dtype, _WIDTH))
    return builder.bitcast(builder.gep(data, [args[1]]), vector.as_pointer())


@intrinsic
def run_of(_: Any, value: Any) -> Any:
    """A number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return repeated(builder, args[0], _WIDTH)

    return Lanes(value, _WIDTH)(value), generate


@intrinsic
def read(_: Any, array: Any, at: Any) -> Any:
    """``array[at:at + RUN]``."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.load(_pointer(context, builder, array, args), align=1)

    return Lanes(array.dtype, _WIDTH)(array, types.int64), generate


@intrinsic
def read_some(_: Any, array: Any, at: Any, count: Any) -> Any:
    """``array[at:at + count]`` and then zeros. A whole run avoids the mask, which can be slow."""
    run = Lanes(array.dtype, _WIDTH)

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        vector = context.get_value_type(run)
        is_whole = builder.icmp_signed(">=", args[2], args[2].type(_WIDTH))
        with builder.if_else(is_whole, likely=True) as (whole, part):
            with whole:
                plain = builder.load(_pointer(context, builder, array, args), align=1)
                whole_block = builder.block
            with part:
                place = masked_place(context, builder, array, args, _WIDTH)
                name = f"masked.load.{run.suffix}.p0"
                masked = call_llvm(builder, name, vector, *place, ir.Constant(vector, None))
                part_block = builder.block
        values = builder.phi(vector)
        values.add_incoming(plain, whole_block)
        values.add_incoming(masked, part_block)
        return values

    return run(array, types.int64, types.int64), generate


@intrinsic
def write(_: Any, array: Any, at: Any, count: Any, run: Any) -> Any:
    """``array[at:at + count] = run[:count]``, in the array's type."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        values = _converted(context, builder, args[3], run.dtype, array.dtype)
        is_whole = builder.icmp_signed(">=", args[2], args[2].type(_WIDTH))
        with builder.if_else(is_whole, likely=True) as (whole, part):
            with whole:
                builder.store(values, _pointer(context, builder, array, args), align=1)
            with part:
                place = masked_place(context, builder, array, args, _WIDTH)
                name = f"masked.store.{Lanes(array.dtype, _WIDTH).suffix}.p0"
                call_llvm(builder, name, ir.VoidType(), values, *place)

    return types.void(array, types.int64, types.int64, run), generate


@intrinsic
def cast(_: Any, run: Any, to: Any) -> Any:
    """The numbers in the type ``to``, such as ``np.int32`` or an array's ``dtype``."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return _converted(context, builder, args[0], run.dtype, to.dtype)

    return Lanes(to.dtype, _WIDTH)(run, to), generate


@intrinsic
def view(_: Any, run: Any, to: Any) -> Any:
    """The same bits as numbers of the type ``to``."""
    result = Lanes(to.dtype, _WIDTH)

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(result))

    return result(run, to), generate


@intrinsic
def where(_: Any, mask: Any, then: Any, otherwise: Any) -> Any:
    """As NumPy's. At least one of the two choices must be a run."""
    run = _common_run(then, otherwise)
    assert run is not None

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        first = _as_run(context, builder, args[1], then, run)
        return builder.select(args[0], first, _as_run(context, builder, args[2], otherwise, run))

    return run(mask, then, otherwise), generate


def _unary(for_floats: str, for_integers: str = "") -> Any:
    @intrinsic
    def apply(_: Any, run: Any) -> Any:
        def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
            if _is_float(run.dtype):
                return call_llvm(builder, f"{for_floats}.{run.suffix}", args[0].type, args[0])
            name = f"{for_integers}.{run.suffix}"
            return call_llvm(builder, name, args[0].type, args[0], ir.IntType(1)(0))

        return run(run), generate

    return apply


magnitude = _unary("fabs", "abs")
floor = _unary("floor")
leading_zeros = _unary("", "ctlz")


@intrinsic
def as_bits(_: Any, mask: Any) -> Any:
    """A comparison as a number, with bit ``k`` for lane ``k``."""

    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return builder.zext(builder.bitcast(args[0], ir.IntType(_WIDTH)), ir.IntType(64))

    return types.int64(mask), generate


def _reduction(combine: Callable[..., Any]) -> Any:
    @intrinsic
    def reduce(_: Any, run: Any) -> Any:
        def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
            return reduced(builder, args[0], lambda *halves: combine(builder, run.dtype, *halves))

        return run.dtype(run), generate

    return reduce


#: Each combines the upper half of the lanes with the lower, until one lane is left.
total = _reduction(_instruction("fadd", "add"))
lowest = _reduction(_extreme("<"))
highest = _reduction(_extreme(">"))


def _shuffle(order: Any) -> Any:
    @intrinsic
    def shuffle(_: Any, first: Any, second: Any) -> Any:
        def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
            lanes = ir.Constant(ir.VectorType(_int32, _WIDTH), order.tolist())
            return builder.shuffle_vector(*args, lanes)

        return first(first, second), generate

    return shuffle


_lanes = np.arange(_WIDTH)
#: The even lanes of two runs laid end to end, and the odd ones.
evens = _shuffle(2 * _lanes)
odds = _shuffle(2 * _lanes + 1)
#: The first and the second half of two runs that are interleaved.
first_pairs = _shuffle(_lanes // 2 + _lanes % 2 * _WIDTH)
last_pairs = _shuffle(_lanes // 2 + _lanes % 2 * _WIDTH + _WIDTH // 2)
