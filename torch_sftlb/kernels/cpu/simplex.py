"""Exact transport by the network simplex, for batches of dense costs.

A basis is a spanning tree over the rows (nodes 0 to n - 1) and the columns (n to n + m - 1), whose
arcs carry all the flow. It fixes a potential for each node, so that on the tree, the reduced cost
is 0; that of arc (i, j) is ``cost[i, j] - potential[i] + potential[n + j]``. A pivot enters an arc
whose reduced cost is negative, pushes flow round the cycle that it closes until another arc runs
empty, and rehangs the subtree below that one. Once no arc can enter, the plan is optimal. See
Ahuja, Magnanti and Orlin, Network Flows (1993), chapter 11.

It differs from the textbook's, and from LEMON's in POT, in these ways:

- No arc is stored. Each node holds the arc to its parent, and costs are read in place, in float32
  or float64. The type is a flag, so the code is compiled once for both.
- Pricing takes the best arc of one row after another, by vector instructions.
- The nodes stand in an array in preorder, so a subtree is a slice.
- The first basis has no artificial arcs. It is the north-west corner rule, after both sides have
  been ordered by recursive bisection. A later solve with the same weights starts from the last.
- Flows are integers, and the tree is strongly feasible (Cunningham, 1976): arcs without flow point
  to the root. So degenerate pivots cannot cycle. A node without weight is no part of the tree.
- A solve pauses after a budget of work, so that Python can see Ctrl-C.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..portable import COLUMN, MASS, POTENTIAL, ROW
from .compiler import SUM_LANES, Array, Pointer, addresses, entry_point, in_chunks, inner
from .intrinsics import as_index, at, lanes_equal, lowest_bit, move, pointer, smallest_lanes

# A basis's state: its total flow, or 0 before the first; and where pricing goes on after a pause.
TOTAL, NEXT_ROW, N_SWEEPS, N_PIVOTS, STATE_LENGTH = range(5)
# A row of the table of problems. The last four are addresses.
STATUS, N_ROWS, N_COLUMNS, ITEM_SIZE, COST, WEIGHTS, BASIS, OUTPUT, TABLE_WIDTH = range(9)
NEW, PAUSED, SOLVED = range(3)
WORD = 8  # bytes
ROW_OVERHEAD = 16  # of pricing one row, in arcs
SWEEPS_PER_TOLERANCE = 64  # after so many, the tolerance grows, so that rounding cannot cycle
TOTAL_FLOW = 2**61  # for unequal weights; the sum of two flows still fits in 64 bits
MIN_BISECTED = 12  # nodes on each side; halving fewer saves no pivots
TOLERANCE = 2.0**-45  # of the largest potential; a smaller reduced cost is rounding

# Arcs that one call may price, in about 50 ms. Between calls, Python can see Ctrl-C.
BUDGET = 2**25
WORK_PER_ARC = 8  # of a whole solve, in the units of ``in_chunks``


class Basis(NamedTuple):
    n: int
    m: int
    parent: Pointer
    size: Pointer  # of the subtree; 0 for a node without weight
    preorder: Pointer
    spare: Pointer
    flow: Pointer
    potential: Pointer  # and behind the last, the largest of them
    state: Pointer


def basis_length(n_nodes: int) -> int:
    """A basis's length in words: its state, flows, potentials, largest potential, and four int32
    lists.
    """
    return STATE_LENGTH + 4 * n_nodes + 1


@inner
def as_basis(n: int, m: int, address: int) -> Basis:
    count, state = n + m, pointer(address, np.int64)
    flow = at(state, STATE_LENGTH)
    potential = pointer(address + WORD * (STATE_LENGTH + count), np.float64)
    links = pointer(address + WORD * (STATE_LENGTH + 2 * count + 1), np.int32)
    size, preorder, spare = at(links, count), at(links, 2 * count), at(links, 3 * count)
    return Basis(n, m, links, size, preorder, spare, flow, potential, state)


@inner
def arc_of(basis: Basis, node: int) -> tuple[int, int]:
    """The row and column of the arc from a node to its parent."""
    parent = as_index(basis.parent[node])
    return (node, parent - basis.n) if node < basis.n else (parent, node - basis.n)


@inner
def n_nodes(basis: Basis) -> int:
    return as_index(basis.size[basis.preorder[0]])


class Costs(NamedTuple):
    entries: Pointer  # row by row; typed as float64 whatever they are
    is_float32: bool


@inner
def _cost_at(costs: Costs, k: int) -> float:
    if costs.is_float32:
        return np.float64(pointer(costs.entries, np.float32)[k])
    return costs.entries[k]


@inner
def _are_finite(costs: Costs, count: int) -> bool:
    finite = True
    for k in range(count):
        finite &= abs(_cost_at(costs, k)) < np.inf
    return finite


@inner
def _price_row(costs: Costs, row: int, potential: Pointer, m: int) -> tuple[float, int]:
    """The least of the row's costs plus the columns' potentials, and its column."""
    if m >= SUM_LANES and costs.is_float32:
        return smallest_lanes(at(pointer(costs.entries, np.float32), row * m), potential, m)
    if m >= SUM_LANES:
        return smallest_lanes(at(costs.entries, row * m), potential, m)
    least, best = np.inf, 0
    for j in range(m):
        price = _cost_at(costs, row * m + j) + potential[j]
        if price < least:
            least, best = price, j
    return least, best


@inner
def _equal_count(weights: Pointer, n: int) -> int:
    """The number of positive weights if they are all equal, and otherwise 0."""
    count, last = 0, 0.0
    for k in range(n):
        if weights[k] > 0:
            if count and weights[k] != last:
                return 0
            count, last = count + 1, weights[k]
    return count


@inner
def _apportion(weights: Pointer, n: int, total: int, out: Pointer) -> None:
    """Integers in proportion to the weights. The heaviest makes up the total."""
    mass, heaviest, left = 0.0, 0, total
    for k in range(n):
        mass += weights[k]
        heaviest = k if weights[k] > weights[heaviest] else heaviest
    for k in range(n):
        amount = as_index(weights[k] / mass * total + 0.5)
        out[k] = amount + (amount == 0) if weights[k] > 0 else 0
        left -= out[k]
    out[heaviest] += left


@inner
def _sort_by_key(nodes: Pointer, n: int, keys: Pointer) -> None:
    """Shell's sort, which is short to compile."""
    gap = n
    while gap > 1:
        gap = gap * 5 // 11 if gap > 4 else 1
        for k in range(gap, n):
            node, slot = nodes[k], k
            while slot >= gap and keys[nodes[slot - gap]] > keys[node]:
                nodes[slot] = nodes[slot - gap]
                slot -= gap
            nodes[slot] = node


