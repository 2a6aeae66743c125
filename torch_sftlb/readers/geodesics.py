"""Shortest-path distances on graphs, as plain NumPy matrices."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from ..support.types import Array

MAX_SCANNED = 2**22  # nodes and edges in one call of SciPy, which cannot see Ctrl-C


def edge_matrix(n: int, sources: Array, targets: Array, lengths: Array) -> csr_array:
    """A directed graph without its self-loops. Of parallel edges, the shortest counts."""
    keep = np.flatnonzero(sources != targets)
    keep = keep[np.argsort(lengths[keep], kind="stable")]
    _, first = np.unique(sources[keep].astype(np.int64) * n + targets[keep], return_index=True)
    keep = keep[first]
    ends = sources[keep].astype(np.int32), targets[keep].astype(np.int32)  # as csgraph needs
    return csr_array((lengths[keep].astype(float), ends), (n, n))


def components(n: int, sources: Array, targets: Array) -> Array:
    """Each node's connected component, from 0 on."""
    return connected_components(edge_matrix(n, sources, targets, np.ones(len(sources))), False)[1]


def beyond_reach(largest_distance: float, edges: csr_array) -> float:
    # Without edges the answer is 2, not 1, which would be the complete graph.
    return largest_distance + edges.data.max() if edges.data.any() else 2.0


def graph_distances(edges: csr_array, unreachable: float | str | None) -> Array:
    n = edges.shape[0]
    distances, step = np.empty((n, n)), max(1, MAX_SCANNED // (n + edges.nnz))
    for first in range(0, n, step):
        sources = np.arange(first, min(first + step, n))
        distances[sources] = dijkstra(edges, indices=sources)
    missing = np.isinf(distances)
    if missing.any():
        if unreachable == "error":
            i, j = np.argwhere(missing)[0]
            raise ValueError(
                f"graph is disconnected: no path leads from node number {i} to number {j}. "
                "Pass unreachable=None or a distance for such pairs, or take one component."
            )
        if unreachable is None:
            unreachable = beyond_reach(distances[~missing].max(), edges)
        distances[missing] = unreachable
    return distances
