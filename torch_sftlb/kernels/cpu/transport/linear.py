"""Solve batches of transport problems of any sizes, by the network simplex."""

from collections.abc import Sequence

import numpy as np

from ..compiler.jit import Array, Pointer, entry_point, inner
from ..compiler.pointers import as_index, at, pointer
from ..launching import addresses, in_chunks
from .basis import Basis, arc_of, as_basis, basis_length, n_nodes
from .costs import Costs, are_finite, cost_at
from .simplex import optimize, restart

# Arcs that one call may price, in about 50 ms. Between calls, Python can see Ctrl-C.
BUDGET = 2**25
WORK_PER_ARC = 8  # of a whole solve, in the units of ``in_chunks``

NEW, PAUSED, SOLVED = 0, 1, 2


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
    """Its rows, columns and mass, in the order of the rows: a counting sort."""
    count, slots, least = basis.n + basis.m, basis.spare, negligible * basis.state[0]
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
            out[slot], out[count + slot] = i, j
            out[2 * count + slot] = basis.flow[node] / basis.state[0]


@inner
def _write_potentials(basis: Basis, cost: Costs, weights: Pointer, out: Pointer) -> None:
    """The heaviest row's is 0. A node without weight gets the c-transform of the other side's."""
    n, m, potential, heaviest = basis.n, basis.m, basis.potential, 0
    for i in range(n):
        heaviest = i if weights[i] > weights[heaviest] else heaviest
    for node in range(n + m):
        own = potential[node]
        if basis.size[node] == 0 and node < n:
            for j in range(m):
                own = min(own, cost_at(cost, node * m + j) + potential[n + j])
        elif basis.size[node] == 0:
            own = -np.inf
            for i in range(n):
                if basis.size[i]:
                    own = max(own, potential[i] - cost_at(cost, i * m + node - n))
        out[node] = own - potential[heaviest] if node < n else potential[heaviest] - own


@entry_point
def solve_loop(start: int, stop: int, table: Array, negligible: float, budget: int) -> None:
    """A row of the table has the status, n, m, the cost's item size, and four arrays' addresses.

    They are the cost, the weights, the basis, and an output of zeros (4, n + m) for the plan's
    rows, columns and mass, and the potentials. Unusable input gives NaN as mass.
    """
    for task in range(start, stop):
        row = at(table, 8 * task)
        if row[0] == SOLVED:
            continue
        n, m, basis = row[1], row[2], as_basis(row[1], row[2], row[6])
        cost = Costs(pointer(row[4], np.float64), row[3] == 4)
        weights, out = pointer(row[5], np.float64), pointer(row[7], np.float64)
        if row[0] == NEW:
            budget -= n * m
            has_mass = _has_mass(weights, n) and _has_mass(at(weights, n), m)
            if not (has_mass and are_finite(cost, n * m)):
                row[0], out[2 * (n + m)] = SOLVED, np.nan
                continue
            restart(basis, cost, weights)
        budget = optimize(basis, cost, budget)
        if budget < 0:
            row[0] = PAUSED
            return
        _write_plan(basis, negligible, out)
        _write_potentials(basis, cost, weights, at(out, 3 * (n + m)))
        if not are_finite(Costs(at(out, 3 * (n + m)), False), n + m):  # the sums overflowed
            out[2 * (n + m)] = np.nan
        row[0] = SOLVED


def empty_bases(count: int, n_nodes: int) -> Array:
    """Room for ``count`` bases. A solve makes each, and the next solve goes on from it."""
    return np.zeros((count, basis_length(n_nodes)), np.int64)


def solve(problems: Sequence[Sequence[Array]], negligible: float) -> None:
    """Each problem is costs (B, n, m), weights (B, n + m), bases, and the output (B, 4, n + m)."""
    tables = []
    for arrays in problems:
        count, n, m = arrays[0].shape
        assert arrays[0].dtype in (np.float32, np.float64)
        tables.append(np.empty((count, 8), np.int64))
        tables[-1][:, :4] = NEW, n, m, arrays[0].itemsize
        tables[-1].T[4:] = [*map(addresses, arrays)]
    table = np.concatenate(tables)
    while len(table):
        work = WORK_PER_ARC * int(table[:, 1] @ table[:, 2])
        in_chunks(solve_loop, len(table), work, table, negligible, BUDGET)
        table = table[table[:, 0] != SOLVED]
