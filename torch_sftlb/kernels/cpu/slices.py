"""Sliced W_2^2 and its gradient, one projection at a time; and orthonormal directions.

For each direction, both clouds are projected, sorted and matched in order (Rabin et al., 2011). The
usual code stores all projections and their orders for the backward pass. Here the gradient is added
up at once, so none is stored. A task is one fixed share of a member's directions, with sums of its
own, so the result does not depend on the number of threads.

Gram-Schmidt gives the Q of a QR whose R has a positive diagonal. For a few dimensions, LAPACK's
calls take longer than the work, and a sixth of a small training step.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .compiler import Array, Pointer, as_array, entry_point, inner, inner_sum, n_turns, transposed
from .intrinsics import at
from .lines import merged_cost
from .selection import Scratch, as_scratch, load_row, over_rows, sort

DIRECTION_SHARES = 8  # more keep more threads busy, and each takes a copy of the gradient


@entry_point
def gram_schmidt(gaussians: Array, out: Array) -> None:
    n_bases, dim, count = gaussians.shape
    basis = np.empty((count, dim))
    for b in range(n_bases):
        for k in range(count):
            for j in range(dim):
                basis[k, j] = gaussians[b, j, k]
            for earlier in range(k):
                along = 0.0
                for j in range(dim):
                    along += basis[k, j] * basis[earlier, j]
                for j in range(dim):
                    basis[k, j] -= along * basis[earlier, j]
            square = 0.0
            for j in range(dim):
                square += basis[k, j] ** 2
            if square == 0:  # in 1D, a float32 Gaussian is exactly 0 once in 2^24 draws
                basis[k, k] = square = 1.0
            factor = 1 / np.sqrt(square)
            for j in range(dim):
                basis[k, j] *= factor
                out[b * count + k, j] = basis[k, j]


def orthonormal_rows(gaussians: Tensor) -> Tensor:
    """(bases * count, dim), from the columns of (bases, dim, count)."""
    columns = gaussians.numpy()
    n_bases, dim, count = columns.shape
    rows = np.empty((n_bases * count, dim), columns.dtype)
    gram_schmidt(columns, rows)
    return torch.from_numpy(rows)


@inner
def _sorted_projection(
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
def _one_to_one(u: Pointer, v: Pointer, n: int, u_grad: Pointer, v_grad: Pointer) -> float:
    total = 0.0
    for j in range(n):
        gap = u[j] - v[j]
        u_grad[j] = gap * (2 / n)
        v_grad[j] = -u_grad[j]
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
def _add_gradient(
    line_grad: Pointer, order: Pointer, n: int, dim: int, axis: Pointer, row: Pointer, out: Pointer
) -> None:
    for j in range(n):
        row[order[j]] = line_grad[j]
    for d in range(dim):
        factor, gradient = axis[d], at(out, d * n)
        for j in range(n):
            gradient[j] += factor * row[j]


@entry_point
def sliced_costs(
    start: int, stop: int, memory: Array, sides: Array, axes: Array, negligible: float, costs: Array
) -> None:
    """Sums over the directions. A side is its points (B, D, n), mass (B, n) and gradient.

    That is (B, shares, D, n). Equal masses, and a gradient that is not wanted, have no entries.
    """
    (x, x_mass, x_grad), (y, y_mass, y_grad) = sides
    work, (n_lines, dim), n_shares = as_scratch(memory), axes.shape, costs.shape[1]
    n, m = x.shape[2], y.shape[2]
    reals, orders, cdfs = np.empty((2, n + m), x.dtype), np.empty(n + m, np.uint32), np.empty(n + m)
    u, v, u_grad, v_grad = at(reals, 0), at(reals, n), at(reals, n + m), at(reals, 2 * n + m)
    u_order, v_order, u_cdf, v_cdf = at(orders, 0), at(orders, n), at(cdfs, 0), at(cdfs, n)
    for task in range(start, stop):
        b, share, total = task // n_shares, task % n_shares, 0.0
        for line in range(share * n_lines // n_shares, (share + 1) * n_lines // n_shares):
            axis = at(axes, line * dim)
            x_finite = _sorted_projection(at(x, b * dim * n), n, dim, axis, work, u, u_order)
            y_finite = _sorted_projection(at(y, b * dim * m), m, dim, axis, work, v, v_order)
            if not (x_finite and y_finite):
                total = np.nan
                break
            if n == m and x_mass.size + y_mass.size == 0:
                total += _one_to_one(u, v, n, u_grad, v_grad)
            else:
                _cumulate(x_mass, b, u_order, n, u_cdf)
                _cumulate(y_mass, b, v_order, m, v_cdf)
                for k in range(n + m):
                    u_grad[k] = 0  # and v_grad, which follows
                first, second = (u, u_cdf, n), (v, v_cdf, m)
                total += merged_cost(first, second, 2.0, negligible, (1.0, u_grad, v_grad))
            if x_grad.size:
                _add_gradient(u_grad, u_order, n, dim, axis, work.row, at(x_grad, task * dim * n))
            if y_grad.size:
                _add_gradient(v_grad, v_order, m, dim, axis, work.row, at(y_grad, task * dim * m))
        at(costs, 0)[task] += total
    # Numba frees an array after its last use, and does not count pointers into it as uses.
    reals[0, 0] = orders[0] = cdfs[0] = 0


@entry_point
def add_shares(costs: Array, n_lines: int, rooted: bool, values: Array, gradients: Array) -> None:
    """Add up the threads' parts: each member's value, and into its first part, the gradient of that
    value.
    """
    for b in range(len(values)):
        mean, factor = 0.0, 1 / n_lines
        for share in range(costs.shape[1]):
            mean += costs[b, share] / n_lines
        values[b] = np.sqrt(mean) if rooted else mean
        if rooted:
            factor = 0.0 if mean == 0 else factor / (2 * np.sqrt(mean))
        for shares in gradients:
            size = shares.size // costs.size
            first = at(shares, b * costs.shape[1] * size)
            for share in range(1, costs.shape[1]):
                for k in range(size):
                    first[k] += first[share * size + k]
            for k in range(size):
                first[k] *= factor


def costs_and_gradients(
    clouds: Sequence[Tensor],
    masses: Sequence[Tensor | None],
    axes: Tensor,
    negligible: float,
    rooted: bool,
    wanted: Sequence[bool],
) -> list[Tensor | None]:
    """The mean over ``axes`` of W_2^2 between two batches of clouds (B, n, D), or its root.

    The ``wanted`` gradients follow, each of its member's own value.
    """
    directions, count, sides = as_array(axes), clouds[0].shape[0], []
    n_lines, dtype = len(directions), directions.dtype
    n_shares = min(n_lines, -(-DIRECTION_SHARES // count))
    for points, mass, is_wanted in zip(clouds, masses, wanted, strict=True):
        cloud = transposed(points)
        weights = np.empty((count, 0)) if mass is None else as_array(mass)
        gradient = np.zeros((count, n_shares * is_wanted, *cloud.shape[1:]), dtype)
        sides.append((cloud, weights, gradient))
    (x, _, x_grad), (y, _, y_grad) = sides
    costs, values = np.zeros((count, n_shares)), np.empty(count, dtype)
    larger = x if x.size > y.size else y
    step = -(-n_lines // n_turns(n_shares, 2 * n_lines * larger.shape[2]))
    for first in range(0, n_lines, step):
        args = tuple(sides), directions[first : first + step], negligible, costs
        over_rows(sliced_costs, costs.size, 2 * count * step, larger, *args)
    add_shares(costs, n_lines, rooted, values, (x_grad, y_grad))
    results: list[Tensor | None] = [torch.from_numpy(values)]
    for shares in (x_grad, y_grad):
        results.append(torch.from_numpy(shares[:, 0].swapaxes(1, 2)) if shares.size else None)
    return results
