"""The compiled loops for the mean of each row's quantile function over cells, and its gradient.

Arguments are as in ``loops``; ``source`` is ``(data, points, root)``, and ``edges`` are amounts of
mass. For a few cells, a row is compared with the entries at the edges, which ``select`` has put in
``hints``. For many, it is sorted, and ``hints`` keeps the order for the way back if it has room.

Backward, ``densities`` is the incoming gradient per unit of each cell's mass. A task is one fixed
share of a member's rows, with sums of its own in ``gradients``, so the result does not depend on
the number of threads. The mass's gradient is right up to a constant, which normalisation removes.
"""

import numpy as np

from ..portable import SLACK
from .loops import row_of
from .ordering import Scratch, as_scratch, load_row, sort
from .primitives import Array, Pointer, at, entry_point, inner, inner_sum


@inner
def _rows(source: Array, b: int, i: int, work: Scratch) -> tuple[Pointer, Pointer]:
    """A row as it is ordered, and as it is averaged: for points, before and after the root."""
    data, points, root = source
    row = row_of(data, points, b, i, work.row)
    if not root:
        return row, row
    for j in range(data.shape[2]):
        work.rooted[j] = np.sqrt(row[j])
    return row, work.rooted


@inner
def _one_entry_per_cell(edge: Pointer, r: int) -> bool:
    whole = True
    for k in range(r + 1):
        whole &= abs(edge[k] - k) < SLACK * r
    return whole


@inner_sum
def _pull_back(
    source: Array, b: int, i: int, values: Pointer, pulls: Pointer, out: Pointer
) -> None:
    """Add to the points' gradient what ``pulls``, the gradient of row i, gives them."""
    data, _, root = source
    _, k, n = data.shape
    if root:
        for j in range(n):
            pulls[j] = 0 if values[j] == 0 else pulls[j] / values[j]
    x, factor = at(data, b * k * n), 1.0 if root else 2.0
    for _ in range(k):
        xi, total = x[i], 0.0
        for j in range(n):
            force = factor * (pulls[j] * (xi - x[j]))
            out[j] -= force
            total += force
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
def few_cells(
    start: int, stop: int, memory: Array, source: Array, mass: Array, edges: Array, hints: Array,
    out: Array,
) -> None:  # fmt: skip
    work, edge = as_scratch(memory), at(edges, 0)
    _, n_rows, r = out.shape
    n = source[0].shape[2]
    for task in range(start, stop):
        b = task // n_rows
        _, values = _rows(source, b, task - b * n_rows, work)
        weights, result, columns = at(mass, b * n), at(out, task * r), at(hints, task * r)
        previous = 0.0  # the integral of the quantile function up to the last edge
        for k in range(r):
            limit = np.float64(values[columns[k]])
            integral = _shortfall(values, n, weights, limit) + limit * edge[k + 1]
            result[k], previous = (integral - previous) / (edge[k + 1] - edge[k]), integral


