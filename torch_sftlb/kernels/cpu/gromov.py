"""The search for GW plans between small spaces, whole pairs at a time.

This is ``transport.gromov.frank_wolfe`` and the basic starts of ``transport.gromov.search``, in one
loop. Those two define it and give its sources, and a test checks that both take the same steps. On
64 points, a step in torch is mostly the cost of its calls. Here a pair's starts, linear steps and
line searches all run without Python, and a batch is one table of addresses that the threads work
through.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..portable import COLUMN, MASS, ROW
from . import simplex
from .compiler import (
    SUM_LANES,
    Array,
    Pointer,
    addresses,
    aligned_rows,
    as_array,
    entry_point,
    in_chunks,
    inner,
    inner_sum,
)
from .intrinsics import (
    BLOCK_COLUMNS,
    BLOCK_ROWS,
    add_scaled,
    as_index,
    at,
    dot,
    move,
    multiply_block,
    pointer,
)
from .simplex import TOTAL, WORD, WORK_PER_ARC, Basis, Costs, arc_of, as_basis, n_nodes

MAX_PRICED = 2**30  # arcs in one step: far more than a small problem needs
NOISE = 8 * 2.0**-52  # the rounding error of a cost, relative to its terms

# Where each part of a thread's work space begins, in buffers as large as a plan.
LEFT, RIGHT, LINEAR, X_SQUARES, Y_SQUARES = 0, 2, 4, 5, 6
WEIGHTS, ENTRIES, PRODUCTS, BLOCK, MARGINALS, PADDED = 7, 8, 11, 13, 14, 15
GRADIENT, VERTEX_GRADIENT, TRIAL_PLAN, SCORES_AND_BASIS, N_BUFFERS = range(16, 21)
ENTRY = 3  # numbers in a plan's entry: its row, column and mass
N_FLIPS = 8  # a flip is one choice of the three principal axes' signs
ARCS_PER_ROUND = 2**20  # of plans. Between rounds, Python can see Ctrl-C.

# Where a search begins. Given plans, or linear costs, stand where the result is written.
BASIC_STARTS, GIVEN_PLANS, GIVEN_COSTS = range(3)

# A row of the table has both sides, as their sizes and five addresses each, and then these.
SIZE, MATRIX, MASSES, FEATURES, PROFILES, AXES = range(6)
X_SIDE, Y_SIDE, N_FEATURES, N_PARTS, PLAN, TABLE_WIDTH = 0, 6, 12, 13, 14, 15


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
    entries: Pointer  # of a plan, one after the other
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
def _set_entry(entries: Pointer, k: int, i: int, j: int, mass: float) -> None:
    entry = at(entries, ENTRY * k)
    entry[ROW], entry[COLUMN], entry[MASS] = i, j, mass


@inner
def _list_entries(plan: Pointer, n: int, m: int, entries: Pointer) -> int:
    count = 0
    for i in range(n):
        for j in range(m):
            _set_entry(entries, as_index(count), i, j, plan[i * m + j])
            count += plan[i * m + j] != 0
    return count


@inner
def _sparse_dot(matrix: Pointer, m: int, entries: Pointer, count: int) -> float:
    total = 0.0
    for k in range(0, ENTRY * count, ENTRY):
        total += matrix[as_index(entries[k + ROW] * m + entries[k + COLUMN])] * entries[k + MASS]
    return total


@inner
def _compute_gradient(objective: Objective, work: Work, count: int, out: Pointer) -> None:
    """At the plan in ``work.entries``. A sparse plan takes one dense product."""
    n, m, entries, marginals = objective.n, objective.m, work.entries, work.marginals
    depth, stride = objective.n_parts * n, (m + SUM_LANES - 1) // SUM_LANES * SUM_LANES
    clear(marginals, n + m)
    clear(work.products, depth * stride)
    for k in range(0, ENTRY * count, ENTRY):
        i, j, mass = as_index(entries[k + ROW]), as_index(entries[k + COLUMN]), entries[k + MASS]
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
def _find_vertex(objective: Objective, work: Work, basis: Basis, cost: Pointer) -> int:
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
    simplex.restart(basis, Costs(cost, False), work.weights)
    simplex.optimize(basis, Costs(cost, False), as_index(MAX_PRICED))
    count = total = 0
    for place in range(1, n_nodes(basis)):
        node = as_index(basis.preorder[place])
        i, j = arc_of(basis, node)
        _set_entry(entries, as_index(count), i, j, np.float64(basis.flow[node]))
        total += basis.flow[node] * (i < n and j < m)
        count += i < n and j < m and basis.flow[node] > work.negligible * basis.state[TOTAL]
    for k in range(count):
        entries[ENTRY * k + MASS] /= total
    return count


@inner
def _is_at(plan: Pointer, m: int, entries: Pointer, count: int) -> bool:
    for k in range(0, ENTRY * count, ENTRY):
        if plan[as_index(entries[k + ROW] * m + entries[k + COLUMN])] != entries[k + MASS]:
            return False
    return True


@inner
def _move_plan(plan: Pointer, n: int, m: int, entries: Pointer, count: int, share: float) -> None:
    for k in range(n * m):
        plan[k] = plan[k] * (1 - share) if share < 1 else 0.0
    for k in range(0, ENTRY * count, ENTRY):
        plan[as_index(entries[k + ROW] * m + entries[k + COLUMN])] += share * entries[k + MASS]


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
        count = _find_vertex(objective, work, basis, gradient)
        if _is_at(plan, m, entries, count):
            break
        # The cost is a parabola on the way to the vertex: this slope and its end fix it.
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
        # Gains fall about geometrically, so the last two predict the next.
        expected_gain = gain * (gain / last_gain if gain < last_gain else 1)
        if gain <= 0 or expected_gain <= tolerance * abs(cost):
            break
        last_gain = gain
    return cost


class Network(NamedTuple):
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
    starts: int  # BASIC_STARTS, GIVEN_PLANS or GIVEN_COSTS
    n_flips: int  # basic starts from the principal axes
    same_score: float  # the share within which two flips count as one
    screening: tuple[int, float]  # the most steps and the least gain, for every start
    finish: tuple[int, float]  # and then for the best


@inner
def _as_network(row: Pointer) -> Network:
    """From a side's part of a row of the table."""
    matrix, weights = pointer(row[MATRIX], np.float64), pointer(row[MASSES], np.float64)
    features, profiles = pointer(row[FEATURES], np.float64), pointer(row[PROFILES], np.float64)
    return Network(row[SIZE], matrix, weights, features, profiles, pointer(row[AXES], np.float64))


