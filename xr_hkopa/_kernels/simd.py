"""Short vectors of numbers that stay in the processor's registers, with Python's own operators.

A tile's rows are often too short for the compiler to vectorise a loop over them. Written with
these *lanes*, such loops run two to three times sooner. A scalar beside lanes takes their type.

No operation is reordered, and only ``add_product`` is fused. So a kernel that uses neither that nor
``WIDE_LANES`` gives the same bits on every processor.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import config, extending, types
from numba.extending import lower_builtin, models, register_model, type_callable

#: The usual number of lanes. For a plain integer, Numba would compile a function once more.
LANES: Any = np.int64(8)
# The features of the processor that Numba compiles for. They are part of a kernel's key on disk.
_features = config.CPU_FEATURES
if _features is None:
    _features = binding.get_host_cpu_features().flatten()
#: The number of ``wide`` lanes. It depends on the processor, so the last digits of a total do too.
WIDE_LANES: Any = np.int64(16 if "+avx512f" in _features else LANES)

#: The lanes of a *run*, which the codec works in. Its formats rest on this number.
RUN: Any = np.int64(16)
_int32 = ir.IntType(32)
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


def _spread_over(width: int) -> Any:
    @intrinsic
    def repeat(_: Any, value: Any) -> Any:
        def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
            return repeated(builder, args[0], width)

        return Lanes(value, width)(value), generate

    return repeat


#: A number in each of ``LANES`` lanes, in each of ``WIDE_LANES``, and in each of a ``RUN``.
spread = _spread_over(int(LANES))
wide = _spread_over(int(WIDE_LANES))
run_of = _spread_over(int(RUN))


def _is_float(dtype: Any) -> bool:
    return isinstance(dtype, types.Float)


def _as_lanes(context: Any, builder: Any, value: Any, given: Any, lanes: Lanes) -> Any:
    if isinstance(given, Lanes):
        return value
    return repeated(builder, context.cast(builder, value, given, lanes.dtype), lanes.width)


def _common_type(*given: Any) -> Lanes | None:
    kinds = {each for each in given if isinstance(each, Lanes)}
    return kinds.pop() if len(kinds) == 1 else None


def _define(function: Any, generate: Callable[..., Any], is_test: bool = False) -> None:
    """Let a function of two numbers take lanes. ``generate`` builds it from two vectors."""

    def typer(first: Any, second: Any) -> Any:
        lanes = _common_type(first, second)
        return lanes and (Lanes(types.boolean, lanes.width) if is_test else lanes)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = _common_type(*signature.args)
        assert lanes is not None
        pairs = zip(args, signature.args, strict=True)
        return generate(
            builder, lanes.dtype, *(_as_lanes(context, builder, *p, lanes) for p in pairs)
        )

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
_define(operator.lt, _comparison("<"), is_test=True)
_define(operator.gt, _comparison(">"), is_test=True)
_define(operator.eq, _comparison("=="), is_test=True)
_define(operator.ne, _comparison("!="), is_test=True)
_define(lesser, _extreme("<"))
_define(greater, _extreme(">"))


@intrinsic
def add_product(_: Any, lanes: Any, x: Any, y: Any) -> Any:
    """``lanes + x * y``, with one rounding where the processor offers that."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        factors = _as_lanes(context, builder, args[2], y, lanes)
        return call_llvm(
            builder, f"fmuladd.{lanes.suffix}", args[0].type, args[1], factors, args[0]
        )

    return lanes(lanes, lanes, y), generate


def converted(context: Any, builder: Any, values: Any, old: Any, new: Any) -> Any:
    if old == new:
        return values
    if _is_float(old) != _is_float(new):
        name = "fptosi" if _is_float(old) else "sitofp"
    elif _is_float(old):
        name = "fpext" if new.bitwidth > old.bitwidth else "fptrunc"
    else:
        name = "zext" if new.bitwidth > old.bitwidth else "trunc"
    return getattr(builder, name)(values, context.get_value_type(Lanes(new, values.type.count)))


