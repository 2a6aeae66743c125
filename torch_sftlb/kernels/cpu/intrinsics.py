"""Raw pointers, and the vector instructions that Numba does not emit by itself.

Against arrays, pointers halve the time to compile, and spare each access a test for a negative
index. The vectors are LLVM's generic ones, so they compile for any processor. Each instruction's
first parameter is Numba's, and callers leave it out.
"""

import sys
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from llvmlite import ir
from llvmlite.ir import IRBuilder as Builder
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic
from numba.types import Type

from .compiler import SUM_LANES, Compiled, Pointer, inner_sum

as_index: Compiled = np.int64  # so that a helper is compiled for one type of integer
instruction: Callable[[Compiled], Compiled] = intrinsic

Values: TypeAlias = tuple[ir.Value, ...]
Intrinsic: TypeAlias = tuple[Signature, Callable[..., ir.Value | None]]

VALUE_LANES = 16  # entries of a row that one instruction takes
# Bucket numbers that one instruction takes. Each has one bit in a mask.
KEY_LANES = 64
COUNT_LANES = 32  # entries that are ranked at once; with more, AVX2 runs out of registers
# The block of a matrix product. A larger one would reuse each load more, but AVX2 has only 16
# registers.
BLOCK_ROWS, BLOCK_COLUMNS = 6, 8
GROUP = 10  # buckets that one pass over the keys looks for

_KEY, _WORD = ir.IntType(16), ir.IntType(32)
_PREFETCH = 0, 2, 1  # for reading, into the level-2 cache, as data


@instruction
def at(_: Context, memory: Type, offset: Type) -> Intrinsic:
    """A pointer ``offset`` entries into a contiguous array or past a pointer. None stays None."""
    if memory == types.none:
        return types.none(memory, types.int64), lambda context, *_: context.get_dummy_value()

    def codegen(context: BaseContext, builder: Builder, _: Signature, args: Values) -> ir.Value:
        is_array = isinstance(memory, types.Array)
        base = context.make_array(memory)(context, builder, args[0]).data if is_array else args[0]
        return builder.gep(base, [args[1]])

    return types.CPointer(memory.dtype)(memory, types.int64), codegen


@instruction
def like(_: Context, pointer: Type, value: Type) -> Intrinsic:
    """``value`` in the type of the pointer's entries."""
    return pointer.dtype(pointer, pointer.dtype), lambda context, builder, _, args: args[1]


