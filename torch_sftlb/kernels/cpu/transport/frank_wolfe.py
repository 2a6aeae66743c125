"""Frank-Wolfe steps for one small Gromov-Wasserstein problem.

``transport.gromov.costs`` and ``steps`` define the objective and the steps, in torch.
"""

from typing import NamedTuple

import numpy as np

from ..compiler.jit import Pointer, inner
from ..compiler.pointers import as_index, at, move
from ..compiler.vectors import BLOCK_COLUMNS, BLOCK_ROWS, SUM_LANES, add_scaled, dot, multiply_block
from .basis import Basis, arc_of, n_nodes
from .costs import Costs
from .simplex import optimize, restart

MAX_PRICED = 2**30  # arcs in one step: far more than a small problem needs
NOISE = 8 * 2.0**-52  # the rounding error of a cost, relative to its terms


class Objective(NamedTuple):
    """The parts of ``left`` stand side by side, and those of ``right`` one below the other."""

    n: int
    m: int
    n_parts: int
    left: Pointer
    right: Pointer
    x_squares: Pointer
    y_squares: Pointer
    linear: Pointer


class Work(NamedTuple):
    entries: Pointer  # of a plan: row, column and mass, for one after the other
    products: Pointer  # in rows of whole vectors
    block: Pointer
    marginals: Pointer
    gradient: Pointer
    vertex_gradient: Pointer
    padded: Pointer  # a cost with the dummy row and column of a partial plan
    weights: Pointer  # of the linear step
    negligible: float


@inner
def clear(values: Pointer, n: int) -> None:
    for k in range(n):
        values[k] = 0.0


@inner
def list_entries(plan: Pointer, n: int, m: int, entries: Pointer) -> int:
    count = 0
    for i in range(n):
        for j in range(m):
            entries[3 * count], entries[3 * count + 1] = i, j
            entries[3 * count + 2] = plan[i * m + j]
            count += plan[i * m + j] != 0
    return count


@inner
def _sparse_dot(matrix: Pointer, m: int, entries: Pointer, count: int) -> float:
    total = 0.0
    for k in range(0, 3 * count, 3):
        total += matrix[as_index(entries[k] * m + entries[k + 1])] * entries[k + 2]
    return total


@inner
def _compute_gradient(objective: Objective, work: Work, count: int, out: Pointer) -> None:
    """At the plan in ``work.entries``. A sparse plan takes one dense product."""
    n, m, entries, marginals = objective.n, objective.m, work.entries, work.marginals
    depth, stride = objective.n_parts * n, (m + SUM_LANES - 1) // SUM_LANES * SUM_LANES
    clear(marginals, n + m)
    clear(work.products, depth * stride)
    for k in range(0, 3 * count, 3):
        i, j, mass = as_index(entries[k]), as_index(entries[k + 1]), entries[k + 2]
        marginals[i], marginals[n + j] = marginals[i] + mass, marginals[n + j] + mass
        for part in range(objective.n_parts):
            row = at(work.products, (part * n + i) * stride)
            right = at(objective.right, (part * m + j) * stride)
            for column in range(0, m, SUM_LANES):
                add_scaled(at(row, column), at(right, column), mass)
    own = at(marginals, n + m)
    for j in range(m):
        own[j] = dot(at(objective.y_squares, j * m), at(marginals, n), m)
    for top in range(0, n, BLOCK_ROWS):
        left = at(objective.left, top * depth)
        for j in range(0, m, BLOCK_COLUMNS):
            multiply_block(at(work.block, j), left, at(work.products, j), depth, stride)
        for i in range(top, min(top + BLOCK_ROWS, n)):
            offset = dot(at(objective.x_squares, i * n), marginals, n)
            row = at(work.block, (i - top) * stride)
            linear, result = at(objective.linear, i * m), at(out, i * m)
            for j in range(m):
                result[j] = row[j] + linear[j] + (offset + own[j])


