"""How kernels are compiled, and the one instruction that Numba does not find by itself."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])
#: Elements that ``copy_lanes`` moves.
LANES = 8


def kernel(function: Function) -> Function:
    """Compile on first use, run without the GIL, and allow sums in any order."""
    options = {"nogil": True, "fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
    try:
        return cast(Function, njit(cache=True, **options)(function))
    except RuntimeError:  # no writable folder for the cache, as in a read-only container
        return cast(Function, njit(**options)(function))


def inlined(function: Function) -> Function:
    """A step of a kernel so short that calling it would cost more than running it."""
    return cast(Function, njit(forceinline=True, error_model="numpy", _nrt=False)(function))


def _copy_lanes(_: Any, target: Any, i: Any, source: Any, j: Any) -> Any:
    """``target[i:i + LANES] = source[j:j + LANES]`` for contiguous floats, with no bounds check.

    A tile's rows are often too short for a vectorised loop to pay. As single vector moves, they
    are rearranged two to three times sooner.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def lanes(k: int) -> tuple[Any, Any]:
            vector = ir.VectorType(context.get_value_type(signature.args[k].dtype), LANES)
            data = context.make_array(signature.args[k])(context, builder, args[k]).data
            return builder.bitcast(builder.gep(data, [args[k + 1]]), vector.as_pointer()), vector

        (to, wanted), (origin, _) = lanes(0), lanes(2)
        values = builder.load(origin, align=4)
        if target.dtype != source.dtype:
            wider = target.dtype.bitwidth > source.dtype.bitwidth
            values = (builder.fpext if wider else builder.fptrunc)(values, wanted)
        builder.store(values, to, align=4)

    return types.void(target, i, source, j), generate


copy_lanes: Callable[..., None] = intrinsic(_copy_lanes)
