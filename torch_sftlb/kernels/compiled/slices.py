"""The compiled loop for sliced W_2^2 and its gradient, one line at a time, so that none is stored.

Clouds are (B, D, n), and a mass of no columns means equal weights. A task is one fixed share of a
member's lines, with sums of its own, so the result does not depend on the number of threads.
"""

import numpy as np

from .merge import merged_squares
from .ordering import Scratch, as_scratch, load_row, sort
from .primitives import Array, Pointer, at, dot, entry_point, inner, inner_sum


@inner
def _sorted_line(
    cloud: Pointer, n: int, dim: int, axis: Pointer, work: Scratch, line: Pointer, order: Pointer
) -> bool:
    """Project and sort. True if all is finite."""
    row = work.row
    for j in range(n):
        row[j] = axis[0] * cloud[j]
    for d in range(1, dim):
        factor, coordinates = axis[d], at(cloud, d * n)
        for j in range(n):
            row[j] += factor * coordinates[j]
    if not load_row(row, n, work):
        return False
    sort(work, n)
    for j in range(n):
        order[j] = work.order[j]
        line[j] = row[work.order[j]]
    return True


@inner_sum
def _one_to_one(u: Pointer, v: Pointer, n: int, u_pulls: Pointer, v_pulls: Pointer) -> float:
    total = 0.0
    for j in range(n):
        gap = u[j] - v[j]
        u_pulls[j] = gap * (2 / n)
        v_pulls[j] = -u_pulls[j]
        total += np.float64(gap) * gap
    return total / n


@inner
def _cumulate(mass: Array, b: int, order: Pointer, n: int, cdf: Pointer) -> None:
    total, weights = 0.0, at(mass, b * mass.shape[1])
    for j in range(n):
        total += weights[order[j]] if mass.shape[1] else 1.0
        cdf[j] = total
    for j in range(n):
        cdf[j] /= total


@inner
def _pull_back(
    pulls: Pointer, order: Pointer, n: int, dim: int, axis: Pointer, row: Pointer, out: Pointer
) -> None:
    for j in range(n):
        row[order[j]] = pulls[j]
    for d in range(dim):
        factor, gradient = axis[d], at(out, d * n)
        for j in range(n):
            gradient[j] += factor * row[j]


@entry_point
def sliced_costs(
    start: int, stop: int, memory: Array, x: Array, y: Array, x_mass: Array, y_mass: Array,
    axes: Array, negligible: float, costs: Array, x_grad: Array, y_grad: Array,
) -> None:  # fmt: skip
    """Sums over the lines. A gradient (B, shares, D, n) without entries is not wanted."""
    work, (n_lines, dim), n_shares = as_scratch(memory), axes.shape, costs.shape[1]
    n, m = x.shape[2], y.shape[2]
    reals, orders, cdfs = np.empty((2, n + m), x.dtype), np.empty(n + m, np.uint32), np.empty(n + m)
    u, v, u_pulls, v_pulls = at(reals, 0), at(reals, n), at(reals, n + m), at(reals, 2 * n + m)
    u_order, v_order, u_cdf, v_cdf = at(orders, 0), at(orders, n), at(cdfs, 0), at(cdfs, n)
    for task in range(start, stop):
        b, share, total = task // n_shares, task % n_shares, 0.0
        for line in range(share * n_lines // n_shares, (share + 1) * n_lines // n_shares):
            axis = at(axes, line * dim)
            finite = _sorted_line(at(x, b * dim * n), n, dim, axis, work, u, u_order)
            if not (finite and _sorted_line(at(y, b * dim * m), m, dim, axis, work, v, v_order)):
                total = np.nan
                break
            if n == m and x_mass.size + y_mass.size == 0:
                total += _one_to_one(u, v, n, u_pulls, v_pulls)
            else:
                _cumulate(x_mass, b, u_order, n, u_cdf)
                _cumulate(y_mass, b, v_order, m, v_cdf)
                for k in range(n + m):
                    u_pulls[k] = 0  # and v_pulls, which follow
                first, second = (u, u_cdf, n), (v, v_cdf, m)
                total += merged_squares(first, second, negligible, 1.0, (u_pulls, v_pulls))
            if x_grad.size:
                _pull_back(u_pulls, u_order, n, dim, axis, work.row, at(x_grad, task * dim * n))
            if y_grad.size:
                _pull_back(v_pulls, v_order, m, dim, axis, work.row, at(y_grad, task * dim * m))
        at(costs, 0)[task] = total
    # Numba frees an array after its last use, and does not count pointers into it as uses.
    reals[0, 0] = orders[0] = cdfs[0] = 0


@entry_point
def orthonormal_rows(matrices: Array, out: Array) -> None:
    """Gram-Schmidt on the columns of (bases, D, k) matrices, as (bases, k, D) rows."""
    n_bases, dim, count = matrices.shape
    rows = np.empty((count, dim))
    for basis in range(n_bases):
        for k in range(count):
            for d in range(dim):
                rows[k, d] = matrices[basis, d, k] or 1e-10  # in one dimension, 0 has no direction
            own = at(rows, k * dim)
            for earlier in range(k):
                along = dot(own, at(rows, earlier * dim), dim)
                for d in range(dim):
                    rows[k, d] -= along * rows[earlier, d]
            length = np.sqrt(dot(own, own, dim))
            for d in range(dim):
                rows[k, d] /= length
                out[basis, k, d] = rows[k, d]
