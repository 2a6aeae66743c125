"""Compiler settings, and the vector instructions that Numba does not emit by itself.

The vectors are LLVM's generic ones, so they compile for any processor. Helpers take raw pointers,
not arrays: that halves the time to compile, and spares each access a test for a negative index.
"""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

Array = Pointer = Any

VALUE_LANES = 16
KEY_LANES = 64

if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
    raise ImportError("NUMBA_DISABLE_JIT is set")


def entry_point(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and cache it if any cache folder is writable."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


def inner(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a helper that allocates nothing, so it needs no reference counts or wrappers."""
    options.update(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
    return numba.njit(error_model="numpy", **options)(function)


def inner_sum(function: Callable[..., Any]) -> Any:
    """Like ``inner``, for a helper whose sums may be split over vector lanes."""
    return inner(function, fastmath={"reassoc"})


def _at(typing_context: Any, memory: Any, offset: Any) -> Any:
    """A pointer ``offset`` entries into a contiguous array or past a pointer. None stays None."""
    if memory == types.none:
        return types.none(memory, types.int64), lambda context, *_: context.get_dummy_value()

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        is_array = isinstance(memory, types.Array)
        base = context.make_array(memory)(context, builder, args[0]).data if is_array else args[0]
        return builder.gep(base, [args[1]])

    return types.CPointer(memory.dtype)(memory, types.int64), codegen


def _like(typing_context: Any, pointer: Any, value: Any) -> Any:
    """``value`` in the type of the pointer's entries."""
    return pointer.dtype(pointer, pointer.dtype), lambda context, builder, _, args: args[1]


def _lane_mask(lanes: int, compare: Callable[[Any, Any, Any], Any]) -> Any:
    """Make ``f(pointer, value)``, whose bit j compares ``pointer[j]`` with ``value``."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.VectorType(args[1].type, lanes)
        entries = builder.load(builder.bitcast(args[0], vector.as_pointer()), align=1)
        first = builder.insert_element(vector(ir.Undefined), args[1], ir.IntType(32)(0))
        spread = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), lanes)(None))
        mask = builder.bitcast(compare(builder, entries, spread), ir.IntType(lanes))
        return mask if lanes == 64 else builder.zext(mask, ir.IntType(64))

    def lane_mask(typing_context: Any, pointer: Any, value: Any) -> Any:
        return types.int64(pointer, pointer.dtype), codegen

    return intrinsic(lane_mask)


def _count_bits(typing_context: Any, mask: Any) -> Any:
    return types.int64(types.int64), lambda context, builder, _, args: builder.ctpop(args[0])


def _lowest_bit(typing_context: Any, mask: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], cgutils.true_bit)

    return types.int64(types.int64), codegen


def _prefetch(typing_context: Any, pointer: Any) -> Any:
    """Ask for an address in the level-2 cache. One past the end of an array is harmless."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> None:
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [builder.bitcast(args[0], cgutils.voidptr_t), word(0), word(2), word(1)])

    return types.void(pointer), codegen


at: Any = intrinsic(_at)
like: Any = intrinsic(_like)
lanes_below = _lane_mask(VALUE_LANES, lambda builder, x, y: builder.fcmp_ordered("<", x, y))
lanes_equal = _lane_mask(KEY_LANES, lambda builder, x, y: builder.icmp_unsigned("==", x, y))
count_bits: Any = intrinsic(_count_bits)
lowest_bit: Any = intrinsic(_lowest_bit)
prefetch: Any = intrinsic(_prefetch)
