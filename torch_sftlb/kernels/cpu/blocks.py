"""Cut a cloud into runs of neighbours, and solve the transport within each run of a plan's arcs.

These are the inner loops of ``transport.gromov.multiscale``. A cut projects a run on the line
through two of its members, and splits it by quickselect at a given mass, as in a random projection
tree (Dasgupta and Freund, 2008). A block's arcs give the supplies of a small transport problem
between their own ends, so its optimal plan can replace them without changing any marginal.
"""

import numpy as np

from ..portable import COLUMN, MASS, ROW
from . import simplex
from .compiler import Array, Pointer, entry_point, in_chunks, inner
from .gromov import MAX_PRICED, clear
from .intrinsics import as_index, at, dot
from .simplex import WORD, WORK_PER_ARC, Costs

# So many members of a run are used to turn a cut's direction towards the run's principal axis.
N_SAMPLED = 32
HASH_FACTOR, HASH_SHIFT = 2654435761, 12  # Knuth's multiplicative hash
# A row of the table of cuts: a run's ends, two of its members, and the mass to put in front.
FIRST, END, ONE, OTHER, GOAL = range(5)
WORK_PER_MEMBER = 8  # of a cut, in the units of ``in_chunks``
N_SLOTS = 1024  # of the table that finds a block's repeated points; a block has far fewer arcs


