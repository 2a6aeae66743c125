"""The mean of each row's quantile function over bins, and its gradient.

The integral of a quantile function up to the level s is ``q s + sum a_j min(g_j - q, 0)``, where q
is the quantile at s (Rockafellar and Uryasev, 2000). So for a few bins, ``selection`` finds the
entries at the edges, and one pass for each gives the means without any sort. For many bins, the row
is sorted. ``mass`` is an argument of its own, so that Numba compiles its None away.

Backward, a task is one fixed share of a member's rows, with sums of its own, so the result does not
depend on the number of threads. The mass's gradient is right up to a constant, which normalisation
removes.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..portable import SLACK
from ..rows import Rows
from .compiler import (
    Array,
    Pointer,
    as_array,
    entry_point,
    inner,
    inner_sum,
    n_turns,
    optional_array,
    transposed,
)
from .intrinsics import at
from .selection import Scratch, as_scratch, load_row, over_rows, row_of, select_loop, sort

GRADIENT_SHARES = 32  # more keep more threads busy, and each takes a copy of the gradient


class Source(NamedTuple):
    """The rows, and the bins to average them over."""

    data: Array
    points: bool
    root: bool  # average the distances, and not their squares
    edges: Array  # as amounts of mass
    # For few bins, the columns at the bins' edges. For many, each row's order, if there is room for
    # it.
    columns: Array


class GradientSums(NamedTuple):
    densities: Array  # the incoming gradient, per unit of each bin's mass
    matrix: Array
    points: Array  # (B, shares, k, n)
    mass: Array  # (B, shares, n)
    turn: tuple[int, int] = 0, 1  # which of how many parts of each share's rows to add


@inner
def _rows(source: Source, b: int, i: int, work: Scratch) -> tuple[Pointer, Pointer]:
    """A row as it is ordered, and as it is averaged: for points, before and after the root."""
    data, points, root = source.data, source.points, source.root
    row = row_of(data, points, b, i, work.row)
    if not root:
        return row, row
    for j in range(data.shape[2]):
        work.rooted[j] = np.sqrt(row[j])
    return row, work.rooted


@inner
def _one_entry_per_bin(edge: Pointer, r: int) -> bool:
    whole = True
    for k in range(r + 1):
        whole &= abs(edge[k] - k) < SLACK * r
    return whole


@inner_sum
def _add_point_gradient(
    source: Source, b: int, i: int, values: Pointer, row_grad: Pointer, out: Pointer
) -> None:
    """The chain rule, from the gradient of row i to that of the points."""
    data, root = source.data, source.root
    _, k, n = data.shape
    if root:
        for j in range(n):
            row_grad[j] = 0 if values[j] == 0 else row_grad[j] / values[j]
    x, factor = at(data, b * k * n), 1.0 if root else 2.0
    for _ in range(k):
        xi, total = x[i], 0.0
        for j in range(n):
            term = factor * (row_grad[j] * (xi - x[j]))
            out[j] -= term
            total += term
        out[i] += total
        x, out = at(x, n), at(out, n)


@inner_sum
def _shortfall(values: Pointer, n: int, mass: Pointer, limit: float) -> float:
    """The integral of ``min(value - limit, 0)``."""
    total = 0.0
    for j in range(n):
        gap = np.float64(values[j]) - limit
        total += (0.0 if gap > 0 else gap) * (1.0 if mass is None else mass[j])
    return total


@inner_sum
def _add_before(
    row: Pointer, n: int, mass: Pointer, column: int, step: float, out: Pointer
) -> np.number:
    """Add ``step`` to the entries that sort before ``column``, and return their mass."""
    limit, total, zero = row[column], np.int32(0), step - step
    for j in range(column):
        out[j] += step if row[j] <= limit else zero
        total += (row[j] <= limit) * (1 if mass is None else mass[j])
    for j in range(column, n):
        out[j] += step if row[j] < limit else zero
        total += (row[j] < limit) * (1 if mass is None else mass[j])
    return total


@entry_point
def few_bins(start: int, stop: int, memory: Array, source: Source, mass: Array, out: Array) -> None:
    work, edge = as_scratch(memory), at(source.edges, 0)
    _, n_rows, r = out.shape
    n = source.data.shape[2]
    for task in range(start, stop):
        b = task // n_rows
        _, values = _rows(source, b, task - b * n_rows, work)
        weights, result, columns = at(mass, b * n), at(out, task * r), at(source.columns, task * r)
        previous = 0.0  # the integral of the quantile function up to the last edge
        for k in range(r):
            limit = np.float64(values[columns[k]])
            integral = _shortfall(values, n, weights, limit) + limit * edge[k + 1]
            result[k], previous = (integral - previous) / (edge[k + 1] - edge[k]), integral


@inner
def _rows_in_turn(n_rows: int, share: int, n_shares: int, turn: tuple[int, int]) -> tuple[int, int]:
    """The range of a share's rows in ``turn = (k, count)``."""
    part, n_parts = share * turn[1] + turn[0], n_shares * turn[1]
    return part * n_rows // n_parts, (part + 1) * n_rows // n_parts