@inner
def _sort_along_main_axis(
    basis: Basis, cost: Costs, rows: Pointer, n_rows: int, columns: Pointer, n_columns: int
) -> None:
    """Key each side by how much it prefers the first of the other side to the last."""
    n, m, keys = basis.n, basis.m, basis.potential
    first, last = as_index(rows[0]), as_index(rows[n_rows - 1])
    for _ in range(2):
        left = right = as_index(columns[0])
        for k in range(n_columns):
            node = as_index(columns[k])
            keys[node] = _cost_at(cost, first * m + node - n) - _cost_at(cost, last * m + node - n)
            left = node if keys[node] < keys[left] else left
            right = node if keys[node] > keys[right] else right
        first = last = as_index(rows[0])
        for k in range(n_rows):
            node = as_index(rows[k])
            keys[node] = _cost_at(cost, node * m + left - n) - _cost_at(cost, node * m + right - n)
            first = node if keys[node] < keys[first] else first
            last = node if keys[node] > keys[last] else last
    _sort_by_key(rows, n_rows, keys)
    _sort_by_key(columns, n_columns, keys)


@inner
def _order_by_bisection(basis: Basis, cost: Costs, n_rows: int, count: int) -> None:
    """Order the rows and the columns in ``basis.spare`` so that the diagonal is cheap.

    Sort both along their main axis, halve them at equal mass, and do the same in each half.
    """
    nodes, stack, depth = basis.spare, basis.preorder, 4
    if count < 4:  # one row or one column, in any order
        return
    # A part waits on the stack as four numbers: where its rows and its columns begin and end.
    stack[0], stack[1], stack[2], stack[3] = 0, n_rows, n_rows, count
    while depth:
        depth -= 4
        top, bottom = as_index(stack[depth]), as_index(stack[depth + 1])
        left, right = as_index(stack[depth + 2]), as_index(stack[depth + 3])
        rows, columns = at(nodes, top), at(nodes, left)
        _sort_along_main_axis(basis, cost, rows, bottom - top, columns, right - left)
        if bottom - top < MIN_BISECTED or right - left < MIN_BISECTED:
            continue
        row, column, mass = (top + bottom) // 2, left + 1, -basis.flow[nodes[left]]
        for k in range(top, row):
            mass += basis.flow[nodes[k]]
        while column < right - 1 and 2 * mass > basis.flow[nodes[column]]:
            mass, column = mass - basis.flow[nodes[column]], column + 1
        stack[depth + 1], stack[depth + 3] = row, column
        stack[depth + 4], stack[depth + 5] = row, bottom
        stack[depth + 6], stack[depth + 7] = column, right
        depth += 8


