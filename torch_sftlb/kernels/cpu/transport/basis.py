"""A basis of the network simplex for dense transport, which stores no arcs.

Nodes 0 to n - 1 are the rows, and n to n + m - 1 the columns. A basis is a spanning tree, in which
each node holds the arc to its parent. The nodes also stand in preorder, so a subtree is a slice.
The reduced cost of arc (i, j) is ``cost[i, j] - potential[i] + potential[n + j]``.

Flows are integers, and the tree is strongly feasible (Cunningham, 1976): arcs without flow point to
the root. So degenerate pivots cannot cycle. A node without weight is no part of the tree.
"""

from typing import NamedTuple

import numpy as np

from ..compiler.jit import Pointer, inner
from ..compiler.pointers import as_index, at, pointer

TOTAL_FLOW = 2**61  # for unequal weights; the sum of two flows still fits in 64 bits


class Basis(NamedTuple):
    n: int
    m: int
    parent: Pointer
    size: Pointer  # of the subtree; 0 for a node without weight
    preorder: Pointer
    spare: Pointer
    flow: Pointer
    potential: Pointer  # and behind the last, the largest of them
    state: Pointer  # the total flow or 0; the next row to price; the sweeps; this sweep's pivots


def basis_length(n_nodes: int) -> int:
    """In 64-bit words."""
    return 4 * n_nodes + 5


@inner
def as_basis(n: int, m: int, address: int) -> Basis:
    count, links = n + m, pointer(address + 8 * (2 * (n + m) + 5), np.int32)
    state = pointer(address, np.int64)
    flow, potential = at(state, 4), pointer(address + 8 * (count + 4), np.float64)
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
