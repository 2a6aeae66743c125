"""Frank-Wolfe descents for GW between small spaces, whole pairs at a time.

This is ``descend_together`` of ``transport.gromov.frank_wolfe``, which defines it and gives its
sources, and a test checks that both take the same steps. On 64 points, a step in torch is mostly
the cost of its calls. Here a pair's linear steps and line searches all run without Python, and any
number of batches are one table of addresses that the threads work through. Weightless points at the
end of a space are padding, and take no work. Once a start reaches a cost of 0, the pair is done.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..portable import COLUMN, MASS, ROW
from . import simplex
from .compiler import (
    SUM_LANES,
    Array,
    Pointer,
    aligned_rows,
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

# Where each part of a thread's work space begins, in buffers as large as a plan. After these come
# three buffers for each part of the structure: its left factor, its right one, and their product.
LINEAR, X_SQUARES, Y_SQUARES, WEIGHTS, ENTRIES, BLOCK, MARGINALS, PADDED = 0, 1, 2, 3, 4, 7, 8, 9
GRADIENT, VERTEX_GRADIENT, TRIAL_PLAN, BEST_PLAN, BASIS, N_BUFFERS = range(10, 16)
ENTRY = 3  # numbers in a plan's entry: its row, column and mass
ARCS_PER_ROUND = 2**20  # of plans. Between rounds, Python can see Ctrl-C.

# A row of the table of tasks has both sides, as a padded size and two addresses each, and these.
X_SIDE, Y_SIDE, LINEAR_COST, N_CHANNELS, IS_ASYMMETRIC, PLAN, FIRST_START, N_STARTS = (
    0,
    3,
    *range(6, 12),
)
# A row of the table of starts has two embeddings and their width, or a plan and a width of 0.
U, V, WIDTH = range(3)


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
    """Write the gradient at the plan in ``work.entries``.

    For a sparse plan, that takes one dense product.
    """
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
        # Along the way to the vertex the cost is a parabola, which its slope and its end value
        # determine.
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
    n: int  # without the padding
    stride: int  # with it
    structure: Pointer
    weights: Pointer


class Options(NamedTuple):
    alpha: float
    overlap: tuple[float, float]
    negligible: float
    zero: float  # of the terms that cancel in a cost
    screening: tuple[int, float]  # the most steps and the least gain, for every start
    finish: tuple[int, float]  # and then for the best


@inner
def _as_network(row: Pointer) -> Network:
    """Read one side of a pair from its row in the table of tasks."""
    n, weights = row[0], pointer(row[2], np.float64)
    while weights[n - 1] == 0:
        n -= 1
    return Network(n, row[0], pointer(row[1], np.float64), weights)


@inner
def _copy_rows(target: Pointer, step: int, source: Pointer, stride: int, n: int, m: int) -> None:
    for i in range(n):
        move(at(target, i * step), at(source, i * stride), m)


@inner_sum
def _deviation(side: Network, n_channels: int, means: Pointer) -> float:
    """The standard deviation of the entries around their channels' means.

    It also writes those means.
    """
    n, variance = side.n, 0.0
    for channel in range(n_channels):
        matrix, mean = at(side.structure, channel * side.stride * side.stride), 0.0
        for i in range(n):
            mean += side.weights[i] * dot(at(matrix, i * side.stride), side.weights, n)
        for i in range(n):
            row, total = at(matrix, i * side.stride), 0.0
            for k in range(n):
                total += side.weights[k] * (row[k] - mean) ** 2
            variance += side.weights[i] * total
        means[channel] = mean
    return np.sqrt(variance)


@inner
def _split_structure(
    side: Network,
    row: Pointer,
    means: Pointer,
    factors: tuple[float, float, float],
    steps: tuple[int, int],
    parts: Pointer,
    squares: Pointer,
) -> None:
    """Write each channel's symmetric and antisymmetric part, and the squares' symmetric part, each
    scaled.
    """
    n, stride, (row_step, part_step) = side.n, side.stride, steps
    clear(squares, n * n)
    for channel in range(row[N_CHANNELS]):
        matrix, mean = at(side.structure, channel * stride * stride), means[channel]
        own = at(parts, channel * (1 + row[IS_ASYMMETRIC]) * part_step)
        for i in range(n):
            for k in range(n):
                there, back = matrix[i * stride + k] - mean, matrix[k * stride + i] - mean
                own[i * row_step + k] = factors[0] * (there + back)
                squares[i * n + k] += factors[2] * (there * there + back * back)
                if row[IS_ASYMMETRIC]:
                    own[i * row_step + part_step + k] = factors[1] * (there - back)


@inner
def _make_objective(
    x: Network, y: Network, row: Pointer, alpha: float, is_partial: bool, memory: Array
) -> tuple[Objective, float, float]:
    """The objective, the ratio of y's scale to x's, and the size of the terms that cancel in a
    cost.
    """
    n, m, size, n_parts = x.n, y.n, memory.shape[1], row[N_CHANNELS] * (1 + row[IS_ASYMMETRIC])
    stride = (m + SUM_LANES - 1) // SUM_LANES * SUM_LANES
    left, right = at(memory, N_BUFFERS * size), at(memory, (N_BUFFERS + n_parts) * size)
    linear, x_means, y_means = (
        at(memory, LINEAR * size),
        right,
        at(memory, (N_BUFFERS + 2 * n_parts) * size),
    )
    x_squares, y_squares = at(memory, X_SQUARES * size), at(memory, Y_SQUARES * size)
    x_scale = _deviation(x, row[N_CHANNELS], x_means)
    y_scale = _deviation(x if is_partial else y, row[N_CHANNELS], y_means)
    ratio = y_scale / x_scale if x_scale * y_scale > 0 else 1.0
    factors = 1.0, 1.0, (1 - alpha) * ratio
    _split_structure(x, row, x_means, factors, (n_parts * n, n), left, x_squares)
    clear(right, n_parts * m * stride)
    factors = alpha - 1, 1 - alpha, (1 - alpha) / ratio
    _split_structure(y, row, y_means, factors, (stride, m * stride), right, y_squares)
    clear(linear, n * m)
    if row[LINEAR_COST]:
        _copy_rows(linear, m, pointer(row[LINEAR_COST], np.float64), y.stride, n, m)
    objective = Objective(n, m, n_parts, left, right, x_squares, y_squares, linear)
    return objective, ratio, 2 * (1 - alpha) * x_scale * y_scale


@inner
def _make_work(
    x: Network, y: Network, n_parts: int, n_dummies: int, options: Options, memory: Array
) -> Work:
    n, m, size, (s, t) = x.n, y.n, memory.shape[1], options.overlap
    weights = at(memory, WEIGHTS * size)
    weights[n], weights[n + n_dummies + m] = 1 / t - 1, 1 / s - 1
    for i in range(n):
        weights[i] = x.weights[i] / s
    for j in range(m):
        weights[n + n_dummies + j] = y.weights[j] / t
    return Work(
        entries=at(memory, ENTRIES * size),
        products=at(memory, (N_BUFFERS + 2 * n_parts) * size),
        block=at(memory, BLOCK * size),
        marginals=at(memory, MARGINALS * size),
        gradient=at(memory, GRADIENT * size),
        vertex_gradient=at(memory, VERTEX_GRADIENT * size),
        padded=at(memory, PADDED * size),
        weights=weights,
        negligible=options.negligible,
    )


@inner
def _add_distances(
    x: Network, y: Network, start: Pointer, share: float, ratio: float, out: Pointer
) -> None:
    """Add the squared distances between a start's embeddings, both in common units."""
    u, v, factor = pointer(start[U], np.float64), pointer(start[V], np.float64), share / ratio
    for i in range(x.n):
        row = at(out, i * y.n)
        for k in range(start[WIDTH]):
            own, others = ratio * u[k * x.stride + i], at(v, k * y.stride)
            for j in range(y.n):
                row[j] += factor * (own - others[j]) ** 2