@entry_point
def few_cells_backward(
    start: int, stop: int, memory: Array, source: Array, mass: Array, edges: Array, hints: Array,
    densities: Array, gradients: Array,
) -> None:  # fmt: skip
    work, edge = as_scratch(memory), at(edges, 0)
    remainders = work.values
    matrix_gradient, point_gradients, mass_gradients = gradients
    (data, points, _), n_shares = source, mass_gradients.shape[1]
    (_, n_rows, r), n = densities.shape, data.shape[2]
    for task in range(start, stop):
        b, share = task // n_shares, task % n_shares
        weights, mass_gradient = at(mass, b * n), at(mass_gradients, task * n)
        for i in range(share * n_rows // n_shares, (share + 1) * n_rows // n_shares):
            row, values = _rows(source, b, i, work)
            density, columns = at(densities, (b * n_rows + i) * r), at(hints, (b * n_rows + i) * r)
            pulls = work.dealt_values if points else at(matrix_gradient, (b * n_rows + i) * n)
            for j in range(n):
                pulls[j] = density[r - 1]
            for k in range(r - 1):
                step = density[k] - density[k + 1]
                before = _add_before(row, n, weights, columns[k], step, pulls)
                remainders[k] = step * (edge[k + 1] - before)
                if mass is not None:
                    limit = values[columns[k]]
                    for j in range(n):
                        mass_gradient[j] += step * (values[j] - limit if values[j] < limit else 0)
            if mass is not None:
                for j in range(n):
                    pulls[j] *= weights[j]
                    mass_gradient[j] += density[r - 1] * values[j]
            for k in range(r - 1):
                pulls[columns[k]] += remainders[k]
            if points:
                _pull_back(
                    source, b, i, values, pulls, at(point_gradients, task * data.shape[1] * n)
                )


@entry_point
def many_cells(
    start: int, stop: int, memory: Array, source: Array, mass: Array, edges: Array, hints: Array,
    out: Array,
) -> None:  # fmt: skip
    """Walk along each sorted row, pouring its mass into the cells."""
    work, edge = as_scratch(memory), at(edges, 0)
    _, n_rows, r = out.shape
    n, slack = source[0].shape[2], SLACK * edge[r]
    one_each = mass is None and _one_entry_per_cell(edge, r)
    for task in range(start, stop):
        b = task // n_rows
        row, values = _rows(source, b, task - b * n_rows, work)
        weights, result, kept = at(mass, b * n), at(out, task * r), at(hints, task * n)
        order, integral = work.columns, np.nan
        if load_row(row, n, work):
            sort(work, n)
            order, integral = work.order, 0.0
        for place in range(hints.shape[2]):
            kept[place] = order[place]
        if one_each and integral == 0:
            for place in range(n):
                result[place] = values[order[place]]
            continue
        cell, reached = 0, 0.0
        for place in range(n):
            value, left = values[order[place]], 1.0 if mass is None else weights[order[place]]
            reached += left
            while cell < r - 1 and reached > edge[cell + 1] + slack:
                beyond = reached - edge[cell + 1]
                integral += (left - beyond) * value
                result[cell] = integral / (edge[cell + 1] - edge[cell])
                cell, left, integral = cell + 1, beyond, 0 * integral
            integral += left * value
        for k in range(cell, r):
            result[k] = integral / (edge[k + 1] - edge[k])


@entry_point
def many_cells_backward(
    start: int, stop: int, memory: Array, source: Array, mass: Array, edges: Array, hints: Array,
    densities: Array, gradients: Array,
) -> None:  # fmt: skip
    work, edge = as_scratch(memory), at(edges, 0)
    matrix_gradient, point_gradients, mass_gradients = gradients
    (data, points, _), n_shares = source, mass_gradients.shape[1]
    (_, n_rows, r), n = densities.shape, data.shape[2]
    slack, one_each = SLACK * edge[r], mass is None and _one_entry_per_cell(edge, r)
    for task in range(start, stop):
        b, share = task // n_shares, task % n_shares
        weights, mass_gradient = at(mass, b * n), at(mass_gradients, task * n)
        for i in range(share * n_rows // n_shares, (share + 1) * n_rows // n_shares):
            row, values = _rows(source, b, i, work)
            density, order = at(densities, (b * n_rows + i) * r), work.order
            pulls = work.dealt_values if points else at(matrix_gradient, (b * n_rows + i) * n)
            if hints.shape[2]:
                kept = at(hints, (b * n_rows + i) * n)
                for place in range(n):
                    order[place] = kept[place]
            elif load_row(row, n, work):
                sort(work, n)
            else:
                order = work.columns
            if one_each:
                for place in range(n):
                    pulls[order[place]] = density[place]
            else:
                cell, reached, crossings = 0, 0.0, 0.0
                for place in range(n):
                    j = order[place]
                    left, total = 1.0 if mass is None else weights[j], 0.0
                    reached += left
                    while cell < r - 1 and reached > edge[cell + 1] + slack:
                        beyond = reached - edge[cell + 1]
                        total += (left - beyond) * density[cell]
                        crossings += (density[cell] - density[cell + 1]) * values[j]
                        cell, left = cell + 1, beyond
                    pulls[j] = total + left * density[cell]
                    if mass is not None:
                        mass_gradient[j] += density[cell] * values[j] + crossings
            if points:
                _pull_back(
                    source, b, i, values, pulls, at(point_gradients, task * data.shape[1] * n)
                )
