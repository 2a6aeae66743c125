"""The compiled loops that integrate quantile functions. Arguments are as in ``loops``."""

import numpy as np

from .loops import row_of
from .ordering import Scratch, as_scratch, load_row, sort
from .primitives import Array, Pointer, at, entry_point, inner, inner_sum


@inner
def _load(row: Pointer, n: int, root: bool, work: Scratch) -> bool:
    if root:  # only for points, where the row is our own buffer
        for j in range(n):
            row[j] = np.sqrt(row[j])
    return load_row(row, n, work)


@inner_sum
def _pull_back(x: Pointer, k: int, n: int, i: int, factors: Pointer, gradient: Pointer) -> None:
    """Add the gradient of ``sum_j factors[j] * |x_i - x_j|^2 / 2``."""
    for _ in range(k):
        xi, total = x[i], 0.0
        for j in range(n):
            force = factors[j] * (xi - x[j])
            gradient[j] -= force
            total += force
        gradient[i] += total
        x, gradient = at(x, n), at(gradient, n)


@entry_point
def cell_means(
    start: int,
    stop: int,
    memory: Array,
    data: Array,
    points: bool,
    root: bool,
    mass: Array,
    edges: Array,
    slack: float,
    out: Array,
) -> None:
    """Walk along each sorted row, pouring its mass into the cells between ``edges``."""
    work, edge = as_scratch(memory), at(edges, 0)
    _, n_rows, r = out.shape
    n = data.shape[2]
    for task in range(start, stop):
        b = task // n_rows
        row = row_of(data, points, b, task - b * n_rows, work.row)
        weights, result = at(mass, b * n), at(out, task * r)
        cell, reached, integral = 0, 0.0, np.nan
        if _load(row, n, root, work):
            sort(work, n)
            integral = 0.0
            for place in range(n):
                j = work.order[place]
                left = 1.0 if mass is None else weights[j]
                reached += left
                while cell < r - 1 and reached > edge[cell + 1] + slack:
                    beyond = reached - edge[cell + 1]
                    integral += (left - beyond) * row[j]
                    result[cell] = integral / (edge[cell + 1] - edge[cell])
                    cell, left, integral = cell + 1, beyond, 0.0
                integral += left * row[j]
        for k in range(cell, r):
            result[k] = integral / (edge[k + 1] - edge[k])


@entry_point
def cell_means_backward(
    start: int,
    stop: int,
    memory: Array,
    data: Array,
    points: bool,
    root: bool,
    mass: Array,
    edges: Array,
    slack: float,
    densities: Array,
    data_gradient: Array,
    point_gradients: Array,
    mass_gradients: Array,
) -> None:
    """The same walk, with ``densities`` the incoming gradient per unit of each cell's mass.

    A task is one fixed share of a member's rows, with sums of its own in ``point_gradients`` and
    ``mass_gradients``, so the result does not depend on the number of threads. The mass's gradient
    is right up to a constant, which the normalisation of the mass removes.
    """
    work, edge = as_scratch(memory), at(edges, 0)
    _, n_rows, r = densities.shape
    _, k, n = data.shape
    n_shares = mass_gradients.shape[1]
    for task in range(start, stop):
        b, share = task // n_shares, task % n_shares
        weights, mass_gradient = at(mass, b * n), at(mass_gradients, task * n)
        for i in range(share * n_rows // n_shares, (share + 1) * n_rows // n_shares):
            row = row_of(data, points, b, i, work.row)
            density = at(densities, (b * n_rows + i) * r)
            result = work.dealt_values if points else at(data_gradient, (b * n_rows + i) * n)
            if _load(row, n, root, work):
                sort(work, n)
                cell, reached, crossings = 0, 0.0, 0.0
                for place in range(n):
                    j = work.order[place]
                    left, total = 1.0 if mass is None else weights[j], 0.0
                    reached += left
                    while cell < r - 1 and reached > edge[cell + 1] + slack:
                        beyond = reached - edge[cell + 1]
                        total += (left - beyond) * density[cell]
                        crossings += (density[cell] - density[cell + 1]) * row[j]
                        cell, left = cell + 1, beyond
                    result[j] = total + left * density[cell]
                    if mass is not None:
                        mass_gradient[j] += density[cell] * row[j] + crossings
            else:
                for column in range(n):
                    result[column] = np.nan
            if points:
                for column in range(n):
                    factor = result[column] / row[column] if root else 2 * result[column]
                    result[column] = 0 if root and row[column] == 0 else factor
                _pull_back(at(data, b * k * n), k, n, i, result, at(point_gradients, task * k * n))


@entry_point
def merge_costs(
    start: int,
    stop: int,
    x: Array,
    x_cdf: Array,
    y: Array,
    y_cdf: Array,
    p: float,
    negligible: float,
    out: Array,
) -> None:
    """W_p^p for all pairs of (G, N, L, n) and (G, M, L, m) sorted measures, averaged over L."""
    _, n_x, n_lines, n = x.shape
    _, n_y, _, m = y.shape
    for task in range(start, stop):
        first = task // n_y
        second = first // n_x * n_y + task % n_y
        total = 0.0
        for line in range(n_lines):
            left, right = (first * n_lines + line) * n, (second * n_lines + line) * m
            u, u_cdf, v, v_cdf = at(x, left), at(x_cdf, left), at(y, right), at(y_cdf, right)
            i, j, reached = 0, 0, 0.0
            total += 0 * (u[n - 1] + v[m - 1] + u_cdf[n - 1] + v_cdf[m - 1])  # NaN stays NaN
            while i < n and j < m:
                a, b = u_cdf[i], v_cdf[j]
                level = a if a < b else b
                width, gap = level - reached, abs(u[i] - v[j])
                cost = gap * gap if p == 2 else gap if p == 1 else gap**p
                total += (0.0 if width < negligible else width) * cost
                i, j, reached = i + (not a > b), j + (not b > a), level
        at(out, 0)[task] = total / n_lines
