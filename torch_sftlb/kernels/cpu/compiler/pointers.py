"""Raw pointers for compiled helpers.

Against arrays, they halve the time to compile, and spare each access a test for a negative index.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from .jit import Compiled

Values: TypeAlias = tuple[ir.Value, ...]
Intrinsic: TypeAlias = tuple[Signature, Callable[..., ir.Value | None]]


def _at(_: Context, memory: types.Type, offset: types.Type) -> Intrinsic:
    """A pointer ``offset`` entries into a contiguous array or past a pointer. None stays None."""
    if memory == types.none:
        return types.none(memory, types.int64), lambda context, *_: context.get_dummy_value()

    def codegen(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, args: Values
    ) -> ir.Value:
        is_array = isinstance(memory, types.Array)
        base = context.make_array(memory)(context, builder, args[0]).data if is_array else args[0]
        return builder.gep(base, [args[1]])

    return types.CPointer(memory.dtype)(memory, types.int64), codegen


def _like(_: Context, pointer: types.Type, value: types.Type) -> Intrinsic:
    """``value`` in the type of the pointer's entries."""
    return pointer.dtype(pointer, pointer.dtype), lambda context, builder, _, args: args[1]


def _move(_: Context, target: types.Type, source: types.Type, n: types.Type) -> Intrinsic:
    """Copy n entries between ranges that may overlap."""

    def codegen(context: BaseContext, builder: ir.IRBuilder, _: Signature, args: Values) -> None:
        cgutils.raw_memmove(builder, *args, target.dtype.bitwidth // 8)

    return types.void(target, source, types.int64), codegen


def _pointer(_: Context, address: types.Type, entry: types.Type) -> Intrinsic:
    """Cast a pointer, or an address from a table of arrays, to a pointer to such entries."""
    kind, is_pointer = types.CPointer(entry.instance_type), isinstance(address, types.CPointer)

    def codegen(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, args: Values
    ) -> ir.Value:
        cast = builder.bitcast if is_pointer else builder.inttoptr
        return cast(args[0], context.get_value_type(kind))

    return kind(address if is_pointer else types.int64, entry), codegen


at: Compiled = intrinsic(_at)
like: Compiled = intrinsic(_like)
move: Compiled = intrinsic(_move)
pointer: Compiled = intrinsic(_pointer)
as_index: Compiled = np.int64  # so that a helper is compiled for one type of integer
