"""The compiled loops over rows. Each does the tasks ``start`` to ``stop`` on the calling thread.

``data`` is (B, rows, n), or with ``points`` the coordinates (B, k, n), whose rows are squared
distances made on the fly. ``mass`` is (B, n), or None when every column counts as 1.
"""

import numpy as np

from .ordering import (
    LEAF,
    MAX_BUCKETS,
    as_scratch,
    assign_buckets,
    histogram,
    load_bucket,
    load_row,
    sort,
)
from .primitives import Array, Pointer, at, entry_point, inner

MAX_HISTOGRAM_LEVELS = 128  # each level scans the row's keys once; beyond this, sort


@inner
def row_of(data: Array, points: bool, b: int, i: int, buffer: Pointer) -> Pointer:
    _, k, n = data.shape
    if not points:
        return at(data, (b * k + i) * n)
    x = at(data, b * k * n)
    if k == 3:  # one pass for the commonest case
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
def argsort(start: int, stop: int, memory: Array, rows: Array, out: Array) -> None:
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
def select(
    start: int,
    stop: int,
    memory: Array,
    histogram_memory: Array,
    data: Array,
    points: bool,
    mass: Array,
    levels: Array,
    out: Array,
) -> None:
    """Make a histogram of each row, and sort only the buckets in which a level falls."""
    work, totals = as_scratch(memory), at(histogram_memory, 0)
    _, n_rows, r = out.shape
    n = data.shape[2]
    n_buckets = n // 2 if n < 2 * MAX_BUCKETS else MAX_BUCKETS
    if n <= LEAF or 8 * r > n or r > MAX_HISTOGRAM_LEVELS:
        n_buckets = 1
    for task in range(start, stop):
        b = task // n_rows
        row = row_of(data, points, b, task - b * n_rows, work.row)
        weights, level, result = at(mass, b * n), at(levels, b * r), at(out, task * r)
        if n_buckets == 1:
            finite = load_row(row, n, work)
        else:
            finite = assign_buckets(row, n, n_buckets, work.row_keys)
            histogram(row, n, weights, n_buckets, work.row_keys, totals)
        if not finite:
            culprit = 0
            while abs(row[culprit]) < np.inf:
                culprit += 1
            for k in range(r):
                result[k] = culprit
            continue

        bucket, sorted_bucket, size, place = 0, -1, n, 0
        before = passed = 0
        for k in range(r):
            while bucket < n_buckets - 1 and before + totals[bucket] <= level[k]:
                before += totals[bucket]
                bucket += 1
            if bucket != sorted_bucket:
                if n_buckets > 1:
                    size = load_bucket(row, n, np.int64(bucket), work)
                sort(work, size)
                sorted_bucket, place, passed = bucket, 0, before
            if mass is None:
                place = np.int64(level[k] - before)
            else:
                while place < size - 1 and passed + weights[work.order[place]] <= level[k]:
                    passed += weights[work.order[place]]
                    place += 1
            result[k] = work.order[place] if place < size else 0  # only under invalid weights