@inner
def _north_west_corner(basis: Basis, cost: Costs, weights: Pointer) -> int:
    """Make a first basis for the rows' and then the columns' weights. Return its total flow."""
    n, m, flow = basis.n, basis.m, basis.flow
    # Equal weights divide this total exactly, so their plan has no rounding error.
    total = _equal_count(weights, n) * _equal_count(at(weights, n), m) or TOTAL_FLOW
    _apportion(weights, n, total, flow)
    _apportion(at(weights, n), m, total, at(flow, n))
    lay_staircase(basis, cost)
    return total


@inner
def lay_staircase(basis: Basis, cost: Costs) -> None:
    """Make a first basis for the integer supplies and demands that stand in ``basis.flow``."""
    n, m, flow = basis.n, basis.m, basis.flow
    count = n_rows = as_index(0)
    for node in range(n + m):
        basis.size[node], basis.potential[node] = flow[node] > 0, np.inf
        if flow[node]:
            basis.spare[count] = node
            count, n_rows = count + 1, n_rows + (node < n)
    _order_by_bisection(basis, cost, n_rows, count)

    # A staircase from the first row. Where both run out, the next row joins, by an empty arc.
    row = column = basis.spare[0]
    supply, demand, next_row, next_column = flow[row], 0, 1, n_rows
    basis.parent[row], basis.preorder[0], flow[row] = -1, row, 0
    for place in range(1, count):
        if supply == 0:
            node = row = basis.spare[next_row]
            basis.parent[node], supply, next_row = column, flow[node], next_row + 1
        else:
            node = column = basis.spare[next_column]
            basis.parent[node], demand, next_column = row, flow[node], next_column + 1
        flow[node] = supply if supply < demand else demand
        supply, demand = supply - flow[node], demand - flow[node]
        basis.preorder[place] = node
    for place in range(count - 1, 0, -1):
        basis.size[basis.parent[basis.preorder[place]]] += basis.size[basis.preorder[place]]


