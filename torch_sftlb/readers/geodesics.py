"""Shortest-path distances on graphs, as plain NumPy matrices."""

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import dijkstra

from ..support.types import Array


def edge_matrix(n: int, sources: Array, targets: Array, lengths: Array) -> csr_matrix:
    """A directed graph without its self-loops. Of parallel edges, the shortest counts."""
    keep = np.flatnonzero(sources != targets)
    keep = keep[np.argsort(lengths[keep], kind="stable")]
    _, first = np.unique(sources[keep].astype(np.int64) * n + targets[keep], return_index=True)
    keep = keep[first]
    return csr_matrix((lengths[keep].astype(float), (sources[keep], targets[keep])), (n, n))


def beyond_reach(largest_distance: float, edges: csr_matrix) -> float:
    # Without edges the answer is 2, not 1, which would be the complete graph.
    return largest_distance + edges.data.max() if edges.data.any() else 2.0


def graph_distances(edges: csr_matrix, unreachable: float | str | None) -> Array:
    distances = dijkstra(edges)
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
