"""Order one row, or part of it, by dealing its entries into buckets of equal width. Stable."""

from typing import Any, NamedTuple

import numpy as np

from .primitives import (
    KEY_LANES,
    VALUE_LANES,
    Array,
    Pointer,
    at,
    count_bits,
    inner,
    lanes_below,
    lanes_equal,
    like,
    lowest_bit,
    prefetch,
)

LEAF = 128  # up to this size, counting smaller entries beats another round of buckets
MAX_BUCKETS = 2048
SAMPLES = 16
NO_BUCKET = 0xFFFF


class Scratch(NamedTuple):
    """One thread's work space. ``values`` and ``columns`` go into a sort; ``order`` comes out."""

    row: Pointer
    values: Pointer
    dealt_values: Pointer
    columns: Pointer
    dealt_columns: Pointer
    order: Pointer
    ties: Pointer
    ends: Pointer
    stack: Pointer
    keys: Pointer
    row_keys: Pointer
    masks: Pointer


def allocate(n: int, dtype: Any) -> tuple[Array, ...]:
    """The memory behind a ``Scratch`` for rows of n entries."""
    size = (n // KEY_LANES + 2) * KEY_LANES
    keys = np.full((2, size), NO_BUCKET, np.uint16)
    masks = np.empty(2 * (size // KEY_LANES), np.int64)
    return np.empty((3, size), dtype), np.empty((6, size), np.uint32), keys, masks


@inner
def as_scratch(memory: tuple[Array, ...]) -> Scratch:
    reals, words, keys, masks = memory
    size = reals.shape[1]
    return Scratch(
        at(reals, 0), at(reals, size), at(reals, 2 * size),
        at(words, 0), at(words, size), at(words, 2 * size),
        at(words, 3 * size), at(words, 4 * size), at(words, 5 * size),
        at(keys, 0), at(keys, size), at(masks, 0),
    )  # fmt: skip


@inner
def assign_buckets(row: Pointer, n: int, n_buckets: int, keys: Pointer) -> bool:
    """Write each entry's bucket, which never falls as the entry grows. True if all are finite."""
    # The range comes from a sample without its two extremes, so an outlier cannot stretch it.
    lowest = low = like(row, np.inf)
    highest = high = like(row, -np.inf)
    for k in range(SAMPLES):
        value = row[k * (n // SAMPLES)]
        low = lowest if value < lowest else value if value < low else low
        high = highest if value > highest else value if value > high else high
        lowest = value if value < lowest else lowest
        highest = value if value > highest else highest
    width = 0.5 * high - 0.5 * low
    origin = like(row, low - 0.5 * width)
    scale = like(row, n_buckets / (3.5 * width))
    finite = True
    if 0 < scale < np.inf and origin > -np.inf:
        zero, last = like(row, 0), like(row, n_buckets - 1)
        for j in range(n):
            finite &= abs(row[j]) < np.inf
            position = (row[j] - origin) * scale
            position = position if position > zero else zero
            keys[j] = np.int32(position if position < last else last)
    else:  # mostly ties, or an extreme range: split into below, equal to and above one entry
        for j in range(n):
            finite &= abs(row[j]) < np.inf
            keys[j] = np.int32(row[j] >= low) + np.int32(row[j] > low)
    return finite


@inner
def _rank(work: Scratch, start: int, stop: int) -> None:
    """Place a short run by counting. Lanes past its end hold larger values, so they add nothing."""
    values, ties = work.values, work.ties
    j = start
    while j < stop:
        place = start + count_bits(lanes_below(at(values, start), values[j]))
        block = start + VALUE_LANES
        while block < stop:
            place += count_bits(lanes_below(at(values, block), values[j]))
            block += VALUE_LANES
        work.order[place + ties[place]] = work.columns[j]
        ties[place] += 1
        j += 1


@inner
def sort(work: Scratch, n: int) -> None:
    """Write n ``work.columns`` to ``work.order`` by increasing ``work.values``, which are finite."""
    for j in range(VALUE_LANES):
        work.values[n + j] = np.inf
    for j in range(n):
        work.ties[j] = 0
    if n <= LEAF:
        _rank(work, np.int64(0), n)
        return
    keys, ends, stack = work.keys, work.ends, work.stack
    stack[0], stack[1], depth = 0, n, 2
    while depth:
        depth -= 2
        start = np.int64(stack[depth])
        size = stack[depth + 1] - start
        values, columns = at(work.values, start), at(work.columns, start)
        differs = False
        for j in range(size):
            differs |= values[j] != values[0]
        if not differs:
            for j in range(size):
                work.order[start + j] = columns[j]
            continue

        n_buckets = size // 6 if size < 6 * MAX_BUCKETS else MAX_BUCKETS
        assign_buckets(values, size, n_buckets, keys)
        for bucket in range(n_buckets):
            ends[bucket] = 0
        for j in range(size):
            ends[keys[j]] += 1
            work.dealt_values[j], work.dealt_columns[j] = values[j], columns[j]
        begin = start
        for bucket in range(n_buckets):
            ends[bucket], begin = begin, begin + ends[bucket]
        for j in range(size):
            place = ends[keys[j]]
            ends[keys[j]] = place + 1
            work.values[place], work.columns[place] = work.dealt_values[j], work.dealt_columns[j]

        for bucket in range(n_buckets):
            end = np.int64(ends[bucket])
            if end - start > LEAF:
                stack[depth], stack[depth + 1] = start, end
                depth += 2
            else:
                _rank(work, start, end)
            start = end


@inner
def load_row(row: Pointer, n: int, work: Scratch) -> bool:
    """Ready a whole row for ``sort``. True if it is finite."""
    finite = True
    for j in range(n):
        finite &= abs(row[j]) < np.inf
        work.values[j], work.columns[j] = row[j], j
    return finite


@inner
def load_bucket(row: Pointer, n: int, bucket: int, work: Scratch) -> int:
    """Ready the entries with one of the ``work.row_keys`` for ``sort``, and count them."""
    # Two passes without branches: where the entries lie is unpredictable.
    masks, n_masks, size = work.masks, 0, 0
    for block in range(0, n, KEY_LANES):
        members = lanes_equal(at(work.row_keys, block), bucket)
        masks[n_masks], masks[n_masks + 1] = members, block
        n_masks += 2 * (members != 0)
        size += count_bits(members)
    for j in range(size):
        column = masks[1] + lowest_bit(masks[0])
        work.values[j], work.columns[j] = row[column], column
        masks[0] &= masks[0] - 1
        masks = at(masks, 2 * (masks[0] == 0))
    return size


@inner
def histogram(
    row: Pointer, n: int, mass: Pointer, n_buckets: int, keys: Pointer, totals: Pointer
) -> None:
    """Total the mass in each bucket."""
    for bucket in range(n_buckets):
        totals[bucket] = 0
    whole = n - n % 16
    for block in range(0, whole, 16):
        prefetch(at(row, n + block))  # a matrix's next row loads while this one is counted
        for j in range(16):
            totals[keys[block + j]] += 1 if mass is None else mass[block + j]
    for j in range(whole, n):
        totals[keys[j]] += 1 if mass is None else mass[j]