@inner
def _compute_potentials(basis: Basis, cost: Costs) -> float:
    """Compute the potentials from the root down, which clears earlier rounding errors.

    Return the largest.
    """
    potential, largest = basis.potential, 0.0
    potential[basis.preorder[0]] = 0.0
    for place in range(1, n_nodes(basis)):
        node = as_index(basis.preorder[place])
        i, j = arc_of(basis, node)
        step = _cost_at(cost, i * basis.m + j)
        potential[node] = potential[basis.parent[node]] + (step if node < basis.n else -step)
        largest = largest if largest > abs(potential[node]) else abs(potential[node])
    return largest


@inner
def _find_leaving_arc(basis: Basis, row: int, column: int) -> tuple[int, int, int]:
    """The cycle's apex, the node whose arc runs empty, and the entering end that lies below it.

    Of several such arcs, the last along the cycle from its apex keeps the tree strongly feasible.
    """
    n, flow, size = basis.n, basis.flow, basis.size
    up, down, least_up, least_down = column, row, 2 * TOTAL_FLOW, 2 * TOTAL_FLOW
    leaving_up = leaving_down = row
    while up != down:
        # The smaller subtree cannot hold the apex, so no depths are needed to find it.
        if size[down] < size[up]:
            if down < n and flow[down] < least_down:
                least_down, leaving_down = flow[down], down
            down = as_index(basis.parent[down])
        else:
            if up >= n and flow[up] <= least_up:
                least_up, leaving_up = flow[up], up
            up = as_index(basis.parent[up])
    return (up, leaving_up, column) if least_up <= least_down else (up, leaving_down, row)


@inner
def _update_path(basis: Basis, node: int, apex: int, row_flow: int, size: int, top: int) -> None:
    """Change the flows from a node up to the apex, and the sizes from ``top`` up."""
    growth = 0
    while node != apex:
        growth = size if node == top else growth
        basis.flow[node] += row_flow if node < basis.n else -row_flow
        basis.size[node] += growth
        node = as_index(basis.parent[node])


@inner
def _place_of(node: int, preorder: Pointer, end: int) -> int:
    """The place of a node in the preorder, searched back from ``end``.

    Keeping all places up to date costs more.
    """
    while end >= SUM_LANES:
        end -= SUM_LANES
        matches = lanes_equal(at(preorder, end), node)
        if matches:
            return end + lowest_bit(matches)
    while preorder[end - 1] != node:
        end -= 1
    return end - 1


@inner
def _reverse_stem(basis: Basis, node: int, total: int, end: int, parent: int, flow: int) -> int:
    """Make ``node`` the root of a subtree of ``total`` nodes, and hang it under ``parent``.

    The subtree's new preorder goes to ``basis.spare``. Return where it began in the old one.
    """
    preorder, done = basis.preorder, as_index(0)
    while done < total:
        first, size = _place_of(node, preorder, end), as_index(basis.size[node])
        # Copy this node's subtree, without the child's, which has been copied already.
        before = end - first if done else size
        move(at(basis.spare, done), at(preorder, first), before)
        move(at(basis.spare, done + before), at(preorder, end + done), size - done - before)
        above, old_flow = as_index(basis.parent[node]), basis.flow[node]
        basis.parent[node], basis.flow[node], basis.size[node] = parent, flow, total - done
        node, parent, flow, done, end = above, node, old_flow, size, first
    return end


@inner
def _move_subtree(basis: Basis, first: int, count: int, target: int) -> int:
    """Put the subtree in ``basis.spare``, from ``first``, before ``target``. Return its place."""
    preorder = basis.preorder
    if target <= first:
        move(at(preorder, target + count), at(preorder, target), first - target)
    else:
        target -= count
        move(at(preorder, first), at(preorder, first + count), target - first)
    move(at(preorder, target), basis.spare, count)
    return target


@inner
def _shift_potentials(potential: Pointer, nodes: Pointer, count: int, shift: float) -> None:
    for k in range(count):
        potential[nodes[k]] += shift


