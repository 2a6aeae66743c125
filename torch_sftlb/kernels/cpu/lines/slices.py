"""Sliced W_2^2 and its gradient, one projection at a time, so that none is stored.

A task is one fixed share of a member's directions, with sums of its own, so the result does not
depend on the number of threads.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....support.tracing import differentiable_gradients
from ..compiler.jit import Array, Pointer, entry_point, inner, inner_sum
from ..compiler.pointers import at
from ..launching import as_array, transposed
from ..rows.ordering import Scratch, as_scratch, load_row, over_rows, sort
from .merge import merged_squares

DIRECTION_SHARES = 8  # more keep more threads busy, and each takes a copy of the gradient


class Side(NamedTuple):
    points: Array  # (B, D, n)
    mass: Array  # (B, n), or (B, 0) for equal weights
    gradient: Array  # (B, shares, D, n), or without entries if it is not wanted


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
    start: int,
    stop: int,
    memory: Array,
    sides: tuple[Side, Side],
    axes: Array,
    negligible: float,
    costs: Array,
) -> None:
    """Sums over the directions."""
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
                total += merged_squares(first, second, negligible, 1.0, (u_grad, v_grad))
            if x_grad.size:
                _add_gradient(u_grad, u_order, n, dim, axis, work.row, at(x_grad, task * dim * n))
            if y_grad.size:
                _add_gradient(v_grad, v_order, m, dim, axis, work.row, at(y_grad, task * dim * m))
        at(costs, 0)[task] = total
    # Numba frees an array after its last use, and does not count pointers into it as uses.
    reals[0, 0] = orders[0] = cdfs[0] = 0


def _side(points: Tensor, mass: Tensor | None, n_gradients: int) -> Side:
    cloud, count = transposed(points), len(points)
    weights = np.empty((count, 0)) if mass is None else as_array(mass)
    return Side(cloud, weights, np.zeros((count, n_gradients, *cloud.shape[1:]), cloud.dtype))


class SlicedCost(torch.autograd.Function):
    """The mean over ``axes`` of W_2^2 between two batches of clouds (B, n, D).

    ``in_torch`` gives the same from the clouds, for second derivatives.
    """

    @staticmethod
    def forward(
        ctx: Any,
        x: Tensor,
        y: Tensor,
        masses: list[Tensor | None],
        axes: Tensor,
        negligible: float,
        in_torch: Callable[[Tensor, Tensor], Tensor],
    ) -> Tensor:
        count, n_shares = len(x), min(len(axes), -(-DIRECTION_SHARES // len(x)))
        sides = (
            _side(x, masses[0], n_shares * ctx.needs_input_grad[0]),
            _side(y, masses[1], n_shares * ctx.needs_input_grad[1]),
        )
        costs = np.empty((count, n_shares))
        longer = sides[0 if x.shape[1] > y.shape[1] else 1].points
        args = sides, as_array(axes), negligible, costs
        over_rows(sliced_costs, costs.size, 2 * count * len(axes), longer, *args)
        ctx.in_torch, ctx.n_axes = in_torch, len(axes)
        summed = (g[:, 0] if g.shape[1] == 1 else g.sum(1) for _, _, g in sides)
        ctx.save_for_backward(x, y, *(torch.from_numpy(g.swapaxes(1, 2)) for g in summed))
        return torch.from_numpy((costs.sum(1) / len(axes)).astype(longer.dtype))

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        x, y, *gradients = ctx.saved_tensors
        if torch.is_grad_enabled():
            x, y = x.view_as(x), y.view_as(y)  # they may be one tensor
            found = differentiable_gradients(ctx.in_torch(x, y), [x, y], grad)
        else:
            factor, wanted = (grad / ctx.n_axes).view(-1, 1, 1), ctx.needs_input_grad
            found = [
                g * factor if needed else None for g, needed in zip(gradients, wanted, strict=False)
            ]
        return *found, None, None, None, None