@inner_sum
def _add_squared_distances(
    u: Pointer, n: int, v: Pointer, m: int, dim: int, factor: float, ratio: float, out: Pointer
) -> None:
    """Between u times the root of ``ratio``, and v over it."""
    for i in range(n):
        for j in range(m):
            total = 0.0
            for k in range(dim):
                total += (ratio * u[i * dim + k] - v[j * dim + k]) ** 2
            out[i * m + j] += factor / ratio * total


@inner
def _split_matrix(
    side: Network,
    offset: float,
    factors: tuple[float, float, float],
    steps: tuple[int, int],
    parts: Pointer,
    squares: Pointer,
) -> None:
    """Scaled: the symmetric part, the antisymmetric part, and the symmetric part of the squares."""
    n, (row_step, part_step) = side.n, steps
    for i in range(n):
        for k in range(n):
            there, back = side.matrix[i * n + k] - offset, side.matrix[k * n + i] - offset
            parts[i * row_step + k] = factors[0] * (there + back)
            squares[i * n + k] = factors[2] * (there * there + back * back)
            if part_step:
                parts[i * row_step + part_step + k] = factors[1] * (there - back)


@inner_sum
def _mean_and_deviation(side: Network) -> tuple[float, float]:
    """Of the matrix's entries."""
    n, mean, variance = side.n, 0.0, 0.0
    for i in range(n):
        mean += side.weights[i] * dot(at(side.matrix, i * n), side.weights, n)
    for i in range(n):
        row, total = at(side.matrix, i * n), 0.0
        for k in range(n):
            total += side.weights[k] * (row[k] - mean) ** 2
        variance += side.weights[i] * total
    return mean, np.sqrt(variance)