@entry_point
def descent_loop(
    first: int,
    stop: int,
    memory: Array,
    tables: tuple[Array, Array],
    options: Options,
    costs: Array,
) -> None:
    """A task is one row of the first table, and writes the best plan from its starts."""
    (tasks, starts), size = tables, memory.shape[1]
    n_dummies = as_index(options.overlap[0] * options.overlap[1] < 1)
    plan, best = at(memory, TRIAL_PLAN * size), at(memory, BEST_PLAN * size)
    address = memory.ctypes.data + WORD * BASIS * size
    for task in range(first, stop):
        row = at(tasks, task * tasks.shape[1])
        x, y = _as_network(at(row, X_SIDE)), _as_network(at(row, Y_SIDE))
        objective, ratio, scale = _make_objective(x, y, row, options.alpha, n_dummies > 0, memory)
        n, m, work = x.n, y.n, _make_work(x, y, objective.n_parts, n_dummies, options, memory)
        basis, least = as_basis(n + n_dummies, m + n_dummies, as_index(address)), np.inf
        for k in range(row[N_STARTS] + (options.finish[0] > 0)):
            start, rule = at(starts, (row[FIRST_START] + k) * starts.shape[1]), options.screening
            if k == row[N_STARTS]:
                count, rule = _list_entries(best, n, m, work.entries), options.finish
            elif start[WIDTH] == 0:
                _copy_rows(plan, m, pointer(start[U], np.float64), y.stride, n, m)
                basis.state[TOTAL], count = 0, _list_entries(plan, n, m, work.entries)
            else:
                move(work.gradient, objective.linear, n * m)
                _add_distances(x, y, start, 1 - options.alpha, ratio, work.gradient)
                basis.state[TOTAL] = 0  # no basis yet
                count = _find_vertex(objective, work, basis, work.gradient)
            cost = descend(objective, work, basis, count, rule, plan)
            if k == 0 or k == row[N_STARTS] or cost < least:
                least, best, plan = cost, plan, best
            if least <= options.zero * scale:
                least = 0.0
                break
        costs[task] = least
        _copy_rows(pointer(row[PLAN], np.float64), y.stride, best, m, n, m)