@entry_point
def few_bins_backward(
    start: int, stop: int, memory: Array, source: Source, mass: Array, sums: GradientSums
) -> None:
    work, edge = as_scratch(memory), at(source.edges, 0)
    remainders = work.values
    densities, matrix_gradient, point_gradients, mass_gradients, turn = sums
    data, points, n_shares = source.data, source.points, mass_gradients.shape[1]
    (_, n_rows, r), n = densities.shape, data.shape[2]
    for task in range(start, stop):
        b, share = task // n_shares, task % n_shares
        weights, mass_gradient = at(mass, b * n), at(mass_gradients, task * n)
        for i in range(*_rows_in_turn(n_rows, share, n_shares, turn)):
            row, values = _rows(source, b, i, work)
            density = at(densities, (b * n_rows + i) * r)
            columns = at(source.columns, (b * n_rows + i) * r)
            row_grad = work.unsorted_values if points else at(matrix_gradient, (b * n_rows + i) * n)
            for j in range(n):
                row_grad[j] = density[r - 1]
            for k in range(r - 1):
                # Entries before an edge lie in an earlier bin. The one on it is split between two.
                step = density[k] - density[k + 1]
                before = _add_before(row, n, weights, columns[k], step, row_grad)
                remainders[k] = step * (edge[k + 1] - before)
                if mass is not None:
                    limit = values[columns[k]]
                    for j in range(n):
                        mass_gradient[j] += step * (values[j] - limit if values[j] < limit else 0)
            if mass is not None:
                for j in range(n):
                    row_grad[j] *= weights[j]
                    mass_gradient[j] += density[r - 1] * values[j]
            for k in range(r - 1):
                row_grad[columns[k]] += remainders[k]
            if points:
                out = at(point_gradients, task * data.shape[1] * n)
                _add_point_gradient(source, b, i, values, row_grad, out)


@entry_point
def many_bins(
    start: int, stop: int, memory: Array, source: Source, mass: Array, out: Array
) -> None:
    """Sort each row, and split each entry's mass among the bins that it overlaps."""
    work, edge = as_scratch(memory), at(source.edges, 0)
    _, n_rows, r = out.shape
    n, slack = source.data.shape[2], SLACK * edge[r]
    one_each = mass is None and _one_entry_per_bin(edge, r)
    for task in range(start, stop):
        b = task // n_rows
        row, values = _rows(source, b, task - b * n_rows, work)
        weights, result, kept = at(mass, b * n), at(out, task * r), at(source.columns, task * n)
        order, integral = work.columns, np.nan
        if load_row(row, n, work):
            sort(work, n)
            order, integral = work.order, 0.0
        for place in range(source.columns.shape[2]):
            kept[place] = order[place]
        if one_each and integral == 0:
            for place in range(n):
                result[place] = values[order[place]]
            continue
        current, reached = 0, 0.0
        for place in range(n):
            value, left = values[order[place]], 1.0 if mass is None else weights[order[place]]
            reached += left
            while current < r - 1 and reached > edge[current + 1] + slack:
                beyond = reached - edge[current + 1]
                integral += (left - beyond) * value
                result[current] = integral / (edge[current + 1] - edge[current])
                current, left, integral = current + 1, beyond, 0 * integral
            integral += left * value
        for k in range(current, r):
            result[k] = integral / (edge[k + 1] - edge[k])