@inner
def _make_objective(
    x: Network, y: Network, row: Pointer, alpha: float, is_partial: bool, memory: Array
) -> tuple[Objective, float]:
    """With the ratio of y's scale to x's, which the cost of a whole plan leaves out."""
    n, m, size, n_parts = x.n, y.n, memory.shape[1], row[N_PARTS]
    stride = (m + SUM_LANES - 1) // SUM_LANES * SUM_LANES
    left, right = at(memory, LEFT * size), at(memory, RIGHT * size)
    linear = at(memory, LINEAR * size)
    x_squares, y_squares = at(memory, X_SQUARES * size), at(memory, Y_SQUARES * size)
    x_offset, x_scale = _mean_and_deviation(x)
    y_offset, y_scale = (x_offset, x_scale) if is_partial else _mean_and_deviation(y)
    ratio = y_scale / x_scale if x_scale * y_scale > 0 else 1.0
    factors = 1.0, 1.0, (1 - alpha) * ratio
    _split_matrix(x, x_offset, factors, (n_parts * n, (n_parts - 1) * n), left, x_squares)
    clear(right, n_parts * m * stride)
    factors = alpha - 1, 1 - alpha, (1 - alpha) / ratio
    _split_matrix(y, y_offset, factors, (stride, (n_parts - 1) * m * stride), right, y_squares)
    clear(linear, n * m)
    _add_squared_distances(x.features, n, y.features, m, row[N_FEATURES], alpha, 1.0, linear)
    return Objective(n, m, n_parts, left, right, x_squares, y_squares, linear), ratio


@inner
def _make_work(x: Network, y: Network, n_dummies: int, options: Options, memory: Array) -> Work:
    n, m, size, (s, t) = x.n, y.n, memory.shape[1], options.overlap
    weights = at(memory, WEIGHTS * size)
    weights[n], weights[n + n_dummies + m] = 1 / t - 1, 1 / s - 1
    for i in range(n):
        weights[i] = x.weights[i] / s
    for j in range(m):
        weights[n + n_dummies + j] = y.weights[j] / t
    return Work(
        entries=at(memory, ENTRIES * size),
        products=at(memory, PRODUCTS * size),
        block=at(memory, BLOCK * size),
        marginals=at(memory, MARGINALS * size),
        gradient=at(memory, GRADIENT * size),
        vertex_gradient=at(memory, VERTEX_GRADIENT * size),
        padded=at(memory, PADDED * size),
        weights=weights,
        negligible=options.negligible,
    )


@inner
def _axis_costs(
    x: Network, y: Network, objective: Objective, flip: int, alpha: float, ratio: float, work: Work
) -> float:
    """Write a flip's cost to ``work.gradient``. Return the mean cost to the nearest partner."""
    n, m, v, total = x.n, y.n, y.axes, 0.0
    nearest, factor = work.marginals, (1 - alpha) / ratio
    for j in range(m):
        nearest[j] = np.inf
    for i in range(n):
        # Each of the flip's three bits turns one axis round.
        first = ratio * x.axes[i] * (1 - (flip >> 1 & 2))
        second = ratio * x.axes[n + i] * (1 - (flip & 2))
        third = ratio * x.axes[2 * n + i] * (1 - (flip << 1 & 2))
        row, linear, least = at(work.gradient, i * m), at(objective.linear, i * m), np.inf
        for j in range(m):
            squares = (first - v[j]) ** 2 + (second - v[m + j]) ** 2 + (third - v[2 * m + j]) ** 2
            row[j] = factor * squares + linear[j]
            nearest[j] = row[j] if row[j] < nearest[j] else nearest[j]
        for j in range(m):
            least = row[j] if row[j] < least else least
        total += x.weights[i] * least
    return total + dot(nearest, y.weights, m)


@inner
def _take_best(scores: Pointer, same_score: float) -> int:
    """The flip with the least score, or -1. It, and those of equal score, are struck off."""
    best = 0
    for flip in range(N_FLIPS):
        best = flip if scores[flip] < scores[best] else best
    least = scores[best]
    for flip in range(N_FLIPS):
        scores[flip] = np.inf if scores[flip] <= least * (1 + same_score) else scores[flip]
    return best if least < np.inf else -1


