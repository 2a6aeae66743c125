"""The compiled search for plans between small spaces, whole pairs at a time.

``transport.gromov.search.from_basic_starts`` defines it, in torch.
"""

from typing import NamedTuple

import numpy as np

from .frank_wolfe import Objective, Work, clear, descend, find_vertex, list_entries
from .primitives import (
    SUM_LANES,
    Array,
    Pointer,
    as_index,
    at,
    dot,
    entry_point,
    inner,
    inner_sum,
    move,
    pointer,
)
from .simplex import as_basis

N_BUFFERS = 20
N_TURNS = 8  # of three axes, by their signs


class Side(NamedTuple):
    n: int
    matrix: Pointer
    weights: Pointer
    features: Pointer
    profiles: Pointer
    axes: Pointer


class Options(NamedTuple):
    alpha: float
    overlap: tuple[float, float]
    negligible: float
    n_quantiles: int
    n_turns: int  # starts from axes; -1 to improve the given plan instead of any start
    screening: tuple[int, float]  # the most steps and the least gain, for every start
    finish: tuple[int, float]  # and then for the best


@inner
def _as_side(row: Pointer) -> Side:
    matrix, weights = pointer(row[1], np.float64), pointer(row[2], np.float64)
    features, profiles = pointer(row[3], np.float64), pointer(row[4], np.float64)
    return Side(row[0], matrix, weights, features, profiles, pointer(row[5], np.float64))


@inner_sum
def _add_squared_distances(
    u: Pointer, n: int, v: Pointer, m: int, dim: int, factor: float, out: Pointer
) -> None:
    for i in range(n):
        for j in range(m):
            total = 0.0
            for k in range(dim):
                total += (u[i * dim + k] - v[j * dim + k]) ** 2
            out[i * m + j] += factor * total


@inner
def _split_matrix(
    side: Side,
    level: float,
    factors: tuple[float, float, float],
    steps: tuple[int, int],
    parts: Pointer,
    squares: Pointer,
) -> None:
    """Scaled: the symmetric part, the antisymmetric part, and the symmetric part of the squares."""
    n, (row_step, part_step) = side.n, steps
    for i in range(n):
        for k in range(n):
            there, back = side.matrix[i * n + k] - level, side.matrix[k * n + i] - level
            parts[i * row_step + k] = factors[0] * (there + back)
            squares[i * n + k] = factors[2] * (there * there + back * back)
            if part_step:
                parts[i * row_step + part_step + k] = factors[1] * (there - back)


@inner
def _make_objective(
    x: Side, y: Side, dim: int, n_parts: int, alpha: float, memory: Array
) -> Objective:
    n, m, size, level = x.n, y.n, memory.shape[1], 0.0
    stride = (m + SUM_LANES - 1) // SUM_LANES * SUM_LANES
    left, right, linear = at(memory, 0), at(memory, 2 * size), at(memory, 4 * size)
    x_squares, y_squares = at(memory, 5 * size), at(memory, 6 * size)
    for i in range(n):
        level += x.weights[i] * dot(at(x.matrix, i * n), x.weights, n)
    _split_matrix(
        x, level, (1.0, 1.0, 1 - alpha), (n_parts * n, (n_parts - 1) * n), left, x_squares
    )
    clear(right, n_parts * m * stride)
    factors = alpha - 1, 1 - alpha, 1 - alpha
    _split_matrix(y, level, factors, (stride, (n_parts - 1) * m * stride), right, y_squares)
    clear(linear, n * m)
    _add_squared_distances(x.features, n, y.features, m, dim, alpha, linear)
    return Objective(n, m, n_parts, left, right, x_squares, y_squares, linear)


@inner
def _make_work(x: Side, y: Side, n_spare: int, options: Options, memory: Array) -> Work:
    n, m, size, (s, t) = x.n, y.n, memory.shape[1], options.overlap
    weights = at(memory, 7 * size)
    weights[n], weights[n + n_spare + m] = 1 / t - 1, 1 / s - 1
    for i in range(n):
        weights[i] = x.weights[i] / s
    for j in range(m):
        weights[n + n_spare + j] = y.weights[j] / t
    entries, products, block = at(memory, 8 * size), at(memory, 11 * size), at(memory, 13 * size)
    marginals, padded = at(memory, 14 * size), at(memory, 15 * size)
    gradients = at(memory, 16 * size), at(memory, 17 * size)
    return Work(
        entries,
        products,
        block,
        marginals,
        gradients[0],
        gradients[1],
        padded,
        weights,
        options.negligible,
    )