@entry_point
def many_bins_backward(
    start: int, stop: int, memory: Array, source: Source, mass: Array, sums: GradientSums
) -> None:
    work, edge = as_scratch(memory), at(source.edges, 0)
    densities, matrix_gradient, point_gradients, mass_gradients, turn = sums
    data, points, n_shares = source.data, source.points, mass_gradients.shape[1]
    (_, n_rows, r), n = densities.shape, data.shape[2]
    slack, one_each = SLACK * edge[r], mass is None and _one_entry_per_bin(edge, r)
    for task in range(start, stop):
        b, share = task // n_shares, task % n_shares
        weights, mass_gradient = at(mass, b * n), at(mass_gradients, task * n)
        for i in range(*_rows_in_turn(n_rows, share, n_shares, turn)):
            row, values = _rows(source, b, i, work)
            density, order = at(densities, (b * n_rows + i) * r), work.order
            row_grad = work.unsorted_values if points else at(matrix_gradient, (b * n_rows + i) * n)
            if source.columns.shape[2]:
                kept = at(source.columns, (b * n_rows + i) * n)
                for place in range(n):
                    order[place] = kept[place]
            elif load_row(row, n, work):
                sort(work, n)
            else:
                order = work.columns
            if one_each:
                for place in range(n):
                    row_grad[order[place]] = density[place]
            else:
                # ``crossings`` is what the edges passed so far add to a weight's gradient.
                current, reached, crossings = 0, 0.0, 0.0
                for place in range(n):
                    j = order[place]
                    left, total = 1.0 if mass is None else weights[j], 0.0
                    reached += left
                    while current < r - 1 and reached > edge[current + 1] + slack:
                        beyond = reached - edge[current + 1]
                        total += (left - beyond) * density[current]
                        crossings += (density[current] - density[current + 1]) * values[j]
                        current, left = current + 1, beyond
                    row_grad[j] = total + left * density[current]
                    if mass is not None:
                        mass_gradient[j] += density[current] * values[j] + crossings
            if points:
                out = at(point_gradients, task * data.shape[1] * n)
                _add_point_gradient(source, b, i, values, row_grad, out)


class Binning(NamedTuple):
    """What the launchers take."""

    rows: Rows
    mass: Tensor | None
    edges: Tensor
    columns: Tensor
    has_few_bins: bool

    def source(self) -> Source:
        rows, total = self.rows, self.rows.n_columns() if self.mass is None else 1
        root, edges = rows.points and not rows.squared, as_array(self.edges) * total
        data = transposed(rows.data) if rows.points else as_array(rows.data)
        return Source(data, rows.points, root, edges, as_array(self.columns))


def means_into(out: Tensor, binning: Binning) -> None:
    """Write the means to ``out``, and fill ``binning.columns`` for the backward pass."""
    source, n_rows = binning.source(), out.shape[0] * out.shape[1]
    if binning.has_few_bins:
        total = source.edges[-1]
        levels = np.minimum(source.edges[1:] + SLACK * total, total - SLACK * total)
        levels = np.tile(levels.astype(int) if binning.mass is None else levels, (len(out), 1))
        unused = np.empty((0, 0, 0), source.data.dtype)
        args = source.points, optional_array(binning.mass), levels, source.columns, False, unused
        over_rows(select_loop, n_rows, n_rows, source.data, source.data, *args)
    loop = few_bins if binning.has_few_bins else many_bins
    over_rows(loop, n_rows, n_rows, source.data, source, optional_array(binning.mass), out.numpy())


def gradients_into(data_grad: Tensor, mass_grad: Tensor, binning: Binning, grad: Tensor) -> None:
    source, (n_members, n_rows, k) = binning.source(), data_grad.shape
    n, n_shares = mass_grad.shape[1], min(n_rows, -(-GRADIENT_SHARES // n_members))
    gradients = GradientSums(
        densities=as_array(grad / torch.from_numpy(np.diff(source.edges)).to(grad.dtype)),
        matrix=data_grad.numpy(),
        points=np.zeros((n_members, n_shares, k if source.points else 0, n)),
        mass=np.zeros((n_members, n_shares, n)),
    )
    loop = few_bins_backward if binning.has_few_bins else many_bins_backward
    mass, count = optional_array(binning.mass), n_turns(n_shares, n_rows * n)
    for k in range(count):
        size, sums = n_members * n_rows // count, gradients._replace(turn=(k, count))
        over_rows(loop, n_members * n_shares, size, source.data, source, mass, sums)
    if source.points:
        data_grad.numpy()[:] = gradients.points.sum(1).swapaxes(1, 2)
    gradients.mass.sum(1, out=mass_grad.numpy())