@entry_point
def search_loop(
    start: int, stop: int, memory: Array, table: Array, options: Options, costs: Array
) -> None:
    """A task is one row of the table. ``memory`` has ``N_BUFFERS`` rows."""
    size, n_dummies = memory.shape[1], as_index(options.overlap[0] * options.overlap[1] < 1)
    plan, scores = at(memory, TRIAL_PLAN * size), at(memory, SCORES_AND_BASIS * size)
    address = memory.ctypes.data + WORD * (SCORES_AND_BASIS * size + N_FLIPS)
    for task in range(start, stop):
        row = at(table, task * table.shape[1])
        x, y = _as_network(at(row, X_SIDE)), _as_network(at(row, Y_SIDE))
        result = pointer(row[PLAN], np.float64)
        n, m, r, alpha = x.n, y.n, options.n_quantiles, options.alpha
        objective, ratio = _make_objective(x, y, row, alpha, n_dummies > 0, memory)
        work = _make_work(x, y, n_dummies, options, memory)
        basis, least = as_basis(n + n_dummies, m + n_dummies, as_index(address)), np.inf
        for flip in range(N_FLIPS if options.n_flips > 0 else 0):
            scores[flip] = _axis_costs(x, y, objective, flip, alpha, ratio, work)
        basis.state[TOTAL] = 0  # no basis yet
        for k in range(options.n_flips + 2 if options.starts == BASIC_STARTS else 0):
            basis.state[TOTAL], linear = 0, work.gradient
            if k == 0:  # the plan of the third lower bound
                move(linear, objective.linear, n * m)
                _add_squared_distances(x.profiles, n, y.profiles, m, r, 1 - alpha, ratio, linear)
                count = _find_vertex(objective, work, basis, linear)
            elif k == 1:  # the product of the weights
                for i in range(n):
                    for j in range(m):
                        plan[i * m + j] = x.weights[i] * y.weights[j]
                count = _list_entries(plan, n, m, work.entries)
            else:  # the principal axes, under the most promising signs that are left
                flip = _take_best(scores, options.same_score)
                if flip < 0:
                    break
                _axis_costs(x, y, objective, flip, alpha, ratio, work)
                count = _find_vertex(objective, work, basis, linear)
            cost = descend(objective, work, basis, count, options.screening, plan)
            if k == 0 or cost < least:
                least = cost
                move(result, plan, n * m)
        if options.starts == GIVEN_COSTS:
            count = _find_vertex(objective, work, basis, result)
        else:
            count = _list_entries(result, n, m, work.entries)
        costs[task] = descend(objective, work, basis, count, options.finish, result)


class PairBatch(NamedTuple):
    """A side is matrices, weights, features, profiles and axes, each for B spaces or None."""

    x: Sequence[Tensor | None]
    y: Sequence[Tensor | None]
    asymmetric: bool
    plans: Array  # (B, S, n, m), written in place


def _table(pairs: PairBatch, kept_alive: list[Array]) -> Array:
    count, n_starts, *sizes = pairs.plans.shape
    table = np.zeros((count, n_starts, TABLE_WIDTH), np.int64)
    for first, side, size in zip((X_SIDE, Y_SIDE), (pairs.x, pairs.y), sizes, strict=True):
        table[..., first] = size
        for column, tensor in enumerate(side, first + 1):
            if tensor is not None:
                kept_alive.append(as_array(tensor))
                assert kept_alive[-1].dtype == np.float64
                table[..., column] = addresses(kept_alive[-1])[:, None]
    _, _, features, *_ = pairs.x
    table[..., N_FEATURES] = 0 if features is None else features.shape[2]
    table[..., N_PARTS] = 1 + pairs.asymmetric
    table[..., PLAN] = addresses(pairs.plans.reshape(-1, *sizes)).reshape(count, n_starts)
    return table.reshape(-1, TABLE_WIDTH)


def search(batches: Sequence[PairBatch], options: Options) -> list[Array]:
    """Write each batch's plans, and return their costs (B, S)."""
    kept_alive: list[Array] = []
    table = np.concatenate([_table(pairs, kept_alive) for pairs in batches])
    costs, n_arcs = np.empty(len(table)), (int(table[:, [X_SIDE, Y_SIDE]].max()) + SUM_LANES) ** 2

    def some(start: int, stop: int, first: int) -> None:
        memory = aligned_rows(N_BUFFERS, n_arcs)
        search_loop(first + start, first + stop, memory, table, options, costs)

    step = max(ARCS_PER_ROUND // n_arcs, 1)
    for first in range(0, len(table), step):
        count = min(step, len(table) - first)
        in_chunks(some, count, count * n_arcs * WORK_PER_ARC, first)
    counts = [pairs.plans[:, :, 0, 0].size for pairs in batches]
    parts = np.split(costs, np.cumsum(counts)[:-1])
    return [part.reshape(pairs.plans.shape[:2]) for part, pairs in zip(parts, batches, strict=True)]
