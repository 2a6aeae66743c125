"""A mesh as a clean surface: its vertices, triangles and edges, and their areas and parts."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from ..support.types import Array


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
    used = np.flatnonzero(np.bincount(np.concatenate([faces.ravel() for faces in polygons])))
    order = used[np.lexsort(vertices[used].T)]  # stable, so each run starts with its first index
    is_new = np.r_[True, (vertices[order[1:]] != vertices[order[:-1]]).any(1)]
    original = np.sort(order[is_new])
    welded = np.full(len(vertices), -1)
    welded[order] = np.searchsorted(original, order[is_new])[is_new.cumsum() - 1]
    vertices, polygons = vertices[original].astype(float), [welded[faces] for faces in polygons]

    triangles = np.concatenate(
        [faces[:, [0, k, k + 1]] for faces in polygons for k in range(1, faces.shape[1] - 1)]
    )
    # A quad gets both diagonals, so that it does not matter at which corner it starts.
    pairs = [triangles[:, side] for side in ([0, 1], [1, 2], [2, 0])]
    i, j = np.concatenate(pairs + [faces[:, [1, 3]] for faces in polygons if faces.shape[1] == 4]).T
    n, (i, j) = len(vertices), (i[i != j], j[i != j])
    edges = csr_matrix((np.ones(2 * len(i)), (np.r_[i, j], np.r_[j, i])), (n, n))
    own = np.arange(n).repeat(np.diff(edges.indptr))
    edges.data = np.linalg.norm(vertices[own] - vertices[edges.indices], axis=1)
    return Surface(vertices, triangles, edges, original, welded)
