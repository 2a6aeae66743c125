"""Shortest-path distances on graphs and meshes, as plain NumPy matrices."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from ..support.types import Array


def edge_matrix(n: int, sources: Array, targets: Array, lengths: Array) -> csr_matrix:
    """A directed graph without its self-loops. Of parallel edges, the shortest counts."""
    keep = np.flatnonzero(sources != targets)
    keep = keep[np.argsort(lengths[keep], kind="stable")]
    _, first = np.unique(sources[keep].astype(np.int64) * n + targets[keep], return_index=True)
    keep = keep[first]
    return csr_matrix((lengths[keep].astype(float), (sources[keep], targets[keep])), (n, n))


def _beyond_reach(largest_distance: float, edges: csr_matrix) -> float:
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
            unreachable = _beyond_reach(distances[~missing].max(), edges)
        distances[missing] = unreachable
    return distances


class Surface(NamedTuple):
    """A mesh without its repeated and unused vertices."""

    vertices: Array
    triangles: Array
    edges: csr_matrix
    original: Array  # for each vertex, its first index in the input
    welded: Array  # for each input vertex, its index here; -1 if no face uses it

    def vertex_areas(self) -> Array:
        """A third of each triangle goes to each of its corners."""
        u, v = (
            self.vertices[self.triangles[:, k]] - self.vertices[self.triangles[:, 0]]
            for k in (1, 2)
        )
        gram = (u * u).sum(1) * (v * v).sum(1) - (u * v).sum(1) ** 2
        thirds = np.sqrt(gram.clip(0)) / 6
        return np.bincount(self.triangles.ravel(), thirds.repeat(3), len(self.vertices))


def weld(vertices: Array, polygons: list[Array]) -> Surface:
    """``polygons`` holds one (F, corners) array for each number of corners."""
    used = np.unique(np.concatenate([faces.ravel() for faces in polygons]))
    _, first, inverse = np.unique(vertices[used], axis=0, return_index=True, return_inverse=True)
    original = np.sort(used[first])
    welded = np.full(len(vertices), -1)
    welded[used] = np.searchsorted(original, used[first])[inverse.ravel()]
    vertices, polygons = vertices[original].astype(float), [welded[faces] for faces in polygons]

    triangles = np.concatenate(
        [faces[:, [0, k, k + 1]] for faces in polygons for k in range(1, faces.shape[1] - 1)]
    )
    # A quad gets both diagonals, so that it does not matter at which corner it starts.
    pairs = [triangles[:, side] for side in ([0, 1], [1, 2], [2, 0])]
    i, j = np.concatenate(pairs + [faces[:, [1, 3]] for faces in polygons if faces.shape[1] == 4]).T
    lengths = np.linalg.norm(vertices[i] - vertices[j], axis=1)
    edges = edge_matrix(len(vertices), np.r_[i, j], np.r_[j, i], np.r_[lengths, lengths])
    return Surface(vertices, triangles, edges, original, welded)


def farthest_point_samples(surface: Surface, count: int | None) -> tuple[Array, Array, Array]:
    """The sampled vertices, their distances, and the nearest sample to each vertex."""
    n = len(surface.vertices)
    if count is None:
        return np.arange(n), graph_distances(surface.edges, None), np.arange(n)
    from_centre = np.linalg.norm(surface.vertices - surface.vertices.mean(0), axis=1)
    samples, distances = np.empty(count, np.int64), np.zeros((count, count))
    gap, nearest, largest = np.full(n, np.inf), np.full(n, -1), 0.0
    for k in range(count):
        farthest = np.flatnonzero(gap == gap.max())  # at first, or on a new part, there are many
        samples[k] = farthest[from_centre[farthest].argmax()]
        row = dijkstra(surface.edges, indices=samples[k])
        distances[k, :k] = distances[:k, k] = row[samples[:k]]
        nearest[row < gap] = k
        gap, largest = np.minimum(gap, row), max(largest, row[row < np.inf].max())
    distances[np.isinf(distances)] = _beyond_reach(largest, surface.edges)
    stranded = nearest < 0  # on a part without a sample
    nearest[stranded] = KDTree(surface.vertices[samples]).query(surface.vertices[stranded])[1]
    return samples, distances, nearest