class Batch(NamedTuple):
    """B pairs in float64. A side is its structure (B, C, n, n) and its weights (B, n)."""

    x: tuple[Tensor, Tensor]
    y: tuple[Tensor, Tensor]
    linear: Tensor | None
    asymmetric: bool
    # Each is plans (B, S, n, m), or embeddings (B, S, k, n) and (B, S or 1, k, m).
    starts: Sequence[Tensor | tuple[Tensor, Tensor]]


def _addresses(tensor: Tensor, n_axes: int, kept_alive: list[Tensor]) -> Array:
    """The address of each member (B,), or with two leading axes, of each member's starts (B, S)."""
    kept_alive.append(tensor := tensor.to("cpu", torch.float64).contiguous())
    shape = tensor.shape[:n_axes]
    steps = np.arange(shape.numel()).reshape(shape) * (WORD * tensor.numel() // shape.numel())
    return tensor.data_ptr() + steps


def _tables(
    batch: Batch, keeps_best: bool, kept_alive: list[Tensor]
) -> tuple[Array, Array, Tensor]:
    """The tasks (B, 1 or S, .), the starts (B, S, .), and the tensor that gets the plans."""
    (count, n_channels, n, _), m, listed = batch.x[0].shape, batch.y[0].shape[2], []
    for start in batch.starts:
        u, v = (start, start) if isinstance(start, Tensor) else start
        listed.append(np.empty((count, u.shape[1], WIDTH + 1), np.int64))
        listed[-1][..., U] = _addresses(u, 2, kept_alive)
        if not isinstance(start, Tensor):
            listed[-1][..., V] = _addresses(v, 2, kept_alive)
        listed[-1][..., WIDTH] = 0 if isinstance(start, Tensor) else u.shape[2]
    starts = np.concatenate(listed, 1)
    n_tasks = 1 if keeps_best else starts.shape[1]
    tasks = np.zeros((count, n_tasks, N_STARTS + 1), np.int64)
    plans = torch.zeros(count, n_tasks, n, m, dtype=torch.float64, device="cpu")
    columns = X_SIDE + 1, X_SIDE + 2, Y_SIDE + 1, Y_SIDE + 2, LINEAR_COST
    for column, tensor in zip(columns, (*batch.x, *batch.y, batch.linear), strict=True):
        if tensor is not None:
            tasks[..., column] = _addresses(tensor, 1, kept_alive)[:, None]
    columns = X_SIDE, Y_SIDE, N_CHANNELS, IS_ASYMMETRIC, N_STARTS
    tasks[..., columns] = n, m, n_channels, batch.asymmetric, starts.shape[1] // n_tasks
    tasks[..., PLAN] = _addresses(plans, 2, kept_alive)
    return tasks.reshape(count * n_tasks, -1), starts.reshape(-1, WIDTH + 1), plans


def descend_all(
    batches: Sequence[Batch], options: Options, keeps_best: bool
) -> list[tuple[Tensor, Tensor]]:
    """Each batch's plans (B, S, n, m) and costs (B, S): for all its starts, or only the best."""
    kept_alive: list[Tensor] = []
    *parts, plans = zip(*(_tables(batch, keeps_best, kept_alive) for batch in batches), strict=True)
    tasks, starts = map(np.concatenate, parts)
    tasks[:, FIRST_START] = tasks[:, N_STARTS].cumsum() - tasks[:, N_STARTS]
    costs, n_arcs = np.empty(len(tasks)), (int(tasks[:, [X_SIDE, Y_SIDE]].max()) + SUM_LANES) ** 2
    n_buffers = N_BUFFERS + 3 * int((tasks[:, N_CHANNELS] * (1 + tasks[:, IS_ASYMMETRIC])).max())

    def some(start: int, stop: int, first: int) -> None:
        memory = aligned_rows(n_buffers, n_arcs)
        descent_loop(first + start, first + stop, memory, (tasks, starts), options, costs)

    step = max(ARCS_PER_ROUND // n_arcs, 1)
    for first in range(0, len(tasks), step):
        count = min(step, len(tasks) - first)
        in_chunks(some, count, count * n_arcs * WORK_PER_ARC, first)
    split = torch.from_numpy(costs).split([len(own) for own in parts[0]])
    return [(own, part.view(own.shape[:2])) for own, part in zip(plans, split, strict=True)]
