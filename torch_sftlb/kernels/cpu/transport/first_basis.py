"""The simplex's first basis: the north-west corner rule, on rows and columns in a good order."""

import numpy as np

from ..compiler.jit import Pointer, inner
from ..compiler.pointers import as_index, at
from .basis import TOTAL_FLOW, Basis
from .costs import Costs, cost_at

MIN_BISECTED = 12  # nodes on each side; halving fewer saves no pivots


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
            keys[node] = cost_at(cost, first * m + node - n) - cost_at(cost, last * m + node - n)
            left = node if keys[node] < keys[left] else left
            right = node if keys[node] > keys[right] else right
        first = last = as_index(rows[0])
        for k in range(n_rows):
            node = as_index(rows[k])
            keys[node] = cost_at(cost, node * m + left - n) - cost_at(cost, node * m + right - n)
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
    stack[0], stack[1], stack[2], stack[3] = 0, n_rows, n_rows, count
    while depth:
        depth -= 4
        top, bottom = as_index(stack[depth]), as_index(stack[depth + 1])
        left, right = as_index(stack[depth + 2]), as_index(stack[depth + 3])
        _sort_along_main_axis(
            basis, cost, at(nodes, top), bottom - top, at(nodes, left), right - left
        )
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
def north_west_corner(basis: Basis, cost: Costs, weights: Pointer) -> int:
    """Make a first basis for the rows' and then the columns' weights. Return its total flow."""
    n, m, flow = basis.n, basis.m, basis.flow
    total = _equal_count(weights, n) * _equal_count(at(weights, n), m) or TOTAL_FLOW
    _apportion(weights, n, total, flow)
    _apportion(at(weights, n), m, total, at(flow, n))
    lay_staircase(basis, cost)
    return total


@inner
def lay_staircase(basis: Basis, cost: Costs) -> None:
    """The same for the integer supplies and demands that stand in ``basis.flow``."""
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