@inner
def _pivot(basis: Basis, row: int, column: int, reduced_cost: float) -> None:
    apex, leaving, below = _find_leaving_arc(basis, row, column)
    above, sign = row + column - below, 1 if below == row else -1
    flow, count, total = basis.flow[leaving], as_index(basis.size[leaving]), n_nodes(basis)
    # Push the flow round the cycle. The subtree leaves one path, and joins the other.
    _update_path(basis, below, apex, -sign * flow, -count, as_index(basis.parent[leaving]))
    _update_path(basis, above, apex, sign * flow, count, above)
    first = _reverse_stem(basis, below, count, total, above, flow)
    first = _move_subtree(basis, first, count, _place_of(above, basis.preorder, total) + 1)
    # The entering arc's reduced cost must become 0, and no other tree arc's may change.
    shift, end = sign * reduced_cost, first + count
    if 2 * count <= total:
        _shift_potentials(basis.potential, at(basis.preorder, first), count, shift)
    else:  # only differences count, so the rest of the tree may move instead
        _shift_potentials(basis.potential, basis.preorder, first, -shift)
        _shift_potentials(basis.potential, at(basis.preorder, end), total - end, -shift)


@inner
def rewind(basis: Basis) -> None:
    basis.state[NEXT_ROW] = basis.state[N_SWEEPS] = basis.state[N_PIVOTS] = 0


@inner
def restart(basis: Basis, cost: Costs, weights: Pointer) -> None:
    """Take a new cost. The last basis, if there is one, is still feasible."""
    if basis.state[TOTAL] == 0:
        basis.state[TOTAL] = _north_west_corner(basis, cost, weights)
    rewind(basis)


