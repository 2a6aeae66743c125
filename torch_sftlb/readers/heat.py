"""Geodesics across faces, by the heat method (Crane, Weischedel and Wardetzky, 2013)."""

from types import ModuleType

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from ..support.checks import warn
from ..support.types import Array
from .surfaces import Surface


def library(dim: int) -> ModuleType:
    if dim not in (2, 3):
        raise ValueError(f"geodesics='surface' needs vertices in 2 or 3 dimensions, got {dim}.")
    try:
        import potpourri3d
    except ImportError:
        raise ImportError(
            "geodesics='surface' needs potpourri3d. Install the extra torch-sftlb[surface], or "
            "run: pip install potpourri3d"
        ) from None
    return potpourri3d


def _on_one_part(vertices: Array, triangles: Array, sources: Array) -> Array:
    scale = vertices.std(0).max()
    unit = np.pad((vertices - vertices.mean(0)) / scale, ((0, 0), (0, 3 - vertices.shape[1])))
    try:
        # Its robust Laplacian takes borders, slivers and non-manifold edges.
        solver = library(3).MeshHeatMethodDistanceSolver(unit, triangles, use_robust=True)
        found = np.stack([solver.compute_distance(int(source))[sources] for source in sources])
    except (RuntimeError, ValueError) as error:
        warn(
            f"The heat method failed on a part of the mesh ({error}), which keeps its distances "
            "along edges. Repair the mesh, or pass geodesics='edges'.",
            RuntimeWarning,
        )
        return np.full((len(sources), len(sources)), np.inf)
    return scale * (found + found.T) / 2


def across_faces(surface: Surface, samples: Array, along_edges: Array) -> Array:
    """No geodesic is shorter than its chord or longer than a path, which bounds the errors."""
    n, corners = len(surface.vertices), np.sort(surface.triangles, axis=1)
    proper = np.unique(corners, axis=0, return_index=True)[1]
    triangles = surface.triangles[proper[(np.diff(corners[proper], axis=1) > 0).all(1)]]
    links = triangles.ravel(), np.roll(triangles, 1, 1).ravel()
    parts = connected_components(csr_matrix((np.ones(triangles.size), links), (n, n)), False)[1]
    distances = along_edges.copy()
    for part in np.flatnonzero(np.bincount(parts[samples]) > 1):
        own, chosen = np.flatnonzero(parts == part), np.flatnonzero(parts[samples] == part)
        local = own.searchsorted(triangles[parts[triangles[:, 0]] == part])
        found = _on_one_part(surface.vertices[own], local, own.searchsorted(samples[chosen]))
        points, block = surface.vertices[samples[chosen]], np.ix_(chosen, chosen)
        distances[block] = np.fmin(np.maximum(found, cdist(points, points)), along_edges[block])
    return distances