@intrinsic
def cast(_: Any, lanes: Any, to: Any) -> Any:
    """The numbers in the type ``to``, such as ``np.int32`` or an array's ``dtype``."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return converted(context, builder, args[0], lanes.dtype, to.dtype)

    return Lanes(to.dtype, lanes.width)(lanes, to), generate


@intrinsic
def view(_: Any, lanes: Any, to: Any) -> Any:
    """The same bits as numbers of the type ``to``."""
    result = Lanes(to.dtype, lanes.width)

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(result))

    return result(lanes, to), generate


@intrinsic
def where(_: Any, mask: Any, then: Any, otherwise: Any) -> Any:
    """As NumPy's. At least one of the two choices must be lanes."""
    lanes = _common_type(then, otherwise)
    assert lanes is not None

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        first = _as_lanes(context, builder, args[1], then, lanes)
        return builder.select(
            args[0], first, _as_lanes(context, builder, args[2], otherwise, lanes)
        )

    return lanes(mask, then, otherwise), generate


def _unary(for_floats: str, for_integers: str = "") -> Any:
    @intrinsic
    def apply(_: Any, lanes: Any) -> Any:
        def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
            if _is_float(lanes.dtype):
                return call_llvm(builder, f"{for_floats}.{lanes.suffix}", args[0].type, args[0])
            name = f"{for_integers}.{lanes.suffix}"
            return call_llvm(builder, name, args[0].type, args[0], ir.IntType(1)(0))

        return lanes(lanes), generate

    return apply


magnitude = _unary("fabs", "abs")

floor = _unary("floor")

leading_zeros = _unary("", "ctlz")


@intrinsic
def as_bits(_: Any, mask: Any) -> Any:
    """A comparison as a number, with bit ``k`` for lane ``k``."""

    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return builder.zext(builder.bitcast(args[0], ir.IntType(mask.width)), ir.IntType(64))

    return types.int64(mask), generate


def _taken(builder: Any, first: Any, second: Any, order: Sequence[int]) -> Any:
    places = ir.Constant(ir.VectorType(_int32, len(order)), list(order))
    return builder.shuffle_vector(first, second, places)


def _reduction(combine: Callable[..., Any]) -> Any:
    @intrinsic
    def reduce(_: Any, lanes: Any) -> Any:
        def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
            values = args[0]
            while half := values.type.count // 2:
                parts = (_taken(builder, values, values, range(at, at + half)) for at in (0, half))
                values = combine(builder, lanes.dtype, *parts)
            return builder.extract_element(values, _int32(0))

        return lanes.dtype(lanes), generate

    return reduce


#: Each combines the upper half of the lanes with the lower, until one lane is left.
total = _reduction(_instruction("fadd", "add"))

lowest = _reduction(_extreme("<"))

highest = _reduction(_extreme(">"))


def _shuffle(order: Any) -> Any:
    @intrinsic
    def shuffle(_: Any, first: Any, second: Any) -> Any:
        def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
            return _taken(builder, args[0], args[1], order.tolist())

        return first(first, second), generate

    return shuffle


_lanes = np.arange(int(RUN))

#: The even lanes of two runs laid end to end, and the odd ones.
evens = _shuffle(2 * _lanes)

odds = _shuffle(2 * _lanes + 1)

#: The first and the second half of two runs that are interleaved.
first_pairs = _shuffle(_lanes // 2 + _lanes % 2 * int(RUN))

last_pairs = _shuffle(_lanes // 2 + _lanes % 2 * int(RUN) + int(RUN) // 2)


@intrinsic
def bit_length(_: Any, number: Any) -> Any:
    """That of a whole number. It is 0 for a negative one, which only damaged bytes can give."""

    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        zero, width = args[0].type(0), args[0].type(64)
        length = builder.sub(width, builder.ctlz(args[0], ir.IntType(1)(0)))
        return builder.select(builder.icmp_signed("<", args[0], zero), zero, length)

    return types.int64(types.int64), generate


@intrinsic
def trailing_zeros(_: Any, word: Any) -> Any:
    """The zero bits below the lowest 1 of a uint64."""

    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(0))

    return types.int64(types.uint64), generate
