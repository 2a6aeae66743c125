"""Transport between two weighted measures on the line, by merging their cdfs."""

import numpy as np
from torch import Tensor

from ..compiler.jit import Array, entry_point, inner
from ..compiler.pointers import at
from ..launching import as_array, in_chunks


@inner
def merged_cost(x: Array, n: int, y: Array, m: int, p: float, negligible: float) -> float:
    """W_p^p between two measures, each given by pointers to its sorted atoms and its cdf."""
    (u, u_cdf), (v, v_cdf) = x, y
    i, j, reached = 0, 0, 0.0
    total = 0 * (u[n - 1] + v[m - 1] + u_cdf[n - 1] + v_cdf[m - 1])  # NaN stays NaN
    while i < n and j < m:
        a, b = u_cdf[i], v_cdf[j]
        level = a if a < b else b
        width, gap = level - reached, abs(u[i] - v[j])
        cost = gap * gap if p == 2 else gap if p == 1 else gap**p
        total += (0.0 if width < negligible else width) * cost
        i, j, reached = i + (not a > b), j + (not b > a), level
    return total


@inner
def merged_squares(x: Array, y: Array, negligible: float, scale: float, grads: Array) -> float:
    """W_2^2 between two (atoms, cdf, size). Adds ``scale`` times its gradient to both ``grads``."""
    (u, u_cdf, n), (v, v_cdf, m) = x, y
    i, j, reached = 0, 0, 0.0
    total = 0 * (u[n - 1] + v[m - 1] + u_cdf[n - 1] + v_cdf[m - 1])  # NaN stays NaN
    while i < n and j < m:
        a, b, gap = u_cdf[i], v_cdf[j], np.float64(u[i]) - v[j]
        level = a if a < b else b
        moved = (0.0 if level - reached < negligible else level - reached) * gap
        if scale != 0:
            grads[0][i] += 2 * scale * moved
            grads[1][j] -= 2 * scale * moved
        i, j, reached, total = i + (not a > b), j + (not b > a), level, total + moved * gap
    return total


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
            u, v = (at(x, left), at(x_cdf, left)), (at(y, right), at(y_cdf, right))
            total += merged_cost(u, n, v, m, p, negligible)
        at(out, 0)[task] = total / n_lines


def costs_into(
    out: Tensor, x: tuple[Tensor, Tensor], y: tuple[Tensor, Tensor], p: float, negligible: float
) -> None:
    """A side is its sorted atoms and their cdfs."""
    entries = out.numel() * x[0].shape[2] * (x[0].shape[3] + y[0].shape[3])
    arrays = map(as_array, (*x, *y))
    in_chunks(merge_costs, out.numel(), entries, *arrays, p, negligible, out.numpy())