@inner
def find_vertex(objective: Objective, work: Work, basis: Basis, cost: Pointer) -> int:
    """Put the optimal plan for a linear cost in ``work.entries``, and count them."""
    n, m, entries = objective.n, objective.m, work.entries
    # Leaving a point out is free, and the arc between the dummy nodes is too costly to use.
    if basis.n > n:
        largest = 0.0
        clear(work.padded, (n + 1) * (m + 1))
        for i in range(n):
            move(at(work.padded, i * (m + 1)), at(cost, i * m), m)
            largest = max(largest, dot(at(cost, i * m), at(cost, i * m), m))
        cost, work.padded[n * (m + 1) + m] = work.padded, 2 * np.sqrt(largest) + (largest == 0)
    restart(basis, Costs(cost, False), work.weights)
    optimize(basis, Costs(cost, False), as_index(MAX_PRICED))
    count = total = 0
    for place in range(1, n_nodes(basis)):
        node = as_index(basis.preorder[place])
        i, j = arc_of(basis, node)
        entries[3 * count], entries[3 * count + 1], entries[3 * count + 2] = i, j, basis.flow[node]
        total += basis.flow[node] * (i < n and j < m)
        count += i < n and j < m and basis.flow[node] > work.negligible * basis.state[0]
    for k in range(count):
        entries[3 * k + 2] /= total
    return count


@inner
def _is_at(plan: Pointer, m: int, entries: Pointer, count: int) -> bool:
    for k in range(0, 3 * count, 3):
        if plan[as_index(entries[k] * m + entries[k + 1])] != entries[k + 2]:
            return False
    return True


@inner
def _move_plan(plan: Pointer, n: int, m: int, entries: Pointer, count: int, share: float) -> None:
    for k in range(n * m):
        plan[k] = plan[k] * (1 - share) if share < 1 else 0.0
    for k in range(0, 3 * count, 3):
        plan[as_index(entries[k] * m + entries[k + 1])] += share * entries[k + 2]


@inner
def descend(
    objective: Objective,
    work: Work,
    basis: Basis,
    count: int,
    rule: tuple[int, float],
    plan: Pointer,
) -> float:
    """From the plan in ``work.entries``, write a better one to ``plan``, and return its cost."""
    n, m, entries, (n_steps, tolerance) = objective.n, objective.m, work.entries, rule
    gradient, vertex_gradient = work.gradient, work.vertex_gradient
    _move_plan(plan, n, m, entries, count, 1.0)
    _compute_gradient(objective, work, count, gradient)
    linear = _sparse_dot(objective.linear, m, entries, count)
    cost = (_sparse_dot(gradient, m, entries, count) + linear) / 2
    noise = NOISE * (abs(cost) + dot(at(work.marginals, n), at(work.marginals, n + m), m))
    last_gain = 0.0
    for _ in range(n_steps):
        count = find_vertex(objective, work, basis, gradient)
        if _is_at(plan, m, entries, count):
            break
        slope = _sparse_dot(gradient, m, entries, count) - (2 * cost - linear)
        _compute_gradient(objective, work, count, vertex_gradient)
        vertex_linear = _sparse_dot(objective.linear, m, entries, count)
        gain = cost - (_sparse_dot(vertex_gradient, m, entries, count) + vertex_linear) / 2
        share, curvature = 1.0, -gain - slope
        if 0 < -slope < 2 * curvature and slope**2 / (4 * curvature) > max(gain, 0.0) + noise:
            share, gain = -slope / (2 * curvature), slope**2 / (4 * curvature)
            for k in range(n * m):
                vertex_gradient[k] = gradient[k] + share * (vertex_gradient[k] - gradient[k])
        if not gain > -noise:
            break
        _move_plan(plan, n, m, entries, count, share)
        gradient, vertex_gradient = vertex_gradient, gradient
        cost, linear = cost - gain, linear + share * (vertex_linear - linear)
        gain -= noise
        expected_gain = gain * (gain / last_gain if gain < last_gain else 1)
        if gain <= 0 or expected_gain <= tolerance * abs(cost):
            break
        last_gain = gain
    return cost
