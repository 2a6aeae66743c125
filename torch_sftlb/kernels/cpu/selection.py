"""Sort rows, or select a few of their order statistics, by buckets.

Ten quantiles of a row do not need it sorted. One pass maps the entries linearly to buckets and
totals their mass, which shows the bucket in which each level falls. A second pass collects the
entries of those buckets, and only they are sorted. The sort is a stable bucket sort: a large bucket
is cut up again, and in a small one an entry's place is the count of smaller ones.

The textbook's quickselect (Hoare, 1961) branches on every entry, while these passes are vector
instructions. Unlike the textbook's bucket sort (Knuth, 1998, section 5.2.5), the range comes from a
trimmed sample, so an outlier does not squeeze the row into one bucket. A crowded bucket whose
entries all tie, as hop counts do, is only counted.

``data`` is (B, rows, n), or with ``points`` the coordinates (B, k, n), whose rows are squared
distances made on the fly. ``mass`` is (B, n), or None when every column counts as 1.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from numba import int64, uint16, uint32
from torch import Tensor

from .compiler import Array, Pointer, as_array, entry_point, in_chunks, inner, transposed
from .intrinsics import (
    COUNT_LANES,
    GROUP,
    KEY_LANES,
    VALUE_LANES,
    as_totals,
    at,
    count_bits,
    count_smaller,
    lanes_among,
    like,
    lowest_bit,
    pointer,
    prefetch,
    store_keys,
    tally,
)

LEAF = 192  # up to this size, counting smaller entries beats another round of buckets
SMALL_BUCKET = 8  # up to this size, looking at the neighbours sorts a bucket
MAX_SORT_BUCKETS = 16384  # more would shrink the buckets, but their counts would leave the cache
SAMPLES = 32  # with fewer, the range often misses the outer knots, and their buckets overflow
TIE_BLOCK = 64  # entries that are searched for ties at once
NO_BUCKET = 0xFFFF
# The buckets span this many half-ranges of the sample, and begin so many below it.
BUCKET_SPAN, BUCKET_MARGIN = 3.75, 0.75
SKIPPED_BUCKETS = 8  # at a time, while looking for a level
# The first rows of the parts of a block of work space: 32-bit words and 16-bit keys follow floats.
ROW, ROOTED, VALUES, UNSORTED_VALUES, WORDS, KEYS, MASKS, SPARE = 0, 1, 2, 3, 4, 10, 12, 13
SCRATCH_ROWS = 16

MAX_BUCKETS = 4096  # more would leave less to sort, but the histogram would leave the cache
MAX_SHORT_ROW = 128  # up to this length, sorting the row is faster than its histogram
MIN_ENTRIES_PER_LEVEL = 16  # with fewer, sorting the row is faster
MAX_LEVELS = 200  # with more levels, sorting the row is faster too
HEAVY_BUCKET = 100  # with about this many entries it is likely all ties, and sorts fastest alone
# If a bucket has over 1/32 of a row, checking that its entries all tie is faster than gathering
# them.
CROWDED_SHARE = 32


class Scratch(NamedTuple):
    """One thread's work space. ``values`` and ``columns`` go into a sort; ``order`` comes out."""

    row: Pointer
    rooted: Pointer
    values: Pointer
    unsorted_values: Pointer
    columns: Pointer
    unsorted_columns: Pointer
    order: Pointer
    ties: Pointer
    ends: Pointer
    stack: Pointer
    keys: Pointer
    row_keys: Pointer
    wanted: Pointer
    masks: Pointer
    spare: Pointer  # 12 bytes for each entry, for the caller


