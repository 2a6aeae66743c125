"""Geodesics across faces, by the heat method (Crane, Weischedel and Wardetzky, 2013)."""

from collections.abc import Callable, Iterator
from types import ModuleType

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import splu
from scipy.spatial.distance import cdist

from ..support.checks import warn
from ..support.types import Array
from .geodesics import components
from .surfaces import Surface

# In edges. On a longer part potpourri3d's default heat underflows, and the shift that it adds to
# its Poisson problem shortens distances: by 8 % at 1,000 edges.
MAX_PLAIN_SPAN = 200
SLIVER = 1e-6  # the least height of a triangle, over its longest side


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


def _gradient_operator(vertices: Array, triangles: Array) -> tuple[csr_array, Array]:
    """From values at the vertices to their gradients (3 F,) on the faces; and the faces' areas."""
    corners = vertices[triangles]
    opposite = np.roll(corners, 1, 1) - np.roll(corners, -1, 1)
    normals = np.cross(opposite[:, 0], opposite[:, 1])
    doubled = np.linalg.norm(normals, axis=1).clip(SLIVER * np.square(opposite).sum(2).max(1))
    # A face without area has no gradient, and joins nothing.
    slopes = np.cross(normals[:, None], opposite) / np.square(doubled)[:, None, None]
    rows = 3 * np.arange(len(triangles))[:, None, None] + np.arange(3)
    rows, columns = (
        k.ravel().astype(np.int32) for k in np.broadcast_arrays(rows, triangles[..., None])
    )
    shape = 3 * len(triangles), len(vertices)
    return csr_array((slopes.ravel(), (rows, columns)), shape), doubled / 2


def _with_unit_slope(vertices: Array, triangles: Array) -> Callable[[Array], Array]:
    """The heat method's Poisson step: integrate a function's normalised gradient."""
    gradient, areas = _gradient_operator(vertices, triangles)
    divergence = gradient.T.multiply(areas.repeat(3)).tocsr()
    poisson = splu((divergence @ gradient)[1:, 1:].tocsc())

    def integrated(values: Array) -> Array:
        slopes = (gradient @ values).reshape(-1, 3)
        slopes /= np.linalg.norm(slopes, axis=1, keepdims=True).clip(np.finfo(float).tiny)
        return np.r_[0, poisson.solve((divergence @ slopes.ravel())[1:])]

    return integrated


def _on_one_part(vertices: Array, triangles: Array, sources: Array, span: float) -> Array:
    scale = vertices.std(0).max()
    unit = np.pad((vertices - vertices.mean(0)) / scale, ((0, 0), (0, 3 - vertices.shape[1])))
    edge = np.linalg.norm(unit[triangles] - unit[np.roll(triangles, 1, 1)], axis=2).mean()
    excess = max(1.0, span / scale / edge / MAX_PLAIN_SPAN)
    try:
        # Its robust Laplacian takes borders, slivers and non-manifold edges.
        solver = library(3).MeshHeatMethodDistanceSolver(unit, triangles, excess**2, True)
        rows: Iterator[Array] = (solver.compute_distance(int(source)) for source in sources)
        if excess > 1:
            rows = map(_with_unit_slope(unit, triangles), rows)
        found = np.stack([row[sources] for row in rows])
        found -= found.diagonal()[:, None].copy()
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
    parts = components(n, triangles.ravel(), np.roll(triangles, 1, 1).ravel())
    distances = along_edges.copy()
    for part in np.flatnonzero(np.bincount(parts[samples]) > 1):
        own, chosen = np.flatnonzero(parts == part), np.flatnonzero(parts[samples] == part)
        local = own.searchsorted(triangles[parts[triangles[:, 0]] == part])
        points, block = surface.vertices[samples[chosen]], np.ix_(chosen, chosen)
        sources, span = own.searchsorted(samples[chosen]), along_edges[block].max()
        found = _on_one_part(surface.vertices[own], local, sources, span)
        distances[block] = np.fmin(np.maximum(found, cdist(points, points)), along_edges[block])
    return distances