@inner
def _axis_costs(
    x: Side, y: Side, objective: Objective, turn: int, alpha: float, work: Work
) -> float:
    """Write a turn's cost to ``work.gradient``. Return the mean cost to the nearest partner."""
    n, m, v, total = x.n, y.n, y.axes, 0.0
    nearest = work.marginals
    for j in range(m):
        nearest[j] = np.inf
    for i in range(n):
        first = x.axes[i] * (1 - (turn >> 1 & 2))
        second, third = x.axes[n + i] * (1 - (turn & 2)), x.axes[2 * n + i] * (1 - (turn << 1 & 2))
        row, linear, least = at(work.gradient, i * m), at(objective.linear, i * m), np.inf
        for j in range(m):
            squares = (first - v[j]) ** 2 + (second - v[m + j]) ** 2 + (third - v[2 * m + j]) ** 2
            row[j] = (1 - alpha) * squares + linear[j]
            nearest[j] = row[j] if row[j] < nearest[j] else nearest[j]
        for j in range(m):
            least = row[j] if row[j] < least else least
        total += x.weights[i] * least
    return total + dot(nearest, y.weights, m)


@inner
def _take_best(scores: Pointer) -> int:
    """The turn of the least score, or -1. It and those that repeat it are used up."""
    best = 0
    for turn in range(N_TURNS):
        best = turn if scores[turn] < scores[best] else best
    least = scores[best]
    for turn in range(N_TURNS):
        scores[turn] = np.inf if scores[turn] <= least * (1 + 1e-9) else scores[turn]
    return best if least < np.inf else -1


@entry_point
def search(
    start: int, stop: int, memory: Array, table: Array, options: Options, costs: Array
) -> None:
    """A row of the table has two sides, the features' width, the parts, and the plan's address.

    A side is its size and the addresses of its arrays. ``memory`` has ``N_BUFFERS`` rows.
    """
    size, n_spare = memory.shape[1], as_index(options.overlap[0] * options.overlap[1] < 1)
    plan, scores = at(memory, 18 * size), at(memory, 19 * size)
    address = memory.ctypes.data + 8 * (19 * size + N_TURNS)
    for task in range(start, stop):
        row = at(table, task * table.shape[1])
        x, y, result = _as_side(row), _as_side(at(row, 6)), pointer(row[14], np.float64)
        n, m, alpha = x.n, y.n, options.alpha
        objective = _make_objective(x, y, row[12], row[13], alpha, memory)
        work = _make_work(x, y, n_spare, options, memory)
        basis, least = as_basis(n + n_spare, m + n_spare, as_index(address)), np.inf
        for turn in range(N_TURNS if options.n_turns > 0 else 0):
            scores[turn] = _axis_costs(x, y, objective, turn, alpha, work)
        basis.state[0] = 0
        for k in range(options.n_turns + 2 if options.n_turns >= 0 else 0):
            basis.state[0] = 0
            if k == 0:
                move(work.gradient, objective.linear, n * m)
                _add_squared_distances(
                    x.profiles, n, y.profiles, m, options.n_quantiles, 1 - alpha, work.gradient
                )
                count = find_vertex(objective, work, basis, work.gradient)
            elif k == 1:
                for i in range(n):
                    for j in range(m):
                        plan[i * m + j] = x.weights[i] * y.weights[j]
                count = list_entries(plan, n, m, work.entries)
            else:
                turn = _take_best(scores)
                if turn < 0:
                    break
                _axis_costs(x, y, objective, turn, alpha, work)
                count = find_vertex(objective, work, basis, work.gradient)
            cost = descend(objective, work, basis, count, options.screening, plan)
            if k == 0 or cost < least:
                least = cost
                move(result, plan, n * m)
        count = list_entries(result, n, m, work.entries)
        costs[task] = descend(objective, work, basis, count, options.finish, result)
