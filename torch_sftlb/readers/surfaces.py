"""A mesh as a clean surface: its vertices, triangles and edges, and their areas and parts."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from ..support.types import Array
from .cell_types import Polygons
from .triangles import triangulated
from .welding import identical_rows, representatives


class Surface(NamedTuple):
    """A mesh without its repeated and unused vertices."""

    vertices: Array
    triangles: Array
    edges: csr_array
    parts: Array  # for each vertex, its connected component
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


def _outer(polygons: Polygons) -> list[Array]:
    """The sides that no two volume cells share, and the polygons that are no side of any."""
    if not polygons.of_solids:
        return polygons.surface
    kept = []
    for size in {faces.shape[1] for faces in (*polygons.of_solids, *polygons.surface)}:
        sides = [faces for faces in polygons.of_solids if faces.shape[1] == size]
        faces = np.concatenate(sides + [f for f in polygons.surface if f.shape[1] == size])
        first, own = identical_rows(np.sort(faces, axis=1)), np.arange(len(faces))
        n_solids = np.bincount(first, own < sum(map(len, sides)), len(faces))
        kept.append(faces[(first == own) & (n_solids < 2)])
    return kept


def weld(vertices: Array, given: Polygons) -> Surface:
    """Merge repeated vertices, and keep of a volume only its boundary."""
    first = representatives(vertices, [*given.surface, *given.of_solids])
    polygons = _outer(Polygons(*([first[faces] for faces in part] for part in given)))
    original = np.flatnonzero(np.bincount(np.concatenate([faces.ravel() for faces in polygons])))
    if len(original) == 0:
        raise ValueError("The mesh's volume has no boundary. Remove its repeated cells.")
    places = np.full(len(vertices) + 1, -1)  # the last entry serves the unused vertices
    places[original] = np.arange(len(original))
    welded = places[first]
    vertices, polygons = vertices[original].astype(float), [welded[faces] for faces in polygons]

    splits, diagonals = zip(*(triangulated(vertices, faces) for faces in polygons), strict=True)
    triangles = np.concatenate(splits)
    pairs = [triangles[:, side] for side in ([0, 1], [1, 2], [2, 0])]
    i, j = np.concatenate([*pairs, *diagonals]).T
    n, (i, j) = len(vertices), np.stack([i, j])[:, i != j].astype(np.int32)  # as csgraph needs
    edges = csr_array((np.ones(2 * len(i)), (np.r_[i, j], np.r_[j, i])), (n, n))
    own = np.arange(n).repeat(np.diff(edges.indptr))
    edges.data = np.linalg.norm(vertices[own] - vertices[edges.indices], axis=1)
    return Surface(
        vertices, triangles, edges, connected_components(edges, False)[1], original, welded
    )
