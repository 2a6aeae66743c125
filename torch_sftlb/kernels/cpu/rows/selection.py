"""Sort rows, or select a few of their order statistics.

A loop does the tasks ``start`` to ``stop`` on the calling thread.
``data`` is (B, rows, n), or with ``points`` the coordinates (B, k, n), whose rows are squared
distances made on the fly. ``mass`` is (B, n), or None when every column counts as 1.
"""

import numpy as np
import torch
from torch import Tensor

from ..compiler.jit import Array, Pointer, entry_point, inner
from ..compiler.pointers import at, like, pointer
from ..compiler.vectors import GROUP, as_totals
from ..launching import as_array, transposed
from .ordering import (
    as_scratch,
    assign_buckets,
    find_bucket,
    histogram,
    load_buckets,
    load_row,
    over_rows,
    select_ties,
    sort,
)

MAX_BUCKETS = 4096  # more would leave less to sort, but the histogram would leave the cache
MAX_SHORT_ROW = 128  # up to this length, sorting the row is faster than its histogram
MIN_ENTRIES_PER_LEVEL = 16  # with fewer, sorting the row is faster
MAX_LEVELS = 200  # with more, likewise
HEAVY_BUCKET = 100  # with about this many entries it is likely all ties, and sorts fastest alone
CROWDED_SHARE = 32  # with over 1/32 of a row, a pass to prove it all ties beats gathering it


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
    """A row that is not finite keeps its order."""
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
            finite = assign_buckets(row, n, n_buckets, work.row_keys)
            histogram(row, n, weights, n_buckets, work.row_keys, totals)
        if not finite:
            first_fault = 0
            while abs(row[first_fault]) < np.inf:
                first_fault += 1
            for k in range(r):
                result[k] = first_fault

        heavy = level[r - 1] * HEAVY_BUCKET / n
        first, bucket, before = 0, np.int64(0), like(level, 0)
        while finite and first < r:
            # Take the buckets of the next few levels, and restate the levels among their entries.
            count, size, local = r, n, level
            if not whole_rows:
                count, taken, local = 0, like(level, 0), own_levels
                while first + count < r and count < GROUP:
                    previous = bucket
                    bucket, before = find_bucket(
                        totals, n_buckets, at(level, first + count), bucket, before
                    )
                    if count and bucket != previous:
                        if totals[previous] + totals[bucket] > heavy:
                            break
                        taken += totals[previous]
                    for slot in range(count, GROUP):
                        work.wanted[slot] = bucket
                    local[count] = level[first + count] - before + taken
                    count += 1
                if mass is None:
                    size = np.int64(totals[work.wanted[0]])
                    crowded = taken == 0 and size > heavy and size * CROWDED_SHARE > n
                    if crowded and select_ties(row, n, size, work, local, count, at(result, first)):
                        first += count
                        continue
                size = load_buckets(row, n, work)
            sort(work, size)
            place, passed = 0, 0.0
            for k in range(count):
                if mass is None:
                    place = int(local[k])
                else:
                    while place < size - 1 and passed + weights[work.order[place]] <= local[k]:
                        passed += weights[work.order[place]]
                        place += 1
                result[first + k] = work.order[place] if place < size else 0  # 0: invalid weights
            first += count
        for k in range(r if entries.size else 0):
            at(entries, task * r)[k] = np.sqrt(row[result[k]]) if rooted else row[result[k]]


def argsort(values: Tensor) -> Tensor:
    out = values.new_empty(values.shape, dtype=torch.int64)
    rows = as_array(values).reshape(-1, values.shape[-1])
    over_rows(argsort_loop, len(rows), len(rows), rows, rows, out.numpy().reshape(rows.shape))
    return out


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