@instruction
def move(_: Context, target: Type, source: Type, n: Type) -> Intrinsic:
    """Copy n entries between ranges that may overlap."""

    def codegen(context: BaseContext, builder: Builder, _: Signature, args: Values) -> None:
        cgutils.raw_memmove(builder, *args, target.dtype.bitwidth // 8)

    return types.void(target, source, types.int64), codegen


@instruction
def pointer(_: Context, address: Type, entry: Type) -> Intrinsic:
    """Cast a pointer, or an address from a table of arrays, to a pointer to such entries."""
    kind, is_pointer = types.CPointer(entry.instance_type), isinstance(address, types.CPointer)

    def codegen(context: BaseContext, builder: Builder, _: Signature, args: Values) -> ir.Value:
        cast = builder.bitcast if is_pointer else builder.inttoptr
        return cast(args[0], context.get_value_type(kind))

    return kind(address if is_pointer else types.int64, entry), codegen


@inner_sum
def dot(u: Pointer, v: Pointer, n: int) -> float:
    total = 0.0
    for k in range(n):
        total += u[k] * v[k]
    return total


def _load(builder: Builder, pointer: ir.Value, entry: ir.Type, lanes: int) -> ir.Value:
    return builder.load(builder.bitcast(pointer, ir.VectorType(entry, lanes).as_pointer()), align=1)


def _spread(builder: Builder, value: ir.Value, lanes: int) -> ir.Value:
    first = builder.insert_element(ir.VectorType(value.type, lanes)(ir.Undefined), value, _WORD(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_WORD, lanes)(None))


def _store(builder: Builder, vector: ir.Value, pointer: ir.Value) -> None:
    builder.store(vector, builder.bitcast(pointer, vector.type.as_pointer()), align=1)


def _multiply_add(
    builder: Builder, total: ir.Value, vector: ir.Value, factor: ir.Value
) -> ir.Value:
    product = builder.fmul(vector, _spread(builder, factor, vector.type.count), flags=["contract"])
    return builder.fadd(total, product, flags=["contract"])


def _bits(builder: Builder, flags: ir.Value) -> ir.Value:
    return builder.zext(builder.bitcast(flags, ir.IntType(flags.type.count)), ir.IntType(64))


@instruction
def count_smaller(_: Context, counts: Type, block: Type, values: Type, n: Type) -> Intrinsic:
    """``counts[j]``: how many of n ``values`` lie below ``block[j]``, for ``COUNT_LANES`` j."""

    def codegen(context: BaseContext, builder: Builder, _: Signature, args: Values) -> None:
        entry, vector = context.get_value_type(block.dtype), ir.VectorType(_WORD, COUNT_LANES)
        own = _load(builder, args[1], entry, COUNT_LANES)
        totals = cgutils.alloca_once_value(builder, vector(None))
        with cgutils.for_range(builder, args[3]) as loop:
            other = _spread(builder, builder.load(builder.gep(args[2], [loop.index])), COUNT_LANES)
            before = builder.load(totals)
            after = builder.add(before, vector([1] * COUNT_LANES))
            is_smaller = builder.fcmp_ordered("<", other, own)
            builder.store(builder.select(is_smaller, after, before), totals)
        _store(builder, builder.load(totals), args[0])

    return types.void(counts, block, values, types.int64), codegen


@instruction
def lanes_among(_: Context, keys: Type, wanted: Type) -> Intrinsic:
    """A mask whose bit j says that ``keys[j]`` is one of the first ``GROUP`` of ``wanted``."""

    def codegen(context: BaseContext, builder: Builder, _: Signature, args: Values) -> ir.Value:
        entries = _load(builder, args[0], _KEY, KEY_LANES)
        misses = ir.VectorType(ir.IntType(1), KEY_LANES)([1] * KEY_LANES)
        for k in range(GROUP):
            key = _spread(builder, builder.load(builder.gep(args[1], [_WORD(k)])), KEY_LANES)
            misses = builder.and_(misses, builder.icmp_unsigned("!=", entries, key))
        return _bits(builder, builder.not_(misses))

    return types.int64(keys, wanted), codegen


@instruction
def store_keys(
    _: Context, keys: Type, values: Type, origin: Type, scale: Type, last: Type
) -> Intrinsic:
    """``keys[j] = clip((values[j] - origin) * scale, 0, last)``. Masks the values not finite."""

    def codegen(context: BaseContext, builder: Builder, _: Signature, args: Values) -> ir.Value:
        entries = _load(builder, args[1], args[2].type, VALUE_LANES)
        origin, scale, last = (_spread(builder, arg, VALUE_LANES) for arg in args[2:])
        place, zero = builder.fmul(builder.fsub(entries, origin), scale), entries.type(None)
        place = builder.select(builder.fcmp_ordered(">", place, zero), place, zero)
        place = builder.select(builder.fcmp_ordered("<", place, last), place, last)
        result = builder.fptosi(place, ir.VectorType(_WORD, VALUE_LANES))
        result = builder.trunc(result, ir.VectorType(_KEY, VALUE_LANES))
        _store(builder, result, args[0])
        return _bits(builder, builder.fcmp_unordered("!=", builder.fsub(entries, entries), zero))

    return types.int64(keys, values, values.dtype, values.dtype, values.dtype), codegen


@instruction
def as_totals(_: Context, memory: Type, mass: Type) -> Intrinsic:
    """A pointer to what ``tally`` adds up: this mass, or without one counts."""
    kind = types.CPointer(types.uint32 if mass == types.none else mass.dtype)

    def codegen(context: BaseContext, builder: Builder, _: Signature, args: Values) -> ir.Value:
        return builder.bitcast(args[0], context.get_value_type(kind))

    return kind(memory, mass), codegen


@instruction
def tally(_: Context, totals: Type, keys: Type, mass: Type) -> Intrinsic:
    """``totals[keys[j]] += mass[j]``, or 1. Keys load in pairs, and all before the first store."""

    def codegen(context: BaseContext, builder: Builder, _: Signature, args: Values) -> None:
        words = builder.bitcast(args[1], _WORD.as_pointer())
        places = (builder.gep(words, [_WORD(k)]) for k in range(VALUE_LANES // 2))
        pairs = [builder.load(place, align=2) for place in places]
        for j in range(VALUE_LANES):
            shift = 16 * (j % 2 if sys.byteorder == "little" else 1 - j % 2)
            key = builder.and_(builder.lshr(pairs[j // 2], _WORD(shift)), _WORD(0xFFFF))
            bucket = builder.gep(args[0], [key])
            total = builder.load(bucket)
            if mass == types.none:
                total = builder.add(total, total.type(1))
            else:
                total = builder.fadd(total, builder.load(builder.gep(args[2], [_WORD(j)])))
            builder.store(total, bucket)

    return types.void(totals, keys, mass), codegen


@instruction
def smallest_lanes(_: Context, x: Type, y: Type, n: Type) -> Intrinsic:
    """The least ``x[j] + y[j]`` in float64, and its j, for ``n >= SUM_LANES``. NaN is skipped."""

    def codegen(context: BaseContext, builder: Builder, own: Signature, args: Values) -> ir.Value:
        entry, real, index = context.get_value_type(x.dtype), ir.DoubleType(), ir.IntType(64)
        reals, indices = (ir.VectorType(kind, SUM_LANES) for kind in (real, index))
        least = cgutils.alloca_once_value(builder, reals([float("inf")] * SUM_LANES))
        blocks = cgutils.alloca_once_value(builder, indices(None))
        last = builder.sub(args[2], index(SUM_LANES))
        with cgutils.for_range_slice(builder, index(0), args[2], index(SUM_LANES)) as (start, _):
            start = builder.select(builder.icmp_signed("<", start, last), start, last)  # overlaps
            u = _load(builder, builder.gep(args[0], [start]), entry, SUM_LANES)
            v = _load(builder, builder.gep(args[1], [start]), real, SUM_LANES)
            sums = builder.fadd(u if entry == real else builder.fpext(u, reals), v)
            lower = builder.fcmp_ordered("<", sums, builder.load(least))
            builder.store(builder.select(lower, sums, builder.load(least)), least)
            block = _spread(builder, start, SUM_LANES)
            builder.store(builder.select(lower, block, builder.load(blocks)), blocks)
        values = builder.load(least)
        places = builder.add(builder.load(blocks), indices(list(range(SUM_LANES))))
        # Each lane has its own least. Halve the lanes until one is left.
        while (half := values.type.count // 2) > 0:
            masks = [ir.VectorType(_WORD, half)(list(range(k, k + half))) for k in (0, half)]
            u, v = (builder.shuffle_vector(values, values, mask) for mask in masks)
            i, j = (builder.shuffle_vector(places, places, mask) for mask in masks)
            lower = builder.fcmp_ordered("<", v, u)
            values, places = builder.select(lower, v, u), builder.select(lower, j, i)
        found = [builder.extract_element(vector, _WORD(0)) for vector in (values, places)]
        return context.make_tuple(builder, own.return_type, found)

    return types.Tuple([types.float64, types.int64])(x, y, types.int64), codegen


@instruction
def add_products(_: Context, out: Type, x: Type, a: Type, y: Type, b: Type) -> Intrinsic:
    """``out[j] += x[j] * a + y[j] * b``, for ``SUM_LANES`` float64 entries."""

    def codegen(context: BaseContext, builder: Builder, _: Signature, args: Values) -> None:
        total, u, v = (_load(builder, args[k], ir.DoubleType(), SUM_LANES) for k in (0, 1, 3))
        total = _multiply_add(builder, _multiply_add(builder, total, u, args[2]), v, args[4])
        _store(builder, total, args[0])

    return types.void(out, x, types.float64, y, types.float64), codegen


@instruction
def add_scaled(_: Context, out: Type, x: Type, a: Type) -> Intrinsic:
    """``out[j] += x[j] * a``, for ``SUM_LANES`` float64 entries."""

    def codegen(context: BaseContext, builder: Builder, _: Signature, args: Values) -> None:
        total, values = (_load(builder, arg, ir.DoubleType(), SUM_LANES) for arg in args[:2])
        _store(builder, _multiply_add(builder, total, values, args[2]), args[0])

    return types.void(out, x, types.float64), codegen


@instruction
def multiply_block(
    _: Context, out: Type, left: Type, right: Type, depth: Type, stride: Type
) -> Intrinsic:
    """``BLOCK_ROWS`` by ``BLOCK_COLUMNS`` entries of a float64 product, summed in registers.

    The rows of ``left`` have ``depth`` entries; ``right`` and ``out`` have a ``stride``.
    """

    def codegen(context: BaseContext, builder: Builder, _: Signature, args: Values) -> None:
        def row(pointer: ir.Value, index: ir.Value, step: ir.Value) -> ir.Value:
            return builder.gep(pointer, [builder.mul(index, step)])

        real, rows = ir.DoubleType(), [args[3].type(k) for k in range(BLOCK_ROWS)]
        zeros = ir.VectorType(real, BLOCK_COLUMNS)(None)
        totals = [cgutils.alloca_once_value(builder, zeros) for _ in rows]
        with cgutils.for_range(builder, args[3]) as loop:
            values = _load(builder, row(args[2], loop.index, args[4]), real, BLOCK_COLUMNS)
            for k, total in zip(rows, totals, strict=True):
                factor = builder.load(builder.gep(row(args[1], k, args[3]), [loop.index]))
                builder.store(_multiply_add(builder, builder.load(total), values, factor), total)
        for k, total in zip(rows, totals, strict=True):
            _store(builder, builder.load(total), row(args[0], k, args[4]))

    return types.void(out, left, right, types.int64, types.int64), codegen


@instruction
def lanes_equal(_: Context, words: Type, value: Type) -> Intrinsic:
    """A mask whose bit j says that ``words[j]`` is ``value``, for ``SUM_LANES`` int32 entries."""

    def codegen(context: BaseContext, builder: Builder, _: Signature, args: Values) -> ir.Value:
        sides = _load(builder, args[0], _WORD, SUM_LANES), _spread(builder, args[1], SUM_LANES)
        return _bits(builder, builder.icmp_signed("==", *sides))

    return types.int64(words, types.int32), codegen


@instruction
def count_bits(_: Context, mask: Type) -> Intrinsic:
    return types.int64(types.int64), lambda context, builder, _, args: builder.ctpop(args[0])


@instruction
def lowest_bit(_: Context, mask: Type) -> Intrinsic:
    def codegen(context: BaseContext, builder: Builder, _: Signature, args: Values) -> ir.Value:
        return builder.cttz(args[0], cgutils.true_bit)

    return types.int64(types.int64), codegen


@instruction
def prefetch(_: Context, pointer: Type) -> Intrinsic:
    """Ask for an address in the level-2 cache. One past the end of an array is harmless."""

    def codegen(context: BaseContext, builder: Builder, _: Signature, args: Values) -> None:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _WORD, _WORD, _WORD])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [builder.bitcast(args[0], cgutils.voidptr_t), *map(_WORD, _PREFETCH)])

    return types.void(pointer), codegen
