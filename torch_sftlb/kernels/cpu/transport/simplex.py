"""The pivots of the network simplex, which can pause, and resume from the last basis."""

from ..compiler.jit import Pointer, inner
from ..compiler.pointers import as_index, at, move
from ..compiler.vectors import SUM_LANES, lanes_equal, lowest_bit
from .basis import TOTAL_FLOW, Basis, arc_of, n_nodes
from .costs import Costs, cost_at, price_row
from .first_basis import north_west_corner

TOLERANCE = 2.0**-45  # of the largest potential; a smaller reduced cost is rounding


@inner
def _compute_potentials(basis: Basis, cost: Costs) -> float:
    """From the root down, which clears the rounding errors of updates. Return the largest."""
    potential, largest = basis.potential, 0.0
    potential[basis.preorder[0]] = 0.0
    for place in range(1, n_nodes(basis)):
        node = as_index(basis.preorder[place])
        i, j = arc_of(basis, node)
        step = cost_at(cost, i * basis.m + j)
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
    """Search back from ``end``. This costs less than keeping every node's place up to date."""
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
    _update_path(basis, below, apex, -sign * flow, -count, as_index(basis.parent[leaving]))
    _update_path(basis, above, apex, sign * flow, count, above)
    first = _reverse_stem(basis, below, count, total, above, flow)
    first = _move_subtree(basis, first, count, _place_of(above, basis.preorder, total) + 1)
    shift, end = sign * reduced_cost, first + count
    if 2 * count <= total:
        _shift_potentials(basis.potential, at(basis.preorder, first), count, shift)
    else:  # only differences count, so the rest of the tree may move instead
        _shift_potentials(basis.potential, basis.preorder, first, -shift)
        _shift_potentials(basis.potential, at(basis.preorder, end), total - end, -shift)


@inner
def restart(basis: Basis, cost: Costs, weights: Pointer) -> None:
    """Take a new cost. The last basis, if there is one, is still feasible."""
    if basis.state[0] == 0:
        basis.state[0] = north_west_corner(basis, cost, weights)
    basis.state[1] = basis.state[2] = basis.state[3] = 0


@inner
def optimize(basis: Basis, cost: Costs, budget: int) -> int:
    """Enter each row's best arc in turn, until a sweep finds none or ``budget`` arcs are priced.

    Return the budget that is left, or -1. A pause changes no pivot.
    """
    n, m, potential, state = basis.n, basis.m, basis.potential, basis.state
    row, n_sweeps, n_pivots, scale = state[1], state[2], state[3], potential[n + m]
    while budget >= 0:
        if row == 0:
            scale, n_pivots = _compute_potentials(basis, cost), 0
        if basis.size[row]:
            least, j = price_row(cost, row, at(potential, n), m)
            gain, budget = potential[row] - least, budget - m - 16
            # The tolerance grows, so that rounding cannot cycle for ever. NaN never enters.
            if gain > TOLERANCE * (1 + n_sweeps // 64) * scale:
                _pivot(basis, row, n + j, -gain)
                scale, n_pivots, budget = max(scale, gain), n_pivots + 1, budget - n - m
        row += 1
        if row == n:
            if n_pivots == 0:
                return max(budget, 0)
            row, n_sweeps = 0, n_sweeps + 1
    state[1], state[2], state[3], potential[n + m] = row, n_sweeps, n_pivots, scale
    return -1