@inner
def optimize(basis: Basis, cost: Costs, budget: int) -> int:
    """Enter each row's best arc in turn, until a sweep finds none or ``budget`` arcs are priced.

    Return the budget that is left, or -1. A pause changes no pivot.
    """
    n, m, potential, state = basis.n, basis.m, basis.potential, basis.state
    row, n_sweeps, n_pivots = state[NEXT_ROW], state[N_SWEEPS], state[N_PIVOTS]
    scale = potential[n + m]
    while budget >= 0:
        if row == 0:
            scale, n_pivots = _compute_potentials(basis, cost), 0
        if basis.size[row]:
            least, j = _price_row(cost, row, at(potential, n), m)
            gain, budget = potential[row] - least, budget - m - ROW_OVERHEAD
            if gain > TOLERANCE * (1 + n_sweeps // SWEEPS_PER_TOLERANCE) * scale:  # not NaN
                _pivot(basis, row, n + j, -gain)
                scale, n_pivots, budget = max(scale, gain), n_pivots + 1, budget - n - m
        row += 1
        if row == n:
            # A whole sweep on fresh potentials found no arc, which proves the plan optimal.
            if n_pivots == 0:
                return max(budget, 0)
            row, n_sweeps = 0, n_sweeps + 1
    state[NEXT_ROW], state[N_SWEEPS], state[N_PIVOTS] = row, n_sweeps, n_pivots
    potential[n + m] = scale
    return -1


@inner
def _has_mass(weights: Pointer, n: int) -> bool:
    largest = 0.0
    for k in range(n):
        if not 0 <= weights[k] < np.inf:
            return False
        largest = weights[k] if weights[k] > largest else largest
    return largest > 0


@inner
def _write_plan(basis: Basis, negligible: float, out: Pointer) -> None:
    """Write the plan's rows, columns and mass, sorted by row with a counting sort."""
    count, slots, least = basis.n + basis.m, basis.spare, negligible * basis.state[TOTAL]
    for i in range(basis.n + 1):
        slots[i] = 0
    for place in range(1, n_nodes(basis)):
        node = as_index(basis.preorder[place])
        slots[arc_of(basis, node)[0] + 1] += basis.flow[node] > least
    for i in range(basis.n):
        slots[i + 1] += slots[i]
    for place in range(1, n_nodes(basis)):
        node = as_index(basis.preorder[place])
        if basis.flow[node] > least:
            i, j = arc_of(basis, node)
            slot, slots[i] = slots[i], slots[i] + 1
            out[ROW * count + slot], out[COLUMN * count + slot] = i, j
            out[MASS * count + slot] = basis.flow[node] / basis.state[TOTAL]


@inner
def _write_potentials(basis: Basis, cost: Costs, weights: Pointer, out: Pointer) -> None:
    """Write the potentials, with 0 for the heaviest row.

    A weightless node gets the other side's c-transform.
    """
    n, m, potential, heaviest = basis.n, basis.m, basis.potential, 0
    for i in range(n):
        heaviest = i if weights[i] > weights[heaviest] else heaviest
    for node in range(n + m):
        own = potential[node]
        # A column without weight has an infinite potential, so it drops out of the minimum.
        if basis.size[node] == 0 and node < n:
            for j in range(m):
                own = min(own, _cost_at(cost, node * m + j) + potential[n + j])
        elif basis.size[node] == 0:
            own = -np.inf
            for i in range(n):
                if basis.size[i]:
                    own = max(own, potential[i] - _cost_at(cost, i * m + node - n))
        out[node] = own - potential[heaviest] if node < n else potential[heaviest] - own


@entry_point
def solve_loop(start: int, stop: int, table: Array, negligible: float, budget: int) -> None:
    """A task is a row of the table. Unusable input gives NaN as mass.

    The output (4, n + m) starts as zeros, and gets the plan's rows, columns and mass, and the
    potentials.
    """
    for task in range(start, stop):
        row = at(table, TABLE_WIDTH * task)
        if row[STATUS] == SOLVED:
            continue
        n, m = row[N_ROWS], row[N_COLUMNS]
        basis = as_basis(n, m, row[BASIS])
        cost = Costs(pointer(row[COST], np.float64), row[ITEM_SIZE] < WORD)
        weights, out = pointer(row[WEIGHTS], np.float64), pointer(row[OUTPUT], np.float64)
        if row[STATUS] == NEW:
            budget -= n * m
            has_mass = _has_mass(weights, n) and _has_mass(at(weights, n), m)
            if not (has_mass and _are_finite(cost, n * m)):
                row[STATUS], out[MASS * (n + m)] = SOLVED, np.nan
                continue
            restart(basis, cost, weights)
        budget = optimize(basis, cost, budget)
        if budget < 0:
            row[STATUS] = PAUSED
            return
        _write_plan(basis, negligible, out)
        _write_potentials(basis, cost, weights, at(out, POTENTIAL * (n + m)))
        if not _are_finite(Costs(at(out, POTENTIAL * (n + m)), False), n + m):  # by overflow
            out[MASS * (n + m)] = np.nan
        row[STATUS] = SOLVED


def empty_bases(count: int, n_nodes: int) -> Array:
    """Room for ``count`` bases. A solve makes each, and the next solve goes on from it."""
    return np.zeros((count, basis_length(n_nodes)), np.int64)


def solve(problems: Sequence[Sequence[Array]], negligible: float) -> None:
    """Each problem is costs (B, n, m), weights (B, n + m), bases, and the output (B, 4, n + m)."""
    tables = []
    for arrays in problems:
        count, n, m = arrays[0].shape
        assert arrays[0].dtype in (np.float32, np.float64)
        tables.append(np.empty((count, TABLE_WIDTH), np.int64))
        tables[-1][:, :COST] = NEW, n, m, arrays[0].itemsize
        tables[-1].T[COST:] = [*map(addresses, arrays)]
    table = np.concatenate(tables)
    while len(table):
        work = WORK_PER_ARC * int(table[:, N_ROWS] @ table[:, N_COLUMNS])
        in_chunks(solve_loop, len(table), work, table, negligible, BUDGET)
        table = table[table[:, STATUS] != SOLVED]