@inner
def _turn_to_axis(points: Pointer, dim: int, run: Pointer, n: int, direction: Pointer) -> None:
    """One power iteration, on differences of members. ``direction`` has room for two vectors."""
    image, count, largest = at(direction, dim), min(n, N_SAMPLED), 1e-300
    clear(image, dim)
    for k in range(count):
        place = k * n // count
        u, v = at(points, run[place] * dim), at(points, run[(place + n // 2) % n] * dim)
        gap = dot(u, direction, dim) - dot(v, direction, dim)
        for axis in range(dim):
            image[axis] += gap * (u[axis] - v[axis])
    for axis in range(dim):
        largest = max(largest, abs(image[axis]))
    for axis in range(dim):
        direction[axis] = image[axis] / largest


@inner
def _select(run: Pointer, keys: Pointer, n: int, mass: Pointer, goal: int) -> int:
    """Quickselect: bring the least keys to the front. Return how many come nearest to ``goal``."""
    low, high = as_index(0), n
    while high - low > 1:
        pivot, left, right = keys[(low + high - 1) // 2], low - 1, high
        while True:
            left, right = left + 1, right - 1
            while keys[left] < pivot:
                left += 1
            while keys[right] > pivot:
                right -= 1
            if left >= right:
                break
            keys[left], keys[right] = keys[right], keys[left]
            run[left], run[right] = run[right], run[left]
        below = 0
        for k in range(low, right + 1):
            below += mass[run[k]]
        # Go on in the part where the mass reaches the goal.
        if below > goal:
            high = right + 1
        else:
            low, goal = right + 1, goal - below
    return low + (2 * goal > mass[run[low]])


@entry_point
def cut_loop(
    start: int, stop: int, cloud: tuple[Array, Array, Array], table: Array, n_turns: int
) -> None:
    """A task is a row of the table. Its ``GOAL`` is replaced by the number of members in front."""
    (points, mass, order), dim = cloud, cloud[0].shape[1]
    direction, longest = np.empty(2 * dim), 0
    for task in range(start, stop):
        longest = max(longest, table[task, END] - table[task, FIRST])
    keys = np.empty(longest)
    for task in range(start, stop):
        run, n = at(order, table[task, FIRST]), table[task, END] - table[task, FIRST]
        for step in range(n):  # equal members give no direction
            one, other = run[table[task, ONE]], run[(table[task, OTHER] + step) % n]
            for axis in range(dim):
                direction[axis] = points[one, axis] - points[other, axis]
            if direction[:dim].any():
                break
        for _ in range(n_turns):
            _turn_to_axis(at(points, 0), dim, run, n, at(direction, 0))
        for k in range(n):
            keys[k] = dot(at(points, run[k] * dim), at(direction, 0), dim)
        table[task, GOAL] = _select(run, at(keys, 0), n, at(mass, 0), table[task, GOAL])
    direction[0] = keys[0] = 0  # Numba does not count pointers into an array as uses of it


def cut(
    points: Array, mass: Array, order: Array, runs: Array, rng: np.random.RandomState, n_turns: int
) -> Array:
    """Split runs of ``order`` in place, each given by its ends and the mass to put in front.

    Return where the second parts begin. A run has at least two members, and the points are finite.
    """
    first, end, goal = runs
    one = rng.randint(end - first)
    other = (one + 1 + rng.randint(end - first - 1)) % (end - first)
    table, work = (
        np.stack([first, end, one, other, goal], 1),
        WORK_PER_MEMBER * int((end - first).sum()),
    )
    in_chunks(cut_loop, len(table), work, (points, mass, order), table, n_turns)
    return first + table[:, GOAL]


@inner
def _merge_repeats(
    ends: Pointer, mass: Pointer, count: int, slots: Pointer, points: Pointer, supplies: Pointer
) -> int:
    """List the distinct points among one side's ends of the arcs, with their mass."""
    for slot in range(N_SLOTS):
        slots[slot] = -1
    n = as_index(0)
    for k in range(count):
        slot = (ends[k] * HASH_FACTOR >> HASH_SHIFT) % N_SLOTS
        while slots[slot] >= 0 and points[slots[slot]] != ends[k]:
            slot = (slot + 1) % N_SLOTS
        if slots[slot] < 0:
            slots[slot], points[n], supplies[n], n = n, ends[k], 0, n + 1
        supplies[slots[slot]] += mass[k]
    return n


@inner
def _write_costs(
    sides: Array, rows: Pointer, n: int, columns: Pointer, m: int, turned: Pointer, out: Pointer
) -> None:
    """Write the block's costs: the negative products of its points, centred so that they keep their
    digits.
    """
    (p, q), dim = sides, sides[0].shape[1]
    for j in range(m):
        for k in range(dim):
            turned[k * m + j] = np.float64(q[columns[0], k]) - q[columns[j], k]
    clear(out, n * m)
    for i in range(n):
        row = at(out, i * m)
        for k in range(dim):
            factor, line = np.float64(p[rows[i], k]) - p[rows[0], k], at(turned, k * m)
            for j in range(m):
                row[j] += factor * line[j]


@entry_point
def block_loop(
    start: int, stop: int, embeddings: Array, arcs: Array, size: int, words: int, out: Array
) -> None:
    """A task is ``size`` arcs in a row. It writes up to twice as many to its part of ``out``."""
    dim, total = embeddings[0].shape[1], arcs.shape[1]
    reals = np.empty(size * (size + dim))
    integers = np.empty(N_SLOTS + 4 * size + words, np.int64)
    # After the slots come a block's rows, its columns, the amounts of both, and the basis.
    slots, rows, columns = at(integers, 0), at(integers, N_SLOTS), at(integers, N_SLOTS + size)
    amounts, address = at(columns, size), integers.ctypes.data + WORD * (N_SLOTS + 4 * size)
    for task in range(start, stop):
        first, count = task * size, min(size, total - task * size)
        mass = at(arcs, MASS * total + first)
        n = _merge_repeats(at(arcs, ROW * total + first), mass, count, slots, rows, amounts)
        ends = at(arcs, COLUMN * total + first)
        m = _merge_repeats(ends, mass, count, slots, columns, at(amounts, n))
        _write_costs(embeddings, rows, n, columns, m, at(reals, size * size), at(reals, 0))
        basis, costs = simplex.as_basis(n, m, as_index(address)), Costs(at(reals, 0), False)
        for node in range(n + m):
            basis.flow[node] = amounts[node]
        simplex.lay_staircase(basis, costs)
        simplex.rewind(basis)
        simplex.optimize(basis, costs, as_index(MAX_PRICED))
        for place in range(1, simplex.n_nodes(basis)):
            node, slot = as_index(basis.preorder[place]), 2 * first + place
            i, j = simplex.arc_of(basis, node)
            out[ROW, slot], out[COLUMN, slot] = rows[i], columns[j]
            out[MASS, slot] = basis.flow[node]
    reals[0] = integers[0] = 0


def solve_blocks(p: Array, q: Array, arcs: Array, size: int) -> Array:
    """Better arcs (3, A) of rows, columns and integer mass, for the cost ``|p_i - q_j|^2``."""
    count = -(-arcs.shape[1] // size)
    out = np.zeros((3, 2 * count * size), np.int64)
    args = (p, q), np.ascontiguousarray(arcs), size, simplex.basis_length(2 * size), out
    in_chunks(block_loop, count, count * size * size * WORK_PER_ARC, *args)
    return out[:, out[MASS] > 0]