def over_rows(
    loop: Callable[..., None], n_tasks: int, n_rows: int, like: Array, *args: object
) -> None:
    """Run a loop that takes work space, over ``n_rows`` rows as long as those of ``like``."""
    n = like.shape[-1]
    memory = partial(np.empty, (SCRATCH_ROWS, (n // KEY_LANES + 3) * KEY_LANES), like.dtype)
    in_chunks(loop, n_tasks, n_rows * n, *args, memory=memory)


@inner
def as_scratch(memory: Array) -> Scratch:
    """Cut up one block of floats, since each allocation from Python takes longer than a row."""
    size = memory.shape[1]
    words = pointer(at(memory, WORDS * size), uint32)
    keys = pointer(at(memory, KEYS * size), uint16)
    for j in range(3 * size):
        keys[j] = NO_BUCKET
    return Scratch(
        row=at(memory, ROW * size),
        rooted=at(memory, ROOTED * size),
        values=at(memory, VALUES * size + SMALL_BUCKET),
        unsorted_values=at(memory, UNSORTED_VALUES * size),
        columns=at(words, 0),
        unsorted_columns=at(words, size),
        order=at(words, 2 * size),
        ties=at(words, 3 * size),
        ends=at(words, 4 * size),
        stack=at(words, 5 * size),
        keys=at(keys, 0),
        row_keys=at(keys, size),
        wanted=at(keys, 2 * size),
        masks=pointer(at(memory, MASKS * size), int64),
        spare=at(memory, SPARE * size),
    )


@inner
def _assign_buckets(row: Pointer, n: int, n_buckets: int, keys: Pointer) -> bool:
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
    origin = like(row, low - BUCKET_MARGIN * width)
    scale = like(row, n_buckets / (BUCKET_SPAN * width))
    faults = 0
    if 0 < scale < np.inf and origin > -np.inf:
        for block in range(0, n, VALUE_LANES):
            j = block if block < n - VALUE_LANES else n - VALUE_LANES  # the last one overlaps
            faults |= store_keys(at(keys, j), at(row, j), origin, scale, n_buckets - 1)
    else:  # mostly ties, or an extreme range: split into below, equal to and above one entry
        for j in range(n):
            faults |= not abs(row[j]) < np.inf
            keys[j] = np.int32(row[j] >= low) + np.int32(row[j] > low)
    return faults == 0


@inner
def _are_equal(values: Pointer, n: int) -> bool:
    if values[0] != values[n - 1]:
        return False
    differs = False
    for j in range(n):
        differs |= values[j] != values[0]
    return not differs


@inner
def _sort_small_buckets(
    values: Pointer, columns: Pointer, n: int, places: Pointer, order: Pointer
) -> None:
    """Move each entry past the neighbours that it is out of order with, without a branch.

    Entries of larger buckets land somewhere in their bucket, and are overwritten later.
    """
    for j in range(n):
        place = np.int32(j)  # 32 bits throughout, for twice the lanes
        for step in range(1, SMALL_BUCKET):
            after, before = values[j + step], values[j - step]
            place = np.int32(place + (after < values[j]) - (before > values[j]))
        places[j] = place
    for j in range(n):
        order[places[j]] = columns[j]


@inner
def sort(work: Scratch, n: int) -> None:
    """Write n ``work.columns`` to ``work.order`` by increasing ``work.values``, which are finite.

    Runs wait on a stack. Entries before a run are smaller and those after it larger, so
    comparisons that reach past its ends do no harm.
    """
    for j in range(VALUE_LANES):
        work.values[n + j] = np.inf
    for j in range(SMALL_BUCKET):
        work.values[-1 - j] = -np.inf
    keys, ends, ties, stack = work.keys, work.ends, work.ties, work.stack
    stack[0], stack[1], depth = 0, n, 2
    while depth:
        depth -= 2
        start, size = stack[depth], np.int64(stack[depth + 1])
        values, columns = at(work.values, start), at(work.columns, start)
        order = at(work.order, start)
        if size <= LEAF:  # an entry's place is the count of smaller ones
            for block in range(0, size, COUNT_LANES):
                count_smaller(at(ends, block), at(values, block), values, size)
            for j in range(size):
                ties[j] = 0
            for j in range(size):
                place = ends[j]
                order[place + ties[place]] = columns[j]
                ties[place] += 1
            continue
        if _are_equal(values, size):
            for j in range(size):
                order[j] = columns[j]
            continue

        n_buckets = size if size < MAX_SORT_BUCKETS else MAX_SORT_BUCKETS
        _assign_buckets(values, size, n_buckets, keys)
        for bucket in range(n_buckets):
            ends[bucket] = 0
        for j in range(size):
            ends[keys[j]] += 1
            work.unsorted_values[j], work.unsorted_columns[j] = values[j], columns[j]
        # Counts become offsets. Only the large buckets need another round.
        begin = 0
        for bucket in range(n_buckets):
            count = ends[bucket]
            if count > SMALL_BUCKET:
                stack[depth], stack[depth + 1] = start + begin, count
                depth += 2
            ends[bucket] = begin
            begin += count
        for j in range(size):
            place = ends[keys[j]]
            ends[keys[j]] = place + 1
            values[place], columns[place] = work.unsorted_values[j], work.unsorted_columns[j]
        _sort_small_buckets(values, columns, size, ties, order)


@inner
def load_row(row: Pointer, n: int, work: Scratch) -> bool:
    """Load a whole row for ``sort``. True if it is finite."""
    finite = True
    for j in range(n):
        finite &= abs(row[j]) < np.inf
        work.values[j], work.columns[j] = row[j], j
    return finite


@inner
def _load_buckets(row: Pointer, n: int, work: Scratch) -> int:
    """Load for ``sort`` the entries whose ``work.row_keys`` are ``work.wanted``. Count them."""
    masks, n_masks, size = work.masks, 0, 0
    for block in range(0, n, KEY_LANES):
        members = lanes_among(at(work.row_keys, block), work.wanted)
        masks[2 * n_masks], masks[2 * n_masks + 1] = members, block
        n_masks += members != 0
        size += count_bits(members)
    j = 0
    for k in range(n_masks):  # each is followed by its block's first column
        members = masks[2 * k]
        while members:
            work.columns[j] = masks[2 * k + 1] + lowest_bit(members)
            members, j = members & (members - 1), j + 1
    for j in range(size):
        work.values[j] = row[work.columns[j]]
    return size


@inner
def histogram(
    row: Pointer, n: int, mass: Pointer, n_buckets: int, keys: Pointer, totals: Pointer
) -> None:
    """Total the mass in each bucket."""
    for bucket in range(n_buckets):
        totals[bucket] = 0
    whole = n - n % VALUE_LANES
    for block in range(0, whole, VALUE_LANES):
        prefetch(at(row, n + block))  # a matrix's next row loads while this one is counted
        tally(totals, at(keys, block), at(mass, block))
    for j in range(whole, n):
        totals[keys[j]] += 1 if mass is None else mass[j]


@inner
def _find_bucket(
    totals: Pointer, n_buckets: int, level: Pointer, bucket: np.int64, before: float
) -> tuple[np.int64, float]:
    """Advance to the bucket in which the mass passes ``level[0]``.

    Return that bucket, and the mass before it.
    """
    while bucket + SKIPPED_BUCKETS < n_buckets:
        stride = like(level, 0)
        for j in range(SKIPPED_BUCKETS):
            stride += totals[bucket + j]
        if not before + stride <= level[0]:
            break
        bucket, before = bucket + SKIPPED_BUCKETS, before + stride
    while bucket < n_buckets - 1 and before + totals[bucket] <= level[0]:
        bucket, before = bucket + 1, before + totals[bucket]
    return bucket, before


@inner
def _count_equal(values: Pointer, n: int, value: float) -> np.int32:
    count = np.int32(0)
    for j in range(n):
        count = np.int32(count + np.int32(values[j] == value))
    return count


@inner
def _select_ties(
    row: Pointer, n: int, size: int, work: Scratch, ranks: Pointer, count: int, out: Pointer
) -> bool:
    """If the ``size`` entries of the wanted bucket are equal, find these ranks by counting."""
    j = 0
    while work.row_keys[j] != work.wanted[0]:
        j += 1
    value, passed = row[j], 0
    if _count_equal(at(row, j), n - j, value) != size:
        return False
    for k in range(count):
        while j + TIE_BLOCK <= n:
            in_block = _count_equal(at(row, j), np.int64(TIE_BLOCK), value)
            if passed + in_block > ranks[k]:
                break
            j, passed = j + TIE_BLOCK, passed + in_block
        while j < n - 1 and passed + (row[j] == value) <= ranks[k]:
            j, passed = j + 1, passed + (row[j] == value)
        out[k] = j
    return True


@inner
def row_of(data: Array, points: bool, b: int, i: int, buffer: Pointer) -> Pointer:
    _, k, n = data.shape
    if not points:
        return at(data, (b * k + i) * n)
    x = at(data, b * k * n)
    if k == 3:  # one pass instead of four, which gains a tenth on 3D clouds
        y, z = at(x, n), at(x, 2 * n)
        xi, yi, zi = x[i], y[i], z[i]
        for j in range(n):
            dx, dy, dz = x[j] - xi, y[j] - yi, z[j] - zi
            buffer[j] = dx * dx + dy * dy + dz * dz
        return buffer
    for j in range(n):
        buffer[j] = 0
    for _ in range(k):
        xi = x[i]
        for j in range(n):
            buffer[j] += (x[j] - xi) * (x[j] - xi)
        x = at(x, n)
    return buffer


@entry_point
def argsort_loop(start: int, stop: int, memory: Array, rows: Array, out: Array) -> None:
    """Write each row's stable order. A row that is not finite keeps its given order."""
    work = as_scratch(memory)
    n = rows.shape[1]
    for i in range(start, stop):
        order, result = work.columns, at(out, i * n)
        if load_row(at(rows, i * n), n, work):
            sort(work, n)
            order = work.order
        for j in range(n):
            result[j] = order[j]


@entry_point
def select_loop(
    start: int,
    stop: int,
    memory: Array,
    data: Array,
    points: bool,
    mass: Array,
    levels: Array,
    out: Array,
    rooted: bool,
    entries: Array,
) -> None:
    """Make a histogram of each row, and sort only the buckets in which a level falls.

    Unless ``entries`` is empty, it gets what stands at the columns, or the roots of that.
    """
    work, (_, n_rows, r), n = as_scratch(memory), out.shape, data.shape[2]
    n_buckets = min(n, MAX_BUCKETS)
    own_levels = pointer(work.spare, levels.dtype.type)
    totals = as_totals(at(own_levels, GROUP), mass)
    whole_rows = n <= MAX_SHORT_ROW or n < MIN_ENTRIES_PER_LEVEL * r or r > MAX_LEVELS
    for task in range(start, stop):
        b = task // n_rows
        row = row_of(data, points, b, task - b * n_rows, work.row)
        weights, level, result = at(mass, b * n), at(levels, b * r), at(out, task * r)
        if whole_rows:
            finite = load_row(row, n, work)
        else:
            finite = _assign_buckets(row, n, n_buckets, work.row_keys)
            histogram(row, n, weights, n_buckets, work.row_keys, totals)
        if not finite:
            first_fault = 0
            while abs(row[first_fault]) < np.inf:
                first_fault += 1
            for k in range(r):
                result[k] = first_fault

        # That many entries, as an amount of mass.
        heavy = level[r - 1] * HEAVY_BUCKET / n
        first, bucket, before = 0, np.int64(0), like(level, 0)
        while finite and first < r:
            # Take the buckets of the next few levels, and restate the levels among their entries.
            count, size, local = r, n, level
            if not whole_rows:
                count, taken, local = 0, like(level, 0), own_levels
                while first + count < r and count < GROUP:
                    previous = bucket
                    goal = at(level, first + count)
                    bucket, before = _find_bucket(totals, n_buckets, goal, bucket, before)
                    if count and bucket != previous:
                        if totals[previous] + totals[bucket] > heavy:
                            break
                        taken += totals[previous]
                    # Unused slots repeat this bucket, since all of them are compared.
                    for slot in range(count, GROUP):
                        work.wanted[slot] = bucket
                    local[count] = level[first + count] - before + taken
                    count += 1
                if mass is None:
                    size = np.int64(totals[work.wanted[0]])
                    crowded = taken == 0 and size > heavy and size * CROWDED_SHARE > n
                    rest = at(result, first)
                    if crowded and _select_ties(row, n, size, work, local, count, rest):
                        first += count
                        continue
                size = _load_buckets(row, n, work)
            sort(work, size)
            place, passed = 0, 0.0
            for k in range(count):
                if mass is None:
                    place = int(local[k])
                else:
                    while place < size - 1 and passed + weights[work.order[place]] <= local[k]:
                        passed += weights[work.order[place]]
                        place += 1
                # Only invalid weights leave no entry at this place.
                result[first + k] = work.order[place] if place < size else 0
            first += count
        for k in range(r if entries.size else 0):
            at(entries, task * r)[k] = np.sqrt(row[result[k]]) if rooted else row[result[k]]


def argsort(values: Tensor) -> Tensor:
    out = values.new_empty(values.shape, dtype=torch.int64)
    rows = as_array(values).reshape(-1, values.shape[-1])
    over_rows(argsort_loop, len(rows), len(rows), rows, rows, out.numpy().reshape(rows.shape))
    return out


def sorted_values(values: Tensor) -> Tensor:
    """Sorted rows without their order. For those, NumPy's vectorised sort beats the buckets."""
    rows = values.numpy(force=True).reshape(-1, values.shape[-1])
    out = np.empty(rows.shape, rows.dtype)

    def some(start: int, stop: int) -> None:
        out[start:stop] = rows[start:stop]
        out[start:stop].sort()

    in_chunks(some, len(rows), rows.size)
    return torch.from_numpy(out).view(values.shape)


def select(
    data: Tensor, points: bool, mass: Tensor | None, levels: Tensor, rooted: bool | None = None
) -> tuple[Tensor, Tensor]:
    """The columns (B, rows, r). Unless ``rooted`` is None, also the entries there."""
    rows = transposed(data) if points else as_array(data)
    count, n_rows, r = shape = data.shape[0], data.shape[1], levels.shape[1]
    columns = np.empty(shape, np.int64)
    entries = np.empty((count, n_rows, 0 if rooted is None else r), rows.dtype)
    weights = None if mass is None else as_array(mass)
    args = rows, points, weights, as_array(levels), columns, bool(rooted), entries
    over_rows(select_loop, count * n_rows, count * n_rows, rows, *args)
    return torch.from_numpy(columns), torch.from_numpy(entries)
