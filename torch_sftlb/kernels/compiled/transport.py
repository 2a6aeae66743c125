"""The compiled loop that solves a table of transport problems, and can pause at any point."""

import numpy as np

from .primitives import Array, Pointer, at, entry_point, inner, pointer
from .simplex import Basis, arc_of, as_basis, n_nodes, optimize, restart

NEW, PAUSED, SOLVED = 0, 1, 2


@inner
def are_finite(values: Pointer, n: int) -> bool:
    finite = True
    for k in range(n):
        finite &= abs(values[k]) < np.inf
    return finite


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
    count, used = basis.n + basis.m, 0
    for place in range(1, n_nodes(basis)):
        node = np.int64(basis.preorder[place])
        mass = basis.flow[node] / basis.state[0]
        if mass > negligible:
            out[used], out[count + used] = arc_of(basis, node)
            out[2 * count + used], used = mass, used + 1


@inner
def _write_potentials(basis: Basis, cost: Pointer, weights: Pointer, out: Pointer) -> None:
    """The heaviest row's is 0. A node without weight gets the price of a first grain of mass."""
    n, m, potential, heaviest = basis.n, basis.m, basis.potential, 0
    for i in range(n):
        heaviest = i if weights[i] > weights[heaviest] else heaviest
    for node in range(n + m):
        own = potential[node]
        if basis.size[node] == 0 and node < n:
            for j in range(m):
                own = min(own, cost[node * m + j] + potential[n + j])
        elif basis.size[node] == 0:
            own = -np.inf
            for i in range(n):
                if basis.size[i]:
                    own = max(own, potential[i] - cost[i * m + node - n])
        out[node] = own - potential[heaviest] if node < n else potential[heaviest] - own


@entry_point
def solve(start: int, stop: int, table: Array, negligible: float, budget: int) -> None:
    """A row of the table has the status, n, m, and the addresses of four arrays.

    They are the cost, the weights, the basis, and an output of zeros (4, n + m) for the plan's
    rows, columns and mass, and the potentials. Unusable input gives NaN as mass.
    """
    for task in range(start, stop):
        row = at(table, 7 * task)
        if row[0] == SOLVED:
            continue
        n, m, basis = row[1], row[2], as_basis(row[1], row[2], row[5])
        cost, weights = pointer(row[3], np.float64), pointer(row[4], np.float64)
        out = pointer(row[6], np.float64)
        if row[0] == NEW:
            budget -= n * m
            if not (
                are_finite(cost, n * m) and _has_mass(weights, n) & _has_mass(at(weights, n), m)
            ):
                row[0], out[2 * (n + m)] = SOLVED, np.nan
                continue
            restart(basis, cost, weights)
        budget = optimize(basis, cost, budget)
        if budget < 0:
            row[0] = PAUSED
            return
        _write_plan(basis, negligible, out)
        _write_potentials(basis, cost, weights, at(out, 3 * (n + m)))
        if not are_finite(at(out, 3 * (n + m)), n + m):  # the costs' sums overflowed
            out[2 * (n + m)] = np.nan
        row[0] = SOLVED
